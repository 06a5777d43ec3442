"""3x3x3 convolutions through kernels/native/winograd.c."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from compactseg.kernels.native_library import Library
from compactseg.kernels.pages import on_huge_pages


def pays_off(input: Tensor, weight: Tensor, library: Library) -> bool:
    """Whether the channels fill whole vectors, and there are enough tiles to be worth transforming the kernel."""
    tiles = input[:, 0].numel() / 4**3
    fits = weight.shape[1:] == (input.shape[1], 3, 3, 3) and weight.dtype == input.dtype and weight.is_cpu
    whole = fits and all(channels % library.lanes == 0 for channels in weight.shape[:2])
    return whole and tiles >= 24 and weight.shape[0] * weight.shape[1] <= 128 * 256


def winograd_convolution(input: Tensor, weight: Tensor, library: Library) -> Tensor:
    """`conv3d(input, weight, padding=1)`, channels last."""
    return _Convolution.apply(input.contiguous(memory_format=torch.channels_last_3d), weight, library)


def _call(library: Library, name: str, input: Tensor, kernel: Tensor, output: Tensor, room: Tensor | None) -> None:
    library.call(name, [len(input), *input.shape[2:], *kernel.shape[3:], input, kernel, output, room])


def _convolve(input: Tensor, weight: Tensor, library: Library) -> Tensor:
    size = (len(input), len(weight), *input.shape[2:])
    output = torch.empty(size, dtype=input.dtype, device=input.device, memory_format=torch.channels_last_3d)
    kernel = weight.permute(2, 3, 4, 1, 0).contiguous()
    room = input.new_empty(216, weight[..., 0, 0, 0].numel() + 32)
    _call(library, "convolution", input, kernel, on_huge_pages(output), room)
    return output


class _Convolution(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, input: Tensor, weight: Tensor, library: Library) -> Tensor:
        ctx.save_for_backward(input, weight)
        ctx.library = library
        return _convolve(input, weight, library)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, Tensor | None, None]:
        input, weight = ctx.saved_tensors
        grad = grad.contiguous(memory_format=torch.channels_last_3d)
        grad_input = None
        grad_weight = None
        if ctx.needs_input_grad[0]:
            grad_input = _convolve(grad, weight.transpose(0, 1).flip(2, 3, 4), ctx.library)
        if ctx.needs_input_grad[1]:
            kernel = weight.new_zeros(3, 3, 3, weight.shape[1], len(weight))
            _call(ctx.library, "kernel_gradient", input, kernel, grad, None)
            grad_weight = kernel.permute(4, 3, 0, 1, 2)
        return grad_input, grad_weight, None
