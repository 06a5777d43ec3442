"""What the bit codes need: sums over their bits' probabilities, and the walks through a tree."""

from typing import Any

import torch
from torch import Tensor

from compactseg.kernels.choice import back_end_for
from compactseg.kernels.chunks import chunks, is_eager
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


class _BitSums(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, *inputs: Tensor) -> Tensor:
        ctx.back_end = back_end_for(inputs[0])
        ctx.save_for_backward(*inputs)
        return ctx.back_end.bit_sums(*inputs)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        return ctx.back_end.bit_sums_gradient(*ctx.saved_tensors, grad), None, None, None


def path_logits(rows: Tensor, weight: Tensor, bias: Tensor, paths: Tensor, classes: Tensor) -> Tensor:
    """`(weight[paths[classes]] * rows[:, None]).sum(-1) + bias[paths[classes]]`, without keeping the gathered weights.

    Args:
        rows: features, (voxels, channels).
        weight: (nodes, channels).
        bias: (nodes).
        paths: the nodes that each class passes, (classes, depth).
        classes: (voxels).
    """
    return _PathLogits.apply(rows, weight, bias, paths, classes)


class _PathLogits(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, *inputs: Tensor) -> Tensor:
        ctx.back_end = back_end_for(inputs[0])
        ctx.save_for_backward(*inputs)
        return ctx.back_end.path_logits(*inputs)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        return *ctx.back_end.path_gradient(*ctx.saved_tensors, grad), None, None


def descend(rows: Tensor, weight: Tensor, bias: Tensor, depth: int, beam: int) -> Tensor:
    """The word of the leaf that each row reaches, if the `beam` likeliest paths are kept at each level."""
    if not torch.jit.is_scripting():
        if is_eager():
            return back_end_for(rows).descend(rows.detach(), weight.detach(), bias.detach(), depth, beam)
        return descend_together(rows, weight, bias, depth, beam)
    words = torch.empty(rows.shape[0], dtype=torch.long, device=rows.device)
    for start, stop in chunks(rows, beam * rows.shape[1]):
        words[start:stop] = descend_together(rows[start:stop].contiguous(), weight, bias, depth, beam)
    return words
