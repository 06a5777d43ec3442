"""Between a scan's own grid and the model's: turn to RAS, crop to the nonzero voxels, resample, and back."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from nibabel.affines import voxel_sizes
from nibabel.orientations import apply_orientation, inv_ornt_aff, io_orientation, ornt_transform

from compactseg.data.volumes import MAX_VOXELS
from compactseg.errors import InputError


@dataclass(frozen=True)
class Crop:
    """The box around a scan's nonzero voxels, in the voxel order nearest to RAS. Oblique scans are not rotated."""

    affine: np.ndarray  # of the scan, in millimetres
    scan_shape: tuple[int, ...]
    start: tuple[int, ...]
    stop: tuple[int, ...]

    @classmethod
    def around(cls, image: np.ndarray, affine: np.ndarray) -> Crop:
        """The crop of an image of shape (channels, *space). An image of zeros stays whole."""
        filled = apply_orientation((image != 0).any(0), io_orientation(affine))
        spans = [np.flatnonzero(filled.any(tuple({0, 1, 2} - {axis}))) for axis in range(3)]
        spans = [span if len(span) else np.arange(size) for span, size in zip(spans, filled.shape, strict=True)]
        return cls(affine, image.shape[1:], tuple(int(s[0]) for s in spans), tuple(int(s[-1]) + 1 for s in spans))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(stop - start for start, stop in zip(self.start, self.stop, strict=True))

    @property
    def spacing(self) -> np.ndarray:
        return voxel_sizes(self.resampled_affine(self.shape)).round(5)  # headers hold 32-bit numbers

    def filled_ml(self, image: np.ndarray) -> float:
        """The volume of the first channel's nonzero voxels."""
        return float(np.count_nonzero(image[0]) * self.spacing.prod() / 1000)

    def resampled_shape(self, spacing: Sequence[float], source: object) -> tuple[int, ...]:
        shape = tuple(max(1, round(size)) for size in self.spacing * self.shape / np.array(spacing))
        if math.prod(shape) > MAX_VOXELS:
            raise InputError(
                f"{source}: its voxels of {self.spacing.tolist()} mm make {shape} voxels at the model's spacing, and "
                f"the limit is {MAX_VOXELS:,}; check the header's voxel size and unit"
            )
        return shape

    def resampled_affine(self, shape: Sequence[int]) -> np.ndarray:
        """The affine of the crop after resampling it to `shape`."""
        scale = np.divide(self.shape, shape)
        to_ras_grid = np.diag([*scale, 1.0])
        to_ras_grid[:3, 3] = self.start + (scale - 1) / 2
        return self.affine @ inv_ornt_aff(io_orientation(self.affine), self.scan_shape) @ to_ras_grid

    def cut(self, array: np.ndarray) -> np.ndarray:
        """A view of the box in an array of the scan's shape."""
        return apply_orientation(array, io_orientation(self.affine))[tuple(map(slice, self.start, self.stop))]

    def paste(self, array: np.ndarray) -> np.ndarray:
        """The inverse of `cut`, with zeros around the box."""
        orientation = io_orientation(self.affine)
        whole = np.zeros(np.take(self.scan_shape, orientation[:, 0].argsort()), array.dtype)
        whole[tuple(map(slice, self.start, self.stop))] = array
        return apply_orientation(whole, ornt_transform(io_orientation(np.eye(4)), orientation)).copy()


def linear_taps(size: int, new_size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For linear resampling of an axis: each new voxel's lower and upper neighbour, and the upper one's weight."""
    position = np.clip((np.arange(new_size) + 0.5) * size / new_size - 0.5, 0, size - 1)
    lower = position.astype(int)
    return lower, np.ceil(position).astype(int), position - lower


def resample_image(image: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """Trilinear resampling of (channels, *space)."""
    if image.shape[1:] == tuple(shape):
        return image
    return torch.nn.functional.interpolate(torch.from_numpy(image)[None], tuple(shape), mode="trilinear")[0].numpy()


def resample_classes(classes: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """The argmax of the trilinearly resampled one-hot map, found by a vote among each voxel's eight neighbours."""
    if classes.shape == tuple(shape):
        return np.ascontiguousarray(classes)
    taps = [linear_taps(*sizes) for sizes in zip(classes.shape, shape, strict=True)]
    sides = [((lower, 1 - weight), (upper, weight)) for lower, upper, weight in taps]
    result = np.empty(shape, classes.dtype)
    for plane in range(shape[0]):
        corners = list(itertools.product(*sides))
        votes = np.stack([classes[x[plane]][np.ix_(y, z)] for (x, _), (y, _), (z, _) in corners])
        result[plane] = votes[0]
        rows, columns = np.nonzero((votes != votes[0]).any(0))
        mixed = votes[:, rows, columns]
        weights = np.stack([x[plane] * y[rows] * z[columns] for (_, x), (_, y), (_, z) in corners])
        support = ((mixed[:, None] == mixed[None]) * weights).sum(1)
        result[plane, rows, columns] = mixed[support.argmax(0), np.arange(len(rows))]
    return result
