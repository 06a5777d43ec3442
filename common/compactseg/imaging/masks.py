"""Growing and closing masks, by distances in millimetres."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from compactseg.imaging.padding import box_of


def grown(mask: np.ndarray, millimetres: float, spacing: np.ndarray) -> np.ndarray:
    """The voxels within that distance of the mask."""
    reach = (millimetres / spacing + 1e-6).astype(int)
    if not reach.any() or not mask.any():
        return mask
    box = tuple(slice(max(side.start - n, 0), side.stop + n) for side, n in zip(box_of(mask), reach, strict=True))
    result = np.zeros_like(mask)
    if np.prod(2 * reach + 1) > 500:
        result[box] = ndimage.distance_transform_edt(~mask[box], spacing) <= millimetres + 1e-6
    else:
        offsets = (np.moveaxis(np.indices(2 * reach + 1), 0, 3) - reach) * spacing
        result[box] = ndimage.binary_dilation(mask[box], np.linalg.norm(offsets, axis=3) <= millimetres + 1e-6)
    return result


def closed(mask: np.ndarray, millimetres: float, spacing: np.ndarray) -> np.ndarray:
    """The mask with every gap filled that a ball of that radius can't reach from outside."""
    margin = np.ceil(millimetres / spacing).astype(int) + 1
    wide = ndimage.binary_fill_holes(grown(np.pad(mask, [(n, n) for n in margin]), millimetres, spacing))
    return ~grown(~wide, millimetres, spacing)[tuple(slice(n, -n) for n in margin)]
