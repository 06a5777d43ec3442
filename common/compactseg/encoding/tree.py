"""The tree head: each bit has its own weights for every combination of the bits before it."""

import os
from functools import partial
from typing import TYPE_CHECKING

import torch
from torch import Tensor, nn

from compactseg.encoding.codebooks import BinaryCodebook, place_values
from compactseg.encoding.endings import Ending, FunctionEnding, linear_scores
from compactseg.encoding.heads import Head, require
from compactseg.errors import InputError
from compactseg.kernels.bits import path_logits
from compactseg.kernels.chunks import for_rows, precise
from compactseg.values import switch


class TreeHead(Head):
    """A binary tree with a weight vector and a bias at each node. Only the nodes on a voxel's path are computed.

    Node 0 is the root, and node n has the children 2n + 1 (bit 0) and 2n + 2 (bit 1). `forward` returns the features
    unchanged: logits of different nodes can't be blended across windows, but features can.

    Args:
        in_channels: the number of features.
        codebook: gives each class its path.
        prune: never enter a branch that holds no class. Without it, as in the paper, such a branch ends in an
            unused word, which means background.
        backend: "torch", or "dgl" for the `gather_mm` that the paper trains with.
    """

    prune: Tensor
    if TYPE_CHECKING:  # TorchScript would take it for a type of its own
        codebook: BinaryCodebook

    def __init__(
        self, in_channels: int, codebook: BinaryCodebook, *, prune: bool = False, backend: str = "torch"
    ) -> None:
        require(self, codebook, BinaryCodebook, "a path through the tree is a word of bits")
        if codebook.channels != codebook.data_bits:
            raise InputError("TreeHead can't be combined with parity bits: the path so far already fixes their value")
        if backend not in ("torch", "dgl"):
            raise InputError(f"backend must be 'torch' or 'dgl', got {backend!r}")
        super().__init__(in_channels, in_channels, codebook)
        # Saved with the weights, which depend on it.
        self.register_buffer("prune", torch.tensor(switch("prune", prune, False)))
        self.backend = backend
        self.depth = codebook.data_bits
        self.weight = nn.Parameter(torch.randn(2**self.depth - 1, in_channels) / in_channels**0.5)
        self.bias = nn.Parameter(torch.zeros(2**self.depth - 1))

    def with_width(self, in_channels: int) -> "TreeHead":
        return type(self)(in_channels, self.codebook, prune=bool(self.prune), backend=self.backend)

    def forward(self, features: Tensor) -> Tensor:
        return features

    def paths(self) -> Tensor:
        """The nodes that each class passes, (classes, depth)."""
        leaves = self.codebook.words.unsqueeze(1) + (1 << self.depth)
        return leaves // (2 * place_values(self.depth, leaves.device)) - 1

    def node_bias(self) -> Tensor:
        """Each node's bias. With `prune`, a node with one empty branch is certain of the other."""
        children = (2 * self.paths() + self.codebook.codewords()).flatten()
        used = precise(self.bias).new_zeros(2 * self.bias.shape[0]).scatter(0, children, 1.0).reshape(-1, 2)
        return precise(self.bias) + 1e4 * self.prune * (used[:, 1] - used[:, 0])

    @torch.jit.unused
    def ending(self, output: Tensor) -> Ending:
        """A class's score is the log-probability of its path."""
        scores = partial(_path_scores, self.paths(), 2 * self.codebook.codewords() - 1)
        return FunctionEnding.of(
            output, scores, [self.weight, self.node_bias()], self.codebook.num_classes, self._warned
        )

    @torch.jit.unused
    def bit_logits(self, rows: Tensor, classes: Tensor) -> Tensor:
        """Teacher forcing: the logits along the path of each voxel's true class, (voxels, depth)."""
        if self.backend == "dgl":
            weight = for_rows(self.weight, rows)
            return _gather_mm_logits(precise(rows), weight, self.node_bias(), self.paths()[classes])
        return path_logits(rows, self.weight, self.node_bias(), self.paths(), classes)


def _path_scores(paths: Tensor, signs: Tensor, features: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
    logits = linear_scores(features, weight, bias).movedim(1, -1)
    steps = [nn.functional.logsigmoid(logits[..., nodes] * sign) for nodes, sign in zip(paths.T, signs.T, strict=True)]
    return sum(steps[1:], steps[0]).movedim(-1, 1).contiguous()


def _gather_mm_logits(rows: Tensor, weight: Tensor, bias: Tensor, nodes: Tensor) -> Tensor:
    os.environ.setdefault("DGLBACKEND", "pytorch")
    try:
        from dgl.ops import gather_mm
    except ImportError as error:
        raise InputError(f"the 'dgl' back end needs compactseg's extra [dgl]: {error}") from None
    extended = nn.functional.pad(rows, (0, 1), value=1.0).contiguous()
    matrices = torch.cat([weight, bias.unsqueeze(1)], 1).unsqueeze(2)
    return torch.cat([gather_mm(extended, matrices, idx_b=level.contiguous()) for level in nodes.T], 1)
