"""Between a scan's own grid and the model's: turn to RAS, crop to the content, resample, and back."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from nibabel.affines import from_matvec, voxel_sizes
from nibabel.orientations import apply_orientation, inv_ornt_aff, io_orientation

from compactseg.errors import InputError
from compactseg.imaging.padding import box_of

MAX_VOXELS = 2**32  # of a volume in memory
Box = tuple[slice, ...]


@dataclass(frozen=True)
class Crop:
    """The box around a scan's content, in the voxel order nearest to RAS. Oblique scans are not rotated."""

    affine: np.ndarray  # of the scan, in millimetres
    scan_shape: tuple[int, ...]
    start: tuple[int, ...]
    stop: tuple[int, ...]

    @classmethod
    def around(cls, filled: np.ndarray, affine: np.ndarray) -> Crop:
        """The crop of a mask of the scan's shape. An empty mask gives the whole scan."""
        box = box_of(apply_orientation(filled, io_orientation(affine)))
        return cls(affine, filled.shape, tuple(each.start for each in box), tuple(each.stop for each in box))

    def grown(self, within: Crop, millimetres: Sequence[float]) -> Crop:
        """This crop, widened evenly to at least so many millimetres, as far as the crop `within` has room."""
        size = np.minimum(np.maximum(self.shape, np.ceil(millimetres / self.spacing).astype(int)), within.shape)
        start = np.clip(self.start - (size - self.shape) // 2, within.start, within.stop - size)
        return Crop(self.affine, self.scan_shape, tuple(start.tolist()), tuple((start + size).tolist()))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(stop - start for start, stop in zip(self.start, self.stop, strict=True))

    @property
    def spacing(self) -> np.ndarray:
        return voxel_sizes(self.resampled_affine(self.shape)).round(5)  # headers hold 32-bit numbers

    def resampled_affine(self, shape: Sequence[int]) -> np.ndarray:
        """The affine of the crop after resampling it to `shape`."""
        to_ras_grid = resampling_affine(self.shape, shape)
        to_ras_grid[:3, 3] += self.start
        return self.affine @ inv_ornt_aff(io_orientation(self.affine), self.scan_shape) @ to_ras_grid

    def cut(self, array: np.ndarray) -> np.ndarray:
        """A view of the box in an array of the scan's shape."""
        return apply_orientation(array, io_orientation(self.affine))[tuple(map(slice, self.start, self.stop))]


def resampled_shape(
    shape: Sequence[int], own: np.ndarray, spacing: Sequence[float], source: object, most: int = MAX_VOXELS
) -> tuple[int, ...]:
    """Of a grid whose spacing is `own`, at another one."""
    new = tuple(max(1, round(size)) for size in own * np.array(shape) / np.array(spacing))
    if math.prod(new) > most:
        raise InputError(
            f"{source}: its voxels of {own.tolist()} mm make {new} voxels at the model's spacing, and "
            f"the limit is {most:,}; check the header's voxel size and unit, or name that with --unit"
        )
    return new


def shape_in_voxels_of(scan: np.ndarray, shape: Sequence[int], affine: np.ndarray) -> list[int]:
    """How many voxels of the grid `scan` lie along each side of a volume."""
    sides = voxel_sizes(np.linalg.solve(scan, affine)) * shape
    return np.maximum(sides.round(), 1).astype(int).tolist()


class Taps(NamedTuple):
    """Each new voxel's lower and upper neighbour along an axis, and the upper one's weight."""

    lower: np.ndarray
    upper: np.ndarray
    weight: np.ndarray

    def at(self, voxels: slice | np.ndarray) -> Taps:
        return Taps(*(each[voxels] for each in self))

    @property
    def span(self) -> slice:
        """The old voxels that they read."""
        return slice(int(self.lower[0]), int(self.upper[-1]) + 1)


def linear_taps(size: int, new_size: int, *, nearest: bool = False) -> Taps:
    """For linear resampling of an axis."""
    position = np.clip((np.arange(new_size) + 0.5) * size / new_size - 0.5, 0, size - 1)
    position = np.floor(position + 0.5) if nearest else position
    lower = position.astype(int)
    return Taps(lower, np.ceil(position).astype(int), position - lower)


def interpolated(values: torch.Tensor, taps: Taps, axis: int) -> torch.Tensor:
    """Resample an axis that holds the voxels of `taps.span`."""
    if not taps.weight.any() and (np.diff(taps.lower) == 1).all():
        return values
    lower, upper = (torch.from_numpy(each - taps.span.start).to(values.device) for each in taps[:2])
    weight = torch.from_numpy(taps.weight).to(values).view(-1, *[1] * (values.dim() - 1 - axis))
    return values.index_select(axis, lower).lerp_(values.index_select(axis, upper), weight)


def memory_order(array: np.ndarray) -> np.ndarray:
    """The axes from the slowest to the fastest in memory. Work in that order is several times faster."""
    return np.argsort(-np.abs(array.strides), kind="stable")


def resample_image(image: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """Trilinear resampling of (channels, *space)."""
    if image.shape[1:] == tuple(shape):
        return image
    # Always along the axes in this order: by memory order, the rounding would depend on how the file was stored.
    given = torch.from_numpy(_in_c_order(image))[None]
    return torch.nn.functional.interpolate(given, list(shape), mode="trilinear")[0].numpy()


def _in_c_order(image: np.ndarray) -> np.ndarray:
    """Of (channels, *space). A compact copy of one plane fits the CPU's cache, and is transposed much faster there."""
    if image.flags.c_contiguous:
        return image
    across = 1 if memory_order(image[0])[-1] == 1 else 2
    ordered = np.empty(image.shape, image.dtype)
    for target, plane in zip(np.moveaxis(ordered, across, 0), np.moveaxis(image, across, 0), strict=True):
        target[...] = plane.copy("K")
    return ordered


def resample_classes(classes: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """The argmax of the trilinearly resampled one-hot map, found by a vote among each voxel's eight neighbours."""
    if classes.shape == tuple(shape):
        return classes
    order = memory_order(classes)
    return _vote(classes.transpose(order), [shape[axis] for axis in order]).transpose(order.argsort())


def _vote(classes: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    (below, above, share), *across = (linear_taps(*sizes) for sizes in zip(classes.shape, shape, strict=True))
    sides = [((lower, 1 - weight), (upper, weight)) for lower, upper, weight in across]
    result = np.empty(shape, classes.dtype)
    for plane in range(shape[0]):
        first = classes[below[plane]]
        second = classes[above[plane]]
        result[plane] = first.take(across[0][0], 0).take(across[1][0], 1)
        mixed = first != second  # first of the voxel's own pair, then of the cell that it is the lowest corner of
        mixed[:-1] |= mixed[1:] | (first[:-1] != first[1:])
        mixed[:, :-1] |= mixed[:, 1:] | (first[:, :-1] != first[:, 1:])
        rows, columns = np.divmod(np.flatnonzero(mixed.take(across[0][0], 0).take(across[1][0], 1)), shape[2])
        corners = list(itertools.product(((first, 1 - share[plane]), (second, share[plane])), *sides))
        votes = np.stack([source[y[rows], z[columns]] for (source, _), (y, _), (z, _) in corners])
        weights = np.stack([x * y[rows] * z[columns] for (_, x), (_, y), (_, z) in corners])
        support = np.stack([((votes == vote) * weights).sum(0) for vote in votes])
        result[plane, rows, columns] = votes[support.argmax(0), np.arange(len(rows))]
    return result


def resampling_affine(shape: Sequence[int], new_shape: Sequence[int]) -> np.ndarray:
    """From the voxels of a resampled image to those of the original. Both fill the same box."""
    scale = np.divide(shape, new_shape)
    return from_matvec(np.diag(scale), (scale - 1) / 2)
