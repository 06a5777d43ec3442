"""The memory that a training announces, against its whole process's peak."""

import json
import re
import sys

import numpy as np

from benchmarks.robustness import DATA
from tests.helpers import flags, save, shell

SIZES = {"fast": (48, 96), "brain": (64, 96), "nnunet": (64, 96)}


def brief_training(data, output, **options):
    """The GiB that two steps and a validation announce, and those that they take."""
    brief = {"epochs": 1, "iterations_per_epoch": 2, "amp": False, **options}
    said = shell([sys.executable, "-m", "compactseg", "train", data, output, *flags(brief)])
    usage = json.loads((output / "training" / "run.json").read_text())["usage"]
    return float(re.search(r"about ([\d.]+) GiB", said)[1]), usage["peak_memory"] / 2**30


def two_brains(folder):
    labels = json.loads((DATA / "dataset.json").read_text())["labels"]
    cases = [
        {"image": str(DATA / "imagesTr" / f"{name}_0000.nii.gz"), "label": str(DATA / "labelsTr" / f"{name}.nii.gz")}
        for name in ("oasis1000", "oasis1001")
    ]
    (folder / "two.json").write_text(json.dumps({"labels": labels, "training": cases}))
    return folder / "two.json"


def papers_data(folder):
    """Two cases of a brain's size, with four modalities and 108 classes that pair up into left and right."""
    rng = np.random.default_rng(0)
    for case in "ab":
        ids = rng.integers(108, size=(10, 12, 10), dtype=np.uint8).repeat(16, 0).repeat(16, 1).repeat(16, 2)
        save(folder / "labels" / f"{case}.nii", ids)
        for modality in range(4):
            save(folder / "images" / f"{case}_{modality:04d}.nii", ids + 1 + rng.random(ids.shape, np.float32))
    names = ["background", "middle", *(f"{side} part {number}" for number in range(53) for side in ("left", "right"))]
    (folder / "dataset.json").write_text(json.dumps({"labels": names, "modality": ["T1", "T1c", "T2", "FLAIR"]}))
    return folder


def memory_estimates(args):
    brains = two_brains(args.scratch)
    runs = {
        f"`{preset}`, {size}³": (brains, {"preset": preset, "patch_size": size, "spacing": 1.5})
        for preset, sizes in SIZES.items()
        for size in sizes
    }
    runs["the paper's, `--memory 3`"] = (
        papers_data(args.scratch / "paper"),
        {"memory": 3, "patch_size": 128, "batch_size": 2},
    )
    print("\n### The estimate of a training's memory\n\n| training | estimate, GiB | peak, GiB |\n|---|---|---|")
    for number, (name, (data, options)) in enumerate(runs.items()):
        estimate, peak = brief_training(data, args.scratch / str(number), **options)
        print(f"| {name} | {estimate:.1f} | {peak:.2f} |", flush=True)
