"""The losses of the bit codes and the trees."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from compactseg.encoding.codebooks import BinaryCodebook
from compactseg.encoding.heads import BitHead, Head, require, require_bits
from compactseg.encoding.losses import SMOOTH, TwoStepLoss, dice_terms, weighted_mean
from compactseg.encoding.tree import TreeHead
from compactseg.kernels.bits import bit_sums
from compactseg.kernels.chunks import sum_by_class
from compactseg.processes import sum_across_ranks
from compactseg.values import switch


class BitLoss(TwoStepLoss):
    """Base of the losses that are functions of how likely each bit is to be right."""

    head: BitHead[BinaryCodebook]

    def __init__(self, head: Head, *, weight: Sequence[float] | Tensor | None = None, ignore_index: int = -1) -> None:
        require_bits(self, head)
        super().__init__(head, weight=weight, ignore_index=ignore_index)

    def _bit_logits(self, rows: Tensor, classes: Tensor) -> Tensor:
        if len(rows) == 1:  # stacking would copy
            return self.head.bit_logits(rows.squeeze(0), classes[0]).unsqueeze(0)
        return torch.stack([self.head.bit_logits(*sample) for sample in zip(rows, classes, strict=True)])

    def reduce(self, rows: Tensor, classes: Tensor, mask: Tensor) -> Sequence[Tensor]:
        """Each class's sums of the probability that a bit is right and of its logarithm, (batch, classes, bits)."""
        signs = 2 * self.head.codebook.codewords().to(mask) - 1
        return bit_sums(self._bit_logits(rows, classes), signs, classes, mask)


class BinaryDiceCELoss(BitLoss):
    """The paper's loss for bits: the mean over bits of a two-class Dice+CE, which covers both values of a bit.

    Args:
        head: a `CodeHead` with a binary or a Hamming codebook, or a `TreeHead`.
        batch: pool the Dice sums over the batch, in place of a Dice for each sample.
        ignore_index: voxels with this target take no part.
    """

    def __init__(self, head: Head, *, batch: bool = False, ignore_index: int = -1) -> None:
        super().__init__(head, ignore_index=ignore_index)
        self.batch = switch("batch", batch, False)

    @property
    def couples_samples(self) -> bool:
        return self.batch

    def combine(self, reduced: Sequence[Tensor], classes: Tensor, mask: Tensor) -> Tensor:
        right, log_right = reduced
        counts = sum_by_class(mask, classes, self.num_classes)
        bits = self.head.codebook.codewords().to(mask)
        values = torch.stack([1 - bits, bits])
        overlap = (right[:, None] * values).sum(2)
        true = (counts[:, None, :, None] * values).sum(2)
        predicted = overlap + (true - overlap).flip(1)  # what one value misses, the other one predicts
        dice = dice_terms(overlap.flatten(1), predicted.flatten(1), true.flatten(1), self.batch)
        return dice.mean() - weighted_mean(log_right.mean(2), counts)


class BinaryCELoss(BitLoss):
    """Binary cross-entropy, averaged over the bits.

    Args:
        head: a `CodeHead` with a binary or a Hamming codebook, or a `TreeHead`.
        weight: a weight for each class. A voxel has that of its class, and the loss is divided by their sum.
        ignore_index: voxels with this target take no part.
    """

    def combine(self, reduced: Sequence[Tensor], classes: Tensor, mask: Tensor) -> Tensor:
        _, log_right = reduced
        counts = sum_by_class(mask, classes, self.num_classes)
        weight = 1 if self.weight is None else self.weight.to(mask)
        return -weighted_mean(log_right.mean(2) * weight, counts * weight)


class PathLikelihoodLoss(BitLoss):
    """The negative log-likelihood of each voxel's path through a tree, in time logarithmic in the class count.

    Args:
        head: the tree.
        exponent: a voxel's weight is its class's voxel count in the batch to the power `-exponent`, normalised by
            the sum of weights.
        dice: the weight of a Dice term over the tree's nodes. A node's Dice is that of the choice for it, among the
            voxels that pass its parent. The term is the mean over the nodes that occur in the batch.
        ignore_index: voxels with this target take no part.
    """

    head: TreeHead

    def __init__(self, head: TreeHead, *, exponent: float = 0.5, dice: float = 0.0, ignore_index: int = -1) -> None:
        require(self, head, TreeHead, "only a tree has paths; use BinaryCELoss for independent bits")
        super().__init__(head, ignore_index=ignore_index)
        self.exponent = exponent
        self.dice = dice

    @property
    def couples_samples(self) -> bool:
        return bool(self.dice)

    def combine(self, reduced: Sequence[Tensor], classes: Tensor, mask: Tensor) -> Tensor:
        right, log_right = reduced
        counts = sum_by_class(mask, classes, self.num_classes)
        totals = sum_across_ranks(counts.sum(0))
        weight = totals.clamp_min(1) ** -self.exponent
        loss = -weighted_mean(log_right.sum(2) * weight, counts * weight)
        return loss + self.dice * self._node_dice(sum_across_ranks(right.sum(0)), totals) if self.dice else loss

    def _node_dice(self, right: Tensor, counts: Tensor) -> Tensor:
        children = (2 * self.head.paths() + self.head.codebook.codewords()).flatten()
        size = 2 * len(self.head.bias)
        overlap, true = (
            right.new_zeros(size).index_add(0, children, each.flatten()).view(-1, 2)
            for each in (right, counts[:, None].expand_as(right))
        )
        predicted = overlap + (true - overlap).flip(1)  # what one child misses, the other one predicts
        forks = right.new_zeros(size).index_fill(0, children, 1).view(-1, 2).prod(1, keepdim=True)
        counted = (true > 0) * forks
        terms = 1 - (2 * overlap + SMOOTH) / (predicted + true + SMOOTH)
        return (terms * counted).sum() / counted.sum().clamp_min(1)
