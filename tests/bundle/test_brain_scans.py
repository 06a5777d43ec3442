"""The brain model on real scans: with a skull, in other contrasts, spoiled, and where they don't fit it."""

import csv
import warnings

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

import compactseg as cs
from compactseg.bundle.loading import load_pipeline
from compactseg.bundle.metadata import read_plan
from compactseg.formats.nifti import volume_in_memory
from compactseg.workflows.demo import template
from tests.helpers import (
    BUNDLES,
    HEAD,
    SHARED,
    STRIPPED_HEAD,
    dice,
    needs_shared,
    run,
    save,
    segmented_with_doubts,
    voxels,
)
from tests.scored_dice import scored_dice

BRAIN = BUNDLES / "brain_parcellation"
pytestmark = pytest.mark.slow
DATA = SHARED / "miccai2012"


def segmented(scan, affine=None, **options):
    return segmented_with_doubts(scan, BRAIN, affine=affine, **options)


def doubts_about(scan, affine=None):
    """These need no mirror image."""
    return segmented(scan, affine, mirror_average=False)[1]


def oasis1003():
    scan = nib.load(DATA / "imagesTs" / "oasis1003_0000.nii.gz")
    return scan.get_fdata(dtype=np.float32), scan.affine


def z_scored_in_its_mask(image):
    return np.where(image != 0, (image - image[image != 0].mean()) / image[image != 0].std(), 0)


def z_scored_as_a_whole(image):
    return (image - image.mean()) / image.std()


def with_bright_voxels(image):
    image = image.copy()
    image.flat[np.random.default_rng(0).choice(np.flatnonzero(image), 20)] = 30 * image.max()
    return image


def reference_of_oasis1003():
    return voxels(DATA / "labelsTs" / "oasis1003.nii.gz")


@pytest.fixture(scope="module")
def plain_result():
    return segmented(*oasis1003())


@pytest.fixture(scope="module")
def plain_dice(plain_result):
    return scored_dice(reference_of_oasis1003(), plain_result[0])


@needs_shared
def test_a_test_scan_scores_well_without_a_warning(plain_result, plain_dice):
    assert plain_result[1] == ""
    assert plain_dice > 0.78


@needs_shared
def test_the_network_sees_the_same_brain_in_every_intensity_convention():
    image, affine = oasis1003()
    prepare = load_pipeline(BRAIN).preprocessing

    def prepared(values):
        return prepare({"image": [volume_in_memory(nib.Nifti1Image(values, affine), "scan")]})["image"].numpy()

    plain = prepared(image)
    for change in (z_scored_in_its_mask, z_scored_as_a_whole, with_bright_voxels):
        with warnings.catch_warnings(action="error", category=cs.InputWarning):
            assert np.mean(np.abs(prepared(change(image)) - plain) > 0.02) < 1e-3, change


@needs_shared
def test_a_scan_gets_the_same_labels_padded_and_in_another_voxel_order(plain_result):
    image, affine = oasis1003()
    padded = nib.Nifti1Image(np.pad(image, [(0, 256 - size) for size in image.shape]), affine)
    labels = cs.segment(padded.as_reoriented([[0, 1], [2, 1], [1, -1]]), BRAIN).as_reoriented([[0, 1], [2, -1], [1, 1]])
    assert labels.affine == pytest.approx(affine)
    assert np.array_equal(np.asarray(labels.dataobj)[tuple(map(slice, image.shape))], plain_result[0])


@needs_shared
def test_the_bright_rim_of_a_head_coil_costs_little(plain_dice):
    image, affine = oasis1003()
    offsets = np.moveaxis(np.indices(image.shape), 0, -1) - ndimage.center_of_mass(image > 0)
    millimetres = offsets @ affine[:3, :3].T
    rim = np.square(millimetres / 70).sum(-1)
    slope = millimetres @ [0, -1 / 190, 1 / 100]
    ids, _ = segmented(image * np.exp(rim + slope), affine)
    assert scored_dice(reference_of_oasis1003(), ids) >= plain_dice - 0.015


@needs_shared
def test_a_head_that_nods_by_35_degrees_costs_little(plain_dice):
    image, affine = oasis1003()
    ids, _ = segmented(ndimage.rotate(image, 35, (1, 2), order=1), affine)
    reference = ndimage.rotate(reference_of_oasis1003(), 35, (1, 2), order=0)
    assert scored_dice(reference, ids) >= plain_dice - 0.05


