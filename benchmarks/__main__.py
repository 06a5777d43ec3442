"""`make bench`: compactseg against nnU-Net and MONAI. Run it on an idle machine; it prints Markdown tables."""

import argparse
import json
import math
import tempfile
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks.accuracy import accuracy
from benchmarks.against_nnunet import against_nnunet
from benchmarks.brain_checks import calibration, contrasts, quality
from benchmarks.converted import converted_classes, converted_curve, converted_step, converted_validation, overlays
from benchmarks.forward import forward
from benchmarks.growth import data_wait, process, scaling
from benchmarks.head_sizes import head_sizes
from benchmarks.large_volume import large_volume
from benchmarks.memory_estimates import memory_estimates
from benchmarks.meter import WARM, fresh
from benchmarks.one_atlas import one_atlas
from benchmarks.other_losses import other_losses
from benchmarks.paper_step import paper_step
from benchmarks.parcels import parcel_time, parcels
from benchmarks.partial_labels import partial_labels
from benchmarks.patients import own_structure, tumours
from benchmarks.reading import reading
from benchmarks.regressions import regressions
from benchmarks.robustness import raw_heads, robustness
from benchmarks.score_figures import score_figures
from benchmarks.tables import against_peers, agree, show
from benchmarks.trainings import SCAN, costs, extras, fast_step, head_time, help_time, preparation
from benchmarks.tree_blending import tree_blending
from benchmarks.whole_body import totalsegmentator
from compactseg.kernels.native_library import libraries
from tests.helpers import BUNDLES, HEAD, ROOT, SHARED, voxels

DATA = SHARED / "miccai2012"
PEERS = ("nnU-Net", "MONAI")
NEEDS = {
    **{name: [DATA] for name in "assignment brain scaling data_wait robustness tree_blending nnunet_model".split()},
    **{name: [DATA] for name in "partial_labels memory_estimates calibration quality against_nnunet".split()},
    **{name: [DATA] for name in ("tumours", "own_structure")},
    **{name: [DATA, HEAD] for name in ("parcels", "parcel_time")},
    **{name: [DATA, SHARED / "parcels1000"] for name in ("fast_step", "costs", "accuracy")},
    "regressions": [DATA, HEAD, SHARED / "parcels1000", SHARED / "volumes" / "totalsegmentator"],
    "raw_heads": [SHARED / "raw_heads", HEAD],
    "overlays": [SHARED / "zoo"],
    "head_time": [HEAD],
    "extras": [HEAD],
    "one_atlas": [HEAD],
    "totalsegmentator": [SHARED / "volumes" / "totalsegmentator"],
    "contrasts": [SHARED / "contrasts", SHARED / "raw_heads"],
    "head_sizes": [SHARED / "raw_heads", SHARED / "head_labels"],
}


def loss(args):
    rate = fresh("losses.matmul_rate")
    for classes, size in ((108, 96), (1000, 64)):
        ours = fresh("losses.loss", "compactseg", classes, size, True, 18)
        others = {}
        results = {"compactseg": ours}
        for kernels in sorted({"reference", *{"avx2"} & set(libraries())} - {ours["kernels"]}):
            others[f"compactseg, {kernels}"] = fresh("losses.loss", "compactseg", classes, size, True, 3, kernels)
        for peer in PEERS:
            for last in (False, True):
                result = fresh("losses.loss", peer, classes, size, last, 2, python=args.peer_python)
                results[f"{peer}, channels {'last' if last else 'first'}"] = result
        compiled = {
            side: fresh("losses.loss", side, classes, size, False, 3, env=WARM)
            for side in ("MONAI, compiled", "careful, compiled")
        }
        warm = fresh("losses.loss", "compactseg", classes, size, True, 6, env=WARM)
        for result in (results | others | compiled).values():
            agree(result, ours)
        own = 4 * 2 * 32 * classes * size**3 / 1e9 / ours["seconds"]  # scores twice, and two gradients
        notes = [f"{name}: {against_peers(results | {'compactseg': result})}" for name, result in others.items()]
        notes += [
            f"With a warm allocator, {name} takes {each['seconds']:.3f} s "
            f"and we {warm['seconds']:.3f} s: {each['seconds'] / warm['seconds']:.1f}x."
            for name, each in compiled.items()
        ]
        share = (
            f"Its four products run at {own:.0f} GFLOP/s, {own / rate:.0%} of torch's {rate:.0f} for a large matmul."
        )
        title = f"Head and Dice+CE, {classes} classes, {size}^3, kernels {ours['kernels']}"
        show(title, results | others, against_peers(results), share, *notes)


def step(args):
    results = {side: fresh("steps.step", side) for side in ("streamed", "dense", "binary")}
    agree(results["streamed"], results["dense"])
    show("A training step", results)


def encodings(args):
    counts = (108, 1000, 10000)
    print(f"\n### Each encoding's head and loss, 96^3, in seconds\n\n| bundle | {' | '.join(map(str, counts))} |")
    print("|---" * (1 + len(counts)) + "|")
    for name, times in fresh("losses.encodings", counts).items():
        print(f"| {name} | {' | '.join(f'{each:.2f}' for each in times)} |", flush=True)


def nnunet_trainer(args):
    for classes, patch in ((145, 96), (1045, 64)):
        results = {
            side: fresh("foreign.train_step", side, classes, patch, str(args.scratch), python=args.peer_python)
            for side in ("compactseg", "nnU-Net")
        }
        agree(*results.values())
        show(f"A step of nnU-Net's trainer, {classes} classes, 2 patches of {patch}^3", results, against_peers(results))


