"""Today's code against the release of format 1, which is taken from the repository's history."""

import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
from scipy import ndimage

from tests.helpers import HEAD, ROOT, SHARED, STRIPPED_HEAD, command, save, shell

RELEASE = "cbefa63"


def released(scratch):
    (folder := scratch / RELEASE).mkdir(exist_ok=True)
    archive = subprocess.run(
        ["git", "-C", ROOT, "archive", RELEASE, "common", "bundles"], capture_output=True, check=True
    )
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    return folder


def timed(code, data, output, steps, bundle="onehot", **options):
    words = [sys.executable, Path(__file__).with_name("releases.py"), code / "bundles" / bundle, data, output, steps]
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
    print(
        f"\n### A `fast` step in fp32, at 2 mm\n\n| classes | {RELEASE} | today | with --kernels reference | faster |"
    )
    print("|---|---|---|---|---|")
    old = released(args.scratch)
    for classes, data in one_brain(args.scratch):
        sides = [(old, {}), (ROOT, {}), (ROOT, {"kernels": "reference"})]
        before, now, plain = (
            timed(code, data, args.scratch / f"out{classes}_{at}", 15, preset="fast", spacing=2.0, amp=False, **more)[
                "step"
            ]
            for at, (code, more) in enumerate(sides)
        )
        print(f"| {classes} | {before:.2f} s | {now:.2f} s | {plain:.2f} s | {before / now:.1f}x |", flush=True)


def make_cts(folder, count):
    """512 x 512 x 300 voxels of noisy tissue and air with 100 structures, each case on a grid of its own."""
    rng = np.random.default_rng(0)
    seeds = np.zeros((64, 64, 38), np.uint8)
    seeds[tuple(rng.integers((12, 16, 0), (52, 48, 38), (100, 3)).T)] = np.arange(1, 101)
    distance, nearest = ndimage.distance_transform_edt(seeds == 0, return_indices=True)
    ids = (seeds[tuple(nearest)] * (distance < 6)).repeat(8, 0).repeat(8, 1).repeat(8, 2)[..., :300]
    image = np.append(-1000, rng.integers(-100, 400, 100)).astype(np.int16)[ids] + rng.integers(
        -20, 20, ids.shape, np.int16
    )
    for case in range(count):
        affine = np.diag([-0.7 - 0.005 * case, -0.7 - 0.005 * case, 1.5, 1])
        save(folder / "images" / f"c{case}.nii.gz", image, affine)
        save(folder / "labels" / f"c{case}.nii.gz", ids, affine)
    return folder


def preparation(args):
    data = make_cts(args.scratch / "data", args.cases)
    results = {}
    options = {"patch_size": 16, "filters": [4, 4, 4]}  # the network has no part in it
    for name, code in ((RELEASE, released(args.scratch)), ("today", ROOT), ("today, started again", ROOT)):
        seconds = timed(code, data, args.scratch / "out", 0, **options)["first_step"]
        results[name] = seconds, sum(path.stat().st_size for path in (args.scratch / "out/training/cache").iterdir())
        if name == RELEASE:
            shutil.rmtree(args.scratch / "out")
    print(f"\n### From the data to the first step, {args.cases} CTs\n\n| code | seconds | cache, MiB |\n|---|---|---|")
    for name, (seconds, size) in results.items():
        print(f"| {name} | {seconds:.1f} | {size / 2**20:,.0f} |")


def whole_command(words, code):
    """Its seconds and its peak memory in GiB."""
    start = time.perf_counter()
    process = subprocess.Popen(words, env=os.environ | {"PYTHONPATH": str(code / "common")}, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"{' '.join(words)} failed")
    return time.perf_counter() - start, usage.ru_maxrss / 2**20


def head_time(args):
    print(
        "\n### The brain model's whole command, the best of three\n\n| code | scan | seconds | GiB |\n|---|---|---|---|"
    )
    for name, code, scan in ((RELEASE, released(args.scratch), STRIPPED_HEAD), ("today", ROOT, HEAD)):
        bundle = code / "bundles" / "brain_parcellation"
        runs = [whole_command(command(bundle, "inference", scan, args.scratch / name / n), code) for n in "abc"]
        print(f"| {name} | {scan.name} | {np.min(runs, 0)[0]:.1f} | {np.max(runs, 0)[1]:.2f} |", flush=True)
