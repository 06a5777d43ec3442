"""A moving average of the weights."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import nn
from torch.optim.swa_utils import get_ema_multi_avg_fn


class WeightAverage:
    """Follows a network over about its last `steps` steps, or its last tenth if that is shorter. 0 switches it off."""

    def __init__(self, network: nn.Module, steps: int) -> None:
        self.steps = steps
        self.weights = list(network.parameters()) if steps else []
        self.means = [each.detach().clone() for each in self.weights]

    @torch.no_grad()
    def update(self, step: int) -> None:
        if self.steps:
            horizon = min(self.steps, max(step / 10, 1))
            get_ema_multi_avg_fn(decay=1 - 1 / horizon)(self.means, self.weights, None)

    @torch.no_grad()
    def load(self, means: list[torch.Tensor]) -> None:
        """Without any, the average begins at the present weights."""
        for mean, stored in zip(self.means, means or self.weights, strict=False):
            mean.copy_(stored)

    @torch.no_grad()
    def _swap(self) -> None:
        for mean, weight in zip(self.means, self.weights, strict=True):
            held = weight.clone()
            weight.copy_(mean)
            mean.copy_(held)

    @contextmanager
    def applied(self) -> Iterator[None]:
        """Inside the block, the network has the averaged weights."""
        self._swap()
        try:
            yield
        finally:
            self._swap()
