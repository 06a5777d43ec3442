"""Whole trainings and commands."""

import json
import os
import platform
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
from scipy import ndimage

from compactseg.bundle.encodings import ENCODINGS
from tests.helpers import HEAD, ROOT, SHARED, save, shell

SCAN = str(SHARED / "miccai2012" / "imagesTr" / "oasis1000_0000.nii.gz")
TINY_NETWORK = {"patch_size": 16, "filters": [4, 4, 4]}  # the network has no part in the preparation
FAST = {"preset": "fast", "spacing": 2.0, "amp": False}
HELP = [sys.executable, "-m", "compactseg", "--help"]
EXTRAS = {
    "the labels alone": ["--report", "false"],
    "with the table, the page and a picture": ["--volumes", "--overlay"],
    "with `--confidence`": ["--report", "false", "--confidence"],
}


def timed(code, data, output, steps, bundle="onehot", **options):
    words = [
        sys.executable,
        Path(__file__).with_name("training_stages.py"),
        code / "bundles" / bundle,
        data,
        output,
        steps,
    ]
    env = os.environ | {"PYTHONPATH": str(code / "common"), "XDG_CACHE_HOME": str(output.parent / "cache")}
    return json.loads(
        next(line for line in shell([*words, json.dumps(options)], env=env).splitlines()[::-1] if line[:1] == "{")
    )


def one_brain(scratch):
    """Class counts, each with a data set of one real scan."""
    for classes, source in (
        (145, SHARED / "miccai2012" / "dataset.json"),
        (1045, SHARED / "parcels1000" / "datalist.json"),
    ):
        content = json.loads(source.read_text())
        own = {"image": "imagesTr/oasis1000_0000.nii.gz", "label": "labelsTr/oasis1000.nii.gz"}
        entry = {key: str(source.parent / path) for key, path in content.get("training", [own])[0].items()}
        (data := scratch / f"{classes}.json").write_text(json.dumps({"labels": content["labels"], "training": [entry]}))
        yield classes, data


def fast_step(args):
    sides = {"compactseg": {}, "with --kernels reference": {"kernels": "reference"}}
    print(f"\n### A `fast` step in fp32, at 2 mm, the best of three runs\n\n| classes | {' | '.join(sides)} |")
    print("|---" * (1 + len(sides)) + "|")
    for classes, data in one_brain(args.scratch):
        times = {name: [] for name in sides}
        for _ in range(3):  # in turn, as the machine's speed drifts
            for number, (name, options) in enumerate(sides.items()):
                output = args.scratch / f"out{classes}_{number}"
                times[name].append(timed(ROOT, data, output, 15, **FAST, **options)["step"])
        print(f"| {classes} | {' | '.join(f'{min(each):.3f} s' for each in times.values())} |", flush=True)


def table_trainings(scratch):
    """The class count, name, data and options of each training in the accuracy tables."""
    for classes, data in one_brain(scratch):
        names = ENCODINGS if classes == 145 else ("onehot", "learned_code", "adjacency_tree", "binary")
        sides = {name: {"bundle": name} for name in names} | {"onehot, dense": {"loss#dense": True}}
        for name, options in sides.items():
            yield classes, name, data, options


def table_steps(code, data, output, options):
    """With the preset of the paper's codes, whose switch differs between commits."""
    config = json.loads((code / "bundles" / "onehot" / "configs" / "train.json").read_text())
    owner = "recipe" if "recipe" in config else "settings"
    return timed(code, data, output, 25, **FAST, **options, **{f"{owner}#bit_code": True})


def costs(args):
    print("\n### The trainings of the accuracy tables, in fp32\n\n| classes | bundle | seconds a step | GiB |")
    print("|---|---|---|---|")
    for classes, name, data, options in table_trainings(args.scratch):
        result = table_steps(ROOT, data, args.scratch / f"{name} {classes}", options)
        print(f"| {classes} | {name} | {result['step']:.2f} | {result['gib']:.2f} |", flush=True)


