"""The paper's table for any data set: several bundles on one split, seed and budget."""

from __future__ import annotations

import json
import tempfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from compactseg.bundle.encodings import ENCODINGS
from compactseg.bundle.launch import run_bundle, shared_cache
from compactseg.bundle.loading import build_network
from compactseg.bundle.metadata import read_plan
from compactseg.bundle.untrained import write_bundles
from compactseg.datasets.layouts import read_layout
from compactseg.evaluation import report
from compactseg.evaluation.figures import curves_figure, slices_figure, volume_figure
from compactseg.evaluation.handlers import evaluation_items, sources_of
from compactseg.evaluation.selection import chosen_structures
from compactseg.files import csv_text, json_text
from compactseg.formats.text import read_structured
from compactseg.ledger import write_result
from compactseg.training.progress import validation_curve

_TITLES = ["bundle", "paper's row", "channels", "Dice", "paper's Dice", "peak memory (GiB)", "time (min)"]
_TITLES += ["CPU time (min)", "errors at a boundary (%)", "distant errors (%)"]


def trained_as(name: str) -> str:
    """The first bundle that differs from this one in its decoder at most, and so can share its training."""

    def training(other: str) -> object:
        return replace(ENCODINGS[other], method="", decoder={}, paper_row=None, paper_dice="")

    return next(other for other in ENCODINGS if training(other) == training(name))


def _own_options(name: str, overrides: Sequence[str]) -> list[str]:
    """The overrides, without those such as --channels=8 that only other bundles have."""
    foreign = {option for each in ENCODINGS.values() for option in each.options} - set(ENCODINGS[name].options)
    return [word for word in overrides if word[2:].split("=")[0] not in foreign]


def compare(
    data: Path, output: Path, names: Sequence[str], *, cases: str, scored: str | None, overrides: Sequence[str]
) -> None:
    """Train and score each bundle, unless that is done, and write comparison.{csv,json,html}."""
    chosen_structures(scored)  # so that a fault in the table shows before the trainings
    if cases == "auto":
        cases = "test" if read_layout(data, test=True).is_test else "validation"
    shared = list(dict.fromkeys(map(trained_as, names)))
    # All get one backbone and budget, so the presets of the paper's codes hold for all as soon as one takes part.
    same = ["--settings#bit_code=true"] * any(ENCODINGS[name].bit_code for name in names)
    with tempfile.TemporaryDirectory() as sources, shared_cache(output, overrides) as cache:
        write_bundles(Path(sources), shared)
        for name in shared:
            options = [*cache, *same, *_own_options(name, overrides)]
            run_bundle(Path(sources) / name, "train", data, output / "trained" / name, options)
    rows = []
    for name in names:
        trained = output / "trained" / trained_as(name)
        scores = output / "scores" / name
        options = ["--cases", cases, *(["--labels", scored] if scored else [])]
        if trained.name != name:
            options += ["--decoder", json.dumps({**ENCODINGS[name].decoder, "head": "@head"})]
        run_bundle(trained, "evaluate", data, scores, options)
        usage = read_structured(trained / "training" / "run.json")["usage"]
        channels = build_network(trained).head.codebook.channels
        rows.append({"bundle": name, "channels": channels, **usage, **read_structured(scores / "scores.json")})
    items = evaluation_items(data, read_plan(trained), cases=cases, bundle_root=trained)
    curves = {name: validation_curve(output / "trained" / name) for name in shared}
    _write(output, rows, {item["name"]: item for item in items}, trained, curves)


def _write(
    output: Path,
    rows: list[dict[str, Any]],
    items: dict[str, dict[str, Any]],
    trained: Path,
    curves: dict[str, list[tuple[int, float]]],
) -> None:
    cells: list[list[Any]] = [
        [row["bundle"], ENCODINGS[row["bundle"]].paper_row or "", row["channels"], report.dice_text(row)]
        + [ENCODINGS[row["bundle"]].paper_dice, report.number(row["peak_memory"], 2**-30, 2)]
        + [report.number(row[key], 1 / 60) for key in ("seconds", "cpu_seconds")]
        + [report.number(row[key], 100) for key in ("errors_at_boundaries", "errors_not_touching")]
        for row in rows
    ]
    brief = [
        {key: value for key, value in row.items() if key not in ("cases", "structures", "regions")} for row in rows
    ]
    write_result(output / "comparison.json", json_text(brief))
    write_result(output / "comparison.csv", csv_text([list(brief[0]), *(list(row.values()) for row in brief)]))

    base = next((row for row in rows if row["bundle"] == "onehot"), rows[0])
    dice = {each["id"]: each["dice"] for each in base["structures"]}
    drops = {
        row["bundle"]: [
            (s["reference_ml"], 100 * (dice[s["id"]] - s["dice"])) for s in row["structures"] if s["id"] in dice
        ]
        for row in rows
        if row is not base or len(rows) == 1
    }
    drop = volume_figure(drops, f"drop in Dice against {base['bundle']}")
    write_result(output / "dice_drop.png", drop)
    case = report.median_case(base)["name"]
    plan = read_plan(trained)
    pictures = ""
    for row in rows:
        slices = slices_figure(sources_of(items[case], output / "scores" / row["bundle"], plan), ["coronal"])
        write_result(output / "scores" / row["bundle"] / "slices.png", slices)
        pictures += report.picture(slices, f"{row['bundle']}, on the case {case}")
    write_result(output / "curves.png", progress := curves_figure(curves))
    sections = {
        "Table": report.table(_TITLES, cells) + f"<p>Memory and time are the training's. {report.DEFINITIONS}</p>",
        "Learning": report.picture(progress, "A curve that still rises at its end has not had enough steps."),
        "Drop in Dice against volume": report.picture(drop, "Each point is a structure."),
        "Slices": pictures,
    }
    write_result(output / "comparison.html", report.page("Encodings compared", sections))
    print("\n".join("| " + " | ".join(map(str, line)) + " |" for line in [_TITLES, ["---"] * len(_TITLES), *cells]))
    print(f"See {output / 'comparison.html'}")
