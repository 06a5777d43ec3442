"""Growing and closing masks, by distances in millimetres."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from compactseg.imaging.padding import box_of


def grown(mask: np.ndarray, millimetres: float, spacing: np.ndarray) -> np.ndarray:
    """The voxels within that distance of the mask."""
    radius = millimetres + 1e-6
    reach = (radius / spacing).astype(int)
    if not reach.any() or not mask.any():
        return mask
    box = tuple(slice(max(side.start - n, 0), side.stop + n) for side, n in zip(box_of(mask), reach, strict=True))
    depth, height, width = mask[box].shape
    padded = np.pad(np.ascontiguousarray(mask[box]), reach[:, None])
    offsets = (np.moveaxis(np.indices(2 * reach + 1), 0, 3) - reach) * spacing
    lengths = (np.linalg.norm(offsets, axis=3) <= radius).sum(2)  # a ball is a bundle of rows along the last axis
    rows = np.zeros((*padded.shape[:2], width), bool)
    inside = np.zeros((depth, height, width), bool)
    for half in range(reach[2] + 1):
        for start in (reach[2] - half, reach[2] + half):
            rows |= padded[..., start : start + width]
        for x, y in np.argwhere(lengths == 2 * half + 1):
            inside |= rows[x : x + depth, y : y + height]
    result = np.zeros_like(mask)
    result[box] = inside
    return result


def closed(mask: np.ndarray, millimetres: float, spacing: np.ndarray) -> np.ndarray:
    """The mask with every gap filled that a ball of that radius can't reach from outside."""
    margin = np.ceil(millimetres / spacing).astype(int) + 1
    wide = ndimage.binary_fill_holes(grown(np.pad(mask, [(n, n) for n in margin]), millimetres, spacing))
    return ~grown(~wide, millimetres, spacing)[tuple(slice(n, -n) for n in margin)]
