"""Against nnU-Net itself, on blocks with thick slices."""

import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest

from compactseg.cli import main
from tests.helpers import ROOT, blocks, dice, save, shell, tool, voxels

pytestmark = pytest.mark.slow

NAME = "Dataset001_Blocks"
STOCK, STREAMED = (f"results/{NAME}/Brief{kind}__nnUNetPlans__3d_fullres" for kind in ("Stock", "Streamed"))


def variables(folder):
    folders = {f"nnUNet_{name}": str(folder / name) for name in ("raw", "preprocessed", "results")}
    return folders | {"nnUNet_compile": "f", "nnUNet_n_proc_DA": "0", "nnUNet_def_n_proc": "1"}


def nnunet(folder, program, *words):
    env = variables(folder) | {"nnUNet_extTrainer": str(Path(__file__).with_name("brief"))}
    env |= {} if program == "nnUNetv2_train" else {"nnUNet_n_proc_DA": "1"}  # the planner takes it for its threads
    return shell([tool("nnunet", program), *words], env=os.environ | env, cwd=ROOT)


def inside(folder, *calls):
    code = "; ".join(f"m.{name}(*{list(map(str, given))!r})" for name, *given in calls)
    nnunet(folder, "python", "-c", f"import tests.foreign.in_nnunet as m; {code}")


@pytest.fixture
def prepared(once):
    def make(folder):
        raw = folder / "raw" / NAME
        for seed in range(5):
            image, labels = blocks(seed, (32, 28, 8))
            save(raw / "imagesTr" / f"c{seed}_0000.nii.gz", image, np.diag([1, 1, 5, 1]))
            save(raw / "labelsTr" / f"c{seed}.nii.gz", labels.astype(np.uint8), np.diag([1, 1, 5, 1]))
        save(folder / "scans" / "new_0000.nii.gz", np.pad(blocks(9, (61, 47, 9))[0], 2), np.diag([-0.8, 0.9, 6.5, 1]))
        labels = {"background": 0} | {f"block {at}": at for at in range(1, 8)}
        description = {"channel_names": {"0": "T1"}, "labels": labels, "numTraining": 5, "file_ending": ".nii.gz"}
        (raw / "dataset.json").write_text(json.dumps(description))
        nnunet(folder, "nnUNetv2_plan_and_preprocess", *"-d 1 -c 3d_fullres -npfp 1 -np 1".split())
        plans = json.loads((path := folder / "preprocessed" / NAME / "nnUNetPlans.json").read_text())
        network = plans["configurations"]["3d_fullres"]["architecture"]["arch_kwargs"]
        network["features_per_stage"] = [8] + [16] * (network["n_stages"] - 1)  # so that it trains in seconds
        path.write_text(json.dumps(plans))

    tool("nnunet")
    return once("nnunet", make)


@pytest.fixture
def stock_model(once, prepared):
    def train(folder):
        shutil.copytree(prepared, folder)
        for fold in "01":
            nnunet(folder, "nnUNetv2_train", "1", "3d_fullres", fold, "-tr", "BriefStock", "-device", "cpu")

    return once("nnunet model", train)


def test_two_folds_with_mirroring_give_the_labels_of_nnunets_own_command(stock_model, tmp_path):
    folder = shutil.copytree(stock_model, tmp_path / "own")
    options = "-d 1 -c 3d_fullres -tr BriefStock -f 0 1 -device cpu -npp 0 -nps 0".split()
    nnunet(folder, "nnUNetv2_predict", "-i", folder / "scans", "-o", tmp_path, *options)
    nnunet(
        folder,
        "python",
        "-m",
        "compactseg",
        "segment",
        folder / "scans",
        "--model",
        folder / STOCK,
        "--output_dir",
        tmp_path,
    )
    theirs = voxels(tmp_path / "new.nii.gz")
    assert len(np.unique(theirs)) > 3
    assert np.mean(voxels(tmp_path / "new_seg.nii.gz") == theirs) >= 0.995
    inside(folder, ("cleaning_and_refusals", folder / STOCK, folder / "scans" / "new_0000.nii.gz"))


def test_our_trainer_runs_under_nnunets_command_and_validates_whole_scans(prepared, tmp_path):
    folder = shutil.copytree(prepared, tmp_path / "own")
    nnunet(folder, "nnUNetv2_train", "1", "3d_fullres", "0", "-tr", "BriefStreamed", "-device", "cpu")
    validation = folder / STREAMED / "fold_0" / "validation"
    (result,) = validation.glob("*.nii.gz")
    expected = dice(voxels(result), voxels(folder / "raw" / NAME / "labelsTr" / result.name))
    assert json.loads((validation / "summary.json").read_text())["foreground_mean"]["Dice"] == pytest.approx(expected)
    assert len(np.unique(voxels(result))) > 1
    options = "-d 1 -c 3d_fullres -tr BriefStreamed -f 0 -device cpu -npp 0 -nps 0".split()
    nnunet(folder, "nnUNetv2_predict", "-i", folder / "raw" / NAME / "imagesTr", "-o", tmp_path, *options)
    assert np.mean(voxels(result) == voxels(tmp_path / result.name)) >= 0.995


def test_our_losses_follow_nnunets_its_networks_are_cut_and_our_plans_are_its_own(prepared, tmp_path, capsys):
    main(["trainers"])
    calls = (
        ("losses_follow", capsys.readouterr().out.strip()),
        ("both_networks_are_cut",),
        ("both_networks_are_lean",),
        ("top_k_is_nnunets",),
        ("our_planner_ignores_the_class_count",),
        ("plans_agree", tmp_path / "d"),
    )
    inside(shutil.copytree(prepared, tmp_path / "own"), *calls)


@pytest.mark.parametrize("module", ["kinds_in_nnunet", "in_totalsegmentator"])
def test_in_the_tools_own_environment(module, tmp_path):
    words = ["-m", "pytest", "-q", "--tb=short", "--basetemp", tmp_path / "own", f"tests/foreign/{module}.py"]
    nnunet(tmp_path, "python", *words)
