"""Convolutions through the back ends, for fp32 on a CPU. Elsewhere torch's own are the fastest."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

from compactseg.kernels.choice import ANY_WIDTH, IN_USE, back_end_name
from compactseg.kernels.operators import differentiable_gradients, operator
from compactseg.kernels.pages import channels_last, empty_channels_last, on_huge_pages


def dense_convolution(input: Tensor, weight: Tensor, stride: list[int], padding: list[int]) -> Tensor:
    return F.conv3d(input, weight, None, stride, padding)


def convolution(input: Tensor, weight: Tensor, stride: Sequence[int], padding: Sequence[int]) -> Tensor:
    """`dense_convolution`, by the back end in force."""
    return _Convolution.apply(input, weight, list(stride), list(padding))


def _empty_output(back_end: str, input: Tensor, weight: Tensor, stride: list[int], padding: list[int]) -> Tensor:
    axes = zip(input.shape[2:], weight.shape[2:], stride, padding, strict=True)
    sizes = [(size + 2 * margin - kernel) // step + 1 for size, kernel, step, margin in axes]
    return empty_channels_last(input, input.shape[0], weight.shape[0], *sizes)


@operator(_empty_output)
def _convolution(back_end: str, input: Tensor, weight: Tensor, stride: list[int], padding: list[int]) -> Tensor:
    return IN_USE[back_end].convolution(input, weight, stride, padding)


@operator(lambda back_end, input, *_: empty_channels_last(input, *input.shape))
def _convolution_input_gradient(
    back_end: str, input: Tensor, weight: Tensor, stride: list[int], padding: list[int], grad: Tensor
) -> Tensor:
    return IN_USE[back_end].convolution_input_gradient(input, weight, stride, padding, grad)


@operator(lambda back_end, input, weight, *_: torch.empty_like(weight))
def _convolution_weight_gradient(
    back_end: str, input: Tensor, weight: Tensor, stride: list[int], padding: list[int], grad: Tensor
) -> Tensor:
    return IN_USE[back_end].convolution_weight_gradient(input, weight, stride, padding, grad)


class _Convolution(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, input: Tensor, weight: Tensor, stride: list[int], padding: list[int]) -> Tensor:
        ctx.back_end = back_end_name(input, ANY_WIDTH)
        ctx.stride = stride
        ctx.padding = padding
        ctx.save_for_backward(input, weight)
        # Autograd allows no change in place of a view that a function returns, and an activation may follow.
        return _convolution(ctx.back_end, input, weight, stride, padding).detach()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        input, weight = ctx.saved_tensors
        if torch.is_grad_enabled():
            return differentiable_gradients(dense_convolution, [input, weight, ctx.stride, ctx.padding], [grad])
        arguments = (ctx.back_end, input, weight, ctx.stride, ctx.padding, channels_last(grad))
        grad_input = _convolution_input_gradient(*arguments) if ctx.needs_input_grad[0] else None
        grad_weight = _convolution_weight_gradient(*arguments) if ctx.needs_input_grad[1] else None
        return grad_input, grad_weight, None, None


def block_upsampling(input: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    """`conv_transpose3d` with a stride as large as the kernel, as the matrix product that it then is."""
    kernel = weight.shape[2:]
    matrix = weight.movedim(1, 4).flatten(1).T
    bias = None if bias is None else bias.repeat(math.prod(kernel))
    rows = input.movedim(1, 4)

    def blocks_of(planes: Tensor) -> Tensor:
        return F.linear(planes, matrix, bias).unflatten(4, (*kernel, -1)).permute(0, 1, 4, 2, 5, 3, 6, 7)

    if torch.is_grad_enabled() or torch.compiler.is_compiling():
        blocks = blocks_of(rows)
    else:  # a few planes at a time, which stay in the cache
        sizes = [size for pair in zip(input.shape[2:], kernel, strict=True) for size in pair]
        blocks = on_huge_pages(input.new_empty(len(input), *sizes, weight.shape[1]))
        for planes, target in zip(rows.split(4, 1), blocks.split(4, 1), strict=True):
            target.copy_(blocks_of(planes))
    return blocks.flatten(5, 6).flatten(3, 4).flatten(1, 2).movedim(4, 1)


def transposed_convolution(
    input: Tensor, weight: Tensor, bias: Tensor, stride: Sequence[int], padding: Sequence[int], box: Sequence[range]
) -> Tensor:
    """A box of `conv_transpose3d`'s output, channels-last. The kernel must be at least as large as the stride.

    The voxels that lie a stride apart read the same taps of the kernel, so each such phase is one matrix product.
    """
    counts = [-(-len(span) // step) for span, step in zip(box, stride, strict=True)]
    taps = []  # for each axis and each phase: a tap, and where it reads for the phase's first voxel
    margins: list[int] = []
    for axis, (span, step, margin, count) in enumerate(zip(box, stride, padding, counts, strict=True), 2):
        starts = [at + margin for at in span[:step]]
        first = -((weight.shape[axis] - 1 - starts[0]) // step)
        stop = starts[-1] // step + count
        taps.append(
            [[(tap, (at - tap) // step - first) for tap in range(at % step, weight.shape[axis], step)] for at in starts]
        )
        margins = [-first, stop - input.shape[axis], *margins]
    read = F.pad(input.movedim(1, 4), [0, 0, *margins])
    phases = []
    for phase in itertools.product(*taps):
        corners = [list(zip(*each, strict=True)) for each in itertools.product(*phase)]
        columns = [
            read[:, *(slice(at, at + count) for at, count in zip(places, counts, strict=True))] for _, places in corners
        ]
        matrix = torch.cat([weight[:, :, *tap] for tap, _ in corners])
        phases.append(F.linear(torch.cat(columns, 4), matrix.T, bias))
    whole = torch.stack(phases).unflatten(0, list(map(len, taps))).permute(3, 4, 0, 5, 1, 6, 2, 7)
    return whole.flatten(5, 6).flatten(3, 4).flatten(1, 2)[:, *(slice(len(span)) for span in box)].movedim(4, 1)
