"""Long runs: crashes, restarts and second thoughts."""

import errno
import os
import shutil
import subprocess
import time

import pytest
import torch
from filelock import FileLock

from compactseg.training.folder import RunFolder
from compactseg.training.patches import PatchDataset
from tests.helpers import BUNDLES, TINY, blocks, command, contents, make_dataset, refusal, run, save, shell

pytestmark = pytest.mark.slow

LONG = TINY | {"epochs": 3, "iterations_per_epoch": 4}


def assert_same_weights(first, second):
    for name in ("model.pt", "model_final.pt"):
        torch.testing.assert_close(*(torch.load(each / "models" / name) for each in (first, second)), rtol=0, atol=0)


@pytest.fixture
def unbroken(once, dataset):
    return once("unbroken", lambda folder: run("onehot", "train", dataset, folder, **LONG))


@pytest.fixture
def stopped(dataset, tmp_path, monkeypatch):
    """A run whose loss turned to NaN in its third epoch."""
    good = PatchDataset.__getitem__
    with monkeypatch.context() as patch:
        patch.setattr(
            PatchDataset,
            "__getitem__",
            lambda s, i: good(s, i) | ({"image": good(s, i)["image"] / 0} if i == 9 else {}),
        )
        assert "not finite at step 10" in refusal("onehot", "train", dataset, tmp_path / "out", **LONG)
    return tmp_path / "out"


@pytest.mark.parametrize("preset", ["brain", "nnunet"])
def test_a_killed_run_ends_with_the_weights_of_one_that_never_stopped(dataset, tmp_path, preset):
    options = TINY | {"preset": preset, "epochs": 3, "iterations_per_epoch": 25}
    words = command("learned_code", "train", dataset, tmp_path / "killed", **options)
    with subprocess.Popen(words, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True) as process:
        assert any(line.startswith("Epoch 1/3") for line in process.stdout)
        time.sleep(0.1)
        process.kill()
    assert not (tmp_path / "killed" / "models" / "model_final.pt").exists()
    assert "Resuming after epoch" in shell(words)
    assert_same_weights(tmp_path / "killed", run("learned_code", "train", dataset, tmp_path / "whole", **options))


def test_a_bad_loss_leaves_a_checkpoint_to_resume_from(stopped, unbroken, dataset, terminal):
    assert_same_weights(run("onehot", "train", dataset, stopped, **LONG), unbroken)
    assert "Resuming after epoch 2 of 3" in terminal.readouterr().out


def test_a_truncated_checkpoint_gives_way_to_the_one_before(stopped, unbroken, dataset, terminal):
    os.truncate(RunFolder(stopped).checkpoints()[0], 1000)
    assert_same_weights(run("onehot", "train", dataset, stopped, **LONG), unbroken)
    assert "checkpoint_000002.pt: can't be read" in terminal.readouterr().err


def test_without_a_whole_checkpoint_nothing_is_overwritten(stopped, dataset):
    for path in RunFolder(stopped).checkpoints():
        os.truncate(path, 1000)
    before = contents(stopped)
    assert "truncated" in refusal("onehot", "train", dataset, stopped, **LONG)
    assert contents(stopped) == before


def test_a_full_disk_leaves_the_last_good_files(stopped, unbroken, dataset, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    before = contents(stopped)
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        assert "No space left" in refusal("onehot", "train", dataset, stopped, **LONG)
    assert {k: v for k, v in contents(stopped).items() if k in before or "tensorboard" not in k} == before
    assert_same_weights(run("onehot", "train", dataset, stopped, **LONG), unbroken)


def test_a_finished_run_is_not_trained_again_and_other_settings_are_refused(unbroken, dataset, tmp_path, terminal):
    folder = shutil.copytree(unbroken, tmp_path / "copy")
    changed = make_dataset(tmp_path / "changed")
    save(changed / "imagesTr" / "case3_0000.nii.gz", blocks(3)[0] + 1)
    run("onehot", "train", dataset, folder, **LONG)
    assert "already finished" in terminal.readouterr().out
    assert "epochs was 3 and is now 4" in refusal("onehot", "train", dataset, folder, **LONG | {"epochs": 4})
    assert "encoding was onehot" in refusal("binary", "train", dataset, folder, **LONG)
    assert "parts changed" in refusal("onehot", "train", dataset, folder, **LONG | {"loss#batch": True})
    assert "the data" in refusal("onehot", "train", changed, folder, **LONG)
    assert contents(folder) == contents(unbroken)


def test_two_runs_cannot_share_a_folder(dataset, tmp_path):
    with FileLock(tmp_path / "training" / "lock"):
        assert "another training is running" in refusal("onehot", "train", dataset, tmp_path, **TINY)


def test_training_never_overwrites_a_bundle(dataset, tmp_path):
    bundle = shutil.copytree(BUNDLES / "onehot", tmp_path / "bundle")
    assert "would overwrite" in refusal(bundle, "train", dataset, bundle, **TINY)
    assert contents(bundle) == contents(BUNDLES / "onehot")


def test_a_card_that_was_edited_during_a_run_is_kept(stopped, dataset, terminal):
    (stopped / "docs" / "README.md").write_text("mine")
    run("onehot", "train", dataset, stopped, **LONG)
    assert (stopped / "docs" / "README.md.kept1").read_text() == "mine"
    assert len(list(stopped.rglob("*.kept*"))) == terminal.readouterr().err.count("is kept as") == 1


def test_a_users_own_training_folder_is_not_touched(dataset, tmp_path):
    save(tmp_path / "training" / "cache" / "mine.nii", blocks(0)[0])
    assert "training/cache" in refusal("onehot", "train", dataset, tmp_path, **TINY)
