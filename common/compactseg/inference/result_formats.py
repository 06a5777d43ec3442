"""The table of the formats that a label map can be written in."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from compactseg.files import WINDOWS_DEVICE
from compactseg.formats.dicom.rtstruct import rtstruct_bytes
from compactseg.formats.dicom.writing import dicom_seg_bytes
from compactseg.formats.nifti import label_map_bytes
from compactseg.formats.ome_zarr import write_label_image
from compactseg.formats.slicer_segmentation import segmentation_bytes
from compactseg.formats.viewer_tables import bids_table
from compactseg.formats.volume import Volume
from compactseg.imaging.labels import LabelTable
from compactseg.imaging.overlaps import LabelMap

Contents = Iterator[bytes | Callable[[Path], None]]  # a function writes a result that is a folder


class ResultFormat(NamedTuple):
    """What follows `<case>_seg` in each file's path, and each file's content."""

    endings: Callable[[LabelTable], list[str]]
    contents: Callable[[LabelMap, Volume, LabelTable], Contents]
    has_overlaps: bool  # else the smallest structure gets each voxel
    is_read: bool = True  # compactseg can read it back


def _mask_endings(table: LabelTable) -> list[str]:
    """A file for each structure, named after it as far as a file system allows, and the table of their ids."""
    endings = []
    taken = set()
    for label in table.labels[1:]:
        name = re.sub(r"[^\w.+-]+", "_", label.name).strip("._")[:60]
        if not name or name.casefold() in taken or re.match(rf"{WINDOWS_DEVICE}(\.|$)", name, re.IGNORECASE):
            name = f"{name.replace('.', '_')}_id{label.id}".lstrip("_")
        taken.add(name.casefold())
        endings.append(f"/{name}.nii.gz")
    return [*endings, "/labels.tsv"]


def _masks(labels: LabelMap, scan: Volume, table: LabelTable) -> Contents:
    empty = label_map_bytes(np.zeros(scan.shape, np.uint8), scan)
    present = labels.structures()
    for id_ in table.ids[1:]:
        yield label_map_bytes(labels.mask(id_).view(np.uint8), scan) if id_ in present else empty
    yield bids_table(table).encode("utf-8", "replace")


def _nifti(labels: LabelMap, scan: Volume, table: LabelTable) -> Contents:
    """In the type that holds every id of the table, so that all of a model's results have the same."""
    yield label_map_bytes(labels.flat().astype(table.dtype, copy=False), scan)


def _slicer(labels: LabelMap, scan: Volume, table: LabelTable) -> Contents:
    yield segmentation_bytes(labels, scan, table)


def _dicom(labels: LabelMap, scan: Volume, table: LabelTable, *, binary: bool) -> Contents:
    yield dicom_seg_bytes(labels.flat(), scan, table, binary=binary)


def _rtstruct(labels: LabelMap, scan: Volume, table: LabelTable) -> Contents:
    yield rtstruct_bytes(labels, scan, table)


def _ome_zarr(labels: LabelMap, scan: Volume, table: LabelTable) -> Contents:
    yield partial(write_label_image, labels.flat(), scan, table)


FORMATS = {
    "nifti": ResultFormat(lambda _: [".nii.gz"], _nifti, has_overlaps=False),
    "seg.nrrd": ResultFormat(lambda _: [".seg.nrrd"], _slicer, has_overlaps=True),
    "masks": ResultFormat(_mask_endings, _masks, has_overlaps=True),
    "dicom_seg": ResultFormat(lambda _: [".dcm"], partial(_dicom, binary=True), has_overlaps=False),
    "dicom_labelmap": ResultFormat(lambda _: [".labelmap.dcm"], partial(_dicom, binary=False), has_overlaps=False),
    "rtstruct": ResultFormat(lambda _: [".rtstruct.dcm"], _rtstruct, has_overlaps=True, is_read=False),
    "ome_zarr": ResultFormat(lambda _: [".ome.zarr"], _ome_zarr, has_overlaps=False),
}
# The ending of each format's last file, which has the result's notes.
LAST_ENDINGS = {each.endings(LabelTable.unnamed([1], ""))[-1]: name for name, each in FORMATS.items()}
