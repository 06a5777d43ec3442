"""Two solvers that give touching classes near words."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from compactseg.encoding.adjacency import mean_hamming_distance


def _signs(bits: int) -> np.ndarray:
    """Every word of `bits` bits, as -1 and 1."""
    return (((np.arange(2**bits)[:, None] >> np.arange(bits)) & 1) * 2 - 1).astype(np.float32)


def affinity_bytes(num_classes: int, bits: int) -> int:
    """The size of pygmtools' matrix: (classes x words)^2 numbers of 4 bytes."""
    return 4 * (num_classes * 2**bits) ** 2


def match_with_pygmtools(adjacency: sparse.csr_array, start: np.ndarray, bits: int) -> tuple[np.ndarray, int]:
    """Match the class graph to the graph of words within a threshold of each other.

    Returns the words and the threshold that gave the least mean distance; `start` and 0 if none improves on it.
    """
    import pygmtools

    touching = (adjacency.toarray() > 0).astype(np.float32)
    signs = _signs(bits)
    distance = (bits - signs @ signs.T) / 2
    sizes = {"n1": np.array([len(touching)]), "n2": np.array([len(signs)]), "backend": "numpy"}
    guess = np.eye(len(signs), dtype=np.float32)[start]  # all words look alike, so a uniform start would never move
    best = start
    best_threshold = 0
    for threshold in range(1, bits if touching.any() else 0):
        near = ((distance > 0) & (distance <= threshold)).astype(np.float32)
        with np.errstate(divide="ignore", invalid="ignore"):
            soft = pygmtools.ipfp(np.kron(near, touching)[None], x0=(guess[None] + 1 / len(signs)) / 2, **sizes)[0]
        words = pygmtools.hungarian(np.nan_to_num(soft), backend="numpy").argmax(1)
        if mean_hamming_distance(words, adjacency) < mean_hamming_distance(best, adjacency):
            best = words
            best_threshold = threshold
    return best, best_threshold


def match_by_swaps(adjacency: sparse.csr_array, start: np.ndarray, bits: int, rng: np.random.Generator) -> np.ndarray:
    """Simulated annealing on the mean distance: one class at a time trades words with any class, or takes a free one.

    The distance adds up over bits, so the memory is words x bits, beside the sparse graph.
    """
    size = len(start)
    signs = _signs(bits)
    touching = sparse.csr_array(adjacency > 0).astype(np.float32)
    neighbours = np.split(touching.indices, touching.indptr[1:-1])
    # Free words belong to stand-in classes without neighbours.
    words = np.concatenate([start, np.setdiff1d(np.arange(len(signs)), start)])
    neighbours += [neighbours[0][:0]] * (len(words) - size)
    own = signs[words]
    pull = np.zeros_like(own)  # for each class, the sum of its neighbours' signs
    pull[:size] = touching @ own[:size]
    hot = 0.25 * touching.nnz / size
    for temperature in [*np.geomspace(hot + 0.2, 0.2, int(np.clip(100_000 // size, 2, 300))), 0.0]:
        for first in rng.permutation(size):
            step = own - own[first]
            gain = np.einsum("ij,ij->i", step, pull[first] - pull) / 2
            gain[neighbours[first]] -= np.abs(step[neighbours[first]]).sum(1)  # their own edge keeps its length
            second = int(np.argmax(gain - temperature * np.log(rng.standard_exponential(len(gain)) + 1e-30)))
            pull[neighbours[first]] += step[second]
            pull[neighbours[second]] -= step[second]
            own[[first, second]] = own[[second, first]]
            words[[first, second]] = words[[second, first]]
    return min(start, words[:size], key=lambda candidate: mean_hamming_distance(candidate, adjacency))
