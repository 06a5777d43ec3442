"""What stock losses need of an ending's scores, computed a piece at a time. Labels and masks are (batch, voxels)."""

from __future__ import annotations

import weakref
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from compactseg.encoding.endings import Ending, LinearEnding, Piece
from compactseg.encoding.recomputing import recomputed
from compactseg.encoding.targets import checked_classes
from compactseg.kernels.chunks import as_rows, for_rows
from compactseg.kernels.devices import autocast, return_freed_memory
from compactseg.kernels.softmax import streamed_softmax

# From a piece's scores, labels and mask to values for each of its voxels, (voxels), and for each class, (classes).
Terms = Callable[[Tensor, Tensor, Tensor], tuple[Tensor, Tensor]]
# Autograd's small records settle in the gaps that the pieces' scores leave, so glibc takes new memory for each one.
_SCORES_BETWEEN_TRIMS = 3_000_000


class _Pass(NamedTuple):
    labels: Tensor
    mask: Tensor
    power: int
    has_gradients: bool
    log_p: Tensor
    volumes: Tensor


_LAST_PASS = weakref.WeakKeyDictionary[Ending, _Pass]()  # so that a Dice and a cross-entropy share one


def labels_and_mask(ending: Ending, target: Tensor, ignore_index: int | None) -> tuple[Tensor, Tensor]:
    """Of a label map. An ignored voxel gets the label 0."""
    target = target.as_subclass(Tensor).flatten(1).long()
    ignored = torch.iinfo(torch.long).min if ignore_index is None else ignore_index
    return checked_classes(target, ending.shape[1], ignored), for_rows(target != ignored, ending.features)


def summed(ending: Ending, terms: Terms, labels: Tensor, mask: Tensor) -> tuple[Tensor, Tensor]:
    """The voxels' terms, (batch, voxels), and the classes' sums of theirs, (batch, classes).

    The backward pass computes each piece again.
    """
    scores_since_trim = 0

    def of_piece(piece: Piece, sample: int, start: int) -> tuple[Tensor, Tensor]:
        nonlocal scores_since_trim
        if mask.is_cpu and scores_since_trim >= _SCORES_BETWEEN_TRIMS:
            return_freed_memory()
            scores_since_trim = 0
        with autocast(mask.device, False):
            scores = piece()
            scores_since_trim += scores.numel()
            voxels = slice(start, start + len(scores))
            return terms(scores, labels[sample, voxels], mask[sample, voxels])

    by_voxel = []
    by_class = []
    for sample in range(ending.shape[0]):
        found = []
        start = 0
        for piece in ending.pieces(sample):
            found.append(recomputed(of_piece, piece, sample, start))
            start += len(found[-1][0])
        by_voxel.append(torch.cat([each for each, _ in found]))
        by_class.append(torch.stack([each for _, each in found]).sum(0))
    return torch.stack(by_voxel), torch.stack(by_class)


def softmax_sums(ending: Ending, labels: Tensor, mask: Tensor, power: int | None = None) -> tuple[Tensor, Tensor]:
    """Each voxel's log-probability of its label, and each class's sum of p to a power. None stands for any power."""
    last = _LAST_PASS.get(ending)
    if last and power in (None, last.power) and last.has_gradients == torch.is_grad_enabled():
        if torch.equal(labels, last.labels) and torch.equal(mask, last.mask):
            return last.log_p, last.volumes
    exponent = power or 1

    def terms(scores: Tensor, own: Tensor, counted: Tensor) -> tuple[Tensor, Tensor]:
        log_p = scores.log_softmax(1)
        powers = (log_p if exponent == 1 else exponent * log_p).exp()
        return log_p.gather(1, own[:, None])[:, 0], counted.to(powers) @ powers

    if isinstance(ending, LinearEnding) and exponent == 1:
        log_p, volumes = streamed_softmax(as_rows(ending.features), ending.weight, ending.bias, labels, mask)
    else:
        log_p, volumes = summed(ending, terms, labels, mask)
    _LAST_PASS[ending] = _Pass(labels, mask, exponent, torch.is_grad_enabled(), log_p, volumes)
    return log_p, volumes


def cross_entropy(
    ending: Ending, target: Tensor, weight: Tensor | None, ignore_index: int, reduction: str, label_smoothing: float
) -> Tensor:
    """`torch.nn.functional.cross_entropy` for a target of (batch, *space)."""
    labels, mask = labels_and_mask(ending, target, ignore_index)
    weights = mask if weight is None else mask * weight.to(mask)[labels]

    def smoothed(scores: Tensor, own: Tensor, counted: Tensor) -> tuple[Tensor, Tensor]:
        own_weight = None if weight is None else weight.to(scores)
        each = torch.nn.functional.cross_entropy(
            scores, own, own_weight, reduction="none", label_smoothing=label_smoothing
        )
        return each * counted, scores.new_zeros(scores.shape[1])

    losses = (
        summed(ending, smoothed, labels, mask)[0]
        if label_smoothing
        else -softmax_sums(ending, labels, mask)[0] * weights
    )
    if reduction == "none":
        return losses.view(target.shape)
    return losses.sum() / weights.sum() if reduction == "mean" else losses.sum()
