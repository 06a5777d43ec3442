"""Sums over each class's voxels on an accelerator, without an atomic add for each value.

The voxels are sorted by class, and cut into short runs. Each run is summed by itself, and those sums are scattered.
"""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

_LONGEST = 512  # voxels in a run. One thread adds them up


class ClassRuns:
    """For the classes of some voxels, (voxels). Nothing here waits for the device."""

    def __init__(self, classes: Tensor, num_classes: int) -> None:
        ordered, self.order = classes.sort()
        firsts = torch.searchsorted(ordered, torch.arange(num_classes, device=classes.device))
        self.starts = torch.cat([firsts, torch.arange(0, len(classes), _LONGEST, device=classes.device)]).sort().values
        self.owners = ordered[self.starts.clamp_max(len(classes) - 1)]  # a run that is empty may have any
        self.num_classes = num_classes

    def sum(self, values: Tensor) -> Tensor:
        """From (voxels, channels) to (classes, channels)."""
        return self._by_class(F.embedding_bag(self.order, values, self.starts, mode="sum"))

    def outer_sums(self, values: Tensor, weights: Tensor) -> Tensor:
        """A weighted `sum` for each column of `weights`, (voxels, columns): (classes, columns, channels)."""
        columns = weights.shape[1]
        starts = self.starts + len(self.order) * torch.arange(columns, device=weights.device)[:, None]
        factors = weights[self.order].T.flatten()
        runs = F.embedding_bag(
            self.order.repeat(columns), values, starts.flatten(), mode="sum", per_sample_weights=factors
        )
        return self._by_class(runs.unflatten(0, (columns, -1)).transpose(0, 1))

    def _by_class(self, runs: Tensor) -> Tensor:
        return runs.new_zeros(self.num_classes, *runs.shape[1:]).index_add_(0, self.owners, runs)


class _SumByRuns(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, values: Tensor, classes: Tensor, num_classes: int) -> Tensor:
        ctx.save_for_backward(classes)
        return ClassRuns(classes, num_classes).sum(values)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        return grad.index_select(0, *ctx.saved_tensors), None, None


def sum_by_runs(values: Tensor, classes: Tensor, num_classes: int) -> Tensor:
    """(batch, voxels, ...) to (batch, classes, ...), with gradients."""
    apart = classes + num_classes * torch.arange(len(classes), device=classes.device)[:, None]
    sums = _SumByRuns.apply(values.reshape(classes.numel(), -1), apart.flatten(), len(classes) * num_classes)
    return sums.view(len(classes), num_classes, *values.shape[2:])
