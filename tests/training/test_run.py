"""Whole trainings: their data, their options and their results."""

import json
import shutil

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from compactseg.bundle.metadata import read_plan
from compactseg.kernels.native_library import Library, libraries
from compactseg.training.averaging import WeightAverage
from tests.helpers import (
    BUNDLES,
    IDS,
    LEARNS,
    NAMES,
    SHARED,
    TINY,
    blocks,
    command,
    contents,
    dice,
    make_dataset,
    needs_shared,
    refusal,
    run,
    save,
    shell,
    voxels,
)


def weights(bundle, name="model.pt"):
    return torch.load(bundle / "models" / name, weights_only=True)


def test_training_leaves_a_complete_bundle_with_curves_and_no_cache(trained):
    bundle = trained("hamming")
    assert {path for path in contents(bundle) if not path.startswith("training/")} == {
        *contents(BUNDLES / "hamming"),
        "models/model.pt",
        "models/model_final.pt",
        "models/codebook.yaml",
    }
    assert weights(bundle)["label_ids"].tolist() == IDS
    assert weights(bundle)["head.codebook.words"].tolist() != list(range(8))
    assert read_plan(bundle).table.names == NAMES
    assert not (bundle / "training" / "cache").exists()
    curves = EventAccumulator(str(bundle / "training" / "tensorboard")).Reload()
    assert len(curves.Scalars("train/loss")) == 120
    best = max(point.value for point in curves.Scalars("validation/mean_dice"))
    assert json.loads((bundle / "configs" / "metadata.json").read_text())["eval_metrics"]["mean_dice"] == pytest.approx(
        best, abs=1e-5
    )


def test_the_nnunet_preset_learns_with_deep_supervision_and_warns_on_a_cpu(dataset, tmp_path, terminal, monkeypatch):
    monkeypatch.setattr("compactseg.training.progress._LONG", 0)
    options = {"epochs": 2, "iterations_per_epoch": 6, "patch_size": 32, "filters": (4, 6, 8, 8), "device": "cpu"}
    state = run("onehot", "train", dataset, tmp_path, **options) / "training" / "checkpoint_000002.pt"
    said = terminal.readouterr().out
    state = torch.load(state, weights_only=True)
    assert "will take about" in said
    assert "--preset fast" in said
    group = state["optimizer"]["param_groups"][0]
    assert [group[key] for key in ("initial_lr", "momentum", "nesterov", "weight_decay")] == [0.01, 0.99, True, 3e-5]
    assert state["network"]["coarse_heads.0.bias"].any()
    losses = [float(line.split("loss ")[1][:6]) for line in said.splitlines() if line.startswith("Epoch")]
    assert losses[1] < losses[0]


def test_training_prints_its_kernels_and_an_option_forces_the_reference(dataset, tmp_path, terminal, monkeypatch):
    run("onehot", "train", dataset, tmp_path / "fused", **TINY)
    assert f"kernels              {next(iter(libraries()))}" in terminal.readouterr().out
    monkeypatch.setattr(Library, "call", lambda *_: pytest.fail("a C kernel ran"))
    run("onehot", "train", dataset, tmp_path / "plain", kernels="reference", **TINY)
    assert "kernels              reference" in terminal.readouterr().out
    assert json.loads((tmp_path / "plain" / "configs" / "train.json").read_text())["kernels"] is None


def test_the_bundle_holds_the_average_of_the_last_weights(dataset, tmp_path, monkeypatch):
    seen = []
    update = WeightAverage.update
    monkeypatch.setattr(
        WeightAverage, "update", lambda self, step: (seen.append(self.weights[0].detach().clone()), update(self, step))
    )
    run("onehot", "train", dataset, tmp_path, averaging=2, **TINY | {"iterations_per_epoch": 30})
    expected = sum(each / 2 ** (1 + age) for age, each in enumerate(seen[:-11:-1])) + seen[-11] / 2**10
    stored = weights(tmp_path)["backbone.input_block.conv1.conv.weight"]
    torch.testing.assert_close(stored, expected, atol=1e-4, rtol=0)
    assert not torch.equal(stored, seen[-1])


