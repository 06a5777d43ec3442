"""The back end for NVIDIA GPUs: it launches `triton_kernels`, and leaves the bit codes to the reference."""

from __future__ import annotations

import math
from typing import Any

import torch
import triton
from torch import Tensor
from torch.nn import functional as F

from compactseg.kernels import triton_kernels as kernels
from compactseg.kernels.back_end import Gradients
from compactseg.kernels.reference import Reference

_WIDEST = 128  # wider blocks would not fit the registers. Such layers have few voxels
_PIECES = {torch.bfloat16: 1, torch.float16: 2, torch.float32: 3}
# A block's voxels and classes, by the most values in a voxel's pieces. Larger blocks spill registers on sm_80 or sm_90.
_BLOCKS = {32: (128, 64), 64: (64, 32), 96: (32, 32), 128: (32, 16), 384: (16, 16)}
OPTIONS = {"num_stages": 1, "maxnreg": 255}  # left to itself, the assembler may spill to fit a smaller limit
_PROGRAMS = 1056  # a multiple of an H100's multiprocessors
_PARTIAL_SUMS = 2**24  # the most values that all programs keep together


def block_sizes(width: int, dtype: torch.dtype) -> dict[str, int]:
    padded = max(16, triton.next_power_of_2(width))
    voxels, classes = next(block for most, block in _BLOCKS.items() if padded * _PIECES[dtype] <= most)
    return {"PIECES": _PIECES[dtype], "WIDTH": padded, "VOXELS": voxels, "CLASSES": classes, "num_warps": 8}


class _Layer:
    """A last layer in the kernels' form, for features of one shape and type."""

    def __init__(self, rows: Tensor, weight: Tensor, bias: Tensor, blocks: dict[str, int]) -> None:
        self.sizes = block_sizes(rows.shape[-1], rows.dtype) | blocks
        self.spare = -len(weight) % self.sizes["CLASSES"]
        self.weight = weight.new_zeros(len(weight) + self.spare, 3, self.sizes["WIDTH"], dtype=torch.bfloat16)
        high, middle, low = self.weight[: len(weight), :, : weight.shape[1]].unbind(1)
        rest = weight - high.copy_(weight)
        torch.sub(rest, middle.copy_(rest), out=low)
        self.bias = F.pad(bias.float(), (0, self.spare), value=-math.inf)
        self.blocks = triton.cdiv(rows.shape[-2], self.sizes["VOXELS"])
        self.programs = max(1, min(self.blocks, _PROGRAMS, _PARTIAL_SUMS // self.weight[:, 0].numel()))

    def launch(self, kernel: Any, programs: int, rows: Tensor, *rest: Any) -> None:
        layer = self.weight, self.bias, len(rows), len(self.bias), rows.shape[1]
        with torch.cuda.device_of(rows):
            kernel[programs,](rows, *rows.stride(), *layer, *rest, **self.sizes, **OPTIONS)


class Cuda(Reference):
    name = "triton"
    notes_per_voxel = 2

    def __init__(self, blocks: dict[str, int] | None = None) -> None:
        """`blocks` replaces some of `block_sizes`."""
        self.blocks = blocks or {}

    def takes(self, rows: Tensor) -> bool:
        return rows.shape[-1] <= _WIDEST and rows.dtype in _PIECES

    def softmax(
        self, rows: Tensor, weight: Tensor, bias: Tensor, classes: Tensor, mask: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        layer = _Layer(rows, weight, bias, self.blocks)
        log_p = mask.new_empty(mask.shape)
        notes = mask.new_empty(len(rows), 2, rows.shape[1])
        sums = mask.new_zeros(len(rows), layer.programs, len(layer.bias))
        for sample in zip(rows, classes.contiguous(), mask.contiguous(), log_p, notes, sums, strict=True):
            layer.launch(kernels.softmax, layer.programs, *sample)
        return log_p, sums[..., : len(weight)].sum(1), notes

    def softmax_gradient(
        self,
        rows: Tensor,
        weight: Tensor,
        bias: Tensor,
        classes: Tensor,
        mask: Tensor,
        notes: Tensor,
        grad_log_p: Tensor,
        grad_volumes: Tensor,
    ) -> Gradients:
        layer = _Layer(rows, weight, bias, self.blocks)
        grad_rows = torch.empty_like(rows)
        by_weight = mask.new_zeros(layer.programs, len(layer.bias), layer.sizes["WIDTH"])
        by_bias = mask.new_zeros(layer.programs, len(layer.bias))
        given = [
            each.contiguous() for each in (classes, mask, notes, grad_log_p, F.pad(grad_volumes, (0, layer.spare)))
        ]
        for sample, out, *own in zip(rows, grad_rows, *given, strict=True):
            layer.launch(kernels.softmax_gradient, layer.programs, sample, *own, out, *out.stride(), by_weight, by_bias)
        return grad_rows, by_weight[:, : len(weight), : rows.shape[2]].sum(0), by_bias[:, : len(weight)].sum(0)

    def best_row(self, rows: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
        layer = _Layer(rows, weight, bias, self.blocks)
        best = rows.new_empty(len(rows), dtype=torch.long)
        layer.launch(kernels.best_class, layer.blocks, rows, best)
        return best
