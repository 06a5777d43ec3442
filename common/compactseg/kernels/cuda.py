"""The back end for NVIDIA GPUs: it launches `triton_kernels`, and leaves the bit codes to the reference."""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor

from compactseg.kernels import triton_kernels as kernels
from compactseg.kernels.back_end import Gradients
from compactseg.kernels.cuda_layers import CudaLayers

_WIDEST = 128  # wider blocks would not fit the registers. Such layers have few voxels
_PIECES = {torch.bfloat16: 1, torch.float16: 2, torch.float32: 3}
_PROGRAMS = 1056  # a multiple of an H100's multiprocessors
_WHOLE = 128  # a layer is filled up to a multiple of so many classes


class Block(NamedTuple):
    voxels: int
    classes: int
    warps: int
    stages: int = 1


class Blocks(NamedTuple):
    """The kernels' blocks. With `alone`, one kernel does a whole pass, if that block holds all the classes."""

    by_voxel: Block
    gradient_by_voxel: Block
    by_class: Block
    alone: Block | None = None


# By the most values in a voxel's pieces. Larger blocks spill registers on an H100 or an A100.
_BLOCKS = {
    32: Blocks(Block(128, 64, 4, 2), Block(64, 64, 4), Block(64, 64, 4, 3), Block(64, 128, 4)),
    64: Blocks(Block(64, 64, 4, 2), Block(64, 32, 4, 2), Block(64, 64, 4, 2)),
    128: Blocks(Block(64, 32, 4), Block(32, 32, 4), Block(64, 32, 4)),
    384: Blocks(Block(16, 16, 8), Block(16, 16, 8), Block(16, 16, 8)),
}


class _Layer:
    """A last layer in the kernels' form, with the features, (batch, voxels, channels), that it is applied to."""

    def __init__(self, rows: Tensor, weight: Tensor, bias: Tensor, block: Block | None) -> None:
        self.rows = rows
        self.classes, channels = weight.shape
        self.width = max(16, 1 << (channels - 1).bit_length())
        values = self.width * _PIECES[rows.dtype]
        self.blocks = Blocks(block, block, block) if block else next(b for most, b in _BLOCKS.items() if values <= most)
        is_light = rows.dtype == torch.bfloat16 and rows.stride(2) == 1  # other features leave it too few registers
        alone = self.blocks.alone
        self.alone = alone if alone and is_light and self.classes <= alone.classes else None
        whole = max(_WHOLE, self.blocks.by_class.classes)
        parts = -(-self.classes // whole)
        self.weight = weight.new_empty(parts * whole, 3, self.width, dtype=torch.bfloat16)
        self.bias = bias.new_empty(parts * whole)
        given = weight.contiguous(), bias.contiguous(), self.classes, channels
        kernels.split_layer[parts,](*given, self.weight, self.bias, self.width, whole, enable_fp_fusion=False)

    def _launch(self, kernel: Any, grid: tuple[int, int], block: Block, *rest: Any, **constants: int) -> None:
        batch, voxels, channels = self.rows.shape
        layer = self.rows, self.rows.stride(), self.weight, self.bias, voxels, self.classes, channels
        sizes = _PIECES[self.rows.dtype], self.width, block.voxels, block.classes
        # Left to itself, the assembler may spill to fit a smaller limit.
        options = {"num_warps": block.warps, "num_stages": block.stages, "maxnreg": 255, "enable_fp_fusion": True}
        kernel[*grid, batch](*layer, *rest, *sizes, **constants, **options)

    def by_voxel(self, kernel: Any, block: Block, *rest: Any) -> None:
        self._launch(kernel, (-(-self.rows.shape[1] // block.voxels), 1), block, *rest)

    def by_class(self, kernel: Any, *rest: Any, values: int) -> Tensor:
        """The kernel's sums over all voxels, which are so many values for each class: (batch, classes, values)."""
        block = self.alone or self.blocks.by_class
        batch, voxels, _ = self.rows.shape
        across = -(-self.classes // block.classes)
        along = max(1, min(-(-voxels // block.voxels), _PROGRAMS // across // batch))
        sums = self.bias.new_empty(batch, along, self.classes, values)
        self._launch(kernel, (across, along), block, *rest, sums, ALONE=bool(self.alone), STAGES=block.stages)
        return sums.sum(1)


class Cuda(CudaLayers):
    name = "triton"

    def __init__(self, block: Block | None = None) -> None:
        """`block` replaces those of all kernels."""
        self.block = block

    def takes(self, rows: Tensor) -> bool:
        return rows.shape[-1] <= _WIDEST and rows.dtype in _PIECES

    def softmax(
        self, rows: Tensor, weight: Tensor, bias: Tensor, classes: Tensor, mask: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        layer = _Layer(rows, weight, bias, self.block)
        log_p = mask.new_empty(mask.shape)
        notes = mask.new_empty(len(rows), 1, rows.shape[1])
        given = classes.contiguous(), log_p, notes
        if not layer.alone:
            layer.by_voxel(kernels.totals_by_voxel, layer.blocks.by_voxel, *given)
        volumes = layer.by_class(kernels.volumes_by_class, *given, mask.contiguous(), values=1)
        return log_p, volumes[..., 0], notes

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
        layer = _Layer(rows, weight, bias, self.block)
        grad_rows = torch.empty_like(rows)
        shifts = notes if layer.alone else torch.empty_like(notes)
        inputs = classes, mask, notes, grad_log_p, grad_volumes
        given = *(each.contiguous() for each in inputs), shifts, grad_rows, grad_rows.stride()
        if not layer.alone:
            layer.by_voxel(kernels.gradient_by_voxel, layer.blocks.gradient_by_voxel, *given)
        sums = layer.by_class(kernels.gradient_by_class, *given, values=rows.shape[2] + 1)
        return grad_rows, sums[..., :-1].sum(0), sums[..., -1].sum(0)

    def best_row(self, rows: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
        layer = _Layer(rows[None], weight, bias, self.block)
        best = rows.new_empty(len(rows), dtype=torch.long)
        layer.by_voxel(kernels.best_class, layer.blocks.by_voxel, best)
        return best
