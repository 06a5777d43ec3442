"""The table of the formats that a label map can be written in."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from compactseg.formats.nifti import label_map_bytes
from compactseg.formats.nrrd import segmentation_bytes
from compactseg.formats.viewer_tables import bids_table
from compactseg.formats.volume import Volume
from compactseg.imaging.labels import LabelTable

Contents = Iterator[bytes]


class ResultFormat(NamedTuple):
    """What follows `<case>_seg` in each file's path, and each file's content."""

    endings: Callable[[LabelTable], list[str]]
    contents: Callable[[np.ndarray, Volume, LabelTable], Contents]


def _mask_endings(table: LabelTable) -> list[str]:
    """A file for each structure, named after it as far as a file system allows, and the table of their ids."""
    endings = []
    taken = set()
    for label in table.labels[1:]:
        name = re.sub(r"[^\w.+-]+", "_", label.name).strip("._")[:60]
        if not name or name.casefold() in taken or re.fullmatch(r"con|prn|aux|nul|(com|lpt)\d", name, re.IGNORECASE):
            name = f"{name}_id{label.id}".lstrip("_")
        taken.add(name.casefold())
        endings.append(f"/{name}.nii.gz")
    return [*endings, "/labels.tsv"]


def _masks(ids: np.ndarray, scan: Volume, table: LabelTable) -> Contents:
    empty = label_map_bytes(np.zeros(ids.shape, np.uint8), scan)
    for id_, count in zip(table.ids[1:], table.voxel_counts(ids)[1:], strict=True):
        yield label_map_bytes((ids == id_).view(np.uint8), scan) if count else empty
    yield bids_table(table).encode("utf-8", "replace")


FORMATS = {
    "nifti": ResultFormat(lambda _: [".nii.gz"], lambda ids, scan, _: iter([label_map_bytes(ids, scan)])),
    "seg.nrrd": ResultFormat(lambda _: [".seg.nrrd"], lambda *result: iter([segmentation_bytes(*result)])),
    "masks": ResultFormat(_mask_endings, _masks),
}
