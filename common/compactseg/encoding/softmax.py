"""A linear layer and a softmax over classes, reduced to what Dice+CE needs without storing the scores."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from compactseg.encoding.chunks import chunks, precise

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


class _StreamedSoftmax(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, rows: Tensor, weight: Tensor, bias: Tensor, classes: Tensor, mask: Tensor
    ) -> tuple[Tensor, Tensor]:
        weight2, bias2 = (weight * _LOG2_E).T.contiguous(), bias * _LOG2_E
        log_p, log_total = torch.empty_like(mask), torch.empty_like(mask)
        volumes = weight.new_zeros(len(rows), len(weight))
        for sample, features in enumerate(rows):
            for start, stop in chunks(features, len(weight)):
                at = sample, slice(start, stop)
                scores = torch.addmm(bias2, precise(features[start:stop]), weight2)
                top = scores.amax(1, keepdim=True)
                own = scores.sub_(top).gather(1, classes[at].unsqueeze(1)).squeeze(1)
                total = scores.clamp_min_(_FLOOR).exp2_().sum(1)
                volumes[sample] += (mask[at] / total) @ scores
                torch.sub(own, total.log2_(), out=log_p[at])
                torch.add(top.squeeze(1), total, out=log_total[at])
        ctx.save_for_backward(rows, weight, bias, classes, mask, log_total)
        return log_p.div_(_LOG2_E), volumes

    @staticmethod
    def backward(ctx: Any, grad_log_p: Tensor, grad_volumes: Tensor) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        rows, weight, bias, classes, mask, log_total = ctx.saved_tensors
        weight2, bias2 = (weight * _LOG2_E).T.contiguous(), bias * _LOG2_E
        grad_rows, grad_weight, grad_bias = torch.empty_like(rows), torch.zeros_like(weight), torch.zeros_like(bias)
        masked = not bool(mask.all())
        with torch.autocast(rows.device.type, enabled=False):
            for sample, features in enumerate(rows):
                for start, stop in chunks(features, len(weight)):
                    at = sample, slice(start, stop)
                    chunk, own = precise(features[start:stop]), grad_log_p[at].unsqueeze(1)
                    p = torch.addmm(bias2, chunk, weight2).sub_(log_total[at].unsqueeze(1)).clamp_min_(_FLOOR).exp2_()
                    # With u = mask * dL/dvolume and g = dL/dlog p, dL/dscore = p (u - p.u - g), plus g at its class.
                    grad = p * grad_volumes[sample]
                    if masked:
                        grad *= mask[at].unsqueeze(1)
                    grad.addcmul_(p, grad.sum(1, keepdim=True).add_(own), value=-1)
                    grad.scatter_add_(1, classes[at].unsqueeze(1), own)
                    grad_rows[at] = grad @ weight
                    grad_weight.addmm_(grad.T, chunk)
                    grad_bias += grad.sum(0)
        return grad_rows, grad_weight, grad_bias, None, None
