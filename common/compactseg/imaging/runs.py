"""Runs of equal values. Most of a label map's neighbours are alike, so its runs are far fewer than its voxels."""

from __future__ import annotations

import functools
from collections import Counter

import numpy as np

_COUNTED_AT_ONCE = 2**20  # a noisy map has nearly a run for each voxel, and each takes some 40 bytes


def runs_of(*flat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The start and the length of each run over which all these flat arrays stay the same."""
    changes = functools.reduce(np.logical_or, (each[1:] != each[:-1] for each in flat))
    starts = np.append(0, np.flatnonzero(changes) + 1)
    return starts, np.diff(starts, append=len(flat[0]))


def counts_of(flat: np.ndarray) -> Counter[int]:
    """How often each value occurs in a flat array."""
    counts: Counter[int] = Counter()
    for first in range(0, len(flat), _COUNTED_AT_ONCE):
        part = flat[first : first + _COUNTED_AT_ONCE]
        starts, lengths = runs_of(part)
        present, which = np.unique(part[starts], return_inverse=True)
        counts.update(dict(zip(present.tolist(), np.bincount(which, lengths).astype(int).tolist(), strict=True)))
    return counts


def voxels_at(ranks: np.ndarray, starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The flat indices of some voxels, which are counted through these runs in their order."""
    ends = np.cumsum(lengths)
    run = np.searchsorted(ends, ranks, "right")
    return starts[run] + lengths[run] - (ends[run] - ranks)
