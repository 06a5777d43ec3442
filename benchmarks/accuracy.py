"""The trainings of the two accuracy tables, as `compactseg compare` runs them. Their scores go to docs/scores."""

from __future__ import annotations

import json
from pathlib import Path

from benchmarks.robustness import DATA
from benchmarks.score_figures import scores_file
from compactseg.bundle.encodings import ENCODINGS
from compactseg.bundle.loading import build_network
from compactseg.kernels.devices import keep_freed_memory
from compactseg.options.inference import EvaluationOptions
from compactseg.options.training import TrainingOptions
from compactseg.training.progress import validation_curve
from compactseg.workflows.compare import decoder_override, trained_as
from compactseg.workflows.series import scores_of
from compactseg.workflows.train import train
from tests.helpers import SHARED

ROWS = {145: list(ENCODINGS), 1045: ["onehot", "binary", "learned_code", "adjacency_tree"]}
_DATA = {145: DATA, 1045: SHARED / "parcels1000" / "datalist.json"}
_LENGTH = {145: {}, 1045: {"epochs": 30, "val_interval": 5}}
_SCORED = {145: DATA / "scored_labels.csv", 1045: list(range(1001, 2001))}


def _percent(share):
    return round(100 * share, 2)


def store_row(classes, name, folder):
    """Train and score one bundle, unless `folder` has that already."""
    options = TrainingOptions().updated(preset="fast", spacing=2.0, amp=False, **_LENGTH[classes])
    trained = folder / f"{classes}_{trained_as(name)}"
    keep_freed_memory()
    train(_DATA[classes], trained, trained_as(name), options.updated(**{"recipe#bit_code": True}))
    scoring = EvaluationOptions().updated(cases="test", labels=_SCORED[classes])
    output = folder / f"scores of {classes}_{name}"
    scores = scores_of(trained, _DATA[classes], output, options, scoring, **decoder_override(name))
    row = {"channels": build_network(trained).head.codebook.channels}
    row |= {
        key: _percent(scores[key]) for key in ("mean_dice", "std_dice", "errors_at_boundaries", "errors_not_touching")
    }
    row["cases"] = {case["name"]: _percent(case["dice"]) for case in scores["cases"]}
    row["validation_dice_by_step"] = {step: _percent(dice) for step, dice in validation_curve(trained)}
    if classes == 145:
        structures = scores["structures"]
        row["ml_and_dice_by_id"] = {s["id"]: [round(s["reference_ml"], 2), _percent(s["dice"])] for s in structures}
    lines = [f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in row.items()]
    scores_file(classes, name).write_text("{\n" + ",\n".join(lines) + "\n}\n")
    return row


def accuracy(args):
    folder = Path(args.runs or args.scratch).absolute()
    print("\n### The accuracy tables\n\n| classes | bundle | channels | Dice | at a boundary (%) | distant (%) |")
    print("|---" * 6 + "|")
    for classes, names in ROWS.items():
        for name in names:
            row = store_row(classes, name, folder)
            dice = f"{row['mean_dice']:.1f} ({row['std_dice']:.1f})"
            errors = f"{row['errors_at_boundaries']:.1f} | {row['errors_not_touching']:.1f}"
            print(f"| {classes} | {name} | {row['channels']} | {dice} | {errors} |", flush=True)