def make_cts(folder, count):
    """512 x 512 x 300 voxels of noisy tissue and air with 100 structures, each case on a grid of its own."""
    rng = np.random.default_rng(0)
    seeds = np.zeros((64, 64, 38), np.uint8)
    seeds[tuple(rng.integers((12, 16, 0), (52, 48, 38), (100, 3)).T)] = np.arange(1, 101)
    distance, nearest = ndimage.distance_transform_edt(seeds == 0, return_indices=True)
    ids = (seeds[tuple(nearest)] * (distance < 6)).repeat(8, 0).repeat(8, 1).repeat(8, 2)[..., :300]
    tissue = np.append(-1000, rng.integers(-100, 400, 100)).astype(np.int16)[ids]
    for case in range(count):
        image = tissue + rng.integers(-20, 20, ids.shape, np.int16)  # copies of one scan would not be split
        affine = np.diag([-0.7 - 0.005 * case, -0.7 - 0.005 * case, 1.5, 1])
        save(folder / "images" / f"c{case}.nii.gz", image, affine)
        save(folder / "labels" / f"c{case}.nii.gz", ids, affine)
    return folder


def preparation(args):
    data = make_cts(args.scratch / "data", args.cases)
    output = args.scratch / "out"
    print(f"\n### From the data to the first step, {args.cases} CTs\n\n| run | seconds | cache, MiB |\n|---|---|---|")
    for name in ("the first", "started again"):
        seconds = timed(ROOT, data, output, 0, **TINY_NETWORK)["first_step"]
        size = sum(path.stat().st_size for path in (output / "training" / "cache").iterdir())
        print(f"| {name} | {seconds:.1f} | {size / 2**20:,.0f} |")


def whole_command(words, code, env=None):
    """Its seconds and its peak memory in GiB."""
    words = list(map(str, words))
    env = os.environ | (env or {}) | {"PYTHONPATH": str(code / "common")}
    start = time.perf_counter()
    process = subprocess.Popen(words, env=env, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"{' '.join(words)} failed")
    return time.perf_counter() - start, usage.ru_maxrss / 2**20


def _best_of_three(title, commands):
    """Each command is a function of its output folder's name, and comes with its code. They take turns."""
    print(f"\n### {title}, the best of three\n\n| command | seconds | GiB |\n|---|---|---|")
    runs = {name: [] for name in commands}
    for repeat in range(3):
        for number, (name, (words, code)) in enumerate(commands.items()):
            runs[name].append(whole_command(words(f"{repeat}_{number}"), code))
    for name, each in runs.items():
        print(f"| {name} | {np.min(each, 0)[0]:.2f} | {np.max(each, 0)[1]:.2f} |", flush=True)


def segmenting(scans, model, out, python=sys.executable):
    return [python, "-m", "compactseg", "segment", scans, "--model", model, "--amp", "false", "--output_dir", out]


def _segmenting(args, scans, *more):
    return lambda name: [*segmenting(scans, args.bundle, args.scratch / name), *more]


def head_time(args):
    """After `make wheels`, the wheel's code is timed too."""
    commands = {"compactseg": (_segmenting(args, HEAD), ROOT)}
    for wheel in ROOT.glob(f"dist/compactseg-*manylinux*{platform.machine()}.whl"):
        install = ["-m", "pip", "install", "--no-deps", "--target", args.scratch / "wheel" / "common", wheel]
        shell([sys.executable, *install], env=os.environ | {"PATH": ""})
        commands["its wheel"] = (_segmenting(args, HEAD), args.scratch / "wheel")
    _best_of_three("The brain model's whole command", commands)


def folder_with_head(folder):
    folder.mkdir()
    shutil.copy(HEAD, folder)
    return folder


def extras(args):
    folder = folder_with_head(args.scratch / "scans")
    _best_of_three(
        "What is written for a head", {name: (_segmenting(args, folder, *more), ROOT) for name, more in EXTRAS.items()}
    )


def help_time(args):
    commands = {
        "`compactseg --help`": (lambda _: HELP, ROOT),
        "`import torch`": (lambda _: [sys.executable, "-c", "import torch"], ROOT),
    }
    _best_of_three("The time to an answer", commands)
