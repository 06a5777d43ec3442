"""The part of a scan that a picture shows."""

from __future__ import annotations

import numpy as np

from compactseg.errors import held_warnings
from compactseg.formats.volume import Volume
from compactseg.imaging.geometry import Crop

# The axis that a view cuts, and the sides of its picture: left, right, top.
VIEWS = {"axial": (2, "LRA"), "coronal": (1, "LRS"), "sagittal": (0, "PAS")}


def around_labels(
    grid: Volume, maps: list[np.ndarray], *, image: bool, margin: float = 0
) -> tuple[np.ndarray, list[np.ndarray], Crop]:
    """The grid's own image from 0 to 1 and the label maps, in RAS order and cropped to the labels, and that crop."""
    crop = Crop.around(np.any(maps, 0), grid.world)
    crop = crop.grown(Crop.around(np.zeros(grid.shape, bool), grid.world), crop.spacing * crop.shape * (1 + margin))
    with held_warnings():
        grey = crop.cut(grid.read_image()[0]) if image else np.zeros(crop.shape)
    low, high = np.percentile(grey[::2, ::2, ::2], [0.5, 99.5])
    return (grey - low) / ((high - low) or 1), [crop.cut(each) for each in maps], crop
