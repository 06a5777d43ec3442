"""Heads: the last layer. Each returns a narrow tensor, which a loss or a decoder then reads in chunks."""

from functools import partial
from typing import Protocol, TypeGuard, TypeVar

import torch
from torch import Tensor, nn

from compactseg.encoding.codebooks import BinaryCodebook, Codebook, LearnedCodebook, OneHotCodebook
from compactseg.encoding.endings import Ending, FunctionEnding, LinearEnding
from compactseg.errors import InputError

BitCodebook = TypeVar("BitCodebook", bound=BinaryCodebook, covariant=True)


def require(part: object, given: object, kinds: type | tuple[type, ...], reason: str) -> None:
    """Refuse a combination of parts that makes no sense, with the reason."""
    if not isinstance(given, kinds):
        raise InputError(f"{type(part).__name__} can't be combined with {type(given).__name__}: {reason}")


class Head(nn.Module):
    """Base of all heads: from (batch, in_channels, *space) to a narrow output, (batch, out_channels, *space).

    A subclass supplies `forward`, whose outputs must be such that they can be averaged. With a `class_scorer`, as
    `OneHotHead` has, it fits the softmax losses, `ArgmaxDecoder` and any stock loss.

    Args:
        in_channels: the number of features.
        out_channels: the width of its output.
        codebook: what stands for each class.
    """

    def __init__(self, in_channels: int, out_channels: int, codebook: Codebook) -> None:
        super().__init__()
        self.in_channels = in_channels
        self.out_channels = out_channels
        self.codebook = codebook
        self._warned: set[str] = set()

    @torch.jit.unused
    def ending(self, output: Tensor) -> Ending:
        """From its output to a score for every class, for code that needs those."""
        head: object = self
        if has_class_scores(head):
            return LinearEnding.of(output, *head.class_scorer(), self._warned)
        refusal = partial(_refuse_scores, type(self).__name__)
        return FunctionEnding.of(output, refusal, (), self.codebook.num_classes, self._warned)

    def with_width(self, in_channels: int) -> "Head":
        """A new head of this kind on the same codebook, for another level of deep supervision."""
        return type(self)(in_channels, self.codebook)  # type: ignore[call-arg]


def _refuse_scores(head: str, *_: Tensor) -> Tensor:
    raise InputError(f"{head} has no `class_scorer`, so only its own loss and decoder can take its output")


class AnyHead(Protocol):
    """What a loss or a decoder may ask of every head."""

    @property
    def out_channels(self) -> int:
        """The width of its output."""

    @property
    def codebook(self) -> Codebook:
        """What stands for each class."""


class ScoringHead(AnyHead, Protocol):
    """A head whose output gives every class a score, by one linear layer."""

    def class_scorer(self) -> tuple[Tensor, Tensor]:
        """Weight (classes, out_channels) and bias (classes) that turn the output into class scores."""


class BitHead(AnyHead, Protocol[BitCodebook]):
    """A head whose output gives a logit for each bit of a codeword."""

    @property
    def codebook(self) -> BitCodebook:
        """Each class's bits."""

    def bit_logits(self, rows: Tensor, classes: Tensor) -> Tensor:
        """The logits, (voxels, bits), for rows (voxels, out_channels) of the true `classes`, (voxels)."""


def has_class_scores(head: object) -> TypeGuard[ScoringHead]:
    """`isinstance` can't tell, as a scripted head has lost its class."""
    return hasattr(head, "class_scorer")


def has_bits(head: object) -> TypeGuard[BitHead[BinaryCodebook]]:
    return hasattr(head, "bit_logits") and isinstance(getattr(head, "codebook", None), BinaryCodebook)


class OneHotHead(Head):
    """The usual 1x1x1 convolution to C scores, left for the loss and the decoder to apply in chunks.

    `forward` returns the features unchanged.

    Args:
        in_channels: the number of features.
        codebook: gives the number of classes.
    """

    def __init__(self, in_channels: int, codebook: OneHotCodebook) -> None:
        require(self, codebook, OneHotCodebook, "it has one score for each class; use CodeHead for a compact code")
        super().__init__(in_channels, in_channels, codebook)
        self.weight = nn.Parameter(nn.init.kaiming_normal_(torch.empty(codebook.num_classes, in_channels), a=0.01))
        self.bias = nn.Parameter(torch.zeros(codebook.num_classes))

    def forward(self, features: Tensor) -> Tensor:
        return features

    def class_scorer(self) -> tuple[Tensor, Tensor]:
        """Weight (classes, out_channels) and bias (classes) that turn the output into class scores."""
        return self.weight, self.bias


class CodeHead(Head):
    """A 1x1x1 convolution to the channels of a compact code: the logits of its bits, or a learned code's values.

    Args:
        in_channels: the number of features.
        codebook: a binary, a Hamming or a learned one.
    """

    def __init__(self, in_channels: int, codebook: BinaryCodebook | LearnedCodebook) -> None:
        require(self, codebook, Codebook, "it needs a codebook")
        if isinstance(codebook, OneHotCodebook):
            raise InputError("CodeHead with OneHotCodebook would store classes x voxels scores; use OneHotHead")
        super().__init__(in_channels, codebook.channels, codebook)
        self.linear = nn.Linear(in_channels, codebook.channels)

    def forward(self, features: Tensor) -> Tensor:
        return self.linear(features.movedim(1, features.dim() - 1)).movedim(features.dim() - 1, 1)

    def class_scorer(self) -> tuple[Tensor, Tensor]:
        """Weight (classes, out_channels) and bias (classes) that turn the output into class scores."""
        return self.codebook.class_scorer()

    def bit_logits(self, rows: Tensor, classes: Tensor) -> Tensor:
        """The logit of each bit, (voxels, bits). They don't depend on the true `classes`, as a tree's do."""
        return rows


def require_class_scores(part: object, head: Head) -> ScoringHead:
    if not has_class_scores(head):
        name = f"{type(part).__name__} can't be combined with {type(head).__name__}"
        raise InputError(f"{name}: it needs a score for every class, and this head computes only one path of bits")
    return head


def require_bits(part: object, head: Head) -> BitHead[BinaryCodebook]:
    require(part, head.codebook, BinaryCodebook, "it works on bits, and this codebook has none")
    if not has_bits(head):
        raise InputError(f"{type(part).__name__} can't be combined with {type(head).__name__}: it gives no bits")
    return head
