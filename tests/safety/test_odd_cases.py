"""The check names a case that one mistake has spoiled, and no other."""

import warnings

import numpy as np
import pytest

import compactseg as cs
from tests.helpers import SHARED, flags, needs_shared, surveyed
from tests.safety.balls import BRIEF, make_balls

SIDES = np.array([0, 2, 1, 4, 3], "u1")
MISTAKES = {
    "T1 and T2 look as if they were swapped": (("T1", "T2"), lambda x, y, affine: (x[::-1], y, affine)),
    "T1 and PD look as if they were swapped": (("T1", "T2", "PD"), lambda x, y, affine: (x[::-1], y, affine)),
    "left and right are swapped": (("T1",), lambda x, y, affine: (x, SIDES[y], affine)),
    "top and bottom are swapped": (("T1",), lambda x, y, affine: (x, y, affine @ np.diag([1, 1, -1, 1]))),
    "CT begins at 0 ": (("CT",), lambda x, y, affine: ([np.clip((x[0] + 160) * 255 / 400, 0, 255)], y, affine)),
    "not in Hounsfield units": (("CT",), lambda x, y, affine: ([(x[0] - x[0].mean()) / x[0].std()], y, affine)),
    "voxels 5 times; check the spacing": (("T1",), lambda x, y, affine: (x, y, affine @ np.diag([1, 1, 5, 1]))),
    "voxels 0.25 times; check the spacing": (("T1",), lambda x, y, affine: (x, y, np.diag([1, 1, 2, 1]))),
    "the usual volume of Right upper": (("T1",), lambda x, y, affine: (x, np.where(y, y, 4).astype("u1"), affine)),
}


def doubts(data):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", cs.InputWarning)
        surveyed(data)
    return [str(each.message) for each in caught if "stands out" in str(each.message) or "copies" in str(each.message)]


def spoiled(folder, mistake):
    channels, spoil = MISTAKES[mistake]
    return make_balls(folder, channels=channels, change=lambda number, *case: spoil(*case) if number == 3 else case)


@pytest.mark.parametrize("mistake", MISTAKES)
def test_the_spoiled_case_is_named(mistake, tmp_path):
    found = doubts(spoiled(tmp_path / "spoiled", mistake))
    assert any(mistake in each for each in found)
    assert all("the case case3 stands out" in each for each in found)
    assert doubts(make_balls(tmp_path / "clean", channels=MISTAKES[mistake][0])) == []


def test_check_and_train_both_say_so(compactseg, tmp_path, capsys):
    data = spoiled(tmp_path / "data", "left and right are swapped")
    for words in (["check", data], ["train", data, tmp_path / "model"]):
        compactseg(*words, *flags(BRIEF | {"iterations_per_epoch": 1}))
        said = capsys.readouterr()
        assert "the case case3 stands out" in said.err
        assert "no faults" not in said.out


@needs_shared
@pytest.mark.slow
@pytest.mark.parametrize("name", ["miccai2012", "parcels1000", "head_labels"])
def test_real_data_sets_have_no_odd_case(name):
    assert doubts(SHARED / name) == []
