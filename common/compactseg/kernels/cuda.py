"""The back end for NVIDIA GPUs: it launches `triton_kernels`, and leaves the bit codes to the reference."""

from __future__ import annotations

from typing import Any

import torch
import triton
from torch import Tensor

from compactseg.kernels import triton_kernels as kernels
from compactseg.kernels.back_end import Gradients
from compactseg.kernels.reference import Reference

_WIDEST = 128  # wider blocks would not fit the 64 KiB of shared memory of sm_75. Such layers have few voxels
_PROGRAMS = 1024  # so many share a sum over voxels, which bounds the memory of their partial sums


def block_sizes(width: int) -> dict[str, int]:
    padded = max(16, triton.next_power_of_2(width))
    return {"WIDTH": padded, "VOXELS": 64 if padded <= 32 else 32, "CLASSES": 32}


class Cuda(Reference):
    name = "triton"
    notes_per_voxel = 2

    def __init__(self, blocks: dict[str, int] | None = None) -> None:
        """`blocks` replaces some of `block_sizes`."""
        self.blocks = blocks or {}

    def takes(self, rows: Tensor) -> bool:
        return rows.shape[-1] <= _WIDEST and rows.dtype != torch.float64

    def _grid(self, rows: Tensor, weight: Tensor, by_class: bool) -> tuple[int, ...]:
        sizes = block_sizes(rows.shape[-1]) | self.blocks
        voxels = triton.cdiv(rows.shape[-2], sizes["VOXELS"])
        classes = triton.cdiv(len(weight), sizes["CLASSES"])
        return (classes, max(1, min(voxels, _PROGRAMS // classes))) if by_class else (voxels,)

    def _launch(self, kernel: Any, rows: Tensor, weight: Tensor, bias: Tensor, *rest: Any, by_class: bool) -> None:
        layer = weight.float().contiguous(), bias.float().contiguous(), len(rows), *weight.shape, *rows.stride()
        with torch.cuda.device_of(rows):
            sizes = block_sizes(rows.shape[1]) | self.blocks
            kernel[self._grid(rows, weight, by_class)](rows, *layer, *rest, **sizes, num_stages=1)

    def softmax(
        self, rows: Tensor, weight: Tensor, bias: Tensor, classes: Tensor, mask: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        log_p = mask.new_empty(mask.shape)
        notes = mask.new_empty(len(rows), 2, rows.shape[1])
        sums = mask.new_empty(len(rows), self._grid(rows, weight, True)[1], len(weight))
        for at, (sample, own, counted) in enumerate(zip(rows, classes.contiguous(), mask.contiguous(), strict=True)):
            self._launch(kernels.log_probabilities, sample, weight, bias, own, log_p[at], notes[at], by_class=False)
            self._launch(kernels.volumes, sample, weight, bias, counted, notes[at], sums[at], by_class=True)
        return log_p, sums.sum(1), notes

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
        grad_rows = torch.empty_like(rows)
        shifts = mask.new_empty(rows.shape[1])
        sums = mask.new_empty(self._grid(rows, weight, True)[1], len(weight), rows.shape[2] + 1)
        total = torch.zeros_like(sums[0])
        given = [each.contiguous() for each in (classes, mask, notes, grad_log_p, grad_volumes)]
        for sample, out, *own in zip(rows, grad_rows, *given, strict=True):
            self._launch(kernels.rows_gradient, sample, weight, bias, *own, shifts, out, *out.stride(), by_class=False)
            self._launch(kernels.layer_gradient, sample, weight, bias, *own, shifts, sums, by_class=True)
            total += sums.sum(0)
        return grad_rows, total[:, :-1].contiguous(), total[:, -1].contiguous()

    def best_row(self, rows: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
        best = rows.new_empty(len(rows), dtype=torch.long)
        self._launch(kernels.best_class, rows, weight, bias, best, by_class=False)
        return best
