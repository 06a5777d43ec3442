"""Assignments: which class gets which codeword.

Each is called once, before training, as `assignment(codebook, adjacency)`. It fills the codebook and returns a line
that says what it did. `adjacency` is the sum of `class_adjacency` over the training labels.
"""

from __future__ import annotations

import numpy as np
import torch
from scipy import sparse

from compactseg.encoding.adjacency import affinity, mean_hamming_distance, spectrum
from compactseg.encoding.codebooks import BinaryCodebook, LearnedCodebook
from compactseg.encoding.heads import require
from compactseg.encoding.matching import match_by_ipfp, match_by_swaps
from compactseg.errors import InputError

_NEEDS_BITS = "it hands out words of bits, and this codebook has none"
_MOST_FOR_IPFP = 110  # classes; the paper has 108
_DISTANCE = "mean Hamming distance between touching classes"


def _random_words(codebook: BinaryCodebook, rng: np.random.Generator) -> np.ndarray:
    return rng.permutation(2**codebook.data_bits)[: codebook.num_classes]


class RandomAssignment:
    """Words drawn at random from all 2^bits, without repeats.

    Args:
        seed: seeds the draw.
    """

    def __init__(self, *, seed: int = 0) -> None:
        self.seed = seed

    def __call__(self, codebook: BinaryCodebook, adjacency: sparse.csr_array | None = None) -> str:
        require(self, codebook, BinaryCodebook, _NEEDS_BITS)
        words = _random_words(codebook, np.random.default_rng(self.seed))
        codebook.assign(torch.from_numpy(words))
        return "random" + ("" if adjacency is None else f": {_DISTANCE} {mean_hamming_distance(words, adjacency):.2f}")


class GraphMatchingAssignment:
    """Classes that touch get words that differ in few data bits.

    Args:
        solver: "pygmtools" for the IPFP method of that library, as in the paper, "swap" for a search that finds
            nearer words, or "auto" for the paper's up to 110 classes.
        seed: seeds the random assignment that the search starts from.
    """

    def __init__(self, *, solver: str = "auto", seed: int = 0) -> None:
        if solver not in ("auto", "pygmtools", "swap"):
            raise InputError(f"solver must be 'auto', 'pygmtools' or 'swap', got {solver!r}")
        self.solver = solver
        self.seed = seed

    def __call__(self, codebook: BinaryCodebook, adjacency: sparse.csr_array) -> str:
        require(self, codebook, BinaryCodebook, _NEEDS_BITS)
        adjacency = sparse.csr_array(adjacency)
        rng = np.random.default_rng(self.seed)
        start = _random_words(codebook, rng)
        if self.solver == "pygmtools" or (self.solver == "auto" and codebook.num_classes <= _MOST_FOR_IPFP):
            words, threshold = match_by_ipfp(adjacency, start, codebook.data_bits)
            solver = f"IPFP, threshold {threshold}"
        else:
            words = match_by_swaps(adjacency, start, codebook.data_bits, rng)
            solver = "swap search"
        codebook.assign(torch.from_numpy(words))
        before, after = (mean_hamming_distance(each, adjacency) for each in (start, words))
        return f"graph matching by {solver}: {_DISTANCE} {before:.2f} before, {after:.2f} after"


class BisectionAssignment:
    """Split the classes in two along the graph's second eigenvector, again and again. Each split is one bit.

    A split falls where the normalised cut is least, among the places that leave both halves enough words.
    """

    def __call__(self, codebook: BinaryCodebook, adjacency: sparse.csr_array) -> str:
        require(self, codebook, BinaryCodebook, _NEEDS_BITS)
        words = np.zeros(codebook.num_classes, np.int64)
        pending = [(np.arange(codebook.num_classes), affinity(adjacency), codebook.data_bits - 1)]
        while pending:
            members, graph, bit = pending.pop()
            if len(members) > 1:
                order = np.argsort(spectrum(graph, 1)[:, 0], kind="stable")
                members = members[order]
                graph = graph[order][:, order]
                cut = _least_cut(graph, 2**bit)
                words[members[cut:]] += 2**bit
                pending += [(members[half], graph[half, half], bit - 1) for half in (slice(cut), slice(cut, None))]
        codebook.assign(torch.from_numpy(words))
        return f"bisection of the adjacency graph: {_DISTANCE} {mean_hamming_distance(words, adjacency):.2f}"


def _least_cut(graph: sparse.csr_array, capacity: int) -> int:
    size = graph.shape[0]
    degree = graph.sum(1) + 1e-9
    crossing = np.cumsum(degree - 2 * sparse.csr_array(sparse.tril(graph)).sum(1))[:-1]
    volume = np.cumsum(degree)[:-1]
    cost = crossing / volume + crossing / np.maximum(degree.sum() - volume, 1e-9)
    cuts = np.arange(max(1, size - capacity), min(size - 1, capacity) + 1)
    return int(cuts[np.argmin(cost[cuts - 1])])


class SpectralAssignment:
    """Start a learned code from the leading eigenvectors of the graph of classes that touch.

    Args:
        length: every codeword is scaled to this length.
    """

    def __init__(self, *, length: float = 3.0) -> None:
        self.length = length

    def __call__(self, codebook: LearnedCodebook, adjacency: sparse.csr_array) -> str:
        require(self, codebook, LearnedCodebook, "it makes real-valued codewords")
        coordinates = torch.from_numpy(spectrum(affinity(adjacency), codebook.channels).copy()).float()
        with torch.no_grad():
            # A little of the random start stays, to part classes that the graph can't tell apart.
            codebook.vectors.mul_(0.01)
            codebook.vectors[:, : coordinates.shape[1]] += torch.nn.functional.normalize(coordinates).to(codebook.bias)
            codebook.vectors.copy_(torch.nn.functional.normalize(codebook.vectors) * self.length)
        return f"spectrum of the adjacency graph, {codebook.channels} channels"
