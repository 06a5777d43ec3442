import numpy as np
import pytest

from compactseg import InputError
from compactseg.options.training import TrainingOptions
from compactseg.training.topology import plan_patch, topology


def test_a_large_isotropic_scan_gets_nnunets_network():
    patch = plan_patch(np.array([300, 300, 300]), np.ones(3), 128**3, 7)
    strides, kernels = topology(patch, [1, 1, 1], 7, exact=True)
    assert (patch, strides, kernels) == ([128] * 3, [[1] * 3] + [[2] * 3] * 5, [[3] * 3] * 6)


def test_thick_slices_are_pooled_only_once_the_others_are_as_coarse():
    strides, kernels = topology([64, 64, 16], [1, 1, 5], 4, exact=True)
    assert strides == [[1, 1, 1], [2, 2, 1], [2, 2, 1], [2, 2, 2]]
    assert kernels == [[3, 3, 1], [3, 3, 1], [3, 3, 3], [3, 3, 3]]


@pytest.mark.parametrize("seed", range(30))
def test_a_planned_patch_fits_its_budget_and_its_strides(seed):
    rng = np.random.default_rng(seed)
    shape = np.exp(rng.uniform(0, 6.5, 3))
    spacing = np.exp(rng.uniform(-1, 2, 3))
    patch = np.array(plan_patch(shape, spacing, 48**3, 4))
    strides, _ = topology(patch, spacing, 4, exact=True)
    assert patch.prod() <= 48**3
    assert len(strides) >= 3
    assert not (patch % np.prod(strides, 0)).any()
    assert (patch // np.prod(strides, 0)).min() >= 4


@pytest.mark.parametrize(
    "wrong",
    [
        {"preset": "quick"},
        {"epochs": 0},
        {"epochs": 1.5},
        {"spacing": (1, 2)},
        {"spacing": -1},
        {"batch_size": "two"},
        {"amp": "maybe"},
    ],
)
def test_a_wrong_setting_is_named(wrong):
    with pytest.raises(InputError, match=f"--{next(iter(wrong))} "):
        TrainingOptions.of(**wrong)
