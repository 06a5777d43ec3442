"""The shape of the network and of its patch."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np


def topology(patch: Sequence[int], spacing: Sequence[float], levels: int, *, exact: bool) -> tuple[list, list]:
    """Each level's strides and kernel sizes.

    An axis is halved while it has 8 voxels or more, and is less than twice as coarse as the finest such axis. A
    coarser axis gets kernels of size 1. With `exact`, an odd size is not halved either.
    """
    size = np.array(patch)
    step = np.array(spacing, dtype=float)
    strides = [[1, 1, 1]]
    kernels = [np.where(step < 2 * step.min(), 3, 1).tolist()]
    while len(strides) < levels:
        able = (size >= 8) & ((size % 2 == 0) | (not exact))
        if not able.any() and len(strides) >= 3:  # DynUNet needs three levels
            break
        stride = np.where(able & (step < 2 * step[able].min(initial=np.inf)), 2, 1)
        size = -(-size // stride)
        step = step * stride
        strides.append(stride.tolist())
        kernels.append(np.maximum(kernels[-1], np.where(step < 2 * step.min(), 3, 1)).tolist())
    return strides, kernels


def plan_patch(shape: np.ndarray, spacing: np.ndarray, budget: int, levels: int) -> list[int]:
    """The median shape, cut down along its longest side in mm to `budget` voxels, in sizes that the strides divide."""
    wanted = np.maximum(np.ceil(shape), 8).astype(int)
    while True:
        multiple = np.prod(topology(wanted.tolist(), spacing.tolist(), levels, exact=False)[0], axis=0)
        patch = -(-wanted // multiple) * multiple
        if patch.prod() <= budget:
            return patch.tolist()
        longest = np.argmax(np.where(wanted > 8, wanted * spacing, 0))
        wanted[longest] -= max(1, wanted[longest] // 256)
