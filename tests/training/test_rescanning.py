"""The augmentations of the MR signal, on a ball with a ventricle, white matter and cortex."""

import numpy as np
import pytest
import torch

from compactseg.presets import Augmentation
from compactseg.training import anatomy
from compactseg.training.brain_tissues import BrainTissue, brain_tissues
from compactseg.training.cache import packed
from compactseg.training.contrasts import Levels, brain_contrast
from compactseg.training.rescanning import Rescanner, coil_field

NAMES = ["background", "precentral gyrus", "Cerebral White Matter", "Lateral Ventricle"]
SPACING = [1.5] * 3
RADIUS = np.linalg.norm(np.indices((40, 40, 40)) - 19.5, axis=0)
CLASSES = torch.from_numpy(np.select([RADIUS < 5, RADIUS < 12, RADIUS < 16], [3, 2, 1])).int()[None]
T1 = Levels(fluid=0.3, grey=1.0, white=1.4, lesion=0.8)
SIGNAL = torch.tensor([0, T1.grey, T1.white, T1.fluid])[CLASSES]
TISSUES = brain_tissues(NAMES)[CLASSES]
SEEDS = range(12)


def rescanned(seed, names=NAMES, **chances):
    case = packed(SIGNAL.numpy(), CLASSES[0].numpy())
    rescanner = Rescanner(Augmentation(**chances), SPACING, brain_tissues(names), masked=True)
    return rescanner(SIGNAL.clone(), CLASSES, case, np.zeros(3), np.random.default_rng(seed))


def test_tissues_are_told_by_name_and_only_a_brain_has_them():
    names = ["background", "Left PrG", "Left-Cerebral-White-Matter", "Right Cerebellum White Matter", "4th Ventricle"]
    expected = [BrainTissue.OUTSIDE, BrainTissue.CORTEX, BrainTissue.WHITE_MATTER, BrainTissue.STEM, BrainTissue.FLUID]
    assert brain_tissues(names).tolist()[:-1] == expected
    assert brain_tissues(["background", "liver", "left ventricle"]) is None


def test_a_new_contrast_gives_each_tissue_its_new_level():
    t2 = Levels(fluid=2.5, grey=1.0, white=0.7, lesion=1.5)
    signal = brain_contrast(SIGNAL, TISSUES, T1, t2, SPACING, np.random.default_rng(0))[0]
    middles = (RADIUS < 2, abs(RADIUS - 14) < 0.3, abs(RADIUS - 8.5) < 1)
    assert [signal[each].mean().item() for each in middles] == pytest.approx(t2[:3], abs=0.05)


@pytest.mark.parametrize("names", [NAMES, ["background", "peel", "flesh", "stone"]])
def test_new_contrasts_change_which_tissue_is_the_brightest_and_no_label(names):
    brightest = set()
    for seed in SEEDS:
        image, classes = rescanned(seed, names, new_contrast=1)
        assert torch.equal(classes, CLASSES)
        assert image.isfinite().all()
        brightest.add(int(np.argmax([image[classes == each].median() for each in (1, 2, 3)])))
    assert brightest == {0, 1, 2}


def test_lesions_lie_in_the_white_matter_alone():
    load = sum(anatomy.lesions(TISSUES, SPACING, np.random.default_rng(seed)) for seed in SEEDS)
    assert load[CLASSES == 2].max() > 0.5
    assert not load[CLASSES != 2].any()


def test_atrophy_shrinks_the_tissue_and_widens_the_ventricle():
    counts = torch.stack([torch.bincount(rescanned(seed, atrophy=1)[1].flatten()) for seed in SEEDS])
    before = torch.bincount(CLASSES.flatten())
    assert (counts[:, 1:3].sum(1) < before[1:3].sum()).all()
    assert (counts[:, 3] >= before[3]).all()
    assert counts[:, 3].max() > 1.1 * before[3]


def test_fluid_gives_a_masked_brain_a_rim_that_stays_background():
    rims = []
    for seed in SEEDS:
        image, classes = rescanned(seed, fluid=1)
        assert torch.equal(classes, CLASSES)
        rims.append((image[classes == 0] > image[0, 0, 0, 0]).float().mean())
    assert max(rims) > 0.05


def test_a_coils_field_over_a_patch_is_that_part_of_the_whole_cases():
    whole = coil_field((40, 40, 40), np.zeros(3), (40, 40, 40), np.random.default_rng(1))
    part = coil_field((8, 9, 10), np.array([3, 20, 30]), (40, 40, 40), np.random.default_rng(1))
    torch.testing.assert_close(part, whole[:, 3:11, 20:29, 30:])
    assert whole.max() > 2 * whole.min()
