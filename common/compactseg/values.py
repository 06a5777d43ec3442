"""Checks of the values that options take. Each accepts the value itself, or the text of a command line."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Collection
from contextlib import suppress
from pathlib import Path
from typing import Any

from compactseg.errors import InputError
from compactseg.files import user_path

Check = Callable[[str, Any], Any]  # from an option's name and what was given to its value


def switch(name: str, value: Any, default: bool = False) -> bool:
    """A yes or no."""
    if value is None:
        return default
    return choice(name, str(value).lower(), ("true", "false")) == "true"


def choice(name: str, value: Any, allowed: Collection[str]) -> str:
    if not isinstance(value, str) or value not in allowed:
        raise InputError(f"--{name} must be one of {', '.join(allowed)}; got {value!r}")
    return value


def _as_number(value: Any) -> int | float | None:
    if isinstance(value, str):
        for kind in (int, float):
            with suppress(ValueError):
                return _as_number(kind(value))
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        return None
    return int(value) if isinstance(value, numbers.Integral) else float(value)


def whole(name: str, value: Any, least: int = 1) -> int:
    number = _as_number(value)
    if number is None or number < least or number != int(number):
        raise InputError(f"--{name} must be a whole number of at least {least}, got {value!r}")
    return int(number)


def real(name: str, value: Any, least: float = 0, most: float = math.inf) -> float:
    number = _as_number(value)
    if number is None or not least <= number <= most:
        limits = f"of at least {least:g}" if most == math.inf else f"from {least:g} to {most:g}"
        raise InputError(f"--{name} must be a number {limits}, got {value!r}")
    return number


def fraction(name: str, value: Any) -> float:
    number = _as_number(value)
    if number is None or not 0 <= number < 1:
        raise InputError(f"--{name} must be at least 0 and below 1, got {value!r}")
    return number


def several(name: str, value: Any, each: Check) -> tuple[Any, ...]:
    """A list, one value, or text such as 16,32,64."""
    if isinstance(value, str):
        value = [part.strip(" '\"") for part in value.strip("[](),").split(",")]
    items = value.tolist() if hasattr(value, "tolist") else value  # as NumPy's arrays have
    return tuple(each(name, item) for item in (items if isinstance(items, list | tuple | range) else [items]))


def for_each_axis(name: str, value: Any, each: Check) -> tuple[Any, ...]:
    """Three values, from three or from one for all."""
    values = several(name, value, each)
    if len(values) not in (1, 3):
        raise InputError(f"--{name} takes one number or three, got {value!r}")
    return values if len(values) == 3 else values * 3


def text(name: str, value: Any) -> str:
    return str(value)


def path(name: str, value: Any) -> Path:
    return user_path(value, name)
