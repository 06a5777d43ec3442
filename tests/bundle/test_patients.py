"""The brain model on painted diseases, and the doubt about an area that fits no class."""

import re
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
from PIL import Image

import compactseg as cs
from compactseg.bundle.metadata import read_plan
from compactseg.formats.nifti import volume_in_memory
from compactseg.imaging.labels import LabelTable
from compactseg.inference.checks import odd_gap
from compactseg.reports.overlay import draw_overlay
from tests.helpers import BUNDLES, SHARED, needs_shared, planned, run, save, surveyed, voxels
from tests.patients import RADIUS, WHITE_MATTER, with_lesions, with_tumour
from tests.scored_dice import scored_dice

BRAIN = BUNDLES / "brain_parcellation"
CENTRE = np.s_[43:139, 53:165, 50:146]  # one window of a brain in MNI space
PLACES = np.moveaxis(np.indices((70, 70, 35)), 0, 3) * [2, 2, 4]


def ball(radius, centre=(70, 70, 70)):
    return np.linalg.norm(PLACES - centre, axis=3) < radius


def gap_in(labelled, plan=None, image=None):
    image = labelled if image is None else image
    return odd_gap(np.float32(image)[None], labelled.astype(int), np.array([2.0, 2, 4]), plan or read_plan(BRAIN))


@pytest.mark.parametrize("is_labelled", [False, True])
def test_a_thick_area_without_a_label_or_unlike_its_class_is_found_with_its_volume_and_its_place(is_labelled):
    healthy = ball(66) & ~ball(20, (90, 60, 72))
    noise = np.random.default_rng(0).normal(0, 0.1, healthy.shape)
    gap = gap_in(ball(66) if is_labelled else healthy, image=healthy + noise)
    assert 19 < np.cbrt(gap.volume * 3 / 4 / np.pi) < 23  # a voxel's neighbours count too
    assert gap.centre == pytest.approx([45, 30, 18], abs=0.5)


@pytest.mark.parametrize("hole", [ball(8), abs(PLACES[..., 0] - 70) < 4], ids=["a small one", "a fissure"])
def test_a_small_or_a_thin_hole_is_no_doubt(hole):
    assert gap_in(ball(66) & ~hole) is None


def test_a_hole_that_the_training_had_is_no_doubt(tmp_path):
    hollow = ball(66) & ~ball(20)
    for name in "ab":
        save(tmp_path / "images" / f"{name}.nii", np.float32(hollow * ord(name)), np.diag([2, 2, 4, 1]))
        save(tmp_path / "labels" / f"{name}.nii", np.uint8(hollow), np.diag([2, 2, 4, 1]))
    plan = planned(surveyed(tmp_path), "fast")
    assert gap_in(hollow, plan) is None
    assert gap_in(ball(66) & ~ball(35), plan)
    unmasked = replace(plan, expected=plan.expected._replace(gap=None))
    assert gap_in(ball(66) & ~ball(35), unmasked) is None


def test_a_marked_place_gets_a_ring_in_each_view_on_its_side():
    scan = volume_in_memory(nib.Nifti1Image(np.float32(ball(66)), np.diag([-2, 2, 4, 1])), "ball")
    overlay = draw_overlay(scan, np.uint8(ball(66)), LabelTable.unnamed([1], "ball"), np.array([-110, 70, 70]))
    rows, columns = np.nonzero((np.asarray(overlay.slices) == (255, 255, 0)).all(2))
    axial, coronal, sagittal = (columns[rows * 3 // overlay.slices.height == view].mean() for view in range(3))
    assert [axial % 300, coronal % 300] == pytest.approx([150 - 40 * 300 / 140] * 2, abs=8)
    assert sagittal == pytest.approx(150, abs=8)


@needs_shared
def test_a_tumour_is_flagged_with_its_place_on_the_page_and_leaves_the_other_labels_good(tmp_path):
    scan = nib.load(SHARED / "miccai2012" / "imagesTr" / "oasis1002_0000.nii.gz")
    reference = voxels(SHARED / "miccai2012" / "labelsTr" / "oasis1002.nii.gz")
    image, distances = with_tumour(scan.get_fdata(), reference, "dark")
    save(tmp_path / "scans" / "tumour.nii", image, scan.affine)
    out = run(BRAIN, "inference", tmp_path / "scans", tmp_path / "out", mirror_average=False, overlay=True)
    place = re.search(r"fits no class, around (.*?) mm", (out / "check.html").read_text())[1]
    centre = nib.affines.apply_affine(scan.affine, np.unravel_index(distances.argmin(), distances.shape))
    assert list(map(float, place.split(","))) == pytest.approx(centre, abs=8)
    assert (np.asarray(Image.open(out / "tumour_overlay.png")) == (255, 255, 0)).all(2).any()
    outside = distances > RADIUS
    assert scored_dice(reference * outside, voxels(out / "tumour_seg.nii.gz") * outside) > 0.78


def centre_of_ms07(contrast):
    scan = nib.load(SHARED / "contrasts" / f"ms07_{contrast}.nii.gz").slicer[CENTRE]
    return scan.get_fdata(), scan.affine


@pytest.fixture(scope="module")
def plain_ids():
    image, affine = centre_of_ms07("T1")
    return np.asarray(cs.segment(image, BRAIN, affine=affine, mirror_average=False, amp=False).dataobj)


@needs_shared
@pytest.mark.parametrize(("contrast", "brightness"), [("T1", 0.9), ("T2", 1.4), ("FLAIR", 1.5)])
def test_nine_tenths_of_the_painted_lesions_count_as_white_matter(contrast, brightness, plain_ids):
    image, affine = centre_of_ms07(contrast)
    mask = voxels(SHARED / "contrasts" / "lesions" / "ms04.nii.gz")[CENTRE] > 0
    image, lesions = with_lesions(image, plain_ids, mask, brightness)
    ids = np.asarray(cs.segment(image, BRAIN, affine=affine, mirror_average=False, amp=False).dataobj)
    assert lesions.sum() > 10_000
    assert np.isin(ids[lesions], WHITE_MATTER).mean() >= 0.9
