"""Modalities are matched by their names."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from compactseg.datasets.cases import Case
from compactseg.errors import InputError
from compactseg.formats.delimited import plain_title


def plain_modality(name: str) -> str:
    """T1w is T1, and T2-FLAIR is FLAIR."""
    return re.sub(r"(?<=t[12]|pd)w$|^t2(?=flair)", "", plain_title(name))


def modality_order(own: Sequence[str] | None, wanted: Sequence[str], source: object) -> list[int]:
    """For each of a model's modalities, its place among a data set's or another model's. Unnamed ones go by place."""
    names, wanted_names = (list(map(plain_modality, side)) for side in (own or (), wanted))
    is_unnamed = any(re.fullmatch(r"(channel)?\d+|nonorm|zscore", each) for each in (*names, *wanted_names))
    if names == wanted_names or is_unnamed or len(names) != len(wanted) or len(names) == 1:
        return list(range(len(wanted)))
    if sorted(names) != sorted(wanted_names) or len(set(names)) < len(names):
        raise InputError(
            f"{source}: its modalities are {', '.join(own or ())}, and the model's {', '.join(wanted)}. They are "
            "matched by name, so give them the model's names"
        )
    return [names.index(each) for each in wanted_names]


def in_models_order(cases: list[Case], own: Sequence[str] | None, wanted: Sequence[str], source: object) -> list[Case]:
    order = modality_order(own, wanted, source)
    if order == sorted(order):
        return cases
    if joined := [case for case in cases if len(case.images) != len(order)]:
        raise InputError(
            f"{joined[0].images[0]}: by {source} its channels are {', '.join(own or ())}, and the model takes "
            f"{', '.join(wanted)}; store them in that order, or as a file each"
        )
    return [replace(case, images=tuple(case.images[at] for at in order)) for case in cases]


def stated_modalities(content: dict[str, Any], file: object) -> list[str] | None:
    """Those in a data set's description."""
    given = content.get("channel_names", content.get("modality"))
    if given is None:
        return None
    if isinstance(given, dict) and given and set(given) == set(map(str, range(len(given)))):
        return [str(given[str(index)]) for index in range(len(given))]
    if isinstance(given, dict) and given and not any(key.isdecimal() for key in given):
        return list(map(str, given.values()))  # as in nnU-Net, only their order counts
    if isinstance(given, str | list) and given:
        return [given] if isinstance(given, str) else list(map(str, given))
    raise InputError(f'{file}: the modalities must be numbered from 0, as in {{"0": "T1", "1": "T2"}}')
