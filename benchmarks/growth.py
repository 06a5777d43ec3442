"""How the costs grow with the classes, the scans and their size."""

import numpy as np

from benchmarks.files import tiled
from benchmarks.memory_estimates import two_brains
from benchmarks.meter import fresh
from benchmarks.tables import show
from benchmarks.trainings import SCAN
from tests.helpers import ROOT, save

CLASS_COUNTS = (8, 1000)


def scaling_jobs(folder):
    one, ten = (tiled(SCAN, copies, folder) for copies in (1, 10))
    return {"1 scan": [one], "20 scans": [one] * 20, "1 scan, 10 times as large": [ten]}


def scaling(args):
    jobs = scaling_jobs(args.scratch)
    show(
        "Scaling",
        {name: fresh("files.compactseg", args.bundle, 2, scans, str(args.scratch)) for name, scans in jobs.items()},
    )


def data_wait(args):
    share = fresh("files.data_wait", str(two_brains(args.scratch)), str(args.scratch / "out"))
    print(f"\nMaking patches takes {share:.1%} of a fast step.")


def train_and_segment(classes, code, folder):
    """The result of each, for scans of 128^3 voxels."""
    data = folder / "data"
    trained = str(folder / "trained")
    labels = np.ravel_multi_index(tuple(np.indices([128] * 3) * 10 // 128), [10] * 3).astype(np.int16) % classes
    rng = np.random.default_rng(0)
    for case in "ab":
        save(data / "labels" / f"{case}.nii", labels)
        save(data / "images" / f"{case}.nii", (labels / classes + rng.random(labels.shape)).astype("f4"))
    options = {"preset": "fast", "patch_size": 96, "epochs": 1, "iterations_per_epoch": 2}
    bundle = str(code / "bundles" / "onehot")
    scan = str(data / "images" / "a.nii")
    return {
        "training": fresh("files.bundle_run", bundle, "train", str(data), trained, options, code=code),
        "inference": fresh("files.bundle_run", trained, "inference", scan, str(data / "out"), {}, code=code),
    }


def process(args):
    results = {
        f"{stage}, {classes} classes": result
        for classes in CLASS_COUNTS
        for stage, result in train_and_segment(classes, ROOT, args.scratch / str(classes)).items()
    }
    show("The whole process: 96^3 patches with validation, and a 128^3 scan", results)
