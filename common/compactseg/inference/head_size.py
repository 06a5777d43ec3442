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
_MOST_LOST = 0.02  # the share of the volume that may lie outside the field of view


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
    if _lost_share(inside[box_of(filled)], spacing) > _MOST_LOST:
        return HeadSize(math.nan, "the field of view cuts the head")
    return HeadSize(float(f"{voxels * spacing.prod() / 1000:.7g}"))


def _lost_share(inside: np.ndarray, spacing: np.ndarray) -> float:
    """As for a ball. From one of radius r, a cut of area a takes a cap of about a^2 / (4 pi r)."""
    radius = (3 / (4 * math.pi)) ** (1 / 3)  # for a volume of 1, to which `cut_faces` scales the areas
    return float((cut_faces(inside, spacing) ** 2).sum() / (4 * math.pi * radius))
