"""The graph of classes that touch, and its spectrum."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, eigsh

from compactseg.errors import InputError


def class_adjacency(classes: np.ndarray, num_classes: int) -> sparse.csr_array:
    """How many voxel faces each pair of classes shares, (classes, classes).

    Args:
        classes: a map of classes. Negative (ignored) voxels don't count.
        num_classes: the number of classes, the background included.
    """
    if classes.size and (classes.max() >= num_classes or (classes.dtype.kind == "f" and (classes % 1 != 0).any())):
        raise InputError(f"classes must be whole numbers below {num_classes}")
    faces = sparse.csr_array((num_classes, num_classes), dtype=np.int64)
    for axis in range(classes.ndim):
        lower, upper = (classes[(slice(None),) * axis + (side,)] for side in (slice(-1), slice(1, None)))
        border = np.unravel_index(np.flatnonzero(lower != upper), lower.shape)
        first = lower[border]
        second = upper[border]
        known = (first >= 0) & (second >= 0)
        faces += sparse.csr_array((np.ones(known.sum(), np.int64), (first[known], second[known])), shape=faces.shape)
    return faces + faces.T


def mean_hamming_distance(words: np.ndarray, adjacency: sparse.csr_array) -> float:
    """The mean number of differing data bits over all pairs of classes that touch."""
    first, second = adjacency.nonzero()
    return float(np.bitwise_count(words[first] ^ words[second]).sum() / max(len(first), 1))


def affinity(adjacency: sparse.csr_array) -> sparse.csr_array:
    """The square root of the shared faces. The background touches nearly everything, so its edges count a tenth."""
    scale = np.ones(adjacency.shape[0])
    scale[0] = 0.1
    return sparse.csr_array(sparse.csr_array(adjacency).astype(float).sqrt() * scale[:, None] * scale[None, :])


def spectrum(graph: sparse.csr_array, count: int) -> np.ndarray:
    """Up to `count` leading non-trivial eigenvectors of the normalised graph, as coordinates (nodes, count).

    A faint edge between all pairs joins separate parts, and classes that never occur, into one graph.
    """
    size = graph.shape[0]
    count = min(count, size - 1)
    faint = 1e-2 * (graph.sum() / size or 1.0) / size
    scale = (graph.sum(1) + faint * size) ** -0.5
    if size <= max(512, 4 * count):
        vectors = np.linalg.eigh((graph.toarray() + faint) * scale[:, None] * scale[None, :])[1]
    else:
        product = LinearOperator(graph.shape, lambda v: scale * (graph @ (scale * v) + faint * scale @ v), dtype=float)
        vectors = eigsh(product, count + 1, which="LA", v0=np.random.default_rng(0).random(size), tol=1e-4)[1]
    return vectors[:, ::-1][:, 1 : count + 1] * scale[:, None]
