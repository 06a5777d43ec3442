"""Bringing a volume onto another one's grid."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np
from nibabel.affines import from_matvec, voxel_sizes
from nibabel.orientations import apply_orientation, inv_ornt_aff, io_orientation
from scipy import ndimage


def same_place(first: np.ndarray, second: np.ndarray, shape: Sequence[int]) -> bool:
    """Whether no corner of the volume moves by more than a tenth of a voxel between two affines."""
    corners = np.array([(*corner, 1) for corner in itertools.product(*((0, size) for size in shape))])
    return bool(np.linalg.norm(corners @ (first - second).T, axis=1).max() <= 0.1 * voxel_sizes(first).min())


def lies_inside(voxels: np.ndarray, affine: np.ndarray, shape: Sequence[int], target: np.ndarray) -> np.ndarray:
    """For voxel indices (3, n) on the grid `affine`, whether each lies in the volume `shape` on the grid `target`."""
    matrix = np.linalg.solve(target, affine)
    at = matrix[:3, :3] @ voxels + matrix[:3, 3:]
    return ((at >= -0.5) & (at <= np.array(shape)[:, None] - 0.5)).all(0)


def shared_part(shape: Sequence[int], affine: np.ndarray, other_shape: Sequence[int], other: np.ndarray) -> float:
    """About how much of the first volume lies inside the other, from 0 to 1."""
    points = (np.indices((24, 24, 24)).reshape(3, -1) + 0.5) / 24 * np.array(shape)[:, None] - 0.5
    return float(lies_inside(points, affine, other_shape, other).mean())


def onto_grid(array: np.ndarray, affine: np.ndarray, shape: Sequence[int], target: np.ndarray) -> np.ndarray:
    """Labels (whole numbers) by the nearest voxel, and 0 beyond their edge. An image linearly, and darkest beyond."""
    matrix = np.linalg.solve(target, affine)
    labels = array.dtype.kind != "f"

    def moved(source: np.ndarray, order: int, mode: str) -> np.ndarray:
        out = np.empty(shape, source.dtype, order="F")
        ndimage.affine_transform(source, np.linalg.inv(matrix), output=out, order=order, mode=mode)
        return out

    if labels:
        return moved(array, 0, "grid-constant")
    return np.where(moved(np.ones(array.shape, bool), 0, "grid-constant"), moved(array, 1, "nearest"), array.min())


def pasted(labels: np.ndarray, affine: np.ndarray, shape: Sequence[int], target: np.ndarray) -> np.ndarray:
    """`onto_grid` for labels. Where they are a box of the target's own voxels, in any order, they are only copied."""
    matrix = np.linalg.solve(target, affine)
    orientation = io_orientation(matrix)
    turned = apply_orientation(labels, orientation)
    shift = matrix @ inv_ornt_aff(orientation, labels.shape)
    start = shift[:3, 3].round().astype(int)
    stop = start + turned.shape
    if not same_place(shift, from_matvec(np.eye(3), start), turned.shape) or start.min() < 0 or (stop > shape).any():
        return onto_grid(labels, affine, shape, target)
    whole = np.zeros(shape, labels.dtype)
    whole[tuple(map(slice, start, stop))] = turned
    return whole