def test_an_unknown_id_is_refused_or_taken_for_background(tmp_path):
    data = make_dataset(tmp_path / "data", 3)
    save(data / "labelsTr" / "case2.nii.gz", np.where(blocks(2)[1] == 1, 77, 2).astype(np.uint8))
    message = refusal("onehot", "train", data, tmp_path / "out", **TINY)
    assert "case case2" in message
    assert ": 77." in message
    assert not (tmp_path / "out").exists()
    (tmp_path / "subset.csv").write_text("id,name\n41,eye\n2,nose")
    run("onehot", "train", data, tmp_path / "out", labels=tmp_path / "subset.csv", unknown_labels="background", **TINY)
    assert weights(tmp_path / "out")["label_ids"].tolist() == [0, 2, 41]
    assert not any(str(tmp_path).encode() in content for content in contents(tmp_path / "out").values())


@pytest.mark.parametrize("name", ["onehot", "hamming_weighted", "learned_code", "adjacency_tree"])
def test_absent_classes_empty_cases_and_nan_give_warnings_and_finite_weights(name, tmp_path, terminal):
    data = make_dataset(tmp_path / "data", labels={f"n{i}": i for i in range(100)})
    for case in range(4):
        save(
            data / "labelsTr" / f"case{case}.nii.gz",
            (np.indices((20, 18, 16)).sum(0) % 30 * (case > 0)).astype(np.uint8),
        )
    save(data / "imagesTr" / "case1_0000.nii.gz", np.where(blocks(1)[1] == 3, np.nan, blocks(1)[0]))
    save(data / "imagesTr" / "case2_0000.nii.gz", np.full((20, 18, 16), 7.0))
    run(name, "train", data, tmp_path / "out", **TINY | {"iterations_per_epoch": 16, "val_fraction": 0})
    said = terminal.readouterr().err
    assert all(text in said for text in ("70 of the 100 classes", "case0 is all background", "NaN", "constant"))
    assert all(tensor.isfinite().all() for tensor in weights(tmp_path / "out").values())


def test_the_ignore_label_is_not_learned_predicted_or_scored(tmp_path):
    data = make_dataset(tmp_path / "data", ids=[0, 1, 2], labels={"background": 0, "a": 1, "b": 2, "ignore": 3})
    truth = voxels(data / "labelsTs" / "new.nii.gz")
    for path in data.glob("labels*/*"):
        save(path, np.where(np.random.default_rng(0).random(truth.shape) < 0.7, 3, voxels(path)))
    bundle = run("onehot", "train", data, tmp_path / "out", **LEARNS | {"epochs": 1})
    result = voxels(run(bundle, "evaluate", data, tmp_path / "scores") / "new_seg.nii.gz")
    known = voxels(data / "labelsTs" / "new.nii.gz") != 3
    assert weights(bundle)["label_ids"].tolist() == [0, 1, 2]
    assert dice(result, truth) > 0.85
    score = json.loads((tmp_path / "scores" / "scores.json").read_text())["mean_dice"]
    assert score == pytest.approx(dice(result[known], truth[known]))


@needs_shared
def test_a_real_ct_trains_and_is_segmented_with_ct_normalisation(tmp_path):
    for folder, name in (("images", "example_ct_sm"), ("labels", "example_seg")):
        (tmp_path / folder).mkdir()
        shutil.copy(SHARED / "volumes" / "totalsegmentator" / f"{name}.nii.gz", tmp_path / folder / "ct.nii.gz")
    bundle = run("onehot", "train", tmp_path, tmp_path / "out", **TINY | {"patch_size": 32})
    image = voxels(tmp_path / "images" / "ct.nii.gz")
    labels = voxels(tmp_path / "labels" / "ct.nii.gz")
    assert read_plan(bundle).windows[0].mean == pytest.approx(image[labels > 0].mean(), abs=2)
    result = voxels(run(bundle, "inference", tmp_path / "images", tmp_path / "result") / "ct_seg.nii.gz")
    assert result.shape == image.shape
    assert np.isin(result, labels).all()


