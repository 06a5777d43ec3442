"""Instance normalisation with its activation, through the back ends."""

from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

from compactseg.kernels.back_end import NORM_EPSILON
from compactseg.kernels.choice import ANY_WIDTH, IN_USE, back_end_name
from compactseg.kernels.operators import differentiable_gradients, empty_gradients, operator
from compactseg.kernels.pages import channels_last


def dense_leaky_norm(sample: Tensor, weight: Tensor, bias: Tensor, slope: float) -> Tensor:
    """For one sample, (1, channels, *space). A batch norm stays channels last, where an instance norm would copy."""
    return F.leaky_relu_(F.batch_norm(sample, None, None, weight, bias, training=True, eps=NORM_EPSILON), slope)


def leaky_norm(sample: Tensor, weight: Tensor, bias: Tensor, slope: float) -> Tensor:
    """`dense_leaky_norm`, by the back end in force. The backward pass keeps only the input."""
    return _LeakyNorm.apply(channels_last(sample), weight, bias, slope)


@operator(lambda back_end, sample, weight, *_: (torch.empty_like(sample), weight.new_empty(2, weight.shape[0])))
def _leaky_norm(back_end: str, sample: Tensor, weight: Tensor, bias: Tensor, slope: float) -> tuple[Tensor, Tensor]:
    return IN_USE[back_end].leaky_norm(channels_last(sample), weight, bias, slope)


@operator(empty_gradients)
def _leaky_norm_gradient(
    back_end: str, sample: Tensor, weight: Tensor, bias: Tensor, slope: float, moments: Tensor, grad: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    return IN_USE[back_end].leaky_norm_gradient(
        channels_last(sample), weight, bias, slope, moments, channels_last(grad)
    )


class _LeakyNorm(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, sample: Tensor, weight: Tensor, bias: Tensor, slope: float) -> Tensor:
        ctx.back_end = back_end_name(sample, ANY_WIDTH)
        ctx.slope = slope
        output, moments = _leaky_norm(ctx.back_end, sample, weight, bias, slope)
        ctx.save_for_backward(sample, weight, bias, moments)
        return output

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        sample, weight, bias, moments = ctx.saved_tensors
        if torch.is_grad_enabled():
            return differentiable_gradients(dense_leaky_norm, [sample, weight, bias, ctx.slope], [grad])
        return *_leaky_norm_gradient(ctx.back_end, sample, weight, bias, ctx.slope, moments, grad), None
