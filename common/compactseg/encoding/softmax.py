"""A linear layer and a softmax over classes, reduced to what Dice+CE needs without storing the scores."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from compactseg.encoding.chunks import in_lanes, lane_count, precise

_LOG2_E = math.log2(math.e)  # scores are kept in base 2, as exp2 is much faster than exp on a CPU
_FLOOR = -64.0  # probabilities below 2^-64 change no sum, but would turn into slow denormal numbers


def dense_softmax(rows: Tensor, weight: Tensor, bias: Tensor, classes: Tensor, mask: Tensor) -> tuple[Tensor, Tensor]:
    """Each voxel's log-probability of its class, (batch, voxels), and each class's predicted volume, (batch, classes).

    Args:
        rows: features, (batch, voxels, channels).
        weight: (classes, channels).
        bias: (classes).
        classes: the true classes, (batch, voxels).
        mask: 1 where a voxel counts towards the volumes and 0 elsewhere, (batch, voxels).
    """
    log_p = (precise(rows) @ weight.T + bias).log_softmax(-1)
    return log_p.gather(2, classes.unsqueeze(2)).squeeze(2), (mask.unsqueeze(1) @ log_p.exp()).squeeze(1)


def streamed_softmax(
    rows: Tensor, weight: Tensor, bias: Tensor, classes: Tensor, mask: Tensor
) -> tuple[Tensor, Tensor]:
    """`dense_softmax`, one chunk of voxels at a time. The backward pass computes each chunk again."""
    return _StreamedSoftmax.apply(rows, weight, bias, classes, mask)


def _extended(chunk: Tensor, last: Tensor) -> Tensor:
    """The features, a 1 and one more value, so that one matmul also adds the bias and subtracts that value."""
    return torch.cat([precise(chunk), torch.ones_like(last), last], 2)


def _base_two(weight: Tensor, bias: Tensor) -> Tensor:
    """The matrix for `_extended` features, (1, channels + 2, classes)."""
    return torch.cat([weight.T * _LOG2_E, bias[None] * _LOG2_E, -torch.ones_like(bias)[None]])[None]


def _product(features: Tensor, matrix: Tensor, space: Tensor) -> Tensor:
    """A chunk's scores, in memory that all chunks share. Fresh memory for each one would leave the cache."""
    return torch.bmm(
        features, matrix.expand(len(features), -1, -1), out=space.resize_(*features.shape[:2], matrix.shape[2])
    )


class _StreamedSoftmax(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, rows: Tensor, weight: Tensor, bias: Tensor, classes: Tensor, mask: Tensor
    ) -> tuple[Tensor, Tensor]:
        matrix, log_p, log_total = _base_two(weight, bias), torch.empty_like(mask), torch.zeros_like(mask)
        volumes, space = weight.new_zeros(len(rows), len(weight)), weight.new_empty(0)
        columns = [each.unsqueeze(2) for each in (classes, mask, log_p, log_total)]
        for volume, *sample in zip(volumes, rows, *columns, strict=True):
            for chunk, own, counted, own_log_p, chunk_log_total in in_lanes(len(weight), *sample):
                scores = _product(_extended(chunk, chunk_log_total), matrix, space)
                top = scores.amax(2, keepdim=True)
                own_score = scores.sub_(top).gather(2, own)
                total = scores.clamp_min_(_FLOOR).exp2_().sum(2, keepdim=True)
                volume += torch.bmm((counted / total).mT, scores).sum((0, 1))
                torch.sub(own_score, total.log2_(), out=own_log_p)
                torch.add(top, total, out=chunk_log_total)
        ctx.save_for_backward(rows, weight, bias, classes, mask, log_total)
        return log_p.div_(_LOG2_E), volumes

    @staticmethod
    def backward(ctx: Any, grad_log_p: Tensor, grad_volumes: Tensor) -> tuple[Tensor | None, ...]:
        rows, weight, bias, classes, mask, log_total = ctx.saved_tensors
        matrix, grad_rows, masked = _base_two(weight, bias), torch.empty_like(rows), not bool(mask.all())
        grad_matrix = weight.new_zeros(lane_count(rows, len(weight)), *matrix.shape[1:])
        space, grad = weight.new_empty(0), weight.new_empty(0)
        columns = [each.unsqueeze(2) for each in (classes, mask, log_total, grad_log_p)]
        with torch.autocast(rows.device.type, enabled=False):
            for grad_volume, *sample in zip(grad_volumes, rows, grad_rows, *columns, strict=True):
                for chunk, grad_chunk, own, counted, chunk_log_total, grad_own in in_lanes(len(weight), *sample):
                    lanes, features = len(chunk), _extended(chunk, chunk_log_total)
                    p = _product(features, matrix, space).clamp_min_(_FLOOR).exp2_()
                    # With u = mask * dL/dvolume and g = dL/dlog p, dL/dscore = p (u - p.u - g), plus g at its class.
                    torch.mul(p, grad_volume, out=grad.resize_(p.shape))
                    if masked:
                        grad.mul_(counted)
                    grad.addcmul_(p, grad.sum(2, keepdim=True).add_(grad_own), value=-1).scatter_add_(2, own, grad_own)
                    grad_chunk.copy_(torch.bmm(grad, weight.expand(lanes, -1, -1)))
                    grad_matrix[:lanes].baddbmm_(features.mT, grad)
        summed = grad_matrix.sum(0)
        return grad_rows, summed[:-2].T.contiguous(), summed[-2], None, None
