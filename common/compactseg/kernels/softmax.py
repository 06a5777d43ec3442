"""A linear layer and a softmax over classes, reduced to what Dice+CE and decoding need without storing the scores."""

from typing import Any

import torch
from torch import Tensor

from compactseg.devices import autocast
from compactseg.kernels.choice import back_end_for
from compactseg.kernels.chunks import chunks, is_eager, precise


def dense_softmax(rows: Tensor, weight: Tensor, bias: Tensor, classes: Tensor, mask: Tensor) -> tuple[Tensor, Tensor]:
    """Each voxel's log-probability of its class, (batch, voxels), and each class's predicted volume, (batch, classes).

    Args:
        rows: features, (batch, voxels, channels).
        weight: (classes, channels).
        bias: (classes).
        classes: the true classes, (batch, voxels).
        mask: how much each voxel counts towards the volumes, usually 1 or 0, (batch, voxels).
    """
    log_p = (precise(rows) @ weight.T + bias).log_softmax(-1)
    return log_p.gather(2, classes.unsqueeze(2)).squeeze(2), (mask.unsqueeze(1) @ log_p.exp()).squeeze(1)


def streamed_softmax(
    rows: Tensor, weight: Tensor, bias: Tensor, classes: Tensor, mask: Tensor
) -> tuple[Tensor, Tensor]:
    """`dense_softmax`, a few voxels at a time. The backward pass computes their scores again."""
    return _StreamedSoftmax.apply(rows, weight, bias, classes, mask)


class _StreamedSoftmax(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, *inputs: Tensor) -> tuple[Tensor, Tensor]:
        ctx.back_end = back_end_for(inputs[0])
        with autocast(inputs[0].device, False):
            log_p, volumes, notes = ctx.back_end.softmax(*inputs)
        ctx.save_for_backward(*inputs, notes)
        return log_p, volumes

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, grad_log_p: Tensor, grad_volumes: Tensor) -> tuple[Tensor | None, ...]:
        with autocast(grad_log_p.device, False):
            return *ctx.back_end.softmax_gradient(*ctx.saved_tensors, grad_log_p, grad_volumes), None, None


def best_row(rows: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
    """`(rows @ weight.T + bias).argmax(1)`, a few voxels at a time."""
    if not torch.jit.is_scripting():
        if is_eager():
            return back_end_for(rows).best_row(rows.detach(), weight.detach(), bias.detach())
        return torch.addmm(bias, rows, weight.T).argmax(1)  # a graph of any row count can't hold a loop over chunks
    best = torch.empty(rows.shape[0], dtype=torch.long, device=rows.device)
    for start, stop in chunks(rows, weight.shape[0]):
        best[start:stop] = torch.addmm(bias, rows[start:stop], weight.T).argmax(1)
    return best
