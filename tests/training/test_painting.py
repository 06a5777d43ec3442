"""Training without images."""

import numpy as np
import pytest
import torch

import compactseg as cs
from compactseg.bundle.metadata import read_plan
from compactseg.formats.tissues import read_tissues
from compactseg.training.painting import paint, prepare_map
from tests.helpers import CT_AFFINE, LEARNS, TINY, ct_phantom, dice, planned, refusal, run, save, surveyed

TISSUES = "id,tissue,class\n1,soft,1\n17,kidney,2\n53,kidney,2\n2035,,1\n"


@pytest.fixture
def maps(tmp_path):
    for seed in range(4):
        save(tmp_path / "maps" / f"m{seed}.nii.gz", ct_phantom(seed)[1], CT_AFFINE)
    (tmp_path / "tissues.csv").write_text(TISSUES)
    return tmp_path / "maps"


@pytest.mark.slow
def test_a_model_that_saw_only_label_maps_segments_scans_of_opposite_contrasts(maps, tmp_path):
    options = LEARNS | {"epochs": 1, "iterations_per_epoch": 250, "tissues": tmp_path / "tissues.csv", "amp": False}
    model = cs.Model(run("onehot", "train", maps, tmp_path / "out", **options))
    ids = ct_phantom(9)[1]
    truth = np.select([np.isin(ids, (17, 53)), ids > 0], [2, 1])
    for body, kidney in ((0.4, 0.9), (0.9, 0.4)):
        image = np.choose(truth, [0.03, body, kidney]) + np.random.default_rng(0).normal(0, 0.01, ids.shape)
        assert dice(np.asarray(model.segment(image, affine=CT_AFFINE).dataobj), truth) > 0.75


@pytest.mark.parametrize("name", ["hamming_graph", "adjacency_tree"])
def test_any_bundle_trains_on_label_maps_without_a_table(name, maps, tmp_path):
    assert read_plan(run(name, "train", maps, tmp_path / "out", **TINY)).label_ids == [0, 1, 17, 53, 2035]


def test_ids_of_one_tissue_look_alike(maps, tmp_path):
    ids = ct_phantom(0)[1]
    found = surveyed(maps, tissues=tmp_path / "tissues.csv", val_fraction=0)
    case = prepare_map(found.training[0], found, planned(found, "fast"))
    ids = ids[1:-1, 1:-1, 1:-1]
    rows = torch.from_numpy(case.classes.astype(np.int64) - 1)[None]
    means = []
    for seed in range(60):
        image, classes = paint(rows, case.palette, np.ones(3, int), [4, 4, 4], np.random.default_rng(seed))
        means.append([image[0].numpy()[ids == id_].mean() for id_ in (17, 53, 2035)])
    assert np.array_equal(classes[0] == 2, np.isin(ids, (17, 53)))
    assert np.corrcoef(np.transpose(means))[0, 1] > 0.6 > 0.4 > np.corrcoef(np.transpose(means))[0, 2]


def test_scans_are_not_taken_for_label_maps(tmp_path):
    save(tmp_path / "scans" / "a.nii", ct_phantom(0)[0] + 2000)
    assert "a.nii: it looks like a scan" in refusal("onehot", "train", tmp_path / "scans", tmp_path / "out")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("id,name\n1,a", "'tissue' or 'class'"),
        ("id,class\n1,2\n1,3", "line 3.*twice"),
        ("id,class\n1,x", "line 2.*whole number"),
    ],
)
def test_a_wrong_table_of_tissues_is_refused(text, cause, tmp_path):
    (tmp_path / "t.csv").write_text(text)
    with pytest.raises(cs.InputError, match=cause):
        read_tissues(tmp_path / "t.csv")
