"""The paper's table for any data set: several bundles on one split, seed and budget."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from compactseg.bundle.encodings import ENCODINGS, PART_OPTIONS, Encoding, encoding_named
from compactseg.bundle.loading import build_network
from compactseg.bundle.metadata import read_plan
from compactseg.datasets.layouts import read_layout
from compactseg.evaluation.handlers import evaluated_pair, evaluation_items
from compactseg.evaluation.selection import chosen_structures
from compactseg.files import csv_text, json_text
from compactseg.formats.text import read_structured
from compactseg.kernels.devices import checked_device
from compactseg.ledger import write_result
from compactseg.options.inference import EvaluationOptions
from compactseg.options.training import TrainingOptions
from compactseg.reports import pages
from compactseg.reports.figures import curves_figure, slices_figure, volume_figure
from compactseg.reports.score_page import median_case
from compactseg.training.progress import validation_curve
from compactseg.training.usage import restart_peak_memory
from compactseg.workflows.series import scores_of, shared_cache
from compactseg.workflows.train import train

logger = logging.getLogger(__name__)

_TITLES = [
    "bundle",
    "paper's row",
    "channels",
    "Dice",
    "paper's Dice",
    "peak memory (GiB)",
    "time (min)",
    "CPU time (min)",
    "errors at a boundary (%)",
    "distant errors (%)",
]


def trained_as(name: str) -> str:
    """The first bundle that differs from this one in its decoder at most, and so can share its training."""

    def training(encoding: Encoding) -> list[object]:
        return [encoding.codebook, encoding.head, encoding.loss, encoding.assignment, encoding.options]

    return next(other for other in ENCODINGS if training(ENCODINGS[other]) == training(encoding_named(name)))


def decoder_override(name: str) -> dict[str, Any]:
    """What turns the bundle of `trained_as` into this one."""
    return {} if trained_as(name) == name else {"decoder": ENCODINGS[name].decoder.as_config(head="@head")}


def compare(
    data: Path, output: Path, names: Sequence[str], options: TrainingOptions, scoring: EvaluationOptions
) -> None:
    """Train and score each bundle, unless that is done, and write comparison.{csv,json,html}."""
    chosen_structures(scoring.labels)  # so that a fault in the table shows before the trainings
    scoring = replace(scoring, entities=options.data.entities)
    if scoring.cases == "auto":
        has_tests = read_layout(data, entities=scoring.entities, test=True).is_test
        scoring = replace(scoring, cases="test" if has_tests else "validation")
    shared = list(dict.fromkeys(map(trained_as, names)))
    # All get one backbone and budget, so the presets of the paper's codes hold for all as soon as one takes part.
    bit_code = any(ENCODINGS[name].bit_code for name in names)
    with shared_cache(output, options) as options:
        for name in shared:
            restart_peak_memory(checked_device(options.machine.device))
            own_options = options.without(PART_OPTIONS - ENCODINGS[name].options.keys())
            train(data, output / "trained" / name, name, own_options, bit_code=bit_code)
    rows = []
    for name in names:
        trained = output / "trained" / trained_as(name)
        scores = scores_of(trained, data, output / "scores" / name, options, scoring, **decoder_override(name))
        usage = read_structured(trained / "training" / "run.json")["usage"]
        channels = build_network(trained).head.codebook.channels
        rows.append({"bundle": name, "channels": channels, **usage, **scores})
    items = evaluation_items(
        data, read_plan(trained), cases=scoring.cases, bundle_root=trained, entities=scoring.entities
    )
    curves = {name: validation_curve(output / "trained" / name) for name in shared}
    _write(output, rows, {item["name"]: item for item in items}, trained, curves)


def _cells(row: dict[str, Any]) -> list[Any]:
    """A bundle's row of the table, under `_TITLES`."""
    encoding = ENCODINGS[row["bundle"]]
    return [
        row["bundle"],
        encoding.paper_row or "",
        row["channels"],
        pages.dice_text(row),
        encoding.paper_dice,
        pages.number(row["peak_memory"], 2**-30, 2),
        pages.number(row["seconds"], 1 / 60),
        pages.number(row["cpu_seconds"], 1 / 60),
        pages.number(row["errors_at_boundaries"], 100),
        pages.number(row["errors_not_touching"], 100),
    ]


def _write(
    output: Path,
    rows: list[dict[str, Any]],
    items: dict[str, dict[str, Any]],
    trained: Path,
    curves: dict[str, list[tuple[int, float]]],
) -> None:
    cells = [_cells(row) for row in rows]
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
    case = median_case(base)["name"]
    plan = read_plan(trained)
    pictures = ""
    for row in rows:
        slices = slices_figure(evaluated_pair(items[case], output / "scores" / row["bundle"], plan), ["coronal"])
        write_result(output / "scores" / row["bundle"] / "slices.png", slices)
        pictures += pages.picture(slices, f"{row['bundle']}, on the case {case}")
    progress = curves_figure(curves, ENCODINGS)
    write_result(output / "curves.png", progress)
    sections = {
        "Table": pages.table(_TITLES, cells) + f"<p>Memory and time are the training's. {pages.DEFINITIONS}</p>",
        "Learning": pages.picture(progress, "A curve that still rises at its end has not had enough steps."),
        "Drop in Dice against volume": pages.picture(drop, "Each point is a structure."),
        "Slices": pictures,
    }
    write_result(output / "comparison.html", pages.page("Encodings compared", sections))
    logger.info(
        "\n".join("| " + " | ".join(map(str, line)) + " |" for line in [_TITLES, ["---"] * len(_TITLES), *cells])
    )
    logger.info(f"See {output / 'comparison.html'}")
