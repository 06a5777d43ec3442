"""Labels whose structures go by name: a mask for each of them, or the segments of a .seg.nrrd or DICOM SEG."""

from __future__ import annotations

import re
from collections.abc import Iterator

import numpy as np

from compactseg.datasets.cases import Labels
from compactseg.datasets.layout import Layout
from compactseg.formats.volume import Segment, Volume
from compactseg.formats.volumes import name_of, segments_of
from compactseg.imaging.labels import Label, LabelTable


def plain_name(name: str) -> str:
    """Names match whatever their case, spaces and punctuation."""
    return re.sub(r"[\W_]+", " ", name).strip().casefold() or name


def _segments(label: Labels) -> tuple[Segment, ...]:
    if isinstance(label, tuple):
        return tuple(Segment(name_of(path), 0, 0, None) for path in label)
    return segments_of(label)


def goes_by_name(label: Labels) -> bool:
    return bool(_segments(label))


def name_structures(layout: Layout) -> None:
    """Give a layout the table that its files imply, if they name their structures.

    A segment keeps its value as its id, where all files agree on it. Otherwise the names are numbered in their order.
    """
    first: dict[str, Segment] = {}
    values = set()
    plain = False
    for case in layout.cases:
        own = _segments(case.label or ())
        plain |= not own
        for segment in own:
            first.setdefault(plain_name(segment.name), segment)
            values.add((plain_name(segment.name), segment.value))
    if not first:
        return
    ids = [segment.value for segment in first.values()]
    if not (len(values) == len(first) == len(set(ids)) and min(ids) > 0):
        if plain:
            layout.faults.append(
                f"{layout.root}: some labels go by name and others by id; give a table of both with --labels"
            )
        natural = {key: [int(w) if w.isdecimal() else w for w in re.split(r"(\d+)", key)] for key in first}
        first = dict(sorted(first.items(), key=lambda item: natural[item[0]])) if min(ids) == 0 else first
        if (background := first.pop("background", None)) is not None and not first:
            first["background"] = background
        ids = list(range(1, len(first) + 1))
    labels = (Label(id_, each.name, each.colour) for id_, each in zip(ids, first.values(), strict=True))
    layout.table = LabelTable.of(labels, layout.root)
    layout.table_is_partial = plain


def ids_by_name(table: LabelTable | None) -> dict[str, int]:
    if table is None:
        return {}
    ignore = {} if table.ignore is None else {"ignore": table.ignore}
    return {plain_name(label.name): label.id for label in table.labels} | ignore


def segment_masks(volume: Volume) -> Iterator[tuple[Segment, np.ndarray]]:
    if volume.masks:
        yield from volume.masks()
        return
    layers = volume.voxels()
    for segment in volume.segments:
        yield segment, layers[..., segment.layer] == segment.value
