"""The command, the Python call and a bundle's config lead to one core."""

import json
import logging
import os
import pickle
import subprocess
import warnings

import pytest
import torch
import torch.distributed as dist
from torch.utils.data import DataLoader

import compactseg as cs
from compactseg import wiring
from compactseg.bundle.encodings import ENCODINGS
from compactseg.cli import main
from tests.helpers import TINY, built, flags, run, voxels


def assert_same_bundle(first, second):
    for name in ("model.pt", "model_final.pt"):
        torch.testing.assert_close(*(torch.load(each / "models" / name) for each in (first, second)), rtol=0, atol=0)
    for name in ("configs/train.json", "configs/inference.json", "configs/metadata.json", "docs/README.md"):
        assert (first / name).read_text() == (second / name).read_text()
    assert identity(first) == identity(second)


def identity(bundle):
    return json.loads((bundle / "training" / "run.json").read_text())["identity"]


CHANGES = {
    "onehot": {"preset": "nnunet", "filters": (4, 4, 4, 4), "patch_size": 32},  # with deep supervision
    "hamming_weighted": {"weight_exponent": 1},
    "learned_code": {"preset": "brain", "channels": 5},
    "adjacency_tree": {"beam": 3},
}


@pytest.mark.parametrize("name", ENCODINGS)
@pytest.mark.slow
def test_every_door_trains_identical_weights_from_one_seed(name, dataset, tmp_path):
    options = TINY | {"seed": 3} | CHANGES.get(name, {})
    by_config = run(name, "train", dataset, tmp_path / "config", **options)
    assert_same_bundle(cs.train(dataset, tmp_path / "python", bundle=name, **options), by_config)
    main(["train", str(dataset), str(tmp_path / "command"), "--bundle", name, *flags(options)])
    assert_same_bundle(tmp_path / "command", by_config)


def test_the_python_call_starts_no_process_and_leaves_the_random_state(dataset, tmp_path, monkeypatch):
    def forbidden(*_, **__):
        pytest.fail("a process was started")

    for owner, name in ((subprocess.Popen, "__init__"), (os, "fork"), (os, "system")):
        monkeypatch.setattr(owner, name, forbidden)
    state = torch.get_rng_state()
    trained = cs.train(dataset, tmp_path / "$first#1", bundle="learned_code", **TINY)
    assert (trained / "models" / "model.pt").is_file()
    assert torch.equal(torch.get_rng_state(), state)


def test_a_bundles_folder_and_overrides_go_through_its_config(dataset, tmp_path):
    options = TINY | {"loss#batch": True}
    by_config = run("onehot", "train", dataset, tmp_path / "config", **options)
    assert_same_bundle(cs.train(dataset, tmp_path / "python", **options), by_config)
    main(["train", str(dataset), str(tmp_path / "command"), "--bundle", str(by_config)])  # which holds all the options
    assert_same_bundle(tmp_path / "command", by_config)


def test_a_run_can_go_on_through_another_door(dataset, tmp_path, caplog):
    run("binary", "train", dataset, tmp_path, **TINY)
    with caplog.at_level(logging.INFO, "compactseg"):
        cs.train(dataset, tmp_path, bundle="binary", **TINY)
    assert "already finished" in caplog.text


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"epoch": 1}, "did you mean --epochs"),
        ({"channels": 4}, "--channels would have no effect"),
        ({"bundle": "twohot"}, "none of the encodings"),
        ({"region_margin": 2}, "need --region_from"),
    ],
)
def test_a_wrong_option_is_an_input_error(options, cause, dataset, tmp_path):
    with pytest.raises(cs.InputError, match=cause):
        cs.train(dataset, tmp_path, **options)


def test_a_caller_can_catch_each_warning_and_nothing_is_printed(dataset, tmp_path, capsys):
    with pytest.warns(cs.InputWarning, match="no case is held out"):
        cs.train(dataset, tmp_path / "caught", val_fraction=0, **TINY)
    assert capsys.readouterr() == ("", "")
    with warnings.catch_warnings():
        warnings.simplefilter("error", cs.InputWarning)
        with pytest.raises(cs.InputWarning):
            cs.train(dataset, tmp_path / "raised", val_fraction=0, **TINY)


def test_the_command_evaluates_as_the_config_does(trained, dataset, tmp_path):
    run(trained("onehot"), "evaluate", dataset, tmp_path / "config", hausdorff=True)
    main(["evaluate", "--hausdorff", str(dataset), "--model", str(trained("onehot")), "--output_dir", str(tmp_path)])
    assert (tmp_path / "scores.csv").read_text() == (tmp_path / "config" / "scores.csv").read_text()
    assert (voxels(tmp_path / "new_seg.nii.gz") == voxels(tmp_path / "config" / "new_seg.nii.gz")).all()


@pytest.mark.slow
def test_a_two_stage_data_set_feeds_spawned_workers(trained, dataset, tmp_path):
    patches = built("train#dataset", dataset, region_from=trained("onehot"), **TINY)
    patches.fill_cache(tmp_path)
    torch.testing.assert_close(pickle.loads(pickle.dumps(patches))[1], patches[1])
    loader = DataLoader(patches, batch_size=None, sampler=[1], num_workers=1, multiprocessing_context="spawn")
    torch.testing.assert_close(list(loader), [patches[1]])


def test_a_process_group_of_the_callers_outlives_a_training(dataset, tmp_path):
    dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)
    try:
        run("onehot", "train", dataset, tmp_path / "config", **TINY)
        cs.train(dataset, tmp_path / "python", **TINY)
        wiring.finalize()
        assert dist.is_initialized()
    finally:
        dist.destroy_process_group()
