"""DICOM as scanners write it: each volume is read as it is, in its place in the world, or refused by name."""

import csv
import os
import shutil
import time
import zipfile

import nibabel as nib
import numpy as np
import pydicom
import pytest
import SimpleITK as sitk
from pydicom import uid
from scipy import ndimage

import compactseg as cs
from compactseg.cli import main
from compactseg.datasets.reading import read_labels
from compactseg.datasets.scans import find_scans
from compactseg.errors import held_warnings
from compactseg.formats import dicom
from compactseg.formats.dicom import listing
from compactseg.formats.dicom.pixels import _decoder
from compactseg.formats.volumes import open_volume
from compactseg.imaging.grids import onto_grid
from tests.dicom_files import (
    AFFINE,
    STEP,
    frame_at,
    image_dataset,
    save_frames,
    save_multi_frame,
    save_segmentation,
    save_series,
    save_slice,
    saved,
)
from tests.helpers import ct_phantom, save, surveyed, voxels

IMAGE, TRUTH = ct_phantom(9)
SLICES = range(16)
PLANES = list(np.moveaxis(IMAGE, 2, 0))


def scans_in(path):
    """Each scan's voxels by its name, and the warnings. Each scan must lie where the phantom does."""
    with held_warnings() as warnings:
        volumes = {case.name: open_volume(case.images[0]) for case in find_scans(path, ["CT"])}
    for volume in volumes.values():
        np.testing.assert_allclose(volume.world, AFFINE, atol=1e-4)
    return {name: volume.read_image()[0] for name, volume in volumes.items()}, "\n".join(warnings)


def assert_scans(path, expected, warning=""):
    found, warnings = scans_in(path)
    assert list(found) == list(expected)
    for name, image in expected.items():
        np.testing.assert_array_equal(found[name], image)
    assert warning in warnings if warning else not warnings


@pytest.mark.parametrize(
    "groups",
    [
        lambda repeat: {"MREchoSequence": {"EffectiveEchoTime": 5.0 + repeat}},
        lambda repeat: {"FrameContentSequence": {"TemporalPositionIndex": 1 + repeat}},
        lambda repeat: {"MRImageFrameTypeSequence": {"FrameType": ["DERIVED", "PRIMARY", ("WATER", "FAT")[repeat]]}},
        lambda repeat: {},
    ],
    ids=["echo", "time", "type", "order"],
)
def test_a_multi_frame_file_is_parted_into_its_volumes(groups, tmp_path):
    order = [(z, repeat) for z in SLICES for repeat in (0, 1)]
    planes = [PLANES[z] + repeat for z, repeat in order]
    path = save_frames(tmp_path / "a.dcm", planes, [frame_at(z, **groups(repeat)) for z, repeat in order])
    for named in (tmp_path, path):
        assert_scans(named, {"a_1": IMAGE, "a_2": IMAGE + 1})
    assert_scans(path / "2", {"a_2": IMAGE + 1})


@pytest.mark.parametrize("tag", ["EchoNumbers", "EchoTime", "TemporalPositionIdentifier", "AcquisitionNumber", None])
def test_a_series_of_single_files_is_parted_too(tag, tmp_path):
    for repeat in (1, 2):
        for z in SLICES:
            tags = {tag: repeat} if tag else {"InstanceNumber": 16 * repeat + z}
            save_slice(tmp_path / "s" / f"{repeat}_{z}.dcm", PLANES[z] + repeat, (0, 0, STEP * z), **tags)
    assert_scans(tmp_path, {"s_1_1": IMAGE + 1, "s_1_2": IMAGE + 2})


