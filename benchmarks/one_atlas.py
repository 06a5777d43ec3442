"""The manual's recipe for one labelled template, scored on warped and repainted copies of that template."""

import os
import re
import sys
import time
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

import compactseg as cs
from tests.helpers import BUNDLES, ROOT, STRIPPED_HEAD, dice, shell, voxels

# The template's intensities of nothing, fluid, grey matter and white matter, and what each becomes.
LEVELS = (0, 30, 85, 112)
CONTRASTS = {"its own": LEVELS, "like a T2": (200, 200, 100, 65), "like a FLAIR": (0, 15, 110, 85)}


def warped(image, labels, rng):
    """Turned by 10 degrees, 5% smaller, and bent by 3 mm along each axis, as a standard deviation."""
    centre = np.reshape(image.shape, (3, 1, 1, 1)) / 2
    turn = Rotation.from_rotvec([8, 4, -4.5], degrees=True).as_matrix()
    places = np.tensordot(1.05 * turn, np.indices(image.shape) - centre, 1) + centre
    for axis in places:
        bend = ndimage.gaussian_filter(rng.normal(size=image.shape), 12, mode="wrap")
        axis += 3 * bend / bend.std()
    return ndimage.map_coordinates(image, places, order=1), ndimage.map_coordinates(labels, places, order=0)


def repainted(image, levels, rng):
    """With other levels for the tissues, a bias of 20% from back to front, and noise."""
    bias = np.linspace(0.9, 1.1, image.shape[1])[:, None]
    painted = np.interp(image, LEVELS, levels) * bias + rng.normal(0, 3, image.shape)
    return np.abs(painted) * (image > 0)


def one_atlas(args):
    manual = (ROOT / "docs" / "training.md").read_text()
    recipe = re.search(r"## One atlas.*?```sh\n(.*?)```", manual, re.DOTALL)[1]
    (args.scratch / "bundles").symlink_to(BUNDLES)
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    start = time.perf_counter()
    shell(["bash", "-ec", recipe], cwd=args.scratch, env=os.environ | {"PATH": path})
    print(f"\n### One atlas\n\nThe training took {(time.perf_counter() - start) / 60:.0f} minutes.\n")

    rng = np.random.default_rng(0)
    template = nib.load(STRIPPED_HEAD)
    atlas = voxels(STRIPPED_HEAD.with_name("aal.nii.gz"))
    image, reference = warped(template.get_fdata(), atlas, rng)
    print(f"- The atlas's own labels on the warped copy: Dice {100 * dice(atlas, reference):.1f}")
    model = cs.Model(args.scratch / "ONE_ATLAS")
    for name, levels in CONTRASTS.items():
        result = model.segment(repainted(image, levels, rng), affine=template.affine)
        print(f"- The model, contrast {name}: Dice {100 * dice(np.asarray(result.dataobj), reference):.1f}", flush=True)
