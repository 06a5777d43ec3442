"""Regions as nnU-Net has them: each has a sigmoid of its own, and they may overlap.

The head's first score stands for no region, and is always 0.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torch.nn import functional as F

from compactseg.encoding.custom_losses import streamed_sum
from compactseg.encoding.decoders import Decoder
from compactseg.encoding.heads import Head, ScoringHead
from compactseg.encoding.losses import TwoStepLoss, dice_terms, weighted_mean
from compactseg.kernels.chunks import chunks, for_rows, precise


class RegionDecoder(Decoder):
    """The class of the last region whose probability is above a half, or else the background.

    Args:
        head: scores the regions.
        classes: the class that each region is written as.
    """

    classes: Tensor
    if TYPE_CHECKING:
        head: ScoringHead

    def __init__(self, head: Head, classes: Sequence[int]) -> None:
        super().__init__(head)
        device = self.head.class_scorer()[0].device
        self.register_buffer("classes", torch.tensor([0, *classes], device=device))

    def _scores(self, rows: Tensor) -> Iterator[tuple[slice, Tensor]]:
        weight, bias = (for_rows(each, rows) for each in self.head.class_scorer())
        for start, stop in chunks(rows, len(weight)):
            yield slice(start, stop), torch.addmm(bias, precise(rows[start:stop]), weight.T)

    def forward(self, rows: Tensor) -> Tensor:
        numbers = torch.arange(len(self.classes), device=rows.device)
        last = [((scores > 0) * numbers).amax(1) for _, scores in self._scores(self.checked(rows))]
        return self.classes[torch.cat(last)]

    def log_likelihood(self, rows: Tensor, classes: Tensor, temperature: float) -> Tensor:
        """That a voxel is written as its class, if the regions are independent."""
        results = []
        for voxels, scores in self._scores(rows):
            logits = scores[:, 1:] / temperature
            inside = F.pad(F.logsigmoid(logits), (1, 0))
            outside_all_later = F.pad(F.logsigmoid(-logits), (0, 1)).flip(1).cumsum(1).flip(1)
            is_other = self.classes != classes[voxels, None]
            results.append((inside + outside_all_later).masked_fill(is_other, -math.inf).logsumexp(1))
        return torch.cat(results)


class RegionLoss(TwoStepLoss):
    """Dice + binary cross-entropy. It is 1 more than nnU-Net's `DC_and_BCE_loss`, and takes its targets.

    Those are a mask for each region, (batch, regions, *space).

    Args:
        head: scores the regions.
        batch: pool the Dice sums over the batch.
        has_ignore_mask: the target has one more mask, of the voxels that take no part.
    """

    def __init__(self, head: Head, *, batch: bool, has_ignore_mask: bool) -> None:
        super().__init__(head)
        self.batch = batch
        self.has_ignore_mask = has_ignore_mask

    @property
    def couples_samples(self) -> bool:
        return self.batch

    def sums(self, input: Tensor, target: Tensor, *, hard: bool = False) -> Tensor:
        """Each region's overlap, predicted volume, true volume and cross-entropy, (batch, 4, regions)."""

        def of_chunk(scores: Tensor, masks: Tensor) -> Tensor:
            logits = scores[:, 1:]
            true = masks[:, : logits.shape[1]].to(logits)
            predicted = (logits > 0).to(logits) if hard else logits.sigmoid()
            cross_entropy = F.binary_cross_entropy_with_logits(logits, true, reduction="none")
            terms = torch.stack([predicted * true, predicted, true, cross_entropy])
            return (terms * (masks[:, -1:] == 0) if self.has_ignore_mask else terms).sum(1)

        head: Any = self.head
        samples = zip(input.split(1), target.split(1), strict=True)
        return torch.stack([streamed_sum(head, features, of_chunk, masks) for features, masks in samples])

    def first_step(self, input: Tensor, target: Tensor) -> Sequence[Tensor]:
        return [self.sums(input, target)]

    def second_step(self, reduced: Sequence[Tensor], target: Tensor) -> Tensor:
        overlap, predicted, true, cross_entropy = reduced[0].unbind(1)
        # nnU-Net divides by the count of voxels if it has a mask, and else by that of voxels and regions.
        count = (target[:, -1] == 0).sum().to(true) if self.has_ignore_mask else true.new_full((), target.numel())
        return dice_terms(overlap, predicted, true, self.batch).mean() + weighted_mean(cross_entropy, count)

    def forward(self, input: Tensor, target: Tensor) -> Tensor:
        return self.second_step(self.first_step(input, target), target)
