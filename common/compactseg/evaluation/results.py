"""Scores as CSV, JSON and a report."""

from __future__ import annotations

import logging
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from compactseg.datasets.cases import Case
from compactseg.datasets.pairs import Pair
from compactseg.errors import InputError, held_warnings
from compactseg.evaluation.metrics import CaseScore, StructureScore, mean_dice
from compactseg.files import checksum_of, csv_text, json_text, sha256
from compactseg.imaging.volume_units import volume_unit
from compactseg.ledger import Owner, locked, look_up, taken, write_result

logger = logging.getLogger(__name__)


def summarise(scores: Sequence[CaseScore], names: Mapping[int, str]) -> dict[str, Any]:
    """The content of scores.json."""
    mean, deviation = mean_dice(scores)
    total, at_boundary, not_touching = np.sum([score.errors for score in scores], axis=0).tolist()
    by_id = defaultdict(list)
    by_region = defaultdict(list)
    for score in scores:
        for name, dice in score.regions:
            by_region[name].append(dice)
        for structure in score.structures:
            by_id[structure.id].append(structure)
    return {
        "mean_dice": mean,
        "std_dice": deviation,
        "errors_at_boundaries": at_boundary / total if total else None,
        "errors_not_touching": not_touching / total if total else None,
        "structures": [_mean_of(by_id[id_], names.get(id_, f"label {id_}")) for id_ in sorted(by_id)],
        "regions": [
            {"name": name, "cases": len(each), "dice": float(np.mean(each))} for name, each in by_region.items()
        ],
        "cases": [
            {"name": score.name, "dice": score.dice, "structures": [each._asdict() for each in score.structures]}
            for score in scores
        ],
    }


def _mean_of(scores: list[StructureScore], name: str) -> dict[str, Any]:
    columns = {
        field: [v for score in scores if (v := getattr(score, field)) is not None]
        for field in StructureScore._fields[1:]
    }
    means = {field: float(np.mean(values)) if values else None for field, values in columns.items()}
    return {"id": scores[0].id, "name": name, "cases": len(scores), **means}


def _source(pair: Pair, only: Collection[int] | None) -> str:
    """Of what a case's score is of. A result of ours stands for its scan and its model."""
    predictions = Case("", (), pair.prediction).files()
    made = [(look_up(each)[1] or {}).get("source") if look_up(each)[0] is Owner.US else None for each in predictions]
    references = Case("", (), pair.case.label).files()
    checksums = [source or sha256(path) for source, path in zip(made, predictions, strict=True)]
    return checksum_of(pair.case.name, checksums, list(map(sha256, references)), only and sorted(only))[:16]


def write_results(
    folder: Path,
    scores: Sequence[CaseScore],
    names: Mapping[int, str],
    sources: Mapping[str, Pair],
    *,
    only: Collection[int] | None,
    overwrite: bool,
    seen: Mapping[str, list[str] | None] | None = None,
) -> None:
    """Write scores.csv, scores.json and report.html. They replace earlier ones only if they cover all that those did.

    Args:
        folder: for the files.
        scores: of each case.
        names: of the structures, by id.
        sources: each case's files.
        only: the structures that were scored, if not all.
        overwrite: replace any earlier scores.
        seen: the cases that the model trained on: those that were scored as "trained_on", the others as "left_out".
    """
    scores = sorted(scores, key=lambda score: score.name)
    if mean_dice(scores)[0] is None:
        raise InputError(f"{folder}: there is nothing to score, as no map holds any of the structures")
    summary = summarise(scores, names)
    summary.update(item for item in (seen or {}).items() if item[1])
    titles = {each["id"]: each["name"] for each in summary["structures"]}
    with held_warnings():
        unit = volume_unit(abs(np.linalg.det(sources[scores[0].name].grid().world)))
    columns = ["case", "id", "name", *(each.replace("_ml", f"_{unit.suffix}") for each in StructureScore._fields[1:])]
    if all(each["surface_dice"] is None for each in summary["structures"]):
        columns.remove("surface_dice")
    rows: list[list[Any]] = [
        [
            score.name,
            each.id,
            titles[each.id],
            each.dice,
            unit.of(each.reference_ml),
            unit.of(each.predicted_ml),
            *each[4:],
        ]
        for score in scores
        for each in score.structures
    ]
    rows += [[score.name, None, *region, None, None, None, None] for score in scores for region in score.regions]
    rows = [row[: len(columns)] for row in rows]
    if trained_on := summary.get("trained_on"):
        columns.append("trained_on")
        rows = [[*row, "yes" if row[0] in trained_on else "no"] for row in rows]
    text = csv_text([columns, *rows])
    covered = [_source(sources[score.name], only) for score in scores]
    with locked(folder):
        owner, notes = look_up(path := folder / "scores.csv")
        if owner is Owner.US and not overwrite and path.read_bytes() != text.encode():
            if not notes or not set(notes["covered"]) <= set(covered):
                raise taken(path, "the scores of other label maps or structures")
        write_result(folder / "scores.csv", text, {"covered": covered})
        write_result(folder / "scores.json", json_text(summary))
    from compactseg.reports.score_page import score_report  # it loads Matplotlib, which segmenting doesn't need

    write_result(folder / "report.html", score_report(summary, sources, unit))
    logger.info(
        f"Mean Dice {summary['mean_dice']:.4f} (deviation {summary['std_dice']:.4f}) over {len(scores)} case(s) and "
        f"{len(titles)} structures; see {folder / 'report.html'}"
    )
