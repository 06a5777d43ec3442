"""The way out: a label map on its scan's own grid, label tables for viewers, and volumes."""

from __future__ import annotations

import gzip
import re
from pathlib import Path

import nibabel as nib
import numpy as np

from compactseg.data.labels import LabelTable
from compactseg.data.volumes import Volume
from compactseg.files import write_bytes, write_csv, write_text

RESULT_SUFFIX = "_seg"
_GEOMETRY = (
    "qform_code sform_code quatern_b quatern_c quatern_d qoffset_x qoffset_y qoffset_z srow_x srow_y srow_z xyzt_units"
).split()


def write_label_map(path: Path, ids: np.ndarray, scan: Volume) -> None:
    """Write a .nii.gz file whose qform, sform and their codes are copies of the scan's."""
    ids = ids.astype(np.uint32) if ids.dtype == np.int64 else ids  # many viewers can't read 64-bit integers
    second = isinstance(scan.header, nib.Nifti2Header) or max(ids.shape) >= 2**15
    image = (nib.Nifti2Image if second else nib.Nifti1Image)(ids, None)
    if isinstance(scan.header, nib.Nifti1Header):
        for field in _GEOMETRY:
            image.header[field] = scan.header[field]
        image.header["pixdim"][:4] = scan.header["pixdim"][:4]
    else:
        image.header.set_qform(scan.affine, "scanner")
        image.header.set_sform(scan.affine, "scanner")
        image.header.set_xyzt_units("mm")
    image.header.set_intent("label")
    write_bytes(path, gzip.compress(image.to_bytes(), compresslevel=2, mtime=0))


def write_volumes(path: Path, ids: np.ndarray, scan: Volume, table: LabelTable) -> None:
    """A row for every structure of the table, also those that the scan lacks."""
    counts = np.sum([np.bincount(plane.ravel(), minlength=len(table)) for plane in table.classes(ids)], axis=0).tolist()
    ml = abs(float(np.linalg.det(scan.world))) / 1000
    rows = [[label.id, label.name, n, f"{n * ml:.7g}"] for label, n in zip(table.labels, counts, strict=True)]
    write_csv(path, [["id", "name", "voxels", "volume_ml"], *rows[1:]])


def write_viewer_tables(folder: Path, name: str, table: LabelTable) -> None:
    """Write `name`.ctbl, a colour table for 3D Slicer, and `name`.label, a label description for ITK-SNAP."""
    slicer, snap = ["# Color table file: id name R G B A"], ["# ITK-SnAP Label Description File"]
    for label, (red, green, blue) in zip(table.labels, table.colours, strict=True):
        shown, one_word, unquoted = int(label.id > 0), re.sub(r"\s", "_", label.name), label.name.replace('"', "'")
        slicer.append(f"{label.id} {one_word} {red} {green} {blue} {255 * shown}")
        snap.append(f'{label.id} {red} {green} {blue} {shown} {shown} {shown} "{unquoted}"')
    write_text(folder / f"{name}.ctbl", "\n".join(slicer) + "\n")
    write_text(folder / f"{name}.label", "\n".join(snap) + "\n")
