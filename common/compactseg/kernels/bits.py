"""What the bit codes need: sums over their bits' probabilities, and the walks through a tree."""

from typing import Any

import torch
from torch import Tensor

from compactseg.kernels.choice import IN_USE, REFERENCE, back_end_name
from compactseg.kernels.chunks import chunks, for_rows, is_eager, precise
from compactseg.kernels.operators import differentiable_gradients, empty_classes, empty_gradients, operator
from compactseg.kernels.reference import descend_together


def bit_sums(logits: Tensor, signs: Tensor, classes: Tensor, mask: Tensor) -> tuple[Tensor, Tensor]:
    """The probability that each bit is right, and its logarithm, summed over each class's voxels. It equals::

        right = (logits * signs[classes]).sigmoid()
        weights = (one_hot(classes) * mask[..., None]).mT
        weights @ right, weights @ right.log()  # both (batch, classes, bits)

    Args:
        logits: (batch, voxels, bits).
        signs: 1 where a class's bit is set, else -1, (classes, bits).
        classes: the true classes, (batch, voxels).
        mask: how much each voxel counts, (batch, voxels).
    """
    right, log_right = _BitSums.apply(logits, signs, classes, mask).unbind(2)
    return right, log_right


def _empty_bit_sums(back_end: str, logits: Tensor, signs: Tensor, classes: Tensor, mask: Tensor) -> Tensor:
    return mask.new_empty(logits.shape[0], signs.shape[0], 2, signs.shape[1])


@operator(_empty_bit_sums)
def _bit_sums(back_end: str, logits: Tensor, signs: Tensor, classes: Tensor, mask: Tensor) -> Tensor:
    return IN_USE[back_end].bit_sums(logits, signs, classes, mask)


@operator(lambda back_end, logits, *_: torch.empty_like(logits))
def _bit_sums_gradient(
    back_end: str, logits: Tensor, signs: Tensor, classes: Tensor, mask: Tensor, grad: Tensor
) -> Tensor:
    return IN_USE[back_end].bit_sums_gradient(logits, signs, classes, mask, grad)


class _BitSums(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, logits: Tensor, signs: Tensor, classes: Tensor, mask: Tensor) -> Tensor:
        ctx.back_end = back_end_name(logits)
        ctx.save_for_backward(logits, signs, classes, mask)
        return _bit_sums(ctx.back_end, logits, signs, classes, mask)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        logits, signs, classes, mask = ctx.saved_tensors
        if torch.is_grad_enabled():
            return differentiable_gradients(REFERENCE.bit_sums, [logits, signs, classes, mask], [grad])
        return _bit_sums_gradient(ctx.back_end, logits, signs, classes, mask, grad), None, None, None


def dense_path_logits(rows: Tensor, weight: Tensor, bias: Tensor, paths: Tensor, classes: Tensor) -> Tensor:
    """The logits of the nodes that each voxel's class passes, (voxels, depth).

    Args:
        rows: features, (voxels, channels).
        weight: (nodes, channels).
        bias: (nodes).
        paths: the nodes that each class passes, (classes, depth).
        classes: (voxels).
    """
    nodes = paths[classes]
    return (weight[nodes] * rows[:, None]).sum(-1) + bias[nodes]


def path_logits(rows: Tensor, weight: Tensor, bias: Tensor, paths: Tensor, classes: Tensor) -> Tensor:
    """`dense_path_logits`, without keeping the gathered weights."""
    return _PathLogits.apply(rows, for_rows(weight, rows), for_rows(bias, rows), paths, classes)


@operator(lambda back_end, rows, weight, bias, paths, classes: weight.new_empty(rows.shape[0], paths.shape[1]))
def _path_logits(back_end: str, rows: Tensor, weight: Tensor, bias: Tensor, paths: Tensor, classes: Tensor) -> Tensor:
    return IN_USE[back_end].path_logits(rows, weight, bias, paths, classes)


@operator(empty_gradients)
def _path_gradient(
    back_end: str, rows: Tensor, weight: Tensor, bias: Tensor, paths: Tensor, classes: Tensor, grad: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    return IN_USE[back_end].path_gradient(rows, weight, bias, paths, classes, grad)


class _PathLogits(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, rows: Tensor, weight: Tensor, bias: Tensor, paths: Tensor, classes: Tensor) -> Tensor:
        ctx.back_end = back_end_name(rows)
        ctx.save_for_backward(rows, weight, bias, paths, classes)
        return _path_logits(ctx.back_end, rows, weight, bias, paths, classes)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        rows, weight, bias, paths, classes = ctx.saved_tensors
        if torch.is_grad_enabled():
            return differentiable_gradients(dense_path_logits, [rows, weight, bias, paths, classes], [grad])
        return *_path_gradient(ctx.back_end, rows, weight, bias, paths, classes, grad), None, None


@operator(empty_classes)
def _descend(back_end: str, rows: Tensor, weight: Tensor, bias: Tensor, depth: int, beam: int) -> Tensor:
    return IN_USE[back_end].descend(rows, weight, bias, depth, beam)


def descend(rows: Tensor, weight: Tensor, bias: Tensor, depth: int, beam: int) -> Tensor:
    """The word of the leaf that each row reaches, if the `beam` likeliest paths are kept at each level."""
    weight = for_rows(weight, rows)
    bias = for_rows(bias, rows)
    if not torch.jit.is_scripting():
        if is_eager():
            return _descend(back_end_name(rows), rows.detach(), weight.detach(), bias.detach(), depth, beam)
        return descend_together(rows, weight, bias, depth, beam)
    words = torch.empty(rows.shape[0], dtype=torch.long, device=rows.device)
    for start, stop in chunks(rows, beam * rows.shape[1]):
        words[start:stop] = descend_together(precise(rows[start:stop]).contiguous(), weight, bias, depth, beam)
    return words