def with_swapped_axes(image):
    return image.swapaxes(1, 2)


def back_to_front(image):
    return image[:, ::-1]


def one_hemisphere(image):
    return image * (np.arange(len(image)) < ndimage.center_of_mass(image > 0)[0])[:, None, None]


@needs_shared
@pytest.mark.parametrize("change", [with_swapped_axes, back_to_front, one_hemisphere])
def test_a_scan_that_does_not_fit_gets_a_warning(change):
    image, affine = oasis1003()
    assert "check its orientation" in doubts_about(change(image), affine)


@needs_shared
def test_a_brain_whose_top_is_outside_the_field_of_view_gets_a_warning():
    image, affine = oasis1003()
    top = np.flatnonzero(image.any((0, 1)))[-1]
    assert "field of view" in doubts_about(image[..., : top - 25], affine)


@needs_shared
def test_slices_of_5_mm_get_a_warning_by_the_scans_name(tmp_path):
    image, affine = oasis1003()
    slices = ndimage.uniform_filter1d(image, 5, axis=2)[..., ::5]
    path = save(tmp_path / "thick.nii", slices, affine @ np.diag([1, 1, 5, 1]))
    assert "thick.nii: its slices are 5 mm thick" in doubts_about(path)


def with_motion(image):
    """The head has jumped by up to 8 voxels in half of the outer lines of k-space."""
    rng = np.random.default_rng(0)
    spectrum = np.fft.fft(image, axis=0)
    outer = np.abs(np.fft.fftfreq(len(image))) > 0.03
    for line in np.flatnonzero(outer & (rng.random(len(image)) < 0.5)):
        spectrum[line] = np.roll(spectrum[line], rng.integers(-8, 9, 2), (0, 1))
    return (np.abs(np.fft.ifft(spectrum, axis=0)) * (image > 0)).astype(np.float32)


@needs_shared
def test_motion_lowers_the_quality_figure(tmp_path):
    image, affine = oasis1003()
    save(tmp_path / "scans" / "still.nii", image, affine)
    save(tmp_path / "scans" / "moved.nii", with_motion(image), affine)
    out = run(BRAIN, "inference", tmp_path / "scans", tmp_path / "out", volumes=True, mirror_average=False)
    moved, still = csv.DictReader((out / "volumes.csv").read_text().splitlines())
    assert float(moved["quality"]) < float(still["quality"])


@needs_shared
def test_other_contrasts_agree_with_the_t1_without_a_warning():
    plain, doubts = segmented(SHARED / "contrasts" / "ms07_T1.nii.gz")
    assert doubts == ""
    for contrast in ("T2", "FLAIR", "T1Gd"):
        ids, doubts = segmented(SHARED / "contrasts" / f"ms07_{contrast}.nii.gz")
        assert doubts == "", contrast
        assert scored_dice(plain, ids) >= 0.8, contrast


def assert_every_structure_lies_on_its_side(ids, affine):
    sided = [
        each for each in read_plan(BRAIN).table.labels if each.name.startswith(("Left", "Right")) and each.id in ids
    ]
    x = nib.affines.apply_affine(affine, ndimage.center_of_mass(ids > 0, ids, [each.id for each in sided]))[:, 0]
    assert len(sided) >= 124
    assert [each.name for each, at in zip(sided, x, strict=True) if (at < 0) != each.name.startswith("Left")] == []


def test_on_the_template_every_structure_lies_on_its_side(tmp_path, terminal):
    (path,) = run(BRAIN, "inference", template(), tmp_path, mirror_average=False).glob("*.nii.gz")
    assert "skull" not in terminal.readouterr().err
    assert_every_structure_lies_on_its_side(voxels(path), nib.load(path).affine)


@pytest.mark.skipif(not HEAD.exists(), reason="Debian's package mricron-data has the head")
def test_a_head_gets_the_labels_of_its_stripped_twin_with_each_structure_on_its_side():
    ids, doubts = segmented(HEAD)
    twin, more = segmented(STRIPPED_HEAD)
    assert doubts + more == ""
    assert dice(ids, twin) >= 0.86
    assert_every_structure_lies_on_its_side(ids, nib.load(HEAD).affine)
