"""Self-contained HTML reports."""

from __future__ import annotations

import base64
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from typing import Any

from compactseg.reports.figures import Sources, slices_figure, volume_figure

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 64rem; margin: 2rem auto; padding: 0 1rem; color: #1c1c1c; }
table { border-collapse: collapse; } img { max-width: 100%; } figure { margin: 1rem 0; } figcaption { color: #555; }
th, td { padding: 0.2rem 0.7rem; border-bottom: 1px solid #ddd; text-align: right; font-variant-numeric: tabular-nums; }
.doubt { border-left: 4px solid #c2410c; background: #fff4ec; margin: 0.4rem 0; padding: 0.3rem 0.7rem; }
h2, .doubt { overflow-wrap: anywhere; }
th:first-child, td:first-child { text-align: left; }
"""
DEFINITIONS = (
    "Dice is in percent, averaged over structures and then over cases, with the deviation over cases in brackets. A "
    "structure that is in neither map of a case is left out. An error is at a boundary if the voxel has a face "
    "neighbour of another class in the reference. It names a distant class if the predicted class and the true one "
    "share no face anywhere in that reference."
)


def number(value: float | None, scale: float = 1, digits: int = 1) -> str:
    return "" if value is None else f"{value * scale:.{digits}f}"


def dice_text(summary: Mapping[str, Any]) -> str:
    return f"{number(summary['mean_dice'], 100)} ({number(summary['std_dice'], 100)})"


def table(titles: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    def line(tag: str, cells: Sequence[object]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(str(cell))}</{tag}>" for cell in cells) + "</tr>\n"

    return f"<table>\n{line('th', titles)}{''.join(line('td', row) for row in rows)}</table>"


def picture(content: bytes, caption: str) -> str:
    kind = "png" if content.startswith(b"\x89PNG") else "jpeg"
    source = f"data:image/{kind};base64," + base64.b64encode(content).decode()
    text = escape(caption)
    return f'<figure><img src="{source}" alt="{text}"><figcaption>{text}</figcaption></figure>'


def page(title: str, sections: Mapping[str, str], lead: str = "") -> str:
    body = "".join(f"<h2>{escape(heading)}</h2>\n{content}\n" for heading, content in sections.items())
    head = f'<meta charset="utf-8"><meta name="viewport" content="width=device-width"><title>{escape(title)}</title>'
    head += f'<link rel="icon" href="data:,"><style>{_STYLE}</style>'
    body = f"<h1>{escape(title)}</h1>\n{lead}{body}"
    return f'<!DOCTYPE html>\n<html lang="en"><head>{head}</head>\n<body>{body}</body></html>\n'


def median_case(summary: Mapping[str, Any]) -> dict[str, Any]:
    ranked = sorted((case for case in summary["cases"] if case["dice"] is not None), key=lambda case: case["dice"])
    return ranked[(len(ranked) - 1) // 2]


def score_report(summary: Mapping[str, Any], sources: Mapping[str, Sources]) -> str:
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
    titles = ["structure", "id", "cases", "Dice", "reference (ml)", "predicted (ml)", "HD95 (mm)"]
    shown = len(titles) - all(each["hd95_mm"] is None for each in structures)
    rows = [
        [s["name"], s["id"], s["cases"], number(s["dice"], 100)]
        + [number(s[key], digits=2) for key in ("reference_ml", "predicted_ml", "hd95_mm")]
        for s in structures
    ]
    points = {"": [(each["reference_ml"], 100 * each["dice"]) for each in structures]}
    caption = f"The median case, {case['name']}, with a Dice of {number(case['dice'], 100)}."
    sections = {
        "Summary": table(["measure", "value"], headline) + f"<p>{DEFINITIONS}</p>",
        "Slices": picture(slices_figure(sources[case["name"]]), caption),
        "Dice against volume": picture(volume_figure(points, "Dice"), "Each point is a structure."),
        "Cases": table(["case", "Dice"], [(each["name"], number(each["dice"], 100)) for each in summary["cases"]]),
        "Structures": table(titles[:shown], [row[:shown] for row in rows]),
    }
    if regions := summary.get("regions"):
        sections["Regions"] = table(["region", "Dice"], [(each["name"], number(each["dice"], 100)) for each in regions])
    return page("Segmentation scores", sections)
