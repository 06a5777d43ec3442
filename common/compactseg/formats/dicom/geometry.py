"""A stack of slices on a regular grid.

A stack that is tilted or unevenly spaced is resampled onto an upright, even grid in the same place in the world.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from nibabel.affines import apply_affine, from_matvec
from scipy import ndimage

from compactseg.errors import InputError, warn
from compactseg.formats.dicom.frames import Frame
from compactseg.formats.dicom.stacks import heights, normal_of

_BLOCK = 3  # so many equal gaps in a row are meant to be so
_MOST_GROWTH = 8  # of the number of voxels, by resampling


def affine_of(frame: Frame, step: np.ndarray) -> np.ndarray:
    """From (column, row, slice) to LPS, for a stack that begins with this frame and goes on by `step`."""
    assert frame.axes and frame.spacing and frame.position
    axes = np.reshape(frame.axes, (2, 3))
    in_plane = axes / np.linalg.norm(axes, axis=1, keepdims=True) * np.array(frame.spacing)[:, None]
    return from_matvec(np.column_stack([*in_plane, step]), frame.position)


@dataclass(frozen=True)
class Grid:
    """`places` has each slice's first pixel in the grid's voxels, (slices, 3), or is None if they are its planes."""

    shape: tuple[int, ...]
    affine: np.ndarray  # to LPS
    places: np.ndarray | None = None

    def filled(self, planes: np.ndarray) -> np.ndarray:
        """The grid's own planes from the slices, both as (planes, rows, columns, samples)."""
        if self.places is None:
            return planes
        columns, rows, depth = self.shape
        result = np.empty((depth, rows, columns, planes.shape[3]), np.float32)
        darkest = planes.min(axis=(0, 1, 2))
        moved = functools.lru_cache(2)(lambda number: self._moved(planes[number], number, darkest))
        for plane, at in enumerate(np.interp(np.arange(depth), self.places[:, 2], np.arange(len(planes)))):
            lower = int(at + 1e-3)
            share = at - lower
            result[plane] = moved(lower) if share < 1e-3 else (1 - share) * moved(lower) + share * moved(lower + 1)
        return result

    def _moved(self, plane: np.ndarray, number: int, darkest: np.ndarray) -> np.ndarray:
        """A slice shifted within its plane. Where it doesn't reach, the grid has the scan's darkest value."""
        assert self.places is not None
        shift = self.places[number, 1::-1]
        start = np.floor(shift + 1e-3).astype(int)
        result = np.full((self.shape[1], self.shape[0], len(darkest)), darkest, np.float32)
        inside = result[start[0] :, start[1] :][: plane.shape[0], : plane.shape[1]]
        inside[...] = plane
        if (shift - start).max() > 1e-3:
            inside[...] = ndimage.shift(inside, (*(shift - start), 0), order=1, mode="nearest")
        return result


def grid_of(frames: Sequence[Frame], path: Path) -> Grid:
    """For slices in order along their normal. A stack with slices missing is refused."""
    gaps = np.diff(heights(frames))
    usual = float(np.sort(gaps)[(len(gaps) - 1) // 2])
    is_even = np.abs(np.cumsum(gaps - gaps.mean())).max() <= 0.1 * usual
    if not is_even:
        _refuse_missing_slices(frames, gaps, usual, path)
        warn(f"{path}: its slices are {gaps.min():.3g} to {gaps.max():.3g} mm apart, so they are resampled evenly")
    finest = max(min(usual, *(gap for gap, _ in _blocks(gaps)), gaps.mean()), gaps.mean() / 4)
    depth = len(frames) if is_even else round(gaps.sum() / finest) + 1
    affine = affine_of(frames[0], normal_of(frames[0]) * gaps.sum() / (depth - 1))
    places = apply_affine(np.linalg.inv(affine), [frame.position for frame in frames])
    size = frames[0].header.size[:2]
    if np.abs(places[:, :2]).max() <= 0.25:
        places[:, :2] = 0
        return Grid((*size, depth), affine, None if is_even else places)
    corner = np.append(np.floor(places[:, :2].min(0) + 1e-3), 0)
    reach = np.floor(places[:, :2].max(0) + 1e-3) - corner[:2]
    if np.prod(size + reach) * depth > _MOST_GROWTH * math.prod(size) * len(frames):
        raise InputError(f"{path}: its slices lie side by side, and not above each other")
    affine[:3, 3] = apply_affine(affine, corner)
    return Grid((*(size + reach).astype(int).tolist(), depth), affine, places - corner)


def _blocks(gaps: np.ndarray) -> list[tuple[float, range]]:
    """The runs of equal gaps that are long enough to be meant, each with its gap."""
    edges = [0, *(np.flatnonzero(np.abs(np.diff(gaps)) > 0.1 * gaps[1:]) + 1), len(gaps)]
    runs = [range(start, stop) for start, stop in itertools.pairwise(edges)]
    return [(float(gaps[run].mean()), run) for run in runs if len(run) >= _BLOCK]


def _refuse_missing_slices(frames: Sequence[Frame], gaps: np.ndarray, usual: float, path: Path) -> None:
    """A protocol changes its gap for the rest of the scan. A wider gap that the finer one follows again is a hole."""
    blocks = _blocks(gaps)
    for at, gap in enumerate(gaps):
        before = [each for each, run in blocks if run.stop <= at][-1:]
        after = [each for each, run in blocks if run.start > at][:1]
        is_in_block = any(at in run for _, run in blocks)
        if is_in_block and not (before and after):
            continue
        expected = max(before + after, default=usual)
        if gap > 1.5 * expected:
            first, second = (_slice_name(frame) for frame in frames[at : at + 2])
            raise InputError(
                f"{path}: slices are missing: {first} and {second} are {gap:.3g} mm apart, and those around them "
                f"{expected:.3g} mm. Copy the whole series"
            )


def _slice_name(frame: Frame) -> str:
    return f"frame {frame.number + 1}" if frame.number else frame.header.source.name
