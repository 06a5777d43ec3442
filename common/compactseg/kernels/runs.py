"""Weighted sums over each class's voxels, without storing the products.

The voxels are sorted by class, and cut into short runs. Each run is summed by itself, and those sums are scattered.
"""

from __future__ import annotations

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

    def outer_sums(self, values: Tensor, weights: Tensor) -> Tensor:
        """Of (voxels, channels), weighted by each column of (voxels, columns): (classes, columns, channels)."""
        columns = weights.shape[1]
        starts = self.starts + len(self.order) * torch.arange(columns, device=weights.device)[:, None]
        factors = weights[self.order].T.flatten()
        runs = F.embedding_bag(
            self.order.repeat(columns), values, starts.flatten(), mode="sum", per_sample_weights=factors
        )
        runs = runs.unflatten(0, (columns, -1)).transpose(0, 1)
        return runs.new_zeros(self.num_classes, *runs.shape[1:]).index_add_(0, self.owners, runs)
