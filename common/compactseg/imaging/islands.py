"""Removing stray islands from a label map."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

_TOUCHING = np.ones((3, 3, 3), bool)
SMALL = 0.25  # an island has less than this share of the voxels of its structure's largest part


def remove_islands(classes: np.ndarray) -> np.ndarray:
    """Give each island the class that is most common around it. Parts that touch at a corner are one part."""
    classes = classes.copy()
    stray = np.zeros(classes.shape, bool)
    islands = []
    for own, box in enumerate(ndimage.find_objects(classes), 1):
        if box is None:
            continue
        inside = classes[box] == own
        parts, count = ndimage.label(inside, _TOUCHING)
        if count < 2:
            continue
        sizes = np.bincount(parts[inside])[1:]
        for number, (size, inner) in enumerate(zip(sizes, ndimage.find_objects(parts), strict=True), 1):
            if size < SMALL * sizes.max():
                corner = np.array([outer.start + side.start for outer, side in zip(box, inner, strict=True)])
                islands.append(np.argwhere(parts[inner] == number) + corner)
                stray[tuple(islands[-1].T)] = True
    while islands:  # one that lies wholly inside other islands waits for those
        waiting = [voxels for voxels in islands if not _absorb(voxels, classes, stray)]
        islands = waiting if len(waiting) < len(islands) else []
    return classes


def _absorb(voxels: np.ndarray, classes: np.ndarray, stray: np.ndarray) -> bool:
    low = np.maximum(voxels.min(0) - 1, 0)
    box = tuple(map(slice, low, voxels.max(0) + 2))
    own = np.zeros(classes[box].shape, bool)
    own[tuple((voxels - low).T)] = True
    around = classes[box][ndimage.binary_dilation(own) & ~stray[box]]
    if len(around):
        classes[box][own] = np.bincount(around).argmax()
        stray[box][own] = False
    return bool(len(around))
