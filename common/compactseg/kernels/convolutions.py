"""Convolution layers with torch's weights and results, which stay off its slow path on a CPU."""

import math
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from compactseg.kernels.choice import back_end_for
from compactseg.kernels.chunks import is_eager
from compactseg.kernels.cpu import Cpu
from compactseg.kernels.pages import on_huge_pages
from compactseg.kernels.winograd import pays_off, winograd_convolution

# In fp32, torch leaves oneDNN for a far slower path if the batch is 1 and channels x depth x height is at most this.
_SMALL = 20480


def in_cpu_fp32(input: Tensor) -> bool:
    """Whether this is a plain batch of volumes that a CPU really computes, in fp32."""
    plain = type(input) is Tensor and input.dim() == 5 and is_eager() and not torch.compiler.is_compiling()
    return plain and input.is_cpu and input.dtype == torch.float32 and not torch.is_autocast_enabled("cpu")


class Conv3d(nn.Conv3d):
    def forward(self, input: Tensor) -> Tensor:
        if not torch.jit.is_scripting():
            if in_cpu_fp32(input):
                return self._on_cpu(input)
        return self._conv_forward(input, self.weight, self.bias)

    def _on_cpu(self, input: Tensor) -> Tensor:
        back_end = back_end_for(input)
        usual = (self.kernel_size, self.stride, self.padding) == ((3, 3, 3), (1, 1, 1), (1, 1, 1))
        if usual and isinstance(back_end, Cpu) and pays_off(input, self.weight, back_end.library):
            output = winograd_convolution(input, self.weight, back_end.library)
            return output if self.bias is None else output.add_(self.bias[:, None, None, None])
        if len(input) == 1 and input[..., 0].numel() <= _SMALL:
            return self._in_halves(input)
        return self._conv_forward(input, self.weight, self.bias)

    def _in_halves(self, input: Tensor) -> Tensor:
        """As a batch of two overlapping halves."""
        padding: Any = self.padding
        size = self.kernel_size[0]
        stride = self.stride[0]
        depth = (input.shape[2] + 2 * padding[0] - size) // stride + 1
        half = (depth + 1) // 2
        length = (half - 1) * stride + size
        padded = F.pad(input, (0, 0, 0, 0, padding[0], half * stride + length - padding[0] - input.shape[2]))
        halves = torch.cat([padded[:, :, :length], padded[:, :, half * stride :]])
        output = F.conv3d(halves, self.weight, self.bias, self.stride, (0, *padding[1:]))
        return output.movedim(1, 4).flatten(0, 1)[None, :depth].movedim(4, 1)


class ConvTranspose3d(nn.ConvTranspose3d):
    """One whose kernel is as large as its stride. It is then a matrix product."""

    def forward(self, input: Tensor) -> Tensor:  # type: ignore[override]
        if not torch.jit.is_scripting():
            if in_cpu_fp32(input):
                return self._on_cpu(input)
        return F.conv_transpose3d(input, self.weight, self.bias, self.stride)

    def _on_cpu(self, input: Tensor) -> Tensor:
        bias = None if self.bias is None else self.bias.repeat(math.prod(self.stride))
        rows = input.movedim(1, 4)
        matrix = self.weight.movedim(1, 4).flatten(1).T

        def spread(planes: Tensor) -> Tensor:
            return F.linear(planes, matrix, bias).unflatten(4, (*self.stride, -1)).permute(0, 1, 4, 2, 5, 3, 6, 7)

        if torch.is_grad_enabled():
            blocks = spread(rows)
        else:  # some planes at a time, which stay in the cache
            sizes = [size for pair in zip(input.shape[2:], self.stride, strict=True) for size in pair]
            blocks = on_huge_pages(input.new_empty(len(input), *sizes, self.out_channels))
            for planes, target in zip(rows.split(4, 1), blocks.split(4, 1), strict=True):
                target.copy_(spread(planes))
        return blocks.flatten(5, 6).flatten(3, 4).flatten(1, 2).movedim(4, 1)


def speed_up_convolutions(network: nn.Module) -> None:
    """Turn the network's plain 3D convolutions into those of this module. Weights, hooks and names stay."""
    layer: Any
    for layer in network.modules():
        if type(layer) not in (nn.Conv3d, nn.ConvTranspose3d):
            continue
        if (layer.groups, layer.dilation, layer.padding_mode) != (1, (1, 1, 1), "zeros"):
            continue
        if type(layer) is nn.Conv3d and not isinstance(layer.padding, str):
            layer.__class__ = Conv3d
        elif layer.transposed and layer.kernel_size == layer.stride and not any(layer.padding + layer.output_padding):
            layer.__class__ = ConvTranspose3d
