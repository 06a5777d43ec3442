"""The GPU back end's part for a backbone's layers: it launches `triton_norms`, and leaves convolutions to cuDNN."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from compactseg.kernels import triton_norms as kernels
from compactseg.kernels.back_end import NORM_EPSILON, Activated, FusedNorms, Gradients
from compactseg.kernels.pages import channels_last
from compactseg.kernels.reference import Reference

_TILE = 4096  # values
_WIDEST_TILE = 64  # channels
_PROGRAMS = 528  # a multiple of an H100's multiprocessors


def _is_channels_last(volumes: Tensor) -> bool:
    return volumes.is_contiguous(memory_format=torch.channels_last_3d)


class _Tiles:
    """The kernels' grid, for channels-last volumes."""

    def __init__(self, volumes: Tensor) -> None:
        self.volumes = channels_last(volumes)
        self.batch, self.channels, depth, height, width = volumes.shape
        self.voxels = depth * height * width
        self.width = min(1 << (self.channels - 1).bit_length(), _WIDEST_TILE)
        self.blocks = -(-self.channels // self.width)
        tiles = -(-self.voxels * self.width // _TILE)
        self.programs = max(1, min(tiles, _PROGRAMS // self.batch // self.blocks))

    def table(self, *rows: int) -> Tensor:
        return self.volumes.new_empty(self.batch, *rows, self.channels, dtype=torch.float32)

    def launch(self, kernel: Any, programs: int, *arguments: Any) -> None:
        sizes = self.voxels, self.channels, _TILE // self.width, self.width
        with torch.cuda.device_of(self.volumes):
            kernel[programs, self.blocks, self.batch](*arguments, *sizes, enable_fp_fusion=True)

    def walk(self, kernel: Any, *rest: Tensor) -> None:
        self.launch(kernel, self.programs, self.volumes, *rest)

    def sums(self, kernel: Any, *rest: Tensor) -> Tensor:
        sums = self.table(self.programs, 2)
        self.walk(kernel, *rest, sums)
        return sums


class TritonNorms:
    """A `FusedNorms`."""

    def norm_terms(self, volumes: Tensor, weight: Tensor, bias: Tensor, slope: float) -> Tensor:
        tiles = _Tiles(volumes)
        pivots = tiles.table()
        terms = tiles.table(5)
        sums = tiles.sums(kernels.moment_sums, pivots)
        tiles.launch(kernels.norm_terms, 1, pivots, sums, tiles.programs, weight, bias, slope, NORM_EPSILON, terms)
        return terms

    def normalised(self, volumes: Tensor, terms: Tensor) -> Tensor:
        tiles = _Tiles(volumes)
        out = torch.empty_like(tiles.volumes)
        tiles.walk(kernels.activate, terms, out)
        return out

    def norm_gradients(self, volumes: Tensor, terms: Tensor, grad: Tensor) -> Gradients:
        tiles = _Tiles(volumes)
        through_moments = tiles.table(2)
        of_parameters = tiles.table(2)
        sums = tiles.sums(kernels.activation_sums, terms, grad)
        tiles.launch(kernels.gradient_terms, 1, sums, tiles.programs, terms, through_moments, of_parameters)
        out = torch.empty_like(tiles.volumes)
        tiles.walk(kernels.activation_gradient, terms, grad, through_moments, out)
        of_weight, of_bias = of_parameters.sum(0)
        return out, of_weight, of_bias


class CudaLayers(Reference):
    norms: FusedNorms = TritonNorms()

    def activate(self, input: Activated, out: Tensor) -> None:
        if input.terms is not None and _is_channels_last(out):
            _Tiles(input.values).walk(kernels.activate, input.terms, out)
        else:
            out.copy_(self._as_tensor(input))

    def _as_tensor(self, input: Activated) -> Tensor:
        return input.values if input.terms is None else self.norms.normalised(input.values, input.terms)

    def activation_sums(self, input: Activated, grad: Tensor) -> Tensor:
        assert input.terms is not None
        return _Tiles(input.values).sums(kernels.activation_sums, input.terms, channels_last(grad))[0].sum(0)

    def activation_gradient(self, input: Activated, grad: Tensor, through_moments: Tensor) -> None:
        assert input.terms is not None
        tiles = _Tiles(input.values)
        tiles.walk(kernels.activation_gradient, input.terms, channels_last(grad), through_moments, tiles.volumes)
        input.values.copy_(tiles.volumes)  # which is the same tensor, unless it had another layout

    def _moments(self, slab: Tensor) -> Tensor:
        tiles = _Tiles(slab)
        pivots = tiles.table()
        offset, squares = tiles.sums(kernels.moment_sums, pivots)[0].sum(0) / tiles.voxels
        return torch.stack([pivots[0] + offset, torch.addcmul(squares, offset, offset, value=-1).abs()])
