"""Our readers of NRRD and MetaImage give what ITK's do, and refuse at once what would harm a reader."""

import bz2
import gzip
import itertools
import struct
import tracemalloc

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk

from compactseg import InputError
from compactseg.errors import held_warnings
from compactseg.formats.volumes import open_volume
from tests.dicom_files import save_series
from tests.files import LPS, itk_image

VALUES = np.random.default_rng(0).integers(0, 99, (4, 3, 5)).astype("<i2")
RAW = VALUES.tobytes("F")
TEXT = " ".join(map(str, VALUES.ravel("F"))).encode() + b"\n"
OBLIQUE = nib.affines.from_matvec(nib.eulerangles.euler2mat(0.2, 0.1, -0.3) * [1, 2, 3], [5, -7, 9])
DIRECTIONS = "space directions: (0,2,0) (-1,0,0) (0,0,3)\nspace origin: (4,5,6)\n"


def nrrd(fields="", encoding="raw", sizes="4 3 5", endian="little"):
    start = f"NRRD0005\ntype: short\ndimension: {len(sizes.split())}\nsizes: {sizes}\n"
    return f"{start}endian: {endian}\nencoding: {encoding}\n{fields}\n".encode()


def metaimage(fields="", data="LOCAL", sizes="4 3 5"):
    start = f"ObjectType = Image\nNDims = {len(sizes.split())}\nDimSize = {sizes}\nElementType = MET_SHORT\n"
    return f"{start}{fields}ElementDataFile = {data}\n".encode()


def written(files, folder):
    for name, content in files.items():
        (folder / name).write_bytes(content)
    return folder / next(iter(files))


def assert_as_itk(path):
    image = sitk.ReadImage(path)
    volume = open_volume(path)
    axes = image.GetDimension()
    matrix = (np.reshape(image.GetDirection(), (axes, axes)) * image.GetSpacing())[:3, :3]
    np.testing.assert_allclose(volume.world, LPS @ nib.affines.from_matvec(matrix, image.GetOrigin()[:3]), atol=1e-6)
    array = sitk.GetArrayFromImage(image).T
    array = np.moveaxis(array, 0, -1) if image.GetNumberOfComponentsPerPixel() > 1 else array
    assert np.array_equal(volume.voxels(), array.reshape(*volume.shape, -1))


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize("ending", ["nrrd", "nhdr", "mha", "mhd"])
def test_what_itk_writes(ending, compressed, tmp_path):
    images = [itk_image(VALUES.astype(kind), OBLIQUE) for kind in "i1 u1 i2 u2 i4 u4 i8 u8 f4 f8".split()]
    for image in (*images, sitk.Compose(images[2], images[2] + 1), sitk.JoinSeries(images[2], images[2] + 1)):
        sitk.WriteImage(image, tmp_path / f"a.{ending}", compressed)
        assert_as_itk(tmp_path / f"a.{ending}")


SLICE_FILES = {f"s{z:02d}.raw": VALUES[..., z].tobytes("F") for z in range(5)}
BY_HAND = {
    "RAS": {"a.nrrd": nrrd(f"space: right-anterior-superior\n{DIRECTIONS}") + RAW},
    "LAS": {"a.nrrd": nrrd(f"space: LAS\n{DIRECTIONS}", "gz") + gzip.compress(RAW[:50]) + gzip.compress(RAW[50:])},
    "scanner": {"a.nrrd": nrrd(f"space: scanner-xyz\n{DIRECTIONS}", "ascii") + TEXT},
    "spacings": {"a.nrrd": nrrd("spacings: 1 2 3\naxis mins: 7 8 9\n", "hex") + RAW.hex().encode()},
    "big-endian": {"a.nrrd": nrrd(endian="big") + VALUES.astype(">i2").tobytes("F")},
    "layers": {"a.nrrd": nrrd("kinds: list domain domain domain\n", sizes="2 2 3 5") + RAW},
    "skips": {"a.nhdr": nrrd("line skip: 1\nbyte skip: 3\ndata file: a b.raw\n"), "a b.raw": b"line\nabc" + RAW},
    "from the end": {"a.nhdr": nrrd("byteskip: -1\ndatafile: a.raw\n"), "a.raw": b"anything" + RAW},
    "numbered": {"a.nhdr": nrrd("data file: s%02d.raw 4 0 -1\n"), **SLICE_FILES},
    "listed": {"a.nhdr": nrrd("data file: LIST\n" + "\n".join(SLICE_FILES)), **SLICE_FILES},
    "old names": {"a.mha": metaimage("ElementSize = 1 2 3\nPosition = 4 5 6\nRotation = 0 1 0 -1 0 0 0 0 1\n") + RAW},
    "MSB": {"a.mha": metaimage("ElementByteOrderMSB = True\n") + VALUES.astype(">i2").tobytes("F")},
    "text": {"a.mha": metaimage("BinaryData = False\n") + TEXT},
    "header size": {"a.mhd": metaimage("HeaderSize = 3\n", "a.raw"), "a.raw": b"abc" + RAW},
    "any header size": {"a.mhd": metaimage("HeaderSize = -1\n", "a.raw"), "a.raw": b"abcde" + RAW},
    "numbered slices": {"a.mhd": metaimage(data="s%02d.raw 0 4 1"), **SLICE_FILES},
    "listed slices": {"a.mhd": metaimage(data="LIST\n" + "\n".join(SLICE_FILES)), **SLICE_FILES},
}


