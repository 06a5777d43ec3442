"""The paper's table for any data set: several bundles on one split, seed and budget."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from compactseg.bundle.encodings import ENCODINGS, PART_OPTIONS, Encoding
from compactseg.bundle.loading import load_pipeline
from compactseg.bundle.metadata import read_plan
from compactseg.bundle.source import BundleSource
from compactseg.bundle.untrained import folder_of
from compactseg.datasets.layouts import read_layout
from compactseg.errors import InputError
from compactseg.evaluation.cases import evaluation_items
from compactseg.evaluation.handlers import evaluated_pair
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
    """The first encoding that differs from this one in its decoder at most, and so can share its training."""
    if name not in ENCODINGS:
        return name

    def training(encoding: Encoding) -> list[object]:
        return [encoding.codebook, encoding.head, encoding.loss, encoding.assignment, encoding.options]

    return next(other for other in ENCODINGS if training(ENCODINGS[other]) == training(ENCODINGS[name]))


def decoder_override(name: str) -> dict[str, Any]:
    """What turns the bundle of `trained_as` into this one."""
    return {} if trained_as(name) == name else {"decoder": ENCODINGS[name].decoder | {"head": "@head"}}


def _training_config(bundle: str) -> dict[str, Any]:
    with folder_of(bundle) as folder:
        return BundleSource.read(folder).configs["train.json"]


def compare(
    data: Path, output: Path, bundles: Sequence[str], options: TrainingOptions, scoring: EvaluationOptions
) -> None:
    """Train and score each bundle, unless that is done, and write comparison.{csv,json,html}.

    A bundle is an encoding's name, or a folder, which then goes by its own name.
    """
    sources = {each if each in ENCODINGS else Path(each).resolve().name: each for each in bundles}
    if len(sources) < len(bundles):
        raise InputError("--bundles: two of them have the same name; rename a folder")
    configs = {name: _training_config(source) for name, source in sources.items()}
    # A folder may have an encoding's name, and other parts.
    trained_by = {name: trained_as(name) if source == name else name for name, source in sources.items()}
    chosen_structures(scoring.labels)  # so that a fault in the table shows before the trainings
    scoring = replace(scoring, entities=options.data.entities)
    if scoring.cases == "auto":
        has_tests = read_layout(data, entities=scoring.entities, test=True).is_test
        scoring = replace(scoring, cases="test" if has_tests else "validation")
    shared = list(dict.fromkeys(trained_by.values()))
    # All get one backbone and budget, so the presets of the paper's codes hold for all as soon as one takes part.
    options = options.updated(**{"recipe#bit_code": any(each["recipe"].get("bit_code") for each in configs.values())})
    with shared_cache(output, options) as options:
        for name in shared:
            restart_peak_memory(checked_device(options.machine.device))
            source = sources.get(name, name)
            train(
                data, output / "trained" / name, source, options.without(PART_OPTIONS - _training_config(source).keys())
            )
    rows = []
    for name, owner in trained_by.items():
        trained = output / "trained" / owner
        overrides = {} if owner == name else decoder_override(name)
        scores = scores_of(trained, data, output / "scores" / name, options, scoring, **overrides)
        usage = read_structured(trained / "training" / "run.json")["usage"]
        network: Any = load_pipeline(trained, device="cpu").network
        channels = network.head.codebook.channels
        rows.append({"bundle": name, "channels": channels, **usage, **scores})
    items = evaluation_items(
        data, read_plan(trained), cases=scoring.cases, bundle_root=trained, entities=scoring.entities
    )
    curves = {name: validation_curve(output / "trained" / name) for name in shared}
    _write(output, rows, {item["name"]: item for item in items}, trained, curves)


def _cells(row: dict[str, Any]) -> list[Any]:
    """A bundle's row of the table, under `_TITLES`."""
    encoding = ENCODINGS.get(row["bundle"])
    return [
        row["bundle"],
        (encoding and encoding.paper_row) or "",
        row["channels"],
        pages.dice_text(row),
        encoding.paper_dice if encoding else "",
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
    slices = {}
    for name in (row["bundle"] for row in rows):
        slices[name] = slices_figure(evaluated_pair(items[case], output / "scores" / name, plan), ["coronal"])
        write_result(output / "scores" / name / "slices.png", slices[name])
    progress = curves_figure(curves, list(dict.fromkeys([*ENCODINGS, *curves])))
    write_result(output / "curves.png", progress)
    shown = {"titles": _TITLES, "rows": cells, "curves": progress, "drop": drop, "slices": slices, "case": case}
    write_result(output / "comparison.html", pages.page("comparison.html", **shown))
    logger.info(
        "\n".join("| " + " | ".join(map(str, line)) + " |" for line in [_TITLES, ["---"] * len(_TITLES), *cells])
    )
    logger.info(f"See {output / 'comparison.html'}")
