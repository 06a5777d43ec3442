"""What a release stored still opens, and the programs in its manual still run. The fixtures are never rewritten."""

import copy
import json
import re
import shlex
import shutil
from unittest import mock

import fire
import monai.bundle
import numpy as np
import pytest
import torch

import compactseg as cs
from compactseg.cli import main
from compactseg.options.training import TrainingOptions
from compactseg.plan import FORMAT_VERSION
from compactseg.training.folder import RunFolder
from compactseg.training.trainer import Trainer
from tests.foreign.zoo_bundle import make_zoo_bundle
from tests.helpers import (
    BUNDLES,
    IDS,
    ROOT,
    blocks,
    contents,
    ct_phantom,
    dice,
    edited,
    flags,
    refusal,
    run,
    voxels,
)

FIXTURES = ROOT / "tests" / "fixtures"
FORMAT_1 = FIXTURES / "format_1"


def old_bundle(version, folder):
    return shutil.copytree(FIXTURES / f"format_{version}" / "bundle", folder / "bundle")


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_a_bundle_of_each_format_gives_its_stored_labels_through_every_door(version, tmp_path):
    fixture = FIXTURES / f"format_{version}"
    bundle = old_bundle(version, tmp_path)
    scan = fixture / "scan.nii.gz"
    before = contents(bundle)
    by_call = np.asarray(cs.segment(scan, bundle, amp=False).dataobj)
    assert np.mean(by_call == voxels(fixture / "scan_seg.nii.gz")) > 0.999  # other CPUs round ties otherwise
    assert dice(by_call, ct_phantom(9)[1] if version == 2 else np.array(IDS)[blocks(99)[1]]) > 0.7
    main(["segment", str(scan), "--model", str(bundle), "--output_dir", str(tmp_path), "--amp", "false"])
    assert np.array_equal(voxels(tmp_path / "scan_seg.nii.gz"), by_call)
    assert contents(bundle) == before
    if version < FORMAT_VERSION:
        assert "compactseg upgrade" in refusal(bundle, "inference", scan, tmp_path / "config")
    main(["upgrade", str(bundle)])
    by_config = run(bundle, "inference", scan, tmp_path / "config", amp=False)
    assert np.array_equal(voxels(by_config / "scan_seg.nii.gz"), by_call)
    loaded = monai.bundle.load("bundle", bundle_dir=tmp_path, device="cpu")
    torch.testing.assert_close(loaded.state_dict(), torch.load(bundle / "models" / "model.pt"))
    after = contents(bundle)
    assert all(content in (after[name], after.get(f"before_upgrade/{name}")) for name, content in before.items())
    main(["upgrade", str(bundle)])
    assert contents(bundle) == after


@pytest.mark.parametrize("version", [1, 2, 3])
def test_an_old_bundle_without_edits_becomes_todays(version, tmp_path, terminal):
    bundle = old_bundle(version, tmp_path)
    main(["upgrade", str(bundle)])
    assert "warning" not in terminal.readouterr().err
    encoding = json.loads((bundle / "configs" / "metadata.json").read_text())["compactseg"]["encoding"]
    for name in ("train", "inference", "evaluate", "multi_gpu_train"):
        found, today = (
            json.loads((each / "configs" / f"{name}.json").read_text()) for each in (bundle, BUNDLES / encoding)
        )
        assert found.keys() == today.keys()
        assert {key for key in today if found[key] != today[key]} <= {*TrainingOptions().values(), "loss"}


def test_an_upgrade_carries_edits_over_and_names_those_that_it_cannot(dataset, tmp_path, terminal):
    bundle = old_bundle(3, tmp_path)
    stats = {"_target_": "StatsHandler", "tag_name": "$str(@settings.epochs)"}
    smooth = {"_target_": "GaussianSmoothd", "keys": "image", "sigma": 0.3}
    adam = {"_target_": "torch.optim.Adam", "params": "$@network.parameters()", "lr": "@my_rate"}
    with edited(bundle, "train") as config:
        config |= {"optimizer": adam, "my_rate": 0.0}
        config["train"]["handlers"].append(stats)
        config["train"]["dataset"]["mine"] = 3
    with edited(bundle, "inference") as config:
        config["preprocessing"]["transforms"].append(smooth)
        config["inferer"]["roi_size"] = 8
    main(["upgrade", str(bundle)])
    (warning,) = terminal.readouterr().err.splitlines()
    assert "train.json: the edit of train#dataset#mine can't be carried over" in warning
    train, inference = (
        json.loads((bundle / "configs" / f"{name}.json").read_text()) for name in ("train", "inference")
    )
    assert (train["optimizer"], train["train"]["handlers"][1]) == (adam, stats | {"tag_name": "$str(@epochs)"})
    assert (inference["preprocessing"]["transforms"][-1], inference["inferer"]["roi_size"]) == (smooth, 8)
    tuned = run(bundle, "train", dataset, tmp_path / "tuned", finetune_from=bundle, epochs=1, iterations_per_epoch=1)
    torch.testing.assert_close(*(torch.load(each / "models" / "model.pt") for each in (tuned, bundle)))