def nnunet_model(args):
    for spacing in (1.0, 1.25):
        folder = str(args.scratch / str(spacing))
        model = fresh("foreign.results_folder", folder, spacing, python=args.peer_python)
        results = {
            side: fresh("foreign.predict", side, model, SCAN, folder, python=args.peer_python)
            for side in ("compactseg", "nnU-Net")
        }
        same = np.mean(voxels(f"{folder}/theirs.nii.gz") == voxels(f"{folder}/oasis1000_seg.nii.gz"))
        title = f"One 1 mm brain through an nnU-Net model of 145 classes at {spacing} mm"
        show(title, results, against_peers(results), f"{same:.2%} of the voxels get the same label.")


def assignment(args):
    cases = (("pygmtools", 108), ("swap", 108), ("auto", 145), ("auto", 1000))
    results = {f"{solver}, {classes} classes": fresh("steps.assignment", solver, classes) for solver, classes in cases}
    show("Graph matching", results, *(f"- {name}: {result['answer']}" for name, result in results.items()))


def brain(args):
    for spacing in (1, 2):
        results = {}
        notes = []
        for side in ("compactseg", *PEERS):
            function = f"files.{side.lower().replace('-', '')}"
            folder = args.scratch / side
            results[side] = fresh(function, args.bundle, spacing, [SCAN], str(folder), python=args.peer_python)
            ours, theirs = (voxels(args.scratch / each / "result_seg.nii.gz") for each in ("compactseg", side))
            same = np.mean((ours == theirs)[(ours > 0) | (theirs > 0)])
            if side in PEERS:
                notes.append(f"{side} gives the same label to {same:.2%} of the brain's voxels.")
            if same < (0.99 if side == "nnU-Net" else 0.9):  # MONAI places its windows otherwise
                raise SystemExit(notes[-1])
        show(f"One 1 mm brain, a model at {spacing} mm", results, against_peers(results), *notes)


def body(args):
    show("A Zoo bundle of 105 classes, 287 x 287 x 397", {"compactseg": fresh("foreign.whole_body", str(args.scratch))})


def curve(args):
    counts = [8, 100, 1000, 10000]
    figure = Figure(figsize=(6, 3.8), layout="constrained")
    axes = figure.subplots()
    for side, style in zip(("compactseg", *PEERS), ("o-", "s-", "^--"), strict=True):
        results = [
            fresh("losses.loss", side, count, 32, side == "compactseg", 1, python=args.peer_python) for count in counts
        ]
        axes.loglog(counts, [result["mib"] for result in results], style, label=side)
        print(f"{side}: MiB at {counts} classes:", json.dumps([math.ceil(result["mib"]) for result in results]))
    axes.set(xlabel="classes", ylabel="peak memory (MiB)", title="Head and Dice+CE, forward and backward, 32³ voxels")
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(ROOT / "docs" / "images" / "memory.png", dpi=110, metadata={"Software": None})


BENCHMARKS = {
    each.__name__: each
    for each in (
        loss,
        encodings,
        fast_step,
        costs,
        accuracy,
        tree_blending,
        score_figures,
        step,
        assignment,
        brain,
        scaling,
        data_wait,
        process,
        curve,
        preparation,
        nnunet_trainer,
        nnunet_model,
        body,
        robustness,
        raw_heads,
        head_time,
        partial_labels,
        memory_estimates,
        other_losses,
        paper_step,
        forward,
        extras,
        reading,
        calibration,
        quality,
        contrasts,
        tumours,
        own_structure,
        parcels,
        parcel_time,
        head_sizes,
        one_atlas,
        help_time,
        totalsegmentator,
        against_nnunet,
        converted_step,
        converted_classes,
        converted_validation,
        converted_curve,
        overlays,
        large_volume,
        regressions,
    )
}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="*", help=f"some of: {', '.join(BENCHMARKS)}")
    parser.add_argument("--peer-python", required=True, help="a Python that has nnunetv2")
    parser.add_argument("--bundle", default=str(BUNDLES / "brain_parcellation"), help="a trained onehot bundle")
    parser.add_argument("--schaefer", default="schaefer", help="a trained bundle with the Schaefer model's ids")
    parser.add_argument("--tree", help="the binary_tree that `accuracy` trained on the brains, for `tree_blending`")
    parser.add_argument("--runs", type=Path, help="a folder that keeps the long trainings and registrations")
    parser.add_argument("--cases", type=int, default=40, help="how many CTs `preparation` makes")
    parser.add_argument("--against", default="main", help="the commit that `regressions` compares with")
    parser.add_argument("--rounds", type=int, default=4, help="how often `regressions` times each work")
    parser.add_argument("--works", default="", help="a pattern for the names of the works that it times")
    arguments = parser.parse_args()
    if unknown := set(arguments.only) - set(BENCHMARKS):
        parser.error(f"there is no benchmark {', '.join(unknown)}")
    for name in arguments.only or BENCHMARKS:
        if absent := [str(path) for path in NEEDS.get(name, []) if not path.exists()]:
            print(f"\nSkipping {name}: it needs {' and '.join(absent)}")
            continue
        with tempfile.TemporaryDirectory() as scratch:
            arguments.scratch = Path(scratch)
            BENCHMARKS[name](arguments)
