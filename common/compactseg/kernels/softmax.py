"""A linear layer and a softmax over classes, reduced to what Dice+CE and decoding need without storing the scores."""

from typing import Any

import torch
from torch import Tensor

from compactseg.kernels.choice import IN_USE, back_end_name
from compactseg.kernels.chunks import chunks, for_rows, is_eager, precise
from compactseg.kernels.operators import differentiable_gradients, empty_classes, empty_gradients, operator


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
    return _StreamedSoftmax.apply(rows, for_rows(weight, rows), for_rows(bias, rows), classes, mask)


def _empty_softmax(back_end: str, rows: Tensor, weight: Tensor, *_: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    batch, voxels = rows.shape[:2]
    notes = weight.new_empty(batch, IN_USE[back_end].notes_per_voxel, voxels)
    return weight.new_empty(batch, voxels), weight.new_empty(batch, weight.shape[0]), notes


@operator(_empty_softmax)
def _softmax(
    back_end: str, rows: Tensor, weight: Tensor, bias: Tensor, classes: Tensor, mask: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    return IN_USE[back_end].softmax(rows, weight, bias, classes, mask)


@operator(empty_gradients)
def _softmax_gradient(
    back_end: str,
    rows: Tensor,
    weight: Tensor,
    bias: Tensor,
    classes: Tensor,
    mask: Tensor,
    notes: Tensor,
    grad_log_p: Tensor,
    grad_volumes: Tensor,
) -> tuple[Tensor, Tensor, Tensor]:
    return IN_USE[back_end].softmax_gradient(rows, weight, bias, classes, mask, notes, grad_log_p, grad_volumes)


class _StreamedSoftmax(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, rows: Tensor, weight: Tensor, bias: Tensor, classes: Tensor, mask: Tensor
    ) -> tuple[Tensor, Tensor]:
        ctx.back_end = back_end_name(rows)
        log_p, volumes, notes = _softmax(ctx.back_end, rows, weight, bias, classes, mask)
        ctx.save_for_backward(rows, weight, bias, classes, mask, notes)
        return log_p, volumes

    @staticmethod
    def backward(ctx: Any, grad_log_p: Tensor, grad_volumes: Tensor) -> tuple[Tensor | None, ...]:
        rows, weight, bias, classes, mask, notes = ctx.saved_tensors
        if torch.is_grad_enabled():
            inputs = [rows, weight, bias, classes, mask]
            return differentiable_gradients(dense_softmax, inputs, [grad_log_p, grad_volumes])
        gradients = _softmax_gradient(ctx.back_end, rows, weight, bias, classes, mask, notes, grad_log_p, grad_volumes)
        return *gradients, None, None


@operator(empty_classes)
def _best_row(back_end: str, rows: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
    return IN_USE[back_end].best_row(rows, weight, bias)


def best_row(rows: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
    """`(rows @ weight.T + bias).argmax(1)`, a few voxels at a time, and in at least 32 bits."""
    weight = for_rows(weight, rows)
    bias = for_rows(bias, rows)
    if not torch.jit.is_scripting():
        if is_eager():
            return _best_row(back_end_name(rows), rows.detach(), weight.detach(), bias.detach())
        return torch.addmm(bias, rows, weight.T).argmax(1)  # a graph of any row count can't hold a loop over chunks
    best = torch.empty(rows.shape[0], dtype=torch.long, device=rows.device)
    for start, stop in chunks(rows, weight.shape[0]):
        scores = bias.repeat(stop - start, 1).addmm_(precise(rows[start:stop]), weight.T)  # autocast spares `addmm_`
        best[start:stop] = scores.argmax(1)
    return best
