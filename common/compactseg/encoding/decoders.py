"""Decoders: from a head's output, (voxels, channels), to classes, (voxels). All can be scripted and exported."""

from typing import Any

import torch
from torch import Tensor, nn

from compactseg.encoding.codebooks import HammingCodebook, from_bits
from compactseg.encoding.heads import CodeHead, Head, require, require_bits, require_class_scores
from compactseg.encoding.tree import TreeHead
from compactseg.errors import InputError
from compactseg.kernels.bits import descend
from compactseg.kernels.softmax import best_row


class Decoder(nn.Module):
    """Base of all decoders. A decoder has no state of its own, so a trained model can change to another."""

    def __init__(self, head: Head) -> None:
        super().__init__()
        self.head: Any = head


def _require_bit_channels(decoder: Decoder, head: Head) -> None:
    require_bits(decoder, head)
    require(decoder, head, CodeHead, "a tree's bits depend on each other; use TreeDecoder")


class ArgmaxDecoder(Decoder):
    """The class with the highest score: one-hot's argmax, a learned code's best codeword, or the likeliest bit word."""

    def __init__(self, head: Head) -> None:
        require_class_scores(self, head)
        super().__init__(head)

    def forward(self, rows: Tensor) -> Tensor:
        weight, bias = self.head.class_scorer()
        return best_row(rows, weight, bias)


class HardDecoder(Decoder):
    """Threshold each bit's probability at 0.5 and look the word up. An unused word goes to the background."""

    def __init__(self, head: Head) -> None:
        _require_bit_channels(self, head)
        if head.codebook.channels != head.codebook.data_bits:
            raise InputError("HardDecoder can't read parity bits; use SyndromeDecoder or NearestCodewordDecoder")
        super().__init__(head)

    def forward(self, rows: Tensor) -> Tensor:
        return self.head.codebook.classes_of(from_bits(rows > 0))


class SyndromeDecoder(Decoder):
    """Threshold the bits, flip the one that each chunk's syndrome names, and look the data bits up."""

    def __init__(self, head: Head) -> None:
        _require_bit_channels(self, head)
        require(self, head.codebook, HammingCodebook, "a syndrome needs parity bits; use HardDecoder")
        super().__init__(head)

    def forward(self, rows: Tensor) -> Tensor:
        bits = (rows > 0).reshape(-1, self.head.codebook.num_chunks, 7)
        position = from_bits((bits.float() @ self.head.codebook.parity_check.T.float()).long() % 2)
        data_positions = torch.tensor([3, 5, 6, 7], device=rows.device)
        data = bits.index_select(2, data_positions - 1) != (position.unsqueeze(2) == data_positions)
        words = from_bits(data.flatten(1))
        padding_clear = (words < (1 << self.head.codebook.data_bits)).long()
        return self.head.codebook.classes_of(words * padding_clear) * padding_clear


class NearestCodewordDecoder(Decoder):
    """Soft decoding: `torch.cdist(rows.sigmoid(), codewords).argmin(1)`, one chunk at a time."""

    def __init__(self, head: Head) -> None:
        _require_bit_channels(self, head)
        super().__init__(head)

    def forward(self, rows: Tensor) -> Tensor:
        codewords = self.head.codebook.codewords().to(rows.dtype)
        return best_row(rows.sigmoid(), 2 * codewords, -codewords.sum(1))  # |p|^2 - |p - c|^2 = 2 p.c - |c|^2


class TreeDecoder(Decoder):
    """Descend a tree bit by bit.

    Args:
        head: the tree.
        beam: how many of the likeliest paths to keep at each level. 1 is the paper's greedy descent.
    """

    def __init__(self, head: TreeHead, *, beam: int = 1) -> None:
        require(self, head, TreeHead, "there is no tree to descend")
        if not isinstance(beam, int) or beam < 1:
            raise InputError(f"beam must be a positive whole number, got {beam!r}")
        super().__init__(head)
        self.beam = beam

    def forward(self, rows: Tensor) -> Tensor:
        words = descend(rows, self.head.weight, self.head.node_bias(), self.head.depth, self.beam)
        return self.head.codebook.classes_of(words)
