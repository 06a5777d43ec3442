"""The warnings of a cut field of view, thick slices, another modality and an unstable result, and their figures."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from compactseg.bundle.loading import load_pipeline
from compactseg.bundle.metadata import read_plan
from compactseg.imaging.geometry import Crop
from compactseg.imaging.sides import mirror_partners
from compactseg.inference.certainty import Certainty, certainty
from compactseg.inference.checks import certainty_doubts, edge_doubts, result_doubts, scan_doubts
from compactseg.inference.joined import mirrored
from tests.encoding.dense import scores_of
from tests.helpers import BUNDLES, dice

BRAIN = read_plan(BUNDLES / "brain_parcellation")
BALL = np.linalg.norm(np.indices((70, 70, 70)) - 34.5, axis=0) < 35  # of a brain's size, at 2 mm


@pytest.mark.parametrize(("kept", "side"), [(np.s_[:], None), (np.s_[..., :-3], "top"), (np.s_[8:], "left")])
def test_a_brain_that_the_field_of_view_cuts_gets_a_warning_with_the_side(kept, side):
    doubts = list(edge_doubts(BALL[kept], np.full(3, 2.0), BRAIN))
    assert [f"at the {side}," in each for each in doubts] == [True] * bool(side)


@pytest.mark.parametrize(("thickness", "count"), [(1.2, 0), (2, 0), (3, 1), (5, 1)])
def test_thick_slices_get_a_warning(thickness, count):
    filled = np.ones((150, 150, int(150 / thickness)), bool)
    doubts = scan_doubts(filled[None], Crop.around(filled, np.diag([1, 1, thickness, 1])), BRAIN)
    assert [f"slices are {thickness} mm thick" in each for each in doubts] == [True] * count


@pytest.mark.parametrize(("order", "has_one_contrast", "count"), [(1, True, 0), (-1, True, 1), (-1, False, 0)])
def test_an_inverted_contrast_gets_a_warning_unless_the_training_had_new_contrasts(order, has_one_contrast, count):
    brightness = np.linspace(0, 1, len(BRAIN.table))
    contrast = [[each] if has_one_contrast else None for each in brightness]
    plan = replace(BRAIN, expected=BRAIN.expected._replace(contrast=contrast))
    classes = np.repeat(np.arange(1, len(BRAIN.table)), 10)
    volumes = np.mean(BRAIN.expected.volumes, 1)
    doubts = result_doubts(volumes, order * brightness[classes][None], classes, plan)
    assert ["another modality" in each for each in doubts] == [True] * count


@pytest.mark.parametrize(("agreement", "count"), [(0.8, 0), (0.7, 1), (None, 0)])
def test_a_result_that_its_mirror_image_contradicts_gets_a_warning(agreement, count):
    plan = replace(BRAIN, expected=BRAIN.expected._replace(agreement=0.85))
    assert ["unstable" in each for each in certainty_doubts(Certainty(0.95, 0.9, agreement), plan)] == [True] * count


@torch.no_grad()
def test_the_figures_of_certainty_follow_their_definitions():
    network = load_pipeline(BUNDLES / "brain_parcellation", amp=False).network
    partners = mirror_partners(BRAIN.table)
    image = torch.nn.functional.interpolate(torch.randn(1, 1, 8, 8, 8), 32, mode="trilinear")
    plain = scores_of(network.head, network.features(image))[0]
    flipped = scores_of(network.head, network.features(image.flip(2)))[0, partners].flip(1)
    probabilities, classes = ((plain + flipped) / 2).softmax(0).max(0)
    by_structure = [probabilities[classes == each].mean() for each in classes.unique() if each]
    expected = [
        probabilities[classes > 0].mean(),
        np.mean(by_structure),
        dice(plain.argmax(0).numpy(), flipped.argmax(0).numpy()),
    ]
    both = mirrored(network, partners)
    assert len(by_structure) > 3
    assert certainty(both, both.features(image)[0].flatten(1).T) == pytest.approx(list(map(float, expected)), abs=0.01)
