"""Each class's sum of features. With them, any sum over voxels of scores needs no score."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from compactseg.kernels.chunks import chunks, precise, sum_by_class


def with_class_sums(rows: Tensor, classes: Tensor, mask: Tensor, num_classes: int) -> tuple[Tensor, Tensor]:
    """The rows themselves, and their masked sum over each class's voxels, (batch, classes, channels).

    The sums' gradient is added to that of the returned rows in place, which saves a tensor as large as the features.
    So those rows must go into one operation only.

    Args:
        rows: features, (batch, voxels, channels).
        classes: (batch, voxels).
        mask: 1 or 0, (batch, voxels).
        num_classes: their number.
    """
    return _ClassSums.apply(rows, classes.masked_fill(mask == 0, num_classes), num_classes)


class _ClassSums(torch.autograd.Function):
    """Masked voxels go to one more class, which is dropped."""

    @staticmethod
    def forward(ctx: Any, rows: Tensor, owners: Tensor, num_classes: int) -> tuple[Tensor, Tensor]:
        ctx.save_for_backward(owners)
        if not rows.is_cpu:
            return rows.view_as(rows), sum_by_class(precise(rows), owners, num_classes + 1)[:, :-1].clone()
        sums = precise(rows.new_zeros(len(rows), num_classes + 1, rows.shape[2]))
        for sample, own, own_sums in zip(rows, owners, sums, strict=True):
            for start, stop in chunks(sample, rows.shape[2]):  # one running sum over all voxels would drift
                part = precise(sample[start:stop]).contiguous()
                own_sums += torch.zeros_like(own_sums).scatter_add_(0, own[start:stop, None].expand_as(part), part)
        return rows.view_as(rows), sums[:, :-1].clone()

    @staticmethod
    def backward(ctx: Any, grad_rows: Tensor, grad_sums: Tensor) -> tuple[Tensor, None, None]:
        (owners,) = ctx.saved_tensors
        by_class = torch.nn.functional.pad(grad_sums, (0, 0, 0, 1)).to(grad_rows.dtype)
        if torch.is_grad_enabled() or torch.compiler.is_compiling():
            return grad_rows + by_class.gather(1, owners[..., None].expand_as(grad_rows)), None, None
        for sample, own, own_by_class in zip(grad_rows, owners, by_class, strict=True):
            for start, stop in chunks(sample, sample.shape[1]):
                sample[start:stop] += own_by_class.index_select(0, own[start:stop])
        return grad_rows, None, None
