"""Losses. Each takes its head's narrow output, (batch, channels, *space), and classes, (batch, 1, *space).

Under `torchrun` their sums span all ranks, so that each rank has the loss of the joined batch.
"""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from compactseg.devices import autocast
from compactseg.encoding.heads import Head, require, require_bits, require_class_scores
from compactseg.encoding.tree import TreeHead
from compactseg.errors import InputError
from compactseg.kernels.bits import bit_sums
from compactseg.kernels.chunks import as_rows, precise, sum_by_class
from compactseg.kernels.softmax import dense_softmax, streamed_softmax
from compactseg.processes import sum_across_ranks
from compactseg.settings import switch

SMOOTH = 1e-5


def class_weights(volumes: Sequence[float] | Tensor, *, exponent: float = 1.0) -> Tensor:
    """Inverse frequency to the power `exponent`, with a largest weight of 1. A class of no volume gets 0."""
    sizes = torch.as_tensor(volumes, dtype=torch.float64)
    weights = torch.where(sizes > 0, sizes**-exponent, 0.0)
    return (weights / weights.max().clamp_min(1e-300)).float()


def _ratio(values: Tensor, weights: Tensor) -> Tensor:
    """The sum of the values over the sum of the weights, or 0 where there is no weight."""
    total, norm = sum_across_ranks(torch.stack([values.sum(), weights.sum()]))
    return total / torch.where(norm > 0, norm, 1.0)


def _dice_terms(overlap: Tensor, predicted: Tensor, true: Tensor, batch: bool) -> Tensor:
    """1 - Dice for each class, from sums of shape (batch, classes): pooled over the batch, or averaged over it."""
    if batch:
        overlap, predicted, true = sum_across_ranks(torch.stack([overlap, predicted, true]).sum(1, keepdim=True))
    terms = 1 - (2 * overlap + SMOOTH) / (predicted + true + SMOOTH)
    if batch:
        return terms[0]
    return sum_across_ranks(terms.sum(0)) / sum_across_ranks(terms.new_full((), len(terms)))


