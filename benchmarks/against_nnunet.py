"""Four trainings on the brains at 2 mm with one split, on one thread each: nnU-Net's, and three of ours."""

from __future__ import annotations

import json
import shutil
import sys
from pathlib import Path

import nibabel as nib
import numpy as np

from benchmarks.meter import with_workers
from benchmarks.robustness import DATA, dice_on_test_scans
from compactseg.datasets.layouts import read_layout
from compactseg.datasets.splits import split_cases
from compactseg.evaluation.metrics import mean_dice, score_case
from compactseg.formats.tables import read_label_table
from compactseg.options.training import DataOptions
from tests.foreign.nnunet_folders import plans_for
from tests.helpers import save, voxels

NAME = "Dataset001_Brains"
PATCH = 24  # with larger patches, an hour has too few steps to learn more than the largest structures
EPOCHS = 36
STEPS_AN_EPOCH = 250
FAST_EPOCHS = 150  # of 100 steps, which take about as long as nnU-Net's training
TRAINERS = {"nnU-Net": "ShortStock", "nnUNetTrainerStreamed": "ShortStreamed"}
PRESETS = {
    "the preset nnunet": f"--patch_size {PATCH} --epochs {EPOCHS} --val_interval {EPOCHS} "
    f"--iterations_per_epoch {STEPS_AN_EPOCH}",
    "the preset fast": f"--preset fast --epochs {FAST_EPOCHS} --val_interval {FAST_EPOCHS}",
}


def _variables(folder):
    folders = {f"nnUNet_{name}": str(folder / name) for name in ("raw", "preprocessed", "results")}
    trainers = {"nnUNet_extTrainer": str(Path(__file__).with_name("nnunet_trainers"))}
    return folders | trainers | {"OMP_NUM_THREADS": "1", "SHORT_TRAINING": f"{EPOCHS} {STEPS_AN_EPOCH}"}


def _prepare(folder, python):
    """The brains with consecutive ids, as nnU-Net needs them, and its own plans with the shared patch."""
    table = read_label_table(DATA / "dataset.json")
    raw = folder / "raw" / NAME
    shutil.copytree(DATA / "imagesTr", raw / "imagesTr", copy_function=shutil.copyfile, dirs_exist_ok=True)
    for path in (DATA / "labelsTr").iterdir():
        save(raw / "labelsTr" / path.name, table.classes(voxels(path)).astype(np.uint8), nib.load(path).affine)
    labels = {"background": 0} | {f"label {id_}": index for index, id_ in enumerate(table.ids) if id_}
    description = {"channel_names": {"0": "T1"}, "labels": labels, "numTraining": 15, "file_ending": ".nii.gz"}
    (raw / "dataset.json").write_text(json.dumps(description))
    options = "-d 1 -c 3d_fullres -npfp 1 -np 1 -overwrite_target_spacing 2 2 2 -overwrite_plans_name plans".split()
    with_workers([Path(python).with_name("nnUNetv2_plan_and_preprocess"), *options], _variables(folder))
    plans = json.loads((path := folder / "preprocessed" / NAME / "plans.json").read_text())
    own = plans["configurations"]["3d_fullres"]
    shared = plans_for(len(table), PATCH, widths=[32, 64, 128])[0]["configurations"]["3d_fullres"]
    own |= {key: shared[key] for key in ("patch_size", "batch_size", "architecture")}
    path.write_text(json.dumps(plans))
    training, validation, _ = split_cases(read_layout(DATA), DataOptions(), seed=0)
    split = {"train": [case.name for case in training], "val": [case.name for case in validation]}
    path.with_name("splits_final.json").write_text(json.dumps([split]))


def _dice_of_nnunet(model, output, python, variables):
    """Its folder segments the test scans through our command, which gives nnU-Net's labels."""
    words = [python, "-m", "compactseg", "segment", DATA / "imagesTs", "--model", model, "--output_dir", output]
    with_workers(words, variables)
    ids = np.array(read_label_table(DATA / "dataset.json").ids)
    scored = read_label_table(DATA / "scored_labels.csv").ids
    scores = [
        score_case(
            "", voxels(path), ids[voxels(output / path.name.replace(".nii", "_seg.nii"))], np.eye(4), only=scored
        )
        for path in (DATA / "labelsTs").iterdir()
    ]
    return "{:.1f} ({:.1f})".format(*100 * np.array(mean_dice(scores)))


def _trained(name, folder, python):
    if name in PRESETS:
        words = [sys.executable, "-m", "compactseg", "train", DATA, folder / name, "--spacing", 2, "--amp", "false"]
        usage = with_workers([*words, *PRESETS[name].split()], _variables(folder))
        return usage | {"dice": dice_on_test_scans(folder / name, folder / f"scores of {name}")}
    if not (folder / "preprocessed" / NAME / "splits_final.json").exists():
        _prepare(folder, python)
    words = [Path(python).with_name("nnUNetv2_train"), 1, "3d_fullres", 0, "-tr", TRAINERS[name], "-p", "plans"]
    usage = with_workers(
        [*words, "-device", "cpu"], _variables(folder) | {"nnUNet_n_proc_DA": "0", "nnUNet_def_n_proc": "1"}
    )
    model = folder / "results" / NAME / f"{TRAINERS[name]}__plans__3d_fullres"
    return usage | {"dice": _dice_of_nnunet(model, folder / f"scores of {name}", python, _variables(folder))}


def against_nnunet(args):
    """With `--runs`, a training that has its figures there isn't repeated."""
    folder = Path(args.runs or args.scratch).absolute()
    folder.mkdir(exist_ok=True)
    print("\n### Against nnU-Net\n\n| training | Dice | minutes | GiB |\n|---|---|---|---|")
    for name in (*TRAINERS, *PRESETS):
        path = folder / f"{name}.json"
        if not path.exists():
            path.write_text(json.dumps(_trained(name, folder, args.peer_python)))
        result = json.loads(path.read_text())
        print(f"| {name} | {result['dice']} | {result['seconds'] / 60:.0f} | {result['gib']:.2f} |", flush=True)
