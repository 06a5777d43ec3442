"""The rules of nnU-Net's planner (Isensee et al., version 2.8) for its configuration 3d_fullres."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

GIB = 8  # its default budget
_VALUES = 560e6  # the feature values of one patch, of which two fit that budget
_CLASSES = 16  # it counts a score for every class and voxel. Ours are never stored, so only so many count
_THICK = 3


def target_spacing(spacings: np.ndarray, shapes: np.ndarray) -> np.ndarray:
    """The median. An axis of few, thick slices gets its 10th percentile, but stays the coarsest."""
    spacing = np.median(spacings, 0)
    shape = np.median(shapes, 0)
    axis = int(spacing.argmax())
    finer = np.delete(spacing, axis).max()
    if spacing[axis] > _THICK * finer and shape[axis] * _THICK < np.delete(shape, axis).min():
        spacing[axis] = max(np.percentile(spacings[:, axis], 10), finer + 1e-5)
    return spacing


def _levels(patch: np.ndarray, spacing: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each level's strides and kernel sizes."""
    strides = [np.ones(3, int)]
    kernels = [np.ones(3, int)]
    while (able := patch >= 8).any():
        halved = able & (spacing < 2 * spacing[able].min())
        if halved.sum() == 1 and patch[halved] < 12:
            break
        kernels.append(np.maximum(kernels[-1], np.where(spacing < 2 * spacing.min(), 3, 1)))
        strides.append(1 + halved)
        patch = np.ceil(patch / strides[-1])
        spacing = spacing * strides[-1]
    return np.array(strides), np.array([*kernels[1:], [3, 3, 3]])


def _values(patch: np.ndarray, strides: np.ndarray, classes: int) -> float:
    """The outputs of all its convolutions."""
    voxels = patch.prod() / np.cumprod(strides.prod(1))
    maps = voxels * np.minimum(32 * 2 ** np.arange(len(strides)), 320)
    return float(2 * maps.sum() + 3 * maps[:-1].sum() + min(classes, _CLASSES) * voxels[0])


def fit(
    shape: np.ndarray, spacing: np.ndarray, cases: int, classes: int, gib: float
) -> tuple[list[int], list[list[int]], list[list[int]], int]:
    """The patch, the strides, the kernels and the batch size for the median `shape`."""
    # Ties go by nnU-Net's order of axes: the last first, and the coarsest before that.
    coarsest = 2 - int(spacing[::-1].argmax())
    order = [coarsest, *(axis for axis in (2, 1, 0) if axis != coarsest)]
    wanted = np.minimum(np.round(256 * spacing.prod() ** (1 / 3) / spacing), np.maximum(shape, 1))
    budget = _VALUES * gib / GIB
    while True:
        strides, kernels = _levels(wanted, spacing)
        patch = (np.ceil(wanted / strides.prod(0)) * strides.prod(0)).astype(int)
        if (values := _values(patch, strides, classes)) <= budget or len(strides) < 3:
            break
        axis = max(reversed(order), key=lambda each: patch[each] / shape[each])
        step = np.arange(3) == axis
        wanted = patch - step * _levels(patch - step * strides.prod(0), spacing)[0].prod(0)
    batch_size = min(round(2 * budget / values), round(0.05 * cases * shape.prod() / patch.prod()))
    return patch.tolist(), strides.tolist(), kernels.tolist(), max(batch_size, 2)


def pools_dice(shape: np.ndarray, patch: Sequence[int]) -> bool:
    """Dice is taken over the batch where scans are so large that nnU-Net would also plan a low resolution."""
    return bool(shape.prod() > 8 * np.prod(patch))