class HeadLoss(nn.Module):
    """Base of all losses. It checks the target and switches autocast off; a subclass supplies `compute`."""

    weight: Tensor | None
    checks_target = True  # it makes a GPU wait, so a trainer whose targets are known to be right switches it off

    def __init__(self, head: Head, *, weight: Sequence[float] | Tensor | None = None, ignore_index: int = -1) -> None:
        super().__init__()
        self.head: Any = head
        self.num_classes: int = head.codebook.num_classes
        self.ignore_index = ignore_index
        weights = None if weight is None else precise(torch.as_tensor(weight))
        if weights is not None and (weights.shape != (self.num_classes,) or not (weights >= 0).all()):
            raise InputError(f"weight must hold {self.num_classes} numbers that are not negative, one for each class")
        self.register_buffer("weight", weights)

    def forward(self, input: Tensor, target: Tensor) -> Tensor:
        if target.shape != (len(input), 1, *input.shape[2:]):
            raise InputError(f"target must have shape {(len(input), 1, *input.shape[2:])}, got {tuple(target.shape)}")
        classes = target.as_subclass(Tensor).flatten(1).long()
        valid = classes != self.ignore_index
        if not classes.is_cpu or not valid.all():
            classes = classes * valid
        if self.checks_target:
            low, high = torch.stack(torch.aminmax(classes)).tolist()
            if low < 0 or high >= self.num_classes:
                raise InputError(f"target holds classes from {low} to {high}; expected 0 to {self.num_classes - 1}")
        rows = as_rows(input if type(input) is Tensor else input.as_subclass(Tensor))
        with autocast(input.device, False):
            return self.compute(rows, classes, valid.to(torch.promote_types(input.dtype, torch.float32)))

    def compute(self, rows: Tensor, classes: Tensor, mask: Tensor) -> Tensor:
        """The loss of `rows` (batch, voxels, channels), given `classes` and a 0/1 `mask`, both (batch, voxels)."""
        raise NotImplementedError

    def voxel_weights(self, classes: Tensor, mask: Tensor) -> Tensor:
        return mask if self.weight is None else mask * self.weight.to(mask)[classes]

    def signed_logits(self, rows: Tensor, classes: Tensor) -> tuple[Tensor, Tensor]:
        """For a bit code: the logit that each bit is right, and the true bits, both (batch, voxels, bits)."""
        logits = precise(self._bit_logits(rows, classes))
        bits = F.embedding(classes, self.head.codebook.codewords().to(logits))
        return logits * (2 * bits - 1), bits

    def _bit_logits(self, rows: Tensor, classes: Tensor) -> Tensor:
        if len(rows) == 1:  # stacking would copy
            return self.head.bit_logits(rows.squeeze(0), classes[0]).unsqueeze(0)
        return torch.stack([self.head.bit_logits(*sample) for sample in zip(rows, classes, strict=True)])

    def bit_sums(self, rows: Tensor, classes: Tensor, mask: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For a bit code, sums over each class's voxels: of the probability that each bit is right and of its
        logarithm, both (batch, classes, bits), and of the voxels themselves, (batch, classes).
        """
        logits = self._bit_logits(rows, classes)
        signs = 2 * self.head.codebook.codewords().to(mask) - 1
        return *bit_sums(logits, signs, classes, mask), sum_by_class(mask, classes, self.num_classes)


class StreamedDiceCELoss(HeadLoss):
    """Dice + cross-entropy over all classes, in memory that doesn't grow with their number. It equals::

        weight, bias = head.class_scorer()
        scores = conv3d(input, weight[:, :, None, None, None], bias)
        monai.losses.DiceCELoss(softmax=True, to_onehot_y=True, ...)(scores, target)

    Args:
        head: a `OneHotHead`, or a `CodeHead` with any codebook.
        include_background: count class 0 in the Dice term. nnU-Net doesn't, and the paper's formula does.
        batch: pool the Dice sums over the batch, in place of a Dice for each sample.
        weight: a weight for each class, in both terms as in MONAI.
        ignore_index: voxels with this target take no part.
        dense: store all the scores, as the paper's baseline does.
    """

    def __init__(
        self,
        head: Head,
        *,
        include_background: bool = False,
        batch: bool = False,
        weight: Sequence[float] | Tensor | None = None,
        ignore_index: int = -1,
        dense: bool = False,
    ) -> None:
        require_class_scores(self, head)
        super().__init__(head, weight=weight, ignore_index=ignore_index)
        self.include_background = switch("include_background", include_background, False)
        self.batch = switch("batch", batch, False)
        self.dense = switch("dense", dense, False)

    def compute(self, rows: Tensor, classes: Tensor, mask: Tensor) -> Tensor:
        weight, bias = (tensor.to(mask) for tensor in self.head.class_scorer())
        log_p, predicted = (dense_softmax if self.dense else streamed_softmax)(rows, weight, bias, classes, mask)
        overlap = sum_by_class(log_p.exp() * mask, classes, self.num_classes)
        dice = _dice_terms(overlap, predicted, sum_by_class(mask, classes, self.num_classes), self.batch)
        if self.weight is not None:
            dice = dice * self.weight.to(dice)
        dice = dice if self.include_background else dice[1:]
        weights = self.voxel_weights(classes, mask)
        return dice.mean() - _ratio(log_p * weights, weights)


class BinaryDiceCELoss(HeadLoss):
    """The paper's loss for bits: the mean over bits of a two-class Dice+CE, which covers both values of a bit."""

    def __init__(self, head: Head, *, batch: bool = False, ignore_index: int = -1) -> None:
        require_bits(self, head)
        super().__init__(head, ignore_index=ignore_index)
        self.batch = switch("batch", batch, False)

    def compute(self, rows: Tensor, classes: Tensor, mask: Tensor) -> Tensor:
        right, log_right, counts = self.bit_sums(rows, classes, mask)
        bits = self.head.codebook.codewords().to(mask)
        values = torch.stack([1 - bits, bits])
        overlap = (right[:, None] * values).sum(2)
        true = (counts[:, None, :, None] * values).sum(2)
        predicted = overlap + (true - overlap).flip(1)  # what one value misses, the other one predicts
        dice = _dice_terms(overlap.flatten(1), predicted.flatten(1), true.flatten(1), self.batch)
        return dice.mean() - _ratio(log_right.mean(2), counts)


class BinaryCELoss(HeadLoss):
    """Binary cross-entropy, averaged over bits. A voxel has its class's `weight`, normalised by the sum of weights."""

    def __init__(self, head: Head, *, weight: Sequence[float] | Tensor | None = None, ignore_index: int = -1) -> None:
        require_bits(self, head)
        super().__init__(head, weight=weight, ignore_index=ignore_index)

    def compute(self, rows: Tensor, classes: Tensor, mask: Tensor) -> Tensor:
        _, log_right, counts = self.bit_sums(rows, classes, mask)
        weight = 1 if self.weight is None else self.weight.to(mask)
        return -_ratio(log_right.mean(2) * weight, counts * weight)


class PathLikelihoodLoss(HeadLoss):
    """The negative log-likelihood of each voxel's path through a tree, in time logarithmic in the class count.

    Args:
        head: the tree.
        exponent: a voxel's weight is its class's voxel count in the batch to the power `-exponent`, normalised by
            the sum of weights.
        dice: the weight of a Dice term over the tree's nodes. A node's Dice is that of the choice for it, among the
            voxels that pass its parent. The term is the mean over the nodes that occur in the batch.
        ignore_index: voxels with this target take no part.
    """

    def __init__(self, head: TreeHead, *, exponent: float = 0.5, dice: float = 0.0, ignore_index: int = -1) -> None:
        require(self, head, TreeHead, "only a tree has paths; use BinaryCELoss for independent bits")
        super().__init__(head, ignore_index=ignore_index)
        self.exponent = exponent
        self.dice = dice

    def compute(self, rows: Tensor, classes: Tensor, mask: Tensor) -> Tensor:
        right, log_right, counts = self.bit_sums(rows, classes, mask)
        totals = sum_across_ranks(counts.sum(0))
        weight = totals.clamp_min(1) ** -self.exponent
        loss = -_ratio(log_right.sum(2) * weight, counts * weight)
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


class DeepSupervisionLoss(nn.Module):
    """A loss at several resolutions: level i has the weight 2^-i, normalised, and a target downsampled to its size.

    Args:
        loss: the loss at full resolution.
        coarse_heads: the heads of the lower resolutions, finest first, each made by `head.with_width`.
    """

    def __init__(self, loss: HeadLoss, coarse_heads: Sequence[Head] | nn.ModuleList) -> None:
        super().__init__()
        # The memo swaps the head while the loss is copied.
        self.losses = nn.ModuleList([loss, *(copy.deepcopy(loss, {id(loss.head): head}) for head in coarse_heads)])

    def forward(self, input: Tensor | Sequence[Tensor], target: Tensor) -> Tensor:
        outputs = [input] if isinstance(input, Tensor) else input
        terms = [self.losses[0](outputs[0], target)]
        for level, output in enumerate(outputs[1:], 1):
            small = F.interpolate(target.float(), size=output.shape[2:], mode="nearest-exact")
            terms.append(self.losses[level](output, small) / 2**level)
        return torch.stack(terms).sum() / sum(2.0**-level for level in range(len(terms)))
