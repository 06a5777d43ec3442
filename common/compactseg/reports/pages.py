"""Self-contained HTML reports."""

from __future__ import annotations

import base64
from collections.abc import Mapping
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined


def number(value: float | None, scale: float = 1, digits: int = 1) -> str:
    return "" if value is None else f"{value * scale:.{digits}f}"


def dice_text(summary: Mapping[str, Any]) -> str:
    return f"{number(summary['mean_dice'], 100)} ({number(summary['std_dice'], 100)})"


def _data_url(picture: bytes) -> str:
    kind = "png" if picture.startswith(b"\x89PNG") else "jpeg"
    return f"data:image/{kind};base64,{base64.b64encode(picture).decode()}"


def page(template: str, **values: Any) -> str:
    """One of `templates/`. All text is escaped."""
    pages = Environment(loader=PackageLoader(__package__), autoescape=True, trim_blocks=True, undefined=StrictUndefined)
    pages.filters["data_url"] = _data_url
    return pages.get_template(template).render(values)
