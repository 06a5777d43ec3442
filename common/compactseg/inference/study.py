"""What a folder of scans gets beside its label maps: one table of volumes, and one page to check them on."""

from __future__ import annotations

import base64
from collections import Counter
from collections.abc import Sequence
from html import escape
from pathlib import Path
from typing import NamedTuple

from compactseg.files import csv_text
from compactseg.imaging.labels import LabelTable
from compactseg.ledger import write_if_ours
from compactseg.reports import pages

TABLE = "volumes.csv"
PAGE = "check.html"


class Summary(NamedTuple):
    """Of one scan. One that failed or was skipped has only its name, and the reason among its warnings."""

    name: str
    warnings: list[str]
    ml: list[float] | None = None
    confidence: float | None = None
    picture: str = ""  # in Base64


def write_study(folder: Path, summaries: Sequence[Summary], table: LabelTable) -> None:
    repeats = Counter(table.names)
    titles = [label.name if repeats[label.name] == 1 else f"{label.name} ({label.id})" for label in table.labels[1:]]
    blank = [""] * len(titles)
    rows = [[each.name, *(each.ml or blank), "; ".join(each.warnings)] for each in summaries]
    write_if_ours(folder / TABLE, csv_text([["scan", *titles, "warnings"], *rows]))
    ranked = sorted(summaries, key=lambda each: (each.ml is not None, -len(each.warnings), each.confidence or 1))
    failed = sum(each.ml is None for each in ranked)
    doubtful = sum(bool(each.warnings and each.ml) for each in ranked)
    lead = (
        f"<p>{len(ranked)} scans: {failed} failed or were skipped, and {doubtful} have warnings. Those come "
        f"first, and then the others from the least sure on. {TABLE} has each structure's volume in ml.</p>"
    )
    write_if_ours(
        folder / PAGE, pages.page("Check of the results", {each.name: _section(each) for each in ranked}, lead)
    )


def _section(summary: Summary) -> str:
    doubts = "".join(f'<p class="doubt">{escape(warning)}</p>' for warning in summary.warnings)
    if not summary.picture:
        return doubts
    sure = "" if summary.confidence is None else f" The model is {summary.confidence:.0%} sure of them."
    caption = f"{sum(summary.ml or ()):,.1f} ml are labelled.{sure}"
    return doubts + pages.picture(base64.b64decode(summary.picture), caption)
