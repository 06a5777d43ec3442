"""The intracranial volume, from the labels of a first model whose table has a group of that name."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from compactseg.imaging.edges import cut_faces
from compactseg.imaging.labels import LabelTable
from compactseg.imaging.padding import box_of

HEAD_SIZE = "head_size"  # its key in an item

_LEAST_AROUND = 0.35  # scalp and skull fill at least this share of the intracranial volume. A loose mask has far less
_MOST_CUT = 0.15  # in the terms of `cut_faces`. The brain stem leaves every scan, with about a fifth of that


class HeadSize(NamedTuple):
    ml: float  # NaN where there is none, as a data loader can't put None into a batch
    reason: str = ""  # why there is no volume


def head_size(ids: np.ndarray, table: LabelTable, filled: np.ndarray, spacing: np.ndarray) -> HeadSize | None:
    """`filled` marks the voxels that the scan has any signal in."""
    group = next((region for region in table.regions if "intracranial" in region.name.casefold()), None)
    if group is None:
        return None
    inside = np.isin(ids, group.ids)
    voxels = np.count_nonzero(inside)
    if not voxels:
        return HeadSize(math.nan, "no brain was found")
    if np.count_nonzero(filled & ~inside) < _LEAST_AROUND * voxels:
        return HeadSize(math.nan, "the scan is skull-stripped")
    if cut_faces(inside[box_of(filled)], spacing).max() > _MOST_CUT:
        return HeadSize(math.nan, "the field of view cuts the head")
    return HeadSize(float(f"{voxels * spacing.prod() / 1000:.7g}"))
