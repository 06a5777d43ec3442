"""A whole batch's instance norm and activation, on a back end that is fast enough to compute the result twice."""

from __future__ import annotations

from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import saved_tensors_hooks
from torch.nn import functional as F

from compactseg.kernels.back_end import FusedNorms
from compactseg.kernels.operators import differentiable_gradients
from compactseg.kernels.pages import channels_last


def dense_norms(volumes: Tensor, weight: Tensor, bias: Tensor, slope: float) -> Tensor:
    return F.leaky_relu_(F.instance_norm(volumes, weight=weight, bias=bias), slope)


def fused_norms(norms: FusedNorms, volumes: Tensor, weight: Tensor, bias: Tensor, slope: float) -> Tensor:
    """`dense_norms`. The backward pass keeps only the input, and the result can be read `without_keeping` it."""
    volumes = channels_last(volumes)
    terms = norms.norm_terms(volumes, weight, bias, slope)
    output = _Norm.apply(norms, terms, volumes, weight, bias, slope)
    if output.requires_grad:
        output.remake = partial(norms.normalised, volumes.detach(), terms)
    return output


def without_keeping(input: Tensor) -> AbstractContextManager:
    """If this is an unchanged result of `fused_norms`, the block's operations make it again in their backward pass."""
    remake = getattr(input, "remake", None)
    if remake is None or input._version:
        return nullcontext()
    key = id(input)  # the hooks live as long as what they have kept
    return saved_tensors_hooks(
        lambda kept: remake if id(kept) == key else kept, lambda kept: kept() if kept is remake else kept
    )


class _Norm(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, norms: FusedNorms, terms: Tensor, volumes: Tensor, weight: Tensor, bias: Tensor, slope: float
    ) -> Tensor:
        ctx.norms = norms
        ctx.slope = slope
        ctx.save_for_backward(terms, volumes, weight, bias)
        return norms.normalised(volumes, terms)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        terms, volumes, weight, bias = ctx.saved_tensors
        if torch.is_grad_enabled():
            return None, None, *differentiable_gradients(dense_norms, [volumes, weight, bias, ctx.slope], [grad])
        return None, None, *ctx.norms.norm_gradients(volumes, terms, channels_last(grad)), None