def test_parts_combine_from_the_config_and_the_trained_bundle_remembers_them(dataset, tmp_path):
    parts = {"loss#_target_": "compactseg.StreamedDiceCELoss", "decoder#_target_": "compactseg.ArgmaxDecoder"}
    parts |= {
        "codebook#_target_": "compactseg.HammingCodebook",
        "assignment": {"_target_": "compactseg.BisectionAssignment"},
    }
    bundle = run("binary", "train", dataset, tmp_path / "out", **LEARNS, **parts)
    result = voxels(run(bundle, "inference", dataset / "imagesTs", tmp_path / "result") / "new_seg.nii.gz")
    assert dice(result, voxels(dataset / "labelsTs" / "new.nii.gz")) > 0.85
    assert "parity bits" in refusal(
        "hamming", "train", dataset, tmp_path / "no", **{"head#_target_": "compactseg.TreeHead"}
    )


def test_an_edited_codebook_is_used(dataset, tmp_path):
    entries = [{"id": id_, "word": f"{7 - index:03b}"} for index, id_ in enumerate(IDS)]
    (tmp_path / "codes.yaml").write_text(json.dumps({"classes": entries}))
    bundle = run("binary_tree", "train", dataset, tmp_path / "out", codebook_file=tmp_path / "codes.yaml", **TINY)
    assert weights(bundle)["head.codebook.words"].tolist() == [7, 6, 5, 4, 3, 2, 1, 0]


@pytest.mark.parametrize(("name", "ids"), [("binary", IDS), ("binary", [0, 5, 6]), ("learned_code", IDS)])
def test_fine_tuning_keeps_the_backbone_and_a_head_that_fits(trained, tmp_path, name, ids):
    options = {"preset": "fast", "epochs": 1, "iterations_per_epoch": 1, "learning_rate": 0, "seed": 5}
    data = make_dataset(tmp_path / "data", 2, ids=ids)
    old = weights(trained("binary"))
    new = weights(run(name, "train", data, tmp_path / "out", finetune_from=trained("binary"), **options))
    kept = {key for key in new if key in old and torch.equal(old[key], new[key])}
    assert kept >= {key for key in new if key.startswith("backbone.")}
    assert (kept == set(new)) == (name == "binary" and ids == IDS)
    assert new["label_ids"].tolist() == ids


def test_the_zoos_override_of_the_trainers_epochs_gives_a_whole_bundle(dataset, tmp_path):
    run("onehot", "train", dataset, tmp_path, **TINY | {"epochs": None, "train#trainer#max_epochs": 1})
    assert "epochs 1," in (tmp_path / "docs" / "README.md").read_text()
    assert weights(tmp_path)["label_ids"].tolist() == IDS


@pytest.mark.slow
def test_a_mistyped_override_ends_in_one_short_line(dataset, tmp_path):
    said = shell(command("onehot", "train", dataset, tmp_path / "out", epoch=3), status=1)
    assert said.splitlines()[-1] == "error: --epoch is no option of this config; did you mean --epochs?"
    assert "Traceback" not in said


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"device": "abacus"}, "--device abacus"),
        ({"patch_size": 50}, "multiples of 4"),
        ({"loss#dence": True}, "dence"),
        ({"train#epochs": 3}, "no option"),
        ({"dataset_dir": None}, "--dataset_dir is needed"),
        ({"output_dir": None}, "--output_dir is needed"),
        ({"dataset_dir": "nowhere"}, "nowhere: no such"),
        ({"bundle_root": "nowhere"}, "not a bundle"),
        ({"finetune_from": BUNDLES / "onehot"}, "modalities"),
    ],
)
def test_mistakes_are_named(dataset, tmp_path, options, cause):
    assert cause in refusal("onehot", "train", dataset, tmp_path / "out", **TINY | options)
    assert not (tmp_path / "out").exists()
