"""Self-contained HTML reports."""

from __future__ import annotations

import base64
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from typing import Any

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


def picture(content: bytes, caption: str, *, lazy: bool = False) -> str:
    kind = "png" if content.startswith(b"\x89PNG") else "jpeg"
    source = f"data:image/{kind};base64," + base64.b64encode(content).decode()
    text = escape(caption)
    attributes = ' loading="lazy"' if lazy else ""
    return f'<figure><img src="{source}" alt="{text}"{attributes}><figcaption>{text}</figcaption></figure>'


def page(title: str, sections: Mapping[str, str], lead: str = "") -> str:
    body = "".join(f"<h2>{escape(heading)}</h2>\n{content}\n" for heading, content in sections.items())
    head = f'<meta charset="utf-8"><meta name="viewport" content="width=device-width"><title>{escape(title)}</title>'
    head += f'<link rel="icon" href="data:,"><style>{_STYLE}</style>'
    body = f"<h1>{escape(title)}</h1>\n{lead}{body}"
    return f'<!DOCTYPE html>\n<html lang="en"><head>{head}</head>\n<body>{body}</body></html>\n'
