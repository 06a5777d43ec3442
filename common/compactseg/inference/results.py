"""The files of one result, in each of the formats that it can have."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from compactseg.formats.nifti import label_map_bytes
from compactseg.formats.nrrd import segmentation_bytes
from compactseg.formats.viewer_tables import bids_table
from compactseg.formats.volume import Volume
from compactseg.imaging.labels import LabelTable

Contents = Iterator[bytes]


class ResultFormat(NamedTuple):
    endings: Callable[
        [LabelTable], list[str]
    ]  # what follows `<case>_seg` in each file's path. The last one is written last
    contents: Callable[[np.ndarray, Volume, LabelTable], Contents]


def _mask_endings(table: LabelTable) -> list[str]:
    """A file for each structure, named after it as far as a file system allows, and the table of their ids."""
    endings, taken = [], set()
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


def result_path(folder: Path, case: str, ending: str = ".nii.gz", *, bids: bool = False) -> Path:
    return folder / f"{case}{'_dseg' if bids else '_seg'}{ending}"
