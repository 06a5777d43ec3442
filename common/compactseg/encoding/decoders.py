"""Decoders: from a head's output, (voxels, channels), to classes, (voxels). All can be scripted and exported."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor, nn

from compactseg.encoding.codebooks import BinaryCodebook, HammingCodebook, from_bits
from compactseg.encoding.heads import (
    AnyHead,
    BitHead,
    CodeHead,
    Head,
    ScoringHead,
    require,
    require_bits,
    require_class_scores,
)
from compactseg.encoding.tree import TreeHead
from compactseg.errors import InputError
from compactseg.kernels.bits import descend
from compactseg.kernels.chunks import is_eager, precise
from compactseg.kernels.softmax import best_row


def _is_checked(values: Tensor) -> bool:
    """An exported graph can't depend on values, and the stand-in device has none."""
    if not torch.jit.is_scripting():
        return is_eager() and not values.is_meta
    return True


def _require_numbers(values: Tensor, what: str, infinity_is_fine: bool = False) -> None:
    """NaN loses every comparison, and so would decode to the background."""
    if _is_checked(values) and not bool(precise(values).sum().isfinite()):
        if bool(values.isnan().any()) or (not infinity_is_fine and bool(values.isinf().any())):
            raise InputError(f"{what} hold NaN or infinite values, so they have no class")


class Decoder(nn.Module):
    """Base of all decoders. A decoder has no state of its own, so a trained model can change to another.

    A subclass supplies a scriptable `forward` from rows to classes, which begins with `self.checked(rows)`.

    Args:
        head: the head whose output it reads.
    """

    def __init__(self, head: Head) -> None:
        super().__init__()
        self.head: AnyHead = head

    def checked(self, rows: Tensor, infinity_is_fine: bool = False) -> Tensor:
        """The rows in at least 32 bits, if they are numbers in the shape (voxels, the head's channels)."""
        if rows.dim() != 2 or rows.shape[1] != self.head.out_channels:
            raise InputError(f"a decoder takes (voxels, {self.head.out_channels}), got the shape {list(rows.shape)}")
        _require_numbers(rows, "the features to decode", infinity_is_fine)
        return precise(rows)


class _BitDecoder(Decoder):
    """Base of the decoders that read a logit for each bit. An infinite one is a bit that is certain."""

    if TYPE_CHECKING:  # TorchScript would take such an annotation for a type of its own
        head: BitHead[BinaryCodebook]

    def __init__(self, head: Head) -> None:
        require_bits(self, head)
        require(self, head, CodeHead, "a tree's bits depend on each other; use TreeDecoder")
        super().__init__(head)


class ArgmaxDecoder(Decoder):
    """The class with the highest score: one-hot's argmax, a learned code's best codeword, or the likeliest bit word.

    Args:
        head: a `OneHotHead`, or a `CodeHead` with any codebook.
    """

    if TYPE_CHECKING:
        head: ScoringHead

    def __init__(self, head: Head) -> None:
        require_class_scores(self, head)
        super().__init__(head)

    def forward(self, rows: Tensor) -> Tensor:
        weight, bias = self.head.class_scorer()
        _require_numbers(weight.sum(1) + bias, "the head's weights", True)
        return best_row(self.checked(rows), weight, bias)


class HardDecoder(_BitDecoder):
    """Threshold each bit's probability at 0.5 and look the word up. An unused word goes to the background.

    Args:
        head: a `CodeHead` with a `BinaryCodebook`.
    """

    def __init__(self, head: Head) -> None:
        super().__init__(head)
        if self.head.codebook.channels != self.head.codebook.data_bits:
            raise InputError("HardDecoder can't read parity bits; use SyndromeDecoder or NearestCodewordDecoder")

    def forward(self, rows: Tensor) -> Tensor:
        return self.head.codebook.classes_of(from_bits(self.checked(rows, True) > 0))


class SyndromeDecoder(_BitDecoder):
    """Threshold the bits, flip the one that each chunk's syndrome names, and look the data bits up.

    Args:
        head: a `CodeHead` with a `HammingCodebook`.
    """

    if TYPE_CHECKING:
        head: BitHead[HammingCodebook]

    def __init__(self, head: Head) -> None:
        super().__init__(head)
        require(self, head.codebook, HammingCodebook, "a syndrome needs parity bits; use HardDecoder")

    def forward(self, rows: Tensor) -> Tensor:
        words = self.head.codebook.corrected_words(self.checked(rows, True) > 0)
        padding_clear = (words < (1 << self.head.codebook.data_bits)).long()
        return self.head.codebook.classes_of(words * padding_clear) * padding_clear


class NearestCodewordDecoder(_BitDecoder):
    """Soft decoding: `torch.cdist(rows.sigmoid(), codewords).argmin(1)`, one chunk at a time.

    Args:
        head: a `CodeHead` with a binary or a Hamming codebook.
    """

    def forward(self, rows: Tensor) -> Tensor:
        probabilities = self.checked(rows, True).sigmoid()
        codewords = self.head.codebook.codewords().to(probabilities.dtype)
        return best_row(probabilities, 2 * codewords, -codewords.sum(1))  # |p|^2 - |p - c|^2 = 2 p.c - |c|^2


class TreeDecoder(Decoder):
    """Descend a tree bit by bit.

    Args:
        head: the tree.
        beam: how many of the likeliest paths to keep at each level. 1 is the paper's greedy descent.
    """

    if TYPE_CHECKING:
        head: TreeHead

    def __init__(self, head: TreeHead, *, beam: int = 1) -> None:
        require(self, head, TreeHead, "there is no tree to descend")
        if not isinstance(beam, int) or beam < 1:
            raise InputError(f"beam must be a positive whole number, got {beam!r}")
        super().__init__(head)
        self.beam = beam

    def forward(self, rows: Tensor) -> Tensor:
        bias = self.head.node_bias()
        _require_numbers(self.head.weight.sum(1) + bias, "the head's weights", True)
        words = descend(self.checked(rows), self.head.weight, bias, self.head.depth, self.beam)
        return self.head.codebook.classes_of(words)