@pytest.mark.parametrize("kind", BY_HAND)
def test_what_other_programs_write(kind, tmp_path):
    assert_as_itk(written(BY_HAND[kind], tmp_path))


def test_bzip2_is_read_and_a_scanners_space_is_a_guess(tmp_path):
    path = written({"a.nrrd": nrrd(f"space: scanner-xyz\n{DIRECTIONS}", "bzip2") + bz2.compress(RAW)}, tmp_path)
    with held_warnings() as warnings:
        assert np.array_equal(open_volume(path).voxels()[..., 0], VALUES)
    assert "left and right are a guess" in warnings[0]


def claiming_nifti():
    header = nib.Nifti1Image(np.zeros((2, 2, 2), np.uint8), np.eye(4)).to_bytes()
    noise = np.random.default_rng(0).bytes(2**20)
    return gzip.compress(header[:42] + struct.pack("<3h", 1000, 1000, 1000) + header[48:] + noise, 1)


FEW_SLICES = {f"s{z}.zraw": gzip.compress(VALUES[..., z].tobytes("F")) for z in range(3)}
HARMFUL = {
    "many axes": ({"a.mha": metaimage(sizes="4 " * 5000) + RAW}, "the limit is 10"),
    "endless files": ({"a.nhdr": nrrd("data file: s%d.raw 0 999999999 1\n")}, "s0.raw is missing"),
    "bad pattern": ({"a.nhdr": nrrd("data file: s%q.raw 0 3 1\n")}, "no pattern"),
    "wide pattern": ({"a.nhdr": nrrd("data file: s%9999999999d.raw 0 3 1\n")}, "no pattern"),
    "text": ({"a.nrrd": nrrd(encoding="ascii", sizes="1500 1500 1500") + b"1 2 3"}, "more than the file holds"),
    "bzip2": ({"a.nrrd": nrrd('units: "mm" "mm" "mm"\n', "bz2", "1500 1500 1500") + bz2.compress(RAW)}, "ends inside"),
    "bomb": ({"a.nrrd": nrrd(encoding="bz2") + bz2.compress(bytes(2**22)) * 200}, "holds more"),
    "gzip": ({"a.nii.gz": claiming_nifti()}, "ends inside"),
    "few files": ({"a.mhd": metaimage("CompressedData = True\n", "s%d.zraw 0 2 1"), **FEW_SLICES}, "ends inside"),
}


@pytest.mark.parametrize("kind", [*HARMFUL, "DICOM size", "DICOM length"])
def test_a_harmful_header_is_refused_by_name_without_taking_memory(kind, tmp_path):
    if kind in HARMFUL:
        files, cause = HARMFUL[kind]
        path = written(files, tmp_path)
    else:
        size = {"Rows": 8000, "Columns": 8000} if kind == "DICOM size" else {}
        path = save_series(tmp_path / "a.dicom", VALUES, **size)
        cause = "damaged"
        for file in path.iterdir() if kind == "DICOM length" else ():
            start, mark, rest = file.read_bytes().partition(b"OB\0\0")
            file.write_bytes(start + mark + b"\xf0\xff\xff\xf0" + rest[4:])
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=rf"a\.\w+.*{cause}"):
            open_volume(path).read_image()
        assert tracemalloc.get_traced_memory()[1] < 2**25
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("kept", [0, 30, -10])
def test_a_truncated_matrix_of_spm_is_refused(kept, tmp_path):
    nib.save(nib.Spm2AnalyzeImage(VALUES, OBLIQUE), tmp_path / "a.img")
    np.testing.assert_allclose(open_volume(tmp_path / "a.hdr").world, OBLIQUE, atol=1e-5)
    (tmp_path / "a.mat").write_bytes((tmp_path / "a.mat").read_bytes()[:kept])
    with pytest.raises(InputError, match="a.mat.*truncated"):
        open_volume(tmp_path / "a.hdr")


SHEARED = OBLIQUE @ nib.affines.from_matvec(np.eye(3) + np.eye(3, k=1) / 3)
SFORMS = {
    "turned": nib.affines.from_matvec(nib.eulerangles.euler2mat(0.5) * [1, 2, 3], [1, 2, 3]),
    "scaled": OBLIQUE @ np.diag([2, 1, 1, 1]),
    "sheared": SHEARED,
    "flipped": OBLIQUE @ np.diag([-1, 1, 1, 1]),
    "shifted": OBLIQUE + np.eye(4, k=3) / 1000,
}


@pytest.mark.parametrize("sform", SFORMS)
def test_we_know_where_itk_places_a_nifti_file(sform, tmp_path):
    for qform_code, sform_code, unit in itertools.product((0, 1, 2), (0, 1, 2, 4), ("mm", "micron")):
        header = nib.Nifti1Image(VALUES, None).header
        header.set_qform(OBLIQUE, qform_code)
        header.set_sform(SFORMS[sform], sform_code)
        header.set_xyzt_units(unit)
        nib.save(nib.Nifti1Image(VALUES, None, header), tmp_path / "a.nii")
        ours = open_volume(tmp_path / "a.nii").itk_world()
        if ours is None:
            with pytest.raises(RuntimeError, match="orthonormal"):
                sitk.ReadImage(tmp_path / "a.nii")
            continue
        image = sitk.ReadImage(tmp_path / "a.nii")
        axes = np.reshape(image.GetDirection(), (3, 3)) * image.GetSpacing()
        np.testing.assert_allclose(ours, LPS @ nib.affines.from_matvec(axes, image.GetOrigin()), rtol=1e-5, atol=1e-8)
