"""Tumours and cavities that are painted into a patch."""

import numpy as np
import pytest
import torch

from compactseg.training.brain_tissues import BrainTissue
from compactseg.training.contrasts import Levels
from compactseg.training.masses import Mass

SPACING = (2.0, 2.0, 2.0)
WHITE = torch.full((1, 48, 48, 48), int(BrainTissue.WHITE_MATTER))


def test_a_patch_without_white_matter_gets_none():
    assert Mass.draw(torch.zeros_like(WHITE), SPACING, np.random.default_rng(0)) is None


@pytest.mark.parametrize("seed", range(3))
def test_a_cavity_is_filled_with_fluid_and_leaves_distant_tissue_alone(seed):
    rng = np.random.default_rng(seed)
    mass = Mass.draw(WHITE, SPACING, rng)._replace(is_cavity=True)
    levels = Levels(**dict.fromkeys(Levels._fields, 1.0) | {"fluid": 0.2})
    painted = mass.paint(torch.ones(WHITE.shape), WHITE, levels, SPACING, rng)
    assert painted[mass.outside < -2].unique().tolist() == pytest.approx([0.2])
    assert (painted[mass.outside > 2] == 1).all()


def test_a_tumour_moves_the_image_and_its_labels_alike():
    rng = np.random.default_rng(1)
    classes = 1 + torch.arange(48).expand(WHITE.shape).int()
    signal, moved = Mass.draw(WHITE, SPACING, rng).push_aside(classes.float(), classes, SPACING, rng)
    assert (moved != classes).any()
    assert (signal - moved).abs().max() <= 0.501
