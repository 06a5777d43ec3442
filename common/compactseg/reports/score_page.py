"""The report on one set of predictions."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from compactseg.datasets.pairs import Pair
from compactseg.imaging.volume_units import MILLILITRE, VolumeUnit
from compactseg.reports.figures import slices_figure, volume_figure
from compactseg.reports.pages import dice_text, number, page


def median_case(summary: Mapping[str, Any]) -> dict[str, Any]:
    ranked = sorted((case for case in summary["cases"] if case["dice"] is not None), key=lambda case: case["dice"])
    return ranked[(len(ranked) - 1) // 2]


def score_report(summary: Mapping[str, Any], sources: Mapping[str, Pair], unit: VolumeUnit) -> str:
    """The report on one set of predictions."""
    case = median_case(summary)
    structures = summary["structures"]
    headline = [
        ("mean Dice", dice_text(summary)),
        ("cases", len(summary["cases"])),
        ("structures", len(structures)),
        ("errors at a boundary (%)", number(summary["errors_at_boundaries"], 100)),
        ("errors that name a distant class (%)", number(summary["errors_not_touching"], 100)),
    ]
    titles = [
        "structure",
        "id",
        "cases",
        "Dice",
        f"reference ({unit.symbol})",
        f"predicted ({unit.symbol})",
        "HD95 (mm)",
    ]
    titles.append("surface Dice")
    digits = 2 if unit == MILLILITRE else 4
    rows = [
        [s["name"], s["id"], s["cases"], number(s["dice"], 100)]
        + [number(s[key], unit.in_one_ml, digits=digits) for key in ("reference_ml", "predicted_ml")]
        + [number(s["hd95_mm"], digits=digits)]
        + [number(s.get("surface_dice"), 100)]
        for s in structures
    ]
    shown = [column for column in range(len(titles)) if any(row[column] != "" for row in rows)]
    points = {"": [(unit.of(each["reference_ml"]), 100 * each["dice"]) for each in structures]}
    return page(
        "scores.html",
        summary=summary,
        headline=headline,
        slices=slices_figure(sources[case["name"]]),
        caption=f"The median case, {case['name']}, with a Dice of {number(case['dice'], 100)}.",
        points=volume_figure(points, "Dice", unit.symbol),
        structures=[[row[each] for each in shown] for row in (titles, *rows)],
        **{key: [(each["name"], number(each["dice"], 100)) for each in summary[key]] for key in ("cases", "regions")},
    )
