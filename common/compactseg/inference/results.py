"""The files of one result, in each of the formats that it can have."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from compactseg.datasets.reading import read_labels
from compactseg.errors import held_warnings
from compactseg.formats.nifti import label_map_bytes
from compactseg.formats.nrrd import segmentation_bytes
from compactseg.formats.viewer_tables import bids_table, slicer_table, snap_table
from compactseg.formats.volume import Volume
from compactseg.formats.volumes import name_of
from compactseg.imaging.labels import LabelTable
from compactseg.ledger import Owner, is_result, look_up, refusal, write_if_ours, write_result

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


def result_path(folder: Path, case: str, ending: str = ".nii.gz", *, bids: bool = False) -> Path:
    return folder / f"{case}{'_dseg' if bids else '_seg'}{ending}"


@dataclass(frozen=True)
class Results:
    """One case's files in a folder. The ledger's notes on the last of them say what they were made from."""

    folder: Path
    case: str
    table: LabelTable
    format: str
    bids: bool

    @cached_property
    def files(self) -> list[Path]:
        return [self._path(ending) for ending in FORMATS[self.format].endings(self.table)]

    def _path(self, ending: str) -> Path:
        return result_path(self.folder, self.case, ending, bids=self.bids)

    def extra(self, name: str, wanted: bool) -> Path | None:
        """A further file's path, if it is wanted, or if an earlier one would go stale."""
        path = self.folder / f"{self.case}_{name}"
        return path if wanted or (is_result(path) and path.exists()) else None

    def found(self) -> tuple[list[Path], Any]:
        """The files that were corrected since, and the notes, or None for those unless all the files are there.

        A file without a record is refused, unless its label table, also without one, shows that it may be ours.
        """
        owners, notes = zip(*map(look_up, self.files), strict=True)
        may_be_ours = self.format == "nifti" and self._path(".ctbl").is_file() and not is_result(self._path(".ctbl"))
        if Owner.OTHER in owners and not may_be_ours:
            raise refusal(self.files[owners.index(Owner.OTHER)], Owner.OTHER)
        corrected = [path for path, owner in zip(self.files, owners, strict=True) if owner is Owner.CHANGED]
        return corrected, None if Owner.NOBODY in owners else notes[-1]

    def read(self, scan: Volume) -> np.ndarray:
        if self.format != "masks":
            return read_labels(self.files[0], scan, self.table, strict=False)
        masks = tuple(self.files[:-1])  # they go by their files' names
        labels = (each._replace(name=name_of(path)) for each, path in zip(self.table.labels[1:], masks, strict=True))
        return read_labels(masks, scan, LabelTable((self.table.labels[0], *labels)), strict=False)

    def write(self, ids: np.ndarray, scan: Volume, notes: Any, extras: dict[Path, bytes | str]) -> None:
        """A result without a record stays in place if it has these labels, and is refused if it has others."""
        unrecorded = look_up(self.files[0])[0] is Owner.OTHER
        with held_warnings():
            if unrecorded and not np.array_equal(self.read(scan), ids):
                raise refusal(self.files[0], Owner.OTHER)
        if self.format == "nifti" and not self.bids and not unrecorded:
            extras = extras | {
                self._path(".ctbl"): slicer_table(self.table),
                self._path(".label"): snap_table(self.table),
            }
        for path, content in extras.items():
            write_if_ours(path, content)
        if not unrecorded:
            for path, content in zip(self.files, FORMATS[self.format].contents(ids, scan, self.table), strict=True):
                write_result(path, content, notes if path == self.files[-1] else None)
