"""The back end for CPUs: the C kernels in kernels/native. Each call lists the fields of one of their structs."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn import functional as F

from compactseg.kernels.back_end import Gradients
from compactseg.kernels.cpu_layers import CpuLayers
from compactseg.kernels.native_library import Field, Library
from compactseg.kernels.reference import Reference


def _rows(rows: Tensor) -> list[Field]:
    return [rows, *rows.shape, *rows.stride(), rows.dtype == torch.bfloat16]


def _floats(tensor: Tensor, *shape: int) -> Tensor:
    """The C code trusts every size, so a wrong one must not get past here."""
    if tensor.shape != shape or not tensor.is_cpu:
        raise ValueError(f"expected the shape {shape} on the CPU, got {tuple(tensor.shape)} on {tensor.device}")
    return tensor.float().contiguous()


def _indices(tensor: Tensor, limit: int, *shape: int) -> Tensor:
    if tensor.shape != shape or not tensor.is_cpu:
        raise ValueError(f"expected the shape {shape} on the CPU, got {tuple(tensor.shape)} on {tensor.device}")
    if tensor.numel() and not all(0 <= extreme < limit for extreme in torch.aminmax(tensor)):
        raise IndexError(f"an index lies outside 0 to {limit - 1}")
    return tensor.long().contiguous()


class Cpu(CpuLayers, Reference):
    notes_per_voxel = 0

    def __init__(self, name: str, library: Library) -> None:
        self.name = name
        self.library = library

    def takes(self, rows: Tensor) -> bool:
        return rows.is_cpu and rows.dtype in (torch.float32, torch.bfloat16)

    def _padded(self, matrix: Tensor) -> Tensor:
        """With rows that fill whole vectors."""
        return F.pad(matrix.float(), (0, -matrix.shape[-1] % self.library.lanes)).contiguous()

    def _layer(self, rows: Tensor, weight: Tensor, bias: Tensor) -> tuple[Tensor, Tensor]:
        return self._padded(_floats(weight, len(weight), rows.shape[-1])), _floats(bias, len(weight))

    def softmax(
        self, rows: Tensor, weight: Tensor, bias: Tensor, classes: Tensor, mask: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        size = rows.shape[:2]
        layer = self._layer(rows, weight, bias)
        classes = _indices(classes, len(weight), *size)
        mask = _floats(mask, *size)
        log_p = torch.empty_like(mask)
        volumes = mask.new_zeros(len(rows), len(weight), dtype=torch.float64)
        for sample, *rest in zip(rows, classes, mask, log_p, volumes, strict=True):
            self.library.call("softmax_forward", [*_rows(sample), len(weight), *layer, *rest])
        return log_p, volumes.float(), mask.new_empty(len(rows), 0, rows.shape[1])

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
        size = rows.shape[:2]
        layer = self._layer(rows, weight, bias)
        grad_rows = torch.empty_like(rows)
        given = [_indices(classes, len(weight), *size), _floats(mask, *size), _floats(grad_log_p, *size)]
        given.append(_floats(grad_volumes, len(rows), len(weight)))
        total = rows.new_zeros(len(weight), layer[0].shape[1] + 1, dtype=torch.float64)
        for sample, grad_sample, *rest in zip(rows, grad_rows, *given, strict=True):
            fields = [*_rows(sample), len(weight), *layer, *rest, *_rows(grad_sample), total]
            self.library.call("softmax_backward", fields)
        return grad_rows, total[:, : rows.shape[2]].to(weight.dtype), total[:, -1].to(bias.dtype)

    def best_row(self, rows: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
        best = rows.new_empty(len(rows), dtype=torch.long)
        self.library.call("best_class", [*_rows(rows), len(weight), *self._layer(rows, weight, bias), best])
        return best

    def _bit_jobs(self, logits: Tensor, signs: Tensor, classes: Tensor, mask: Tensor) -> list[list[Field]]:
        size = logits.shape[:2]
        signs = self._padded(_floats(signs, len(signs), logits.shape[2]))
        samples = zip(logits, _indices(classes, len(signs), *size), _floats(mask, *size), strict=True)
        return [[*_rows(sample), len(signs), signs, own, counted] for sample, own, counted in samples]

    def bit_sums(self, logits: Tensor, signs: Tensor, classes: Tensor, mask: Tensor) -> Tensor:
        sums = self._padded(mask.new_zeros(len(logits), len(signs), 2, signs.shape[1])).double()
        for job, own_sums in zip(self._bit_jobs(logits, signs, classes, mask), sums, strict=True):
            self.library.call("bit_sums", [*job, own_sums, None, *[0] * 6])
        return sums[..., : signs.shape[1]].float()

    def bit_sums_gradient(self, logits: Tensor, signs: Tensor, classes: Tensor, mask: Tensor, grad: Tensor) -> Tensor:
        grad = self._padded(_floats(grad, len(logits), len(signs), 2, signs.shape[1]))
        result = torch.empty_like(logits)
        for job, own_grad, out in zip(self._bit_jobs(logits, signs, classes, mask), grad, result, strict=True):
            self.library.call("bit_sums", [*job, None, own_grad, *_rows(out)])
        return result

    def _path_job(self, rows: Tensor, weight: Tensor, bias: Tensor, paths: Tensor, classes: Tensor) -> list[Field]:
        walks = _indices(paths, len(weight), len(paths), paths.shape[1]), _indices(classes, len(paths), len(rows))
        return [*_rows(rows), len(weight), paths.shape[1], *self._layer(rows, weight, bias), *walks]

    def path_logits(self, rows: Tensor, weight: Tensor, bias: Tensor, paths: Tensor, classes: Tensor) -> Tensor:
        logits = rows.new_empty(len(rows), paths.shape[1], dtype=torch.float32)
        self.library.call("path_forward", [*self._path_job(rows, weight, bias, paths, classes), logits, *[0] * 7])
        return logits

    def path_gradient(
        self, rows: Tensor, weight: Tensor, bias: Tensor, paths: Tensor, classes: Tensor, grad: Tensor
    ) -> Gradients:
        job = self._path_job(rows, weight, bias, paths, classes)
        grad_rows = torch.empty_like(rows)
        total = rows.new_zeros(len(weight), self._padded(weight[:1]).shape[1] + 1, dtype=torch.float64)
        self.library.call("path_backward", [*job, _floats(grad, len(rows), paths.shape[1]), *_rows(grad_rows), total])
        return grad_rows, total[:, : rows.shape[1]].to(weight.dtype), total[:, -1].to(bias.dtype)

    def descend(self, rows: Tensor, weight: Tensor, bias: Tensor, depth: int, beam: int) -> Tensor:
        words = rows.new_empty(len(rows), dtype=torch.long)
        nodes = 2**depth - 1
        layer = self._layer(rows, _floats(weight, nodes, rows.shape[1]), bias)
        self.library.call("descend", [*_rows(rows), nodes, depth, *layer, min(max(beam, 1), nodes + 1), words])
        return words
