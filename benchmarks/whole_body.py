"""A whole-body CT through TotalSegmentator's own command and through ours, with random weights of the real shape."""

from __future__ import annotations

import itertools
from pathlib import Path

import numpy as np
from scipy import ndimage

from benchmarks.meter import fresh, with_workers
from tests.foreign.totalsegmentator_home import WIDTHS, add_weights, make_home
from tests.helpers import SHARED, save, voxels

CT = SHARED / "volumes" / "totalsegmentator" / "example_ct_sm.nii.gz"


def write_weights():
    add_weights("total", patch=128, widths=WIDTHS, background=2.0)
    add_weights("total", fast=True, patch=(128, 112, 112), widths=WIDTHS[:5])


def with_weights(args):
    """The environment of a home folder that has the weights."""
    env = make_home(args.scratch / "home")
    fresh("whole_body.write_weights", python=args.peer_python, env=env)
    return env


def totalsegmentator(args):
    env = with_weights(args)
    small = voxels(CT).astype(np.float32)
    body = ndimage.zoom(small, np.divide((340, 340, 300), small.shape), order=1).astype(np.int16)
    scans = {
        "the shared CT": CT,
        "340 x 340 x 900 mm": save(args.scratch / "body.nii.gz", body, np.diag([-1.0, -1, 3, 1])),
    }
    tool = Path(args.peer_python).with_name("TotalSegmentator")
    print(
        "\n### TotalSegmentator\n\n| scan | task | compactseg | TotalSegmentator | same labels |\n|---|---|---|---|---|"
    )
    for (name, scan), task in itertools.product(scans.items(), ("fast", "total")):
        out = args.scratch / f"{task} {name}"
        model = f"totalsegmentator:{task}"
        sides = [
            [args.peer_python, "-m", "compactseg", "segment", scan, "--model", model, "--output_dir", out],
            [tool, "-i", scan, "-o", out / "theirs.nii.gz", "--ml", "--device", "cpu", *["--fast"] * (task == "fast")],
        ]
        cells = [
            f"{each['seconds']:.0f} s, {each['gib']:.1f} GiB" for each in (with_workers(words, env) for words in sides)
        ]
        same = np.mean(voxels(out / "theirs.nii.gz") == voxels(next(out.glob("*_seg.nii.gz"))))
        print(f"| {name} | {task} | {' | '.join(cells)} | {same:.2%} |", flush=True)
