"""The paper's table for any data set: several bundles on one split, seed and budget."""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from compactseg.bundle.encodings import ENCODINGS
from compactseg.bundle.export import build_network
from compactseg.bundle.launch import run_bundle
from compactseg.bundle.metadata import read_plan
from compactseg.bundle.untrained import write_bundles
from compactseg.data.layouts import read_layout
from compactseg.data.text import read_structured
from compactseg.evaluation import report
from compactseg.evaluation.handlers import evaluation_items, sources_of
from compactseg.evaluation.selection import chosen_structures
from compactseg.figures import slices_figure, volume_figure
from compactseg.files import sha256, write_bytes, write_csv, write_json, write_text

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
    only = chosen_structures(scored)
    if cases == "auto":
        cases = "test" if read_layout(data, test=True).is_test else "validation"
    write_bundles(output / "bundles", dict.fromkeys([*names, *map(trained_as, names)]))
    for shared in dict.fromkeys(map(trained_as, names)):
        run_bundle(
            output / "bundles" / shared, "train", data, output / "trained" / shared, _own_options(shared, overrides)
        )
    rows = []
    for name in names:
        trained, scores = output / "trained" / trained_as(name), output / "scores" / name
        items = evaluation_items(data, read_plan(trained), cases=cases, bundle_root=trained)
        files = [trained / "models" / "model.pt", *(Path(f) for item in items for f in (*item["image"], item["label"]))]
        basis = {"files": list(map(sha256, files)), "structures": only and sorted(only)}
        if not (scores / "basis.json").exists() or read_structured(scores / "basis.json") != basis:
            options = ["--cases", cases, *(["--labels", scored] if scored else [])]
            if trained.name != name:
                options += ["--decoder", json.dumps({**ENCODINGS[name].decoder, "head": "@head"})]
            run_bundle(trained, "evaluate", data, scores, options)
            write_json(scores / "basis.json", basis)
        usage = read_structured(trained / "training" / "run.json")["usage"]
        channels = build_network(trained).head.codebook.channels
        rows.append({"bundle": name, "channels": channels, **usage, **read_structured(scores / "scores.json")})
    _write(output, rows, {item["name"]: item for item in items}, trained)


def _write(output: Path, rows: list[dict[str, Any]], items: dict[str, dict[str, Any]], trained: Path) -> None:
    cells: list[list[Any]] = [
        [row["bundle"], ENCODINGS[row["bundle"]].paper_row or "", row["channels"], report.dice_text(row)]
        + [ENCODINGS[row["bundle"]].paper_dice, report.number(row["peak_memory"], 2**-30, 2)]
        + [report.number(row[key], 1 / 60) for key in ("seconds", "cpu_seconds")]
        + [report.number(row[key], 100) for key in ("errors_at_boundaries", "errors_not_touching")]
        for row in rows
    ]
    brief = [{key: value for key, value in row.items() if key not in ("cases", "structures")} for row in rows]
    write_json(output / "comparison.json", brief)
    write_csv(output / "comparison.csv", [list(brief[0]), *(list(row.values()) for row in brief)])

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
    write_bytes(output / "dice_drop.png", drop)
    case, plan, pictures = report.median_case(base)["name"], read_plan(trained), ""
    for row in rows:
        slices = slices_figure(sources_of(items[case], output / "scores" / row["bundle"], plan), ["coronal"])
        write_bytes(output / "scores" / row["bundle"] / "slices.png", slices)
        pictures += report.picture(slices, f"{row['bundle']}, on the case {case}")
    sections = {
        "Table": report.table(_TITLES, cells) + f"<p>Memory and time are the training's. {report.DEFINITIONS}</p>",
        "Drop in Dice against volume": report.picture(drop, "Each point is a structure."),
        "Slices": pictures,
    }
    write_text(output / "comparison.html", report.page("Encodings compared", sections))
    print("\n".join("| " + " | ".join(map(str, line)) + " |" for line in [_TITLES, ["---"] * len(_TITLES), *cells]))
    print(f"See {output / 'comparison.html'}")