def test_tags_that_change_from_slice_to_slice_part_nothing(tmp_path):
    for z in SLICES:
        save_slice(tmp_path / "s" / f"{z}.dcm", PLANES[z], (0, 0, STEP * z), AcquisitionNumber=z // 8, TriggerTime=z)
    assert_scans(tmp_path, {"s": IMAGE})
    save_slice(tmp_path / "s" / "again.dcm", PLANES[3], (0, 0, STEP * 3), AcquisitionNumber=0)
    assert_scans(tmp_path, {"s": IMAGE}, "the copy is not used: again.dcm")


def test_frames_are_ordered_by_their_places_and_each_has_its_own_scaling(tmp_path):
    order = [*SLICES[::2], *SLICES[:0:-2]]
    scalings = [{"RescaleSlope": 0.5 ** (z % 3), "RescaleIntercept": -z} for z in SLICES]
    planes = [(PLANES[z] + z) * 2 ** (z % 3) for z in order]
    save_frames(tmp_path / "a.dcm", planes, [frame_at(z, PixelValueTransformationSequence=scalings[z]) for z in order])
    assert_scans(tmp_path, {"a": IMAGE})


@pytest.mark.parametrize("syntax", [uid.RLELossless, uid.JPEGLSLossless])
def test_compressed_slices_are_read_and_scaled(syntax, tmp_path):
    save_series(tmp_path / "s", (IMAGE + 1100).astype(np.uint16), compression=syntax, RescaleIntercept=-1100)
    assert_scans(tmp_path, {"s": IMAGE})


@pytest.mark.parametrize("kind", [np.int16, np.uint16, np.uint8])
@pytest.mark.parametrize("compressor", ["JPEG", "JPEG2000"])
def test_a_frame_that_gdcm_compressed_is_read_as_it_was_and_refused_if_cut_short(compressor, kind, tmp_path):
    limits = np.iinfo(kind)
    values = np.random.default_rng(0).integers(limits.min, limits.max, (1, 24, 20)).astype(kind)
    writer = sitk.ImageFileWriter()
    writer.SetFileName(str(tmp_path / "a.dcm"))
    writer.SetCompressor(compressor)
    writer.UseCompressionOn()
    writer.Execute(sitk.GetImageFromArray(values))
    dataset = pydicom.dcmread(tmp_path / "a.dcm")
    assert dataset.file_meta.TransferSyntaxUID in (uid.JPEGLosslessSV1, uid.JPEG2000Lossless)
    np.testing.assert_array_equal(_decoder(dataset)(0).reshape(values.shape), values)
    dataset.PixelData = pydicom.encaps.encapsulate([next(pydicom.encaps.generate_frames(dataset.PixelData))[:-100]])
    with pytest.raises((ValueError, RuntimeError)):
        _decoder(dataset)(0)


@pytest.mark.parametrize("missing", [[5], [5, 6, 7, 8, 9], [5, 7], [1], [14], [4, 6, 8]])
@pytest.mark.parametrize("write", [save_series, save_multi_frame])
def test_a_stack_with_slices_missing_is_refused(write, missing, tmp_path):
    with pytest.raises(cs.InputError, match="head: slices are missing"):
        open_volume(write(tmp_path / "head", IMAGE, [z for z in SLICES if z not in missing]))


def test_a_repeat_that_was_cut_short_is_refused(tmp_path):
    order = [(z, time) for time in (1, 2, 3) for z in SLICES][:-9]
    frames = [frame_at(z, FrameContentSequence={"TemporalPositionIndex": time}) for z, time in order]
    path = save_frames(tmp_path / "a.dcm", [PLANES[z] for z, _ in order], frames)
    assert open_volume(path / "2").shape == IMAGE.shape
    with pytest.raises(cs.InputError, match="slices are missing: it has 7"):
        open_volume(path / "3")


def test_what_has_no_place_or_two_pictures_for_one_is_refused(tmp_path):
    kind = uid.MultiFrameGrayscaleWordSecondaryCaptureImageStorage
    with pytest.raises(cs.InputError, match="a.dcm: its DICOM images have no positions"):
        open_volume(saved(image_dataset(PLANES, kind, NumberOfFrames=16), tmp_path / "a.dcm"))
    save_slice(save_series(tmp_path / "s", IMAGE) / "other.dcm", PLANES[9], (0, 0, STEP * 3))
    with pytest.raises(cs.InputError, match="have one position"):
        open_volume(tmp_path / "s")


def test_a_slice_or_a_whole_series_that_came_twice_counts_once(tmp_path):
    folder = save_series(tmp_path / "s", IMAGE)
    shutil.copy(folder / "7.dcm", folder / "7 copy.dcm")
    assert_scans(tmp_path, {"s": IMAGE}, "1 slice came twice; the copy is not used: 7 copy.dcm")
    for z in SLICES:
        shutil.copy(folder / f"{z}.dcm", folder / f"{z} copy.dcm")
    assert_scans(tmp_path, {"s": IMAGE}, "16 slices came twice")


@pytest.mark.parametrize(
    ("tags", "cause"),
    [
        ({"ImageType": ["ORIGINAL", "PRIMARY", "P"]}, "is a phase image"),
        ({"ImageType": ["ORIGINAL", "PRIMARY", "PHASE MAP", "P", "FFE"], "series": 2}, "is a phase image"),
        ({"ImageType": ["ORIGINAL", "PRIMARY", "R"]}, "is the real part"),
        ({"ImageType": ["ORIGINAL", "PRIMARY", "LOCALIZER"], "series": 2}, "is a localiser"),
        ({"SeriesDescription": "AAHead_Scout", "series": 2}, "is a localiser"),
    ],
)
def test_what_is_no_scan_is_passed_over_with_a_warning(tags, cause, tmp_path):
    save_series(tmp_path / "s", IMAGE)
    save_series(tmp_path / "s", IMAGE[::-1], start="other", **tags)
    assert_scans(tmp_path, {"s": IMAGE}, f"other0.dcm: this DICOM series {cause}")


def ramp(points):
    """A linear function of the world, which resampling leaves exact."""
    return 1000 + points @ [3, -2, 5]


@pytest.mark.parametrize(
    "positions",
    [
        [(0, 0.3 * STEP * z, STEP * z) for z in SLICES],
        [(-0.2 * STEP * z, -STEP * z, STEP * z) for z in SLICES],
        [(0, 0, STEP * z) for z in (*range(8), *range(9, 25, 2))],
        [(0, 0.25 * z, z) for z in (*np.arange(0, 20, 2.5), 22, *np.arange(29, 70, 7))],
    ],
    ids=["tilt", "skew", "uneven", "both"],
)
def test_a_tilted_or_uneven_stack_is_put_where_it_lies_in_the_world(positions, tmp_path):
    pixels = np.stack([*np.indices((16, 16)) * STEP, np.zeros((16, 16))], axis=2)
    for number, position in enumerate(positions):
        plane = np.round(10 * ramp(pixels + position)).astype(np.int16)
        save_slice(tmp_path / f"{number}.dcm", plane, np.round(position, 5).tolist(), RescaleSlope=0.1)
    volume = open_volume(tmp_path)
    assert np.count_nonzero(volume.world[:3, :3]) == 3
    world = nib.affines.apply_affine(volume.world, np.moveaxis(np.indices(volume.shape), 0, 3)) * [-1, -1, 1]
    along = np.array(positions).T
    within = [world[..., axis] - np.interp(world[..., 2], along[2], along[axis]) for axis in (0, 1)]
    inside = (np.abs(np.array(within) - 7.5 * STEP) < 6 * STEP).all(0)
    assert inside.sum() >= 11 * 11 * 16
    np.testing.assert_allclose(volume.read_image()[0][inside], ramp(world[inside]), atol=0.1)


def test_the_result_of_a_tilted_scan_is_the_plain_one_in_the_world(ct_model, tmp_path):
    for z in SLICES:
        save_slice(tmp_path / f"{z}.dcm", np.roll(PLANES[z], 1 - z // 6, 1), (0, STEP * (z // 6 - 1), STEP * z))
    result = cs.segment(tmp_path, ct_model)
    upright = onto_grid(IMAGE.astype(float), AFFINE, result.shape, result.affine)
    plain = np.asarray(cs.segment(upright, ct_model, affine=result.affine).dataobj)
    inner = ndimage.minimum_filter(plain, 3) == ndimage.maximum_filter(plain, 3)
    assert np.array_equal(np.asarray(result.dataobj)[inner], plain[inner])
    assert np.array_equal(np.unique(result.dataobj), np.unique(plain))


def test_a_zip_file_is_the_series_in_it(tmp_path):
    save_series(tmp_path / "data" / "deep" / "er", IMAGE)
    (tmp_path / "data" / "README").write_text("no scan")
    path = tmp_path / "in" / "study.zip"
    shutil.make_archive(path.with_suffix(""), "zip", tmp_path / "data")
    for named in (path, path.parent):
        assert_scans(named, {"study": IMAGE})
    save_series(tmp_path / "data" / "second", IMAGE + 1, series=4, SeriesDescription="T2 tse")
    shutil.make_archive(path.with_suffix(""), "zip", tmp_path / "data")
    with zipfile.ZipFile(path.with_name("notes.zip"), "w") as archive:
        archive.writestr("a.txt", "no scan")
    assert_scans(path.parent, {"study_1": IMAGE, "study_4_T2_tse": IMAGE + 1}, "notes.zip: this file is not used")


def test_the_command_segments_each_echo_and_names_a_series_that_cannot_be_read(ct_model, tmp_path):
    frames = [frame_at(z, MREchoSequence={"EffectiveEchoTime": time}) for time in (5, 9) for z in SLICES]
    save_frames(tmp_path / "in" / "a.dcm", PLANES * 2, frames)
    for path in save_series(tmp_path / "in" / "cut", IMAGE).iterdir():
        os.truncate(path, 300)
    with pytest.raises(SystemExit, match="2 of 3 scans"):
        main(["segment", str(tmp_path / "in"), "--model", str(ct_model), "--output_dir", str(tmp_path)])
    plain = cs.segment(IMAGE, ct_model, affine=AFFINE).dataobj
    assert all(np.array_equal(voxels(tmp_path / f"a_{echo}_seg.nii.gz"), plain) for echo in (1, 2))
    rows = {row["scan"]: row for row in csv.DictReader((tmp_path / "volumes.csv").read_text().splitlines())}
    assert "damaged" in rows["cut"]["warnings"]


def test_a_dicom_seg_is_labels_with_its_segments_names_and_no_scan(tmp_path):
    names = {"left kidney": 17, "right kidney": 53, "bone": 2035}
    for case in (0, 1):
        image, truth = ct_phantom(case)
        save(tmp_path / "images" / f"c{case}.nii.gz", image, AFFINE)
        path = save_segmentation(tmp_path / "labels" / f"c{case}.dcm", {n: truth == id_ for n, id_ in names.items()})
    with held_warnings() as warnings:
        found = surveyed(tmp_path)
    assert (found.table.names[1:], warnings) == (list(names), [])
    labels = read_labels(path, open_volume(tmp_path / "images" / "c1.nii.gz"), found.table)
    assert np.array_equal(np.array([0, *names.values()])[labels], truth * (truth > 1))
    shutil.copy(path, save_series(tmp_path / "study" / "s", IMAGE))
    assert_scans(tmp_path / "study", {"s": IMAGE}, "c1.dcm: this is a DICOM segmentation")


def test_a_file_that_is_replaced_with_its_time_kept_is_read_again(tmp_path, monkeypatch):
    path = save_multi_frame(tmp_path / "a.dcm", IMAGE)
    status = path.stat()
    with monkeypatch.context() as patch:
        patch.setattr(listing.time, "time_ns", lambda: status.st_ctime_ns + 10**10)  # so that it is remembered
        assert open_volume(path).world[2, 3] == 0
    time.sleep(0.03)
    save_frames(path, PLANES, [frame_at(z + 1) for z in SLICES])
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))
    assert open_volume(path).world[2, 3] == STEP


def test_listing_looks_at_each_multi_frame_file_a_fixed_number_of_times(tmp_path, monkeypatch):
    looks = []
    content_of = listing.content_of
    for module in (listing, dicom):
        monkeypatch.setattr(module, "content_of", lambda path: looks.append(path) or content_of(path))
    counts = []
    for size in (3, 30):
        for number in range(size):
            save_multi_frame(tmp_path / str(size) / f"{number}.dcm", IMAGE[..., :2])
        looks.clear()
        assert len(find_scans(tmp_path / str(size), ["CT"])) == size
        counts.append(len(looks))
    assert counts[1] == 10 * counts[0]
