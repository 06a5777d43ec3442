"""How far the edges of an array cut through what it holds."""

from __future__ import annotations

import numpy as np

SIDES = ("left", "right", "back", "front", "bottom", "top")  # of an array in RAS order


def cut_faces(ids: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    """The labelled area on each of the six faces, over the labelled volume to the power of 2/3.

    A ball that only touches a face has about 0, and one that is cut in half has about 2.
    """
    voxel = float(np.prod(spacing))
    volume = np.count_nonzero(ids) * voxel
    faces = [(axis, np.moveaxis(ids, axis, 0)[end]) for axis in range(3) for end in (0, -1)]
    areas = np.array([np.count_nonzero(face) * voxel / spacing[axis] for axis, face in faces])
    return areas / volume ** (2 / 3) if volume else areas
