"""The table for training without images: which ids look alike, and which class each is trained as."""

from __future__ import annotations

import re
import unicodedata
from pathlib import Path
from typing import NamedTuple

import numpy as np

from compactseg.errors import InputError
from compactseg.formats.delimited import by_plain_titles, is_missing, read_records
from compactseg.formats.tables import whole_number
from compactseg.imaging.labels import MAX_ID, distinct_ids


class Tissue(NamedTuple):
    name: str  # ids with the same one look alike. Empty for an id with a look of its own
    trained_as: int
    close_mm: float  # gaps in that class are closed by a ball of this radius


def read_tissues(path: Path) -> dict[int, Tissue]:
    """By id, from the columns `id` and any of `tissue`, `class` and `close_mm`."""
    found: dict[int, Tissue] = {}
    records = by_plain_titles(read_records(path, lambda titles: "id" in titles) or [])
    if not any(cells.keys() & {"tissue", "class"} for _, cells in records):
        raise InputError(f"{path}: it needs the columns 'id' and 'tissue' or 'class', and a row below their titles")
    for where, cells in records:
        cells = {title: cell for title, cell in cells.items() if not is_missing(cell)}
        id_ = whole_number(cells.get("id", ""), where)
        trained_as = whole_number(cells["class"], where) if cells.get("class") else id_
        radius = (cells.get("closemm") or "0").replace(",", ".")
        if not re.fullmatch(r"\d*\.?\d+([eE][+-]?0\d?)?", radius):
            raise InputError(f"{where}: close_mm must be a number of millimetres, got {cells['closemm']!r}")
        if not (0 <= id_ <= MAX_ID and 0 <= trained_as <= MAX_ID):
            raise InputError(f"{where}: ids and classes lie between 0 and {MAX_ID}")
        tissue = Tissue(
            " ".join(unicodedata.normalize("NFC", cells.get("tissue", "")).casefold().split()),
            trained_as,
            float(radius),
        )
        if found.setdefault(id_, tissue) != tissue:
            raise InputError(f"{where}: the id {id_} is listed twice")
    return found


def trained_ids(ids: np.ndarray, tissues: dict[int, Tissue]) -> np.ndarray:
    """A label map with each id replaced by the one that it is trained as."""
    if not tissues:
        return ids
    present = distinct_ids(ids)
    targets = np.array([tissues[each].trained_as if each in tissues else each for each in present.tolist()])
    return targets.astype(np.min_scalar_type(targets.max()))[np.searchsorted(present, ids.T)].T
