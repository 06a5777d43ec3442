"""Preprocessed cases on disk, so that memory doesn't grow with their number."""

from __future__ import annotations

from pathlib import Path
from typing import NamedTuple

import numpy as np

from compactseg.data.geometry import Crop, resample_classes
from compactseg.data.scans import Case
from compactseg.data.volumes import open_scan, open_volume, read_scan
from compactseg.errors import silenced
from compactseg.files import atomic
from compactseg.inference.transforms import prepare_image
from compactseg.plan import Plan

_CENTRES = 2**18  # voxels remembered for each case, shared evenly among its classes


class CachedCase(NamedTuple):
    """Memory-mapped arrays on the model's grid."""

    image: np.ndarray  # (channels, *space)
    classes: np.ndarray  # (*space)
    darkest: np.ndarray  # each channel's least value, which pads it
    centres: np.ndarray  # (classes present, some): flat indices of voxels of each foreground class


def _file(folder: Path, index: int, field: str) -> Path:
    return folder / f"{index}_{field}.npy"


def store_case(folder: Path, index: int, case: Case, plan: Plan) -> None:
    """Preprocess a case, unless an earlier start of this run did."""
    if all(_file(folder, index, field).exists() for field in CachedCase._fields):
        return
    assert case.label is not None
    with silenced():  # the survey has given this case's warnings
        scan = open_scan(case.images, plan.in_channels)
        raw = read_scan(scan)
        ids = open_volume(case.label).read_labels()
    crop = Crop.around(raw, scan[0].world)
    image = prepare_image(raw, crop, plan, case.images[0])
    classes = resample_classes(plan.table.classes(crop.cut(ids)), image.shape[1:])
    cached = CachedCase(image, classes, image.min((1, 2, 3)), _centres(classes))
    for field, array in cached._asdict().items():
        with atomic(_file(folder, index, field)) as file:
            np.save(file, array)


def _centres(classes: np.ndarray) -> np.ndarray:
    inside = np.flatnonzero(classes > 0)
    owners = classes.ravel()[inside]
    counts = np.unique(owners, return_counts=True)[1][:, None]
    drawn = np.random.default_rng(0).integers(counts, size=(len(counts), _CENTRES // max(len(counts), 64)))
    return inside[np.argsort(owners, kind="stable")][np.cumsum(counts, axis=0) - counts + drawn]


def load_case(folder: Path, index: int) -> CachedCase:
    return CachedCase(*(np.load(_file(folder, index, field), mmap_mode="r") for field in CachedCase._fields))
