"""Thick areas amid the structures that fit no class, as a tumour or a cavity does."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from compactseg.imaging.masks import closed, grown
from compactseg.imaging.padding import box_of

# Lengths are counted in steps, of which the labels' longest side has so many. In a brain, a step is 2 mm.
STEPS = 88
_WIDEST_MOUTH = 6  # the radius of a ball that can't enter a gap from outside
_THINNEST = 3  # the radius of a ball that fits into a gap. None fits into a sulcus
_UNLIKE = 1.0  # in deviations of all labelled voxels. A brain's grey and white matter are about 1.5 apart


class Gap(NamedTuple):
    volume: float  # in mm^3
    centre: np.ndarray  # in voxels


def largest_gap(ids: np.ndarray, spacing: np.ndarray) -> Gap:
    """Its volume is 0 if there is none."""
    labelled = ids != 0
    box = box_of(labelled)
    step = max((side.stop - side.start) * size for side, size in zip(box, spacing, strict=True)) / STEPS
    grid = np.maximum(spacing, step)
    places = [np.arange(side.start, side.stop - 0.5, each) for side, each in zip(box, grid / spacing, strict=True)]
    labelled = labelled[np.ix_(*(np.rint(each).astype(int) for each in places))]
    gaps = closed(labelled, _WIDEST_MOUTH * step, grid) & ~labelled
    cores = ~grown(~gaps, _THINNEST * step, grid)
    parts, count = ndimage.label(grown(cores, _THINNEST * step, grid))
    if not count:
        return Gap(0.0, np.zeros(3))
    voxels = np.argwhere(parts == 1 + np.bincount(parts.ravel())[1:].argmax())
    return Gap(float(len(voxels) * grid.prod()), [side.start for side in box] + voxels.mean(0) * grid / spacing)


def fitting(image: np.ndarray, classes: np.ndarray) -> np.ndarray:
    """The labelled voxels whose surroundings are about as bright as their classes are elsewhere, in every channel."""
    labelled = classes > 0
    fits = labelled.copy()
    counts = np.bincount(classes.ravel()).clip(1)
    for channel in image if labelled.any() else ():
        usual = np.bincount(classes.ravel(), channel.ravel()) / counts
        excess = ndimage.uniform_filter(np.abs(channel - usual[classes]) * labelled, 3)
        fits &= excess <= _UNLIKE * channel[labelled].std() + 1e-6
    return fits
