"""An image that is too large for memory. Each box of it is computed when it is read."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from nibabel.orientations import apply_orientation, inv_ornt_aff, io_orientation, ornt_transform

from compactseg.imaging.geometry import Box, Crop, interpolated, linear_taps, resampling_affine

BLOCK = (256, 128, 128)  # the voxels that are read at a time
_RAS = io_orientation(np.eye(4))


def boxes(shape: Sequence[int], size: Sequence[int]) -> Iterator[Box]:
    """Boxes of this size, or less at the far edges, that fill a shape."""
    sides = [[slice(at, min(at + step, n)) for at in range(0, n, step)] for n, step in zip(shape, size, strict=True)]
    return itertools.product(*sides)


def shifted(box: Box, by: Sequence[int] | np.ndarray) -> Box:
    return tuple(slice(side.start + each, side.stop + each) for side, each in zip(box, by, strict=True))


def shape_of(box: Box) -> list[int]:
    return [side.stop - side.start for side in box]


def start_of(box: Box) -> np.ndarray:
    return np.array([side.start for side in box])


class Turn:
    """Between a grid's own voxel order and the one nearest to RAS."""

    def __init__(self, affine: np.ndarray, shape: Sequence[int]) -> None:
        self.orientation = io_orientation(affine)
        self.own_shape = shape
        self.shape = tuple(shape[axis] for axis in self.orientation[:, 0].argsort())
        self.affine = affine @ inv_ornt_aff(self.orientation, shape)

    def own_box(self, box: Box) -> Box:
        sides = zip(
            (box[int(axis)] for axis, _ in self.orientation), self.orientation[:, 1], self.own_shape, strict=True
        )
        return tuple(side if sign > 0 else slice(n - side.stop, n - side.start) for side, sign, n in sides)

    def edges(self, steps: Sequence[int]) -> list[list[int]]:
        """For each axis in RAS order, where the grid is cut at so many voxels from its own first corner."""
        found = [[*range(0, n, step), n] for n, step in zip(self.shape, steps, strict=True)]
        for axis, sign in self.orientation.astype(int):
            found[axis] = found[axis] if sign > 0 else [self.shape[axis] - each for each in found[axis][::-1]]
        return found

    def forward(self, array: np.ndarray) -> np.ndarray:
        return apply_orientation(array, self.orientation)

    def back(self, array: np.ndarray) -> np.ndarray:
        return apply_orientation(array, ornt_transform(_RAS, self.orientation))


@dataclass(frozen=True)
class LazyImage:
    """`read` gives a new float32 array, (channels, *box), for a box whose sides have a start and a stop."""

    channels: int
    shape: tuple[int, ...]
    affine: np.ndarray
    read: Callable[[Box], np.ndarray]

    def blocks(self) -> Iterator[tuple[Box, np.ndarray]]:
        return ((box, self.read(box)) for box in boxes(self.shape, BLOCK))

    def mapped(self, change: Callable[[np.ndarray, Box], np.ndarray]) -> LazyImage:
        return replace(self, read=lambda box: change(self.read(box), box))

    def channel(self, number: int) -> LazyImage:
        return replace(self, channels=1, read=lambda box: self.read(box)[number, None])

    def turned(self) -> LazyImage:
        """In the voxel order nearest to RAS."""
        turn = Turn(self.affine, self.shape)

        def read(box: Box) -> np.ndarray:
            return np.moveaxis(turn.forward(np.moveaxis(self.read(turn.own_box(box)), 0, 3)), 3, 0)

        return LazyImage(self.channels, turn.shape, turn.affine, read)

    def crop_around(self, mask_of: Callable[[np.ndarray], np.ndarray]) -> Crop | None:
        """The least that holds a mask of this image, which must be in RAS order. None if the mask is empty."""
        seen = [np.zeros(size, bool) for size in self.shape]
        for box, values in self.blocks():
            mask = mask_of(values)
            for axis, side in enumerate(box):
                seen[axis][side] |= mask.any(tuple({0, 1, 2} - {axis}))
        if not seen[0].any():
            return None
        start, last = zip(*(np.flatnonzero(each)[[0, -1]].tolist() for each in seen), strict=True)
        return Crop(self.affine, self.shape, start, tuple(each + 1 for each in last))

    def whole(self) -> Crop:
        return Crop(self.affine, self.shape, (0, 0, 0), self.shape)

    def cropped(self, crop: Crop) -> LazyImage:
        affine = crop.resampled_affine(crop.shape)
        return LazyImage(self.channels, crop.shape, affine, lambda box: self.read(shifted(box, crop.start)))

    def resampled(self, shape: tuple[int, ...]) -> LazyImage:
        """Trilinearly. It reads a block at a time, however much finer this image is."""
        if shape == self.shape:
            return self
        taps = [linear_taps(*sizes) for sizes in zip(self.shape, shape, strict=True)]
        piece = [math.ceil(side * min(new / old, 1)) for side, new, old in zip(BLOCK, shape, self.shape, strict=True)]

        def read(box: Box) -> np.ndarray:
            result = np.empty((self.channels, *shape_of(box)[::-1]), np.float32).transpose(0, 3, 2, 1)
            for part in boxes(shape_of(box), piece):
                own = [each.at(side) for each, side in zip(taps, shifted(part, start_of(box)), strict=True)]
                values = torch.from_numpy(np.ascontiguousarray(self.read(tuple(each.span for each in own)).T))
                for axis, each in enumerate(own[::-1]):
                    values = interpolated(values, each, axis)
                result[:, *part] = values.numpy().T
            return result

        return LazyImage(self.channels, shape, self.affine @ resampling_affine(self.shape, shape), read)

    def sampled(self, step: int) -> np.ndarray:
        """`[:, ::step, ::step, ::step]` of the whole. The step is a power of two."""
        result = np.empty((self.channels, *(-(-size // step) for size in self.shape)), np.float32)
        for box in boxes(self.shape, np.maximum(BLOCK, step).tolist()):
            place = [slice(side.start // step, -(-side.stop // step)) for side in box]
            result[:, *place] = self.read(box)[:, ::step, ::step, ::step]
        return result
