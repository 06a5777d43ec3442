"""The scores of the two trained models, for their model cards."""

import json
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import ndimage

import compactseg as cs
from tests.helpers import BUNDLES, HEAD, SHARED, STRIPPED_HEAD, dice, run, save, voxels

DATA = SHARED / "miccai2012"
RESCANS = [(f"oasis{number}", f"oasis{number + 20}") for number in (1003, 1004, 1005)]


def dice_on_test_scans(model, folder):
    """The mean, and the deviation in brackets."""
    scores = json.loads(
        (run(model, "evaluate", DATA, folder, labels=DATA / "scored_labels.csv") / "scores.json").read_text()
    )
    return f"{100 * scores['mean_dice']:.1f} ({100 * scores['std_dice']:.1f})"


def tilted(image, labels):
    """The head nods by 15 degrees inside an upright grid."""
    return (ndimage.rotate(each, 15, (1, 2), order=order) for each, order in ((image, 1), (labels, 0)))


def loosely_masked(image, labels):
    """3 mm around the mask are filled with values drawn from the scan's own lateral ventricles."""
    image = np.pad(image, 3)
    labels = np.pad(labels, 3)
    ball = np.linalg.norm(np.indices((7, 7, 7)) - 3, axis=0) <= 3
    rim = ndimage.binary_dilation(image != 0, ball) & (image == 0)
    image[rim] = np.random.default_rng(0).choice(image[ndimage.binary_erosion(np.isin(labels, (51, 52)))], rim.sum())
    return image, labels


def changed_copy(change, folder):
    for path in sorted((DATA / "labelsTs").iterdir()):
        scan = nib.load(DATA / "imagesTs" / path.name.replace(".nii", "_0000.nii"))
        arrays = change(scan.get_fdata(dtype=np.float32), np.asarray(nib.load(path).dataobj).astype(np.uint8))
        for kind, array in zip(("images", "labels"), arrays, strict=True):
            save(folder / kind / path.stem, array, scan.affine)
    return folder


def robustness(args):
    lines = []
    for name, change in {"as they are": None, "tilted": tilted, "loosely masked": loosely_masked}.items():
        data = changed_copy(change, args.scratch / name) if change else DATA
        out = run(
            Path(args.bundle), "evaluate", data, args.scratch / f"{name} scores", labels=DATA / "scored_labels.csv"
        )
        scores = json.loads((out / "scores.json").read_text())
        lines.append(f"- Test scans {name}: Dice {100 * scores['mean_dice']:.1f} ({100 * scores['std_dice']:.1f})")
        cases = {case["name"]: {each["id"]: each for each in case["structures"]} for case in scores["cases"]}
        for first, second in RESCANS * (change is None):
            for key in ("predicted_ml", "reference_ml"):
                a, b = np.array([(each[key], cases[second][id_][key]) for id_, each in cases[first].items()]).T
                gap = np.abs(a - b) / ((a + b) / 2)
                lines.append(
                    f"  - {first} and {second}, {key}: a structure's volume differs by {np.median(gap):.1%} "
                    f"(median), the whole brain's by {abs(a.sum() - b.sum()) / a.sum():.1%}"
                )
    print("\n### The brain model\n", *lines, sep="\n")


def raw_heads(args):
    extractor = cs.Model(BUNDLES / "brain_extraction")
    scores = []
    print("\n### Heads with their skull\n")
    for scan in sorted((SHARED / "raw_heads" / "images").iterdir()):
        reference = voxels(SHARED / "raw_heads" / "labels" / scan.name) > 0
        scores.append(100 * dice(np.asarray(extractor.segment(scan).dataobj) == 1, reference))
        print(f"- The extractor on {scan.name}: Dice {scores[-1]:.2f}")
    print(f"- Their mean: {np.mean(scores):.2f}")
    twins = [np.asarray(cs.segment(scan, args.bundle).dataobj) for scan in (HEAD, STRIPPED_HEAD)]
    print(f"- The brain model on ch2 and on ch2bet: they agree to a mean Dice of {100 * dice(*twins):.1f}")
