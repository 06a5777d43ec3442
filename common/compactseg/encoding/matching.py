"""Two solvers that give touching classes near words."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.optimize import linear_sum_assignment

from compactseg.encoding.adjacency import mean_hamming_distance


def _signs(bits: int) -> np.ndarray:
    """Every word of `bits` bits, as -1 and 1."""
    return (((np.arange(2**bits)[:, None] >> np.arange(bits)) & 1) * 2 - 1).astype(np.float32)


def _nearest_assignment(gain: np.ndarray) -> np.ndarray:
    return np.eye(gain.shape[1], dtype=gain.dtype)[linear_sum_assignment(gain, maximize=True)[1]]


def ipfp(touching: np.ndarray, near: np.ndarray, soft: np.ndarray, steps: int = 50) -> np.ndarray:
    """Each class's word, by the integer projected fixed point method (Leordeanu et al. 2009), as in pygmtools.

    It raises the number of touching classes with near words, from a `soft` assignment (classes, words). The affinity
    matrix is the Kronecker product of the two graphs, and is applied without being made.
    """

    def agreement(first: np.ndarray, second: np.ndarray) -> float:
        return float((first * (touching @ second @ near)).sum())

    found = []
    for _ in range(steps):
        hard = _nearest_assignment(touching @ soft @ near)
        found.append((agreement(hard, hard), hard.argmax(1)))
        own = agreement(soft, soft)
        if abs(own - found[-1][0]) < 1e-3 * own:
            break
        step = hard - soft
        curvature = agreement(step, step)
        soft = soft + step * (min(1, -agreement(soft, step) / curvature) if curvature < 0 else 1)
    return max(found, key=lambda each: each[0])[1]


def match_by_ipfp(adjacency: sparse.csr_array, start: np.ndarray, bits: int) -> tuple[np.ndarray, int]:
    """Match the class graph to the graph of words within a threshold of each other.

    Returns the words and the threshold that gave the least mean distance; `start` and 0 if none improves on it.
    """
    touching = (adjacency.toarray() > 0).astype(float)
    signs = _signs(bits)
    distance = (bits - signs @ signs.T) / 2
    guess = np.eye(len(signs))[start]  # all words look alike, so a uniform start would never move
    found = [(start, 0)]
    for threshold in range(1, bits if touching.any() else 0):
        near = ((distance > 0) & (distance <= threshold)).astype(float)
        found.append((ipfp(touching, near, (guess + 1 / len(signs)) / 2), threshold))
    return min(found, key=lambda each: mean_hamming_distance(each[0], adjacency))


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
