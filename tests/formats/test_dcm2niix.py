"""Public DICOM data gives dcm2niix's voxels in the same place in the world, or a refusal that names its cause."""

import gzip
import re
import shutil
import subprocess
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pydicom
import pytest
from pydicom import uid

from compactseg import InputError
from compactseg.formats.dicom.frames import read_frames
from compactseg.formats.dicom.pixels import scaled_planes
from compactseg.formats.dicom.sources import Source
from compactseg.formats.volumes import open_volume
from compactseg.imaging.grids import onto_grid
from tests.dicom_files import STEP, save_slice
from tests.helpers import SHARED, needs_shared

pytestmark = pytest.mark.slow

PYDICOM = Path(pydicom.__file__).parent / "data" / "test_files"
NIBABEL = Path(nib.__file__).parent / "nicom" / "tests" / "data"


def converted(folder, scratch, ending=""):
    scratch.mkdir()
    program = Path(sys.executable).with_name("dcm2niix")
    subprocess.run(
        [program, "-p", "n", "-b", "n", "-f", "scan", "-o", scratch, folder], capture_output=True, check=True
    )
    (path,) = scratch.glob(f"scan{ending}.nii")
    return nib.load(path)


def assert_as_dcm2niix(folder, scratch):
    volume = open_volume(folder)
    ours = nib.as_closest_canonical(nib.Nifti1Image(volume.read_image()[0], volume.world))
    theirs = nib.as_closest_canonical(converted(folder, scratch))
    np.testing.assert_allclose(ours.affine, theirs.affine, atol=2e-3)
    np.testing.assert_allclose(ours.get_fdata(), theirs.get_fdata(), rtol=1e-5)


def unpacked(source, folder):
    folder.mkdir()
    content = source.read_bytes()
    (folder / "a.dcm").write_bytes(gzip.decompress(content) if source.suffix == ".gz" else content)
    return folder


@needs_shared
def test_the_shared_ct_in_jpeg_2000(tmp_path):
    """This dcm2niix has no decoder for it, so it gets the pixels that GDCM decodes."""
    import SimpleITK as sitk

    folder = SHARED / "volumes" / "totalsegmentator" / "example_ct_dicom"
    (tmp_path / "plain").mkdir()
    for path in folder.iterdir():
        dataset = pydicom.dcmread(path)
        stored = sitk.GetArrayFromImage(sitk.ReadImage(path, imageIO="GDCMImageIO")) - int(dataset.RescaleIntercept)
        kind = np.int16 if dataset.PixelRepresentation else np.uint16
        dataset.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
        dataset.add_new("PixelData", "OW", stored.astype(kind).tobytes())
        dataset.save_as(tmp_path / "plain" / path.name)
    assert_as_dcm2niix(tmp_path / "plain", tmp_path / "out")
    assert np.array_equal(open_volume(folder).read_image(), open_volume(tmp_path / "plain").read_image())


def test_pydicoms_ct(tmp_path):
    assert_as_dcm2niix(PYDICOM / "dicomdirtests" / "98892001" / "CT5N", tmp_path / "out")


def test_nibabels_enhanced_mr(tmp_path):
    assert_as_dcm2niix(unpacked(NIBABEL / "philips_mprage.dcm.gz", tmp_path / "in"), tmp_path / "out")


def test_an_oblique_series_with_oblong_pixels(tmp_path):
    turn = nib.eulerangles.euler2mat(0.3, -0.2, 0.4)
    tags = {"ImageOrientationPatient": turn.T[:2].ravel().round(8).tolist(), "PixelSpacing": [1.5, 0.7]}
    for z, plane in enumerate(np.random.default_rng(0).integers(0, 999, (6, 9, 7), np.int16)):
        position = (turn[:, 2] * -3 * z + [5, -8, 2]).round(6).tolist()
        save_slice(tmp_path / "in" / f"{z}.dcm", plane, position, InstanceNumber=z + 1, RescaleSlope=2, **tags)
    assert_as_dcm2niix(tmp_path / "in", tmp_path / "out")


def test_a_tilted_ct(tmp_path):
    angle = np.radians(20)
    axes = np.array([[1, 0, 0], [0, np.cos(angle), -np.sin(angle)]])
    tags = {"ImageOrientationPatient": axes.ravel().round(8).tolist(), "GantryDetectorTilt": 20, "SliceThickness": STEP}
    for z in range(20):
        points = np.moveaxis(np.indices((32, 32)), 0, 2) @ axes * STEP + (0, 0, STEP * z)
        plane = 1000 * np.exp(-((points - (62, 58, 18)) ** 2).sum(2) / 18**2)
        save_slice(tmp_path / "in" / f"{z}.dcm", plane.astype(np.int16), (0, 0, STEP * z), InstanceNumber=z + 1, **tags)
    volume = open_volume(tmp_path / "in")
    theirs = converted(tmp_path / "in", tmp_path / "out", "_Tilt_1")
    ours = onto_grid(volume.read_image()[0], volume.world, theirs.shape, theirs.affine)
    assert np.abs(ours - theirs.get_fdata()).max() < 50


@pytest.mark.parametrize("name", ["0.dcm", "1.dcm", "siemens_dwi_0.dcm.gz", "siemens_dwi_1000.dcm.gz"])
def test_a_siemens_mosaic_is_refused_by_name(name, tmp_path):
    with pytest.raises(InputError, match="Siemens mosaic"):
        open_volume(unpacked(NIBABEL / name, tmp_path / "in"))


def test_every_other_file_of_pydicom_and_nibabel_is_a_dose_or_a_segmentation_or_is_refused_with_its_cause(tmp_path):
    read = set()
    causes = "2D, not 3D|no positions|no DICOM image|damaged|mosaic|no orientation|no pixel spacing"
    for number, source in enumerate([*PYDICOM.glob("*.dcm"), *NIBABEL.glob("*.dcm")]):
        try:
            open_volume(unpacked(source, tmp_path / str(number)) / "a.dcm").voxels()
            read.add(source.name.partition("_")[0].removesuffix(".dcm"))
        except InputError as error:
            assert re.search(causes, str(error))
    assert read <= {"rtdose", "liver"}
    dose = pydicom.dcmread(PYDICOM / "rtdose.dcm")
    volume = open_volume(Path(shutil.copy(PYDICOM / "rtdose.dcm", tmp_path)))
    np.testing.assert_allclose(volume.read_image()[0].T, dose.pixel_array * dose.DoseGridScaling, rtol=1e-6)
    assert volume.world[2, 2] == dose.GridFrameOffsetVector[1]


@pytest.mark.parametrize("kind", ["RLE", "bigendian", "implicit", "jp2klossless", "jpeg_ls_lossless", "padded"])
def test_each_encoding_of_one_slice_gives_its_pixels(kind):
    path = PYDICOM / f"MR_small_{kind}.dcm"
    with open(path, "rb") as file:
        frames = read_frames(Source(path), file)
    assert np.array_equal(scaled_planes(frames)[0, ..., 0], pydicom.dcmread(PYDICOM / "MR_small.dcm").pixel_array)
