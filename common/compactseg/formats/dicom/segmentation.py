"""DICOM SEG, as labels. It has a frame for each segment and slice, and may leave the empty ones out."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from nibabel.affines import apply_affine

from compactseg.errors import InputError
from compactseg.formats.dicom.frames import Frame
from compactseg.formats.dicom.geometry import affine_of
from compactseg.formats.dicom.pixels import stored_planes
from compactseg.formats.dicom.sources import opened
from compactseg.formats.dicom.stacks import heights, normal_of
from compactseg.formats.dicom.tags import number, read_dataset
from compactseg.formats.itk import LPS
from compactseg.formats.volume import Segment, Volume, damaged, parsing, require_size

_MOST_PLANES = 2**12


def open_segmentation(path: Path, frames: Sequence[Frame]) -> Volume:
    along = heights(frames)
    lowest = frames[int(along.argmin())]
    offsets = along - along.min()
    gap = _gap(offsets, lowest)
    step = normal_of(lowest) * gap
    if offsets.max() > gap / 2:  # a tilted scan's segmentation is tilted too
        step = np.subtract(frames[int(along.argmax())].position or (), lowest.position or ()) * gap / offsets.max()
    shape = (*lowest.header.size[:2], round(offsets.max() / gap) + 1)
    if shape[2] > _MOST_PLANES or lowest.header.size[2] != 1:
        raise damaged(path, f"its frames would make {shape[2]:,} slices of {lowest.header.size[2]} sample(s)")
    require_size(path, shape, 1, None, compressed=True)
    affine = affine_of(lowest, step)
    _require_one_grid(path, frames, affine)
    planes = _planes_of(offsets, gap, lowest.thickness, shape[2])

    def masks() -> Iterator[tuple[Segment, np.ndarray]]:
        return _masks(path, frames, planes, shape)

    def voxels() -> np.ndarray:
        values = np.zeros(shape, np.uint16, order="F")
        for segment, mask in masks():
            values[mask] = segment.value
        return values[..., None]

    return Volume(path, shape, 1, LPS @ affine, voxels, segments=lowest.header.segments, masks=masks)


def _gap(offsets: np.ndarray, frame: Frame) -> float:
    """The distance between the slices, of which some may have no frame."""
    gaps = np.diff(np.sort(offsets))
    least = min(gaps[gaps > 1e-3], default=math.inf)
    for stated in (abs(frame.gap), frame.thickness):
        if 1e-3 < stated < 1.01 * least and np.abs(offsets / stated - np.round(offsets / stated)).max() < 0.1:
            return stated
    return float(least) if least < math.inf else 1.0


def _require_one_grid(path: Path, frames: Sequence[Frame], affine: np.ndarray) -> None:
    in_plane = apply_affine(np.linalg.pinv(affine), [frame.position for frame in frames])[:, :2]
    facings = np.array([(*(frame.axes or (0,) * 6), *(frame.spacing or (0, 0))) for frame in frames])
    if np.abs(in_plane).max() > 0.25 or np.ptp(facings, axis=0).max() > 5e-3:
        raise InputError(f"{path}: the frames of this segmentation don't lie on one grid")


def _planes_of(offsets: np.ndarray, gap: float, thickness: float, depth: int) -> list[np.ndarray]:
    """The grid's planes that each frame fills: one, unless the scan's slices were unevenly spaced."""
    own = offsets / gap
    if np.abs(own - np.round(own)).max() < 0.1:
        return list(np.round(own).astype(int)[:, None])
    places = np.unique(own.round(2))
    distances = np.abs(np.arange(depth)[:, None] - places)
    nearest = np.where(distances.min(1) <= max(thickness / gap, 1) / 2, places[distances.argmin(1)], np.nan)
    return [np.flatnonzero(nearest == each) for each in own.round(2)]


def _masks(
    path: Path, frames: Sequence[Frame], planes: list[np.ndarray], shape: tuple[int, ...]
) -> Iterator[tuple[Segment, np.ndarray]]:
    """One segment at a time. Until then only the numbers of its voxels are kept."""
    header = frames[0].header
    for file in opened([header.source]):
        with parsing(path):
            dataset = read_dataset(file, pixels=False)
            kind = dataset.get("SegmentationType")
            threshold = number(dataset.get("MaximumFractionalValue"), 255) / 2 if kind == "FRACTIONAL" else 0
    voxels = defaultdict[int, list[np.ndarray]](list)
    for place, plane in stored_planes(frames):
        flat = plane.ravel()
        inside = np.flatnonzero(flat > threshold)
        owners = flat[inside] if kind == "LABELMAP" else np.full(len(inside), frames[place].segment or 0)
        for value in np.unique(owners).tolist():
            voxels[value] += [(inside[owners == value] + len(flat) * each).astype(np.uint32) for each in planes[place]]
    if unknown := voxels.keys() - {segment.value for segment in header.segments}:
        raise damaged(path, f"it doesn't describe its segment {min(unknown)}")
    for segment in header.segments:
        mask = np.zeros(math.prod(shape), bool)
        for numbers in voxels[segment.value]:
            mask[numbers] = True
        yield segment, mask.reshape(shape, order="F")
