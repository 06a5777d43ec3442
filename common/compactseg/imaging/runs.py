"""Runs of equal values. Most of a label map's neighbours are alike, so its runs are far fewer than its voxels."""

from __future__ import annotations

import functools

import numpy as np


def runs_of(*flat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The start and the length of each run over which all these flat arrays stay the same."""
    changes = functools.reduce(np.logical_or, (each[1:] != each[:-1] for each in flat))
    starts = np.append(0, np.flatnonzero(changes) + 1)
    return starts, np.diff(starts, append=len(flat[0]))


def voxels_at(ranks: np.ndarray, starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The flat indices of some voxels, which are counted through these runs in their order."""
    ends = np.cumsum(lengths)
    run = np.searchsorted(ends, ranks, "right")
    return starts[run] + lengths[run] - (ends[run] - ranks)
