"""The Schaefer model against ANTs' SyN, by what needs no reference."""

import sys
import time
from pathlib import Path

import numpy as np

import compactseg as cs
from benchmarks.brain_checks import RAW_T1S
from benchmarks.meter import fresh
from benchmarks.robustness import DATA, RESCANS
from benchmarks.trainings import whole_command
from compactseg.evaluation.metrics import score_case
from compactseg.workflows.demo import template
from tests.helpers import HEAD, ROOT, voxels

PARCELS = range(1001, 2001)
UNSEEN = sorted(path.name.removesuffix(".nii.gz") for path in DATA.glob("labelsTs/*"))


def _scan(name):
    return DATA / "imagesTs" / f"{name}_0000.nii.gz"


def _dice(first, second, ids=PARCELS):
    return 100 * score_case("", first, second, np.eye(4), only=list(ids), errors=False).dice


def by_syn(name, transforms, out):
    """The atlas as SyN carries it, and held to the manual cortex. Returns the seconds for the first."""
    from recipes.parcel_references import ATLAS, Atlas

    atlas = Atlas(ATLAS, template(), Path(transforms))
    start = time.perf_counter()
    alone = atlas.carried(atlas.parcels, _scan(name))
    seconds = time.perf_counter() - start
    held = atlas.in_cortex(voxels(DATA / "labelsTs" / f"{name}.nii.gz").astype(np.int16), _scan(name))
    np.savez(out, **{"SyN alone": alone, "SyN in the manual cortex": held})
    return seconds


def rescan_agreement(first, second, folder):
    """The Dice of each way's parcels in two scans, once ANTs has aligned those rigidly."""
    import ants

    fixed, moving = (ants.image_read(str(_scan(each))) for each in (first, second))
    motion = ants.registration(fixed, moving, "Rigid", outprefix=f"{folder}/{second}")["fwdtransforms"]
    own, other = (np.load(f"{folder}/{each}.npz") for each in (first, second))
    moved = {way: moving.new_image_like(other[way].astype(np.float32)) for way in own}
    moved = {way: ants.apply_transforms(fixed, each, motion, "nearestNeighbor").numpy() for way, each in moved.items()}
    return {way: _dice(own[way], moved[way].astype(np.int16)) for way in own}


def parcels(args):
    runs = args.runs or args.scratch
    model = cs.Model(args.schaefer)
    structures = [id_ for id_ in model.labels if 0 < id_ < PARCELS[0]]
    print("\n### The Schaefer model\n\n| scan | against SyN | other structures | parcels |\n|---|---|---|---|")
    for name in UNSEEN:
        file = runs / f"{name}.npz"
        if not file.exists():
            fresh("parcels.by_syn", name, str(runs / "transforms"), str(file), python=args.peer_python)
        ways = {**np.load(file), "the model": np.asarray(model.segment(_scan(name)).dataobj)}
        np.savez(args.scratch / file.name, **ways)
        scores = [_dice(ways["SyN in the manual cortex"], ways["the model"], each) for each in (PARCELS, structures)]
        print(
            f"| {name} | {scores[0]:.1f} | {scores[1]:.1f} | {np.isin(PARCELS, ways['the model']).sum()} |", flush=True
        )
    for head in (HEAD, *RAW_T1S):
        print(f"| {head.name} | | | {np.isin(PARCELS, model.segment(head).dataobj).sum()} |", flush=True)
    print()
    for pair in RESCANS:
        agreement = fresh("parcels.rescan_agreement", *pair, str(args.scratch), python=args.peer_python)
        print(
            f"- {' and '.join(pair)}: " + ", ".join(f"{way} {each:.1f}" for way, each in agreement.items()), flush=True
        )


def parcel_time(args):
    """SyN gets a stripped scan, and its time is without Python's imports."""
    name = UNSEEN[0]
    syn = fresh("parcels.by_syn", name, str(args.scratch), str(args.scratch / "syn.npz"), python=args.peer_python)
    words = [
        sys.executable,
        "-m",
        "compactseg",
        "segment",
        HEAD,
        "--model",
        args.schaefer,
        "--output_dir",
        args.scratch,
    ]
    seconds, gib = whole_command(list(map(str, words)), ROOT)
    model = cs.Model(args.schaefer)
    times = []
    for _ in range(2):
        start = time.perf_counter()
        model.segment(_scan(name))
        times.append(time.perf_counter() - start)
    print(f"\n- SyN takes {syn:.1f} s for {name}, and the loaded model {min(times):.1f} s.")
    print(f"- The whole command takes {seconds:.1f} s and {gib:.2f} GiB for a head with its skull.")
