"""Removing stray islands from a label map."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import ndimage, sparse

from compactseg.imaging.runs import runs_of, voxels_at

SMALL = 0.25  # an island has less than this share of the voxels of its structure's largest part


def _parts(starts: np.ndarray, lengths: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The number of each run's connected part. The runs are sorted, and none touches a face of this shape."""
    stops = starts + lengths
    row = shape[2]
    plane = shape[1] * row
    later_rows = np.array([row, plane - row, plane, plane + row])
    first = np.searchsorted(stops, starts[:, None] + later_rows).ravel()
    counts = np.searchsorted(starts, stops[:, None] + later_rows, "right").ravel() - first
    ends = np.cumsum(counts)
    touched = np.arange(counts.sum()) + np.repeat(first + counts - ends, counts)
    limits = np.append(0, ends)[:: len(later_rows)]
    graph = sparse.csr_array((np.ones(len(touched), bool), touched, limits), (len(starts),) * 2)
    return sparse.csgraph.connected_components(graph, directed=False)[1]


def islands_of(classes: np.ndarray) -> Iterator[np.ndarray]:
    """Each one's voxels, (voxels, 3)."""
    padded = np.pad(classes, 1)
    starts, lengths = runs_of(padded.ravel())
    owners = padded.ravel()[starts]
    for own, (runs,) in sorted(ndimage.value_indices(owners).items()):
        if own <= 0:
            continue
        parts = _parts(starts[runs], lengths[runs], padded.shape)
        sizes = np.bincount(parts, lengths[runs]).astype(int)
        is_small = sizes < SMALL * sizes.max()
        for part, members in sorted(ndimage.value_indices(parts).items()):
            if is_small[part]:
                places = voxels_at(np.arange(sizes[part]), starts[runs[members]], lengths[runs[members]])
                yield np.transpose(np.unravel_index(places, padded.shape)) - 1


def remove_islands(classes: np.ndarray) -> np.ndarray:
    """Give each island the class that is most common around it. Parts that touch at a corner are one part."""
    classes = classes.copy()
    stray = np.zeros(classes.shape, bool)
    islands = list(islands_of(classes))
    for voxels in islands:
        stray[tuple(voxels.T)] = True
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
