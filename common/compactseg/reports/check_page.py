"""The page on which a study's results are checked. It needs no other file, and works without its script too."""

from __future__ import annotations

import base64
from collections.abc import Sequence
from typing import Any

from compactseg.imaging.labels import LabelTable, id_list
from compactseg.imaging.volume_units import MILLILITRE, VolumeUnit
from compactseg.reports.cohort import Summary, outliers
from compactseg.reports.overlay import has_colours
from compactseg.reports.pages import page


def check_page(
    summaries: Sequence[Summary],
    table: LabelTable,
    methods: str,
    citations: Sequence[str],
    unit: VolumeUnit = MILLILITRE,
) -> str:
    def doubt(scan: tuple[Summary, list[str] | None]) -> tuple[bool, int, bool, float]:
        summary, odd = scan
        return summary.has_result, -len(summary.warnings), not odd, summary.quality or 1

    ranked = sorted(zip(summaries, outliers(summaries, table), strict=True), key=doubt)
    colours = (bytes(each).hex() for each in table.colours[1:])
    return page(
        "check.html",
        scans=[_shown(summary, odd or [], unit) for summary, odd in ranked],
        failed=sum(not each.has_result for each in summaries),
        doubtful=sum(bool(each.warnings and each.has_result) for each in summaries),
        legend=has_colours(table) and list(zip(table.names[1:], colours, strict=True)),
        methods=methods,
        citations=citations,
    )


def _shown(summary: Summary, odd: list[str], unit: VolumeUnit) -> dict[str, Any]:
    kinds = {"failed": not summary.has_result, "warned": summary.warnings, "outlier": odd}
    volume = unit.of(sum(summary.ml or ()))
    amount = f"{volume:,.1f}" if volume >= 1 else f"{volume:.2g}"
    size = (
        f"{amount} {unit.symbol} are labelled." if summary.ml else f"Labelled by {summary.model}, in its own colours."
    )
    return {
        "name": summary.name,
        "kinds": [kind for kind, applies in kinds.items() if applies],
        "quality": summary.quality or 0,
        "volume": volume,
        "doubts": summary.warnings + [f"an outlier among these scans, by the volumes of {id_list(odd, 3)}"] * bool(odd),
        "picture": base64.b64decode(summary.picture),
        "caption": size if summary.quality is None else f"{size} The quality is {summary.quality:.2f}.",
    }
