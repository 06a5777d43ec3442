"""The plans of formats 1 and 2."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from compactseg.plan import Plan

# What format 1 did, in the fields that it lacked.
_NOT_PLANNED_BY_FORMAT_1: dict[str, Any] = {
    "any_padding": False,
    "resampled": [],
    "batch_dice": False,
    "overlap": 0.5,
    "mirror_average": False,
    "remove_islands": False,
    "first_stage": None,
    "expected": None,
}
_NEW_IN_FORMAT_3: dict[str, Any] = {
    "batch_size": 1,
    "correct_bias": False,
    "combinations": "[]",
    "terminology": "[]",
    "temperature": 1.0,
}


def _schemes_of_format_1(windows: Sequence[object]) -> list[str]:
    return ["ct" if window else "nonzero" for window in windows]


def current_fields(stored: Mapping[str, Any]) -> dict[str, Any]:
    """A stored plan of any format, with today's fields."""
    missing = {"schemes": _schemes_of_format_1(stored["windows"]), "regions": "[]", "expected": "null"}
    return {**_NOT_PLANNED_BY_FORMAT_1, **_NEW_IN_FORMAT_3, **missing, **stored}


def plan_as_begun(plan: Plan, format_version: int) -> Plan:
    """Today's plan for some data, as the release that began a run made it."""
    if format_version > 1:
        return plan
    return replace(plan, schemes=_schemes_of_format_1(plan.windows), **_NOT_PLANNED_BY_FORMAT_1)
