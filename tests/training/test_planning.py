from dataclasses import replace

import numpy as np
import pytest

from compactseg import InputError
from compactseg.datasets.survey import survey
from compactseg.training.planning import make_plan
from compactseg.training.topology import expected_memory, plan_patch, topology
from tests.helpers import settings_with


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
        settings_with(**wrong)


@pytest.mark.parametrize("preset", ["nnunet", "brain"])
def test_a_memory_limit_shrinks_the_patch_until_it_fits(dataset, preset):
    found = replace(survey(dataset, settings_with()), shapes=np.full((4, 3), 300))
    free, limited = (make_plan(found, settings_with(preset=preset, memory=memory, amp=False)) for memory in (None, 1.0))
    assert expected_memory(limited, limited.batch_size, 4) <= 2**30 < expected_memory(free, free.batch_size, 4)
    with pytest.raises(InputError, match="--memory 1: .*lower --patch_size"):
        make_plan(found, settings_with(preset=preset, memory=1, patch_size=128))