def test_the_configs_of_format_1_still_train_and_evaluate_and_take_newer_options(dataset, tmp_path):
    options = {"finetune_from": FORMAT_1 / "bundle", "epochs": 1, "iterations_per_epoch": 1, "learning_rate": 0}
    tuned = cs.train(dataset, tmp_path / "tuned", bundle=FORMAT_1 / "bundle", averaging=3, **options)
    assert "averaging 3" in (tuned / "docs" / "README.md").read_text()
    assert json.loads((run(tuned, "evaluate", dataset, tmp_path) / "scores.json").read_text())["mean_dice"] > 0.8


@pytest.mark.parametrize("name", ["onehot", "hamming_weighted", "adjacency_tree"])
@pytest.mark.parametrize(
    ("version", "door"), [(1, "python"), (2, "python"), (2, "upgrade"), (3, "python"), (3, "config")]
)
def test_a_run_that_a_release_began_goes_on_from_its_weights_and_optimiser(version, name, door, tmp_path, terminal):
    """Each fixture is a run of 3 epochs that the release left after 2, beside the weights that it then ended with."""
    fixture = FIXTURES / f"format_{version}_runs"
    data = FIXTURES / "format_1_runs" / "data"
    folder = shutil.copytree(fixture / name, tmp_path / "run")
    stored = json.loads((fixture / "options.json").read_text())
    left = torch.load(folder / "training" / "checkpoint_000002.pt")
    seen = []

    def note(engine):
        if not seen:
            seen.append(
                copy.deepcopy((engine.state.iteration, engine.network.state_dict(), engine.optimizer.state_dict()))
            )

    options = stored["all"] | stored[name]
    if door == "upgrade":
        main(["upgrade", str(folder)])
        assert json.loads((folder / "training" / "run.json").read_text())["format_version"] == FORMAT_VERSION
    step = Trainer._iteration
    with mock.patch.object(
        Trainer, "_iteration", lambda self, engine, batch: note(engine) or step(self, engine, batch)
    ):
        run(name, "train", data, folder, **options) if door == "config" else cs.train(
            data, folder, bundle=name, **options
        )
    assert "Resuming after epoch 2 of 3" in terminal.readouterr().out
    ((iteration, weights, optimizer),) = seen
    assert iteration == 7
    torch.testing.assert_close((dict(weights), optimizer["state"]), (left["network"], left["optimizer"]["state"]))
    ended, expected = (torch.load(path) for path in (folder / "models" / "model_final.pt", fixture / f"{name}.pt"))
    if version == 3 and name != "onehot":  # whose preset has new augmentations
        torch.testing.assert_close(ended, expected, atol=2e-3, rtol=0)
    assert cs.segment(data / "images" / "c0.nii.gz", folder).shape == voxels(data / "labels" / "c0.nii.gz").shape


def test_an_older_run_without_a_checkpoint_starts_anew_in_todays_format(tmp_path):
    fixture = FIXTURES / "format_2_runs"
    folder = shutil.copytree(fixture / "onehot", tmp_path / "run", ignore=shutil.ignore_patterns("checkpoint_*"))
    stored = json.loads((fixture / "options.json").read_text())
    cs.train(FIXTURES / "format_1_runs" / "data", folder, **stored["all"], **stored["onehot"])
    assert "begun_in_format" not in RunFolder(folder).begun()


def released_pages():
    for page in (FIXTURES / "manual_of_format_3.md").read_text().split("\n## ")[1:]:
        yield pytest.param(page, id=page.splitlines()[0])


def run_line(words):
    """In this process, and shortened, as the last word on a repeated option counts."""
    brief = {"epochs": 1, "iterations_per_epoch": 1, "patch_size": 16}
    if "--finetune_from" not in words:
        brief["filters"] = (4, 4, 4)
    if words[1] == "train":
        words += flags(brief)
    if words[0] == "python":
        trains = any(word.endswith("train.json") for word in words)
        fire.Fire(monai.bundle, [*words[3:], *(flags(brief) if trains else [])])
        return
    shorter = {"compare": brief | {"bundles": "onehot"}, "crossvalidate": brief | {"val_fraction": 0.5}}
    main([*words[1:], *flags(shorter.get(words[1], {}))])


@pytest.mark.slow
@pytest.mark.parametrize("page", list(released_pages()))
def test_the_programs_in_a_released_manual_run(page, dataset, trained, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data = shutil.copytree(dataset, tmp_path / "DATA")
    (data / "scored_labels.csv").write_text("id,name\n2,a\n41,b")
    (tmp_path / "tissues.csv").write_text("id,tissue\n2,grey matter\n41,grey matter")
    scans = data / "imagesTs"
    links = {
        "bundles": BUNDLES,
        "SCANS": scans,
        "T1.nii.gz": scans / "new_0000.nii.gz",
        "OTHER_FOLD": trained("learned_code"),
    }
    for name, target in links.items():
        (tmp_path / name).symlink_to(target)
    if "train DATA TRAINED" not in page:
        shutil.copytree(trained("onehot"), tmp_path / "TRAINED")
    make_zoo_bundle(tmp_path / "ZOO_BUNDLE", width=8, roi=16)
    programs = re.findall(r"```(sh|python)\n(.*?)```", page, re.DOTALL)
    assert programs
    names = {}
    for language, code in programs:
        if language == "python":
            exec(code, names)
            continue
        for line in code.replace("\\\n", " ").splitlines():
            run_line(shlex.split(line.split("  # ")[0]))
