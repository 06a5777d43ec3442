"""What TIFF and OME-Zarr have in common: an array with named axes, of which any box can be read.

They have no anatomical sides. Their x, y and z are taken to run to the right, to the front and up.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from compactseg.errors import InputError
from compactseg.formats.volume import Volume, parsing, require_3d, require_size
from compactseg.imaging.geometry import Box

SPACE = "XYZ"


def import_zarr(path: Path) -> Any:
    try:
        import zarr
    except ImportError:
        raise InputError(f"{path}: OME-Zarr and large TIFF files need compactseg's extra [ome]") from None
    return zarr


def volume_of_array(
    path: Path,
    axes: str,
    shape: Sequence[int],
    dtype: Any,
    read: Callable[[Box], np.ndarray],
    affine: np.ndarray,
    unit: float | None,
) -> Volume:
    """`axes` has a letter for each axis of the array. Those other than X, Y and Z hold channels."""
    in_space = [axes.index(name) for name in SPACE if name in axes]
    order = in_space + [axis for axis in range(len(axes)) if axis not in in_space]
    sizes = [int(shape[axis]) for axis in order]
    require_3d(path, sizes if len(in_space) == 3 else sizes[: len(in_space)], np.dtype(dtype))

    def read_box(box: Box) -> np.ndarray:
        with parsing(path):
            values = read(tuple(box[SPACE.index(name)] if name in SPACE else slice(None) for name in axes))
        values = values.astype(values.dtype.newbyteorder("="), copy=False).transpose(order)
        return values.reshape(*values.shape[:3], -1)

    def voxels() -> np.ndarray:
        require_size(path, sizes, 1, None, compressed=False)
        return read_box((slice(None),) * 3)

    return Volume(path, tuple(sizes[:3]), math.prod(sizes[3:]), affine, voxels, unit, read_box=read_box)
