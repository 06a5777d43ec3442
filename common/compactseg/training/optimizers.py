"""The optimisers and learning-rate schedules of the presets."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim.lr_scheduler import LambdaLR

from compactseg.networks.segmenter import Segmenter
from compactseg.values import choice


def orthogonalise(matrix: Tensor) -> Tensor:
    """Bring all singular values near 1 by five Newton-Schulz steps, with the coefficients of Jordan et al.'s Muon."""
    if len(matrix) > matrix.shape[1]:
        return orthogonalise(matrix.T).T
    x = matrix / (matrix.norm() + 1e-12)
    # Each step multiplies x by a polynomial of the small matrix x x^T, so the wide one is needed only twice.
    gram = x @ x.T
    identity = torch.eye(len(x), device=x.device)
    total = identity
    for _ in range(5):
        step = 3.4445 * identity - 4.7750 * gram + 2.0315 * gram @ gram
        total = step @ total
        gram = step @ gram @ step
    return total @ x


class Muon(torch.optim.AdamW):
    """AdamW, except that groups marked `orthogonal` take Muon's step: Nesterov momentum, orthogonalised.

    torch's own Muon takes only matrices, and no convolution kernels.
    """

    def __init__(self, groups: Iterable[dict[str, Any]]) -> None:
        super().__init__(groups, betas=(0.9, 0.99), weight_decay=0.0)

    def __setstate__(self, state: dict[str, Any]) -> None:
        torch.optim.Optimizer.__setstate__(self, state)  # Adam's own would look for its step count in the kernels

    @torch.no_grad()
    def step(self, closure: None = None) -> None:  # type: ignore[override]
        for group in self.param_groups:
            for kernel in group["params"] if group.get("orthogonal") else ():
                if kernel.grad is not None:
                    momentum = self.state[kernel].setdefault("momentum", torch.zeros_like(kernel))
                    update = kernel.grad.lerp(momentum.lerp_(kernel.grad, 0.1), 0.9)
                    kernel.mul_(1 - group["lr"] * group["weight_decay"])
                    kernel.sub_(orthogonalise(update.flatten(1)).view(kernel.shape), alpha=group["lr"])
                    kernel.grad = None  # so that AdamW passes it over
        super().step()


def _sgd(network: Segmenter, rate: float) -> torch.optim.Optimizer:
    return torch.optim.SGD(network.parameters(), rate, momentum=0.99, nesterov=True, weight_decay=3e-5)


def _muon(network: Segmenter, rate: float) -> torch.optim.Optimizer:
    backbone = list(network.backbone.parameters())
    heads = nn.ModuleList([network.head, network.coarse_heads])
    return Muon(
        [
            {"params": [p for p in backbone if p.dim() > 1], "lr": rate, "orthogonal": True, "weight_decay": 0.01},
            {"params": [p for p in backbone if p.dim() <= 1], "lr": rate / 4},
            {"params": list(heads.parameters()), "lr": rate / 2},
        ]
    )


def _poly(step: int, epochs: int, iterations_per_epoch: int) -> float:
    """nnU-Net's decay, which changes once an epoch."""
    epoch = step // iterations_per_epoch
    return (1 - epoch / epochs) ** 0.9


def _trapezoid(step: int, epochs: int, iterations_per_epoch: int) -> float:
    """Up over the first 5% of the steps, and down over the last 70%."""
    steps = epochs * iterations_per_epoch
    return min((step + 1) / (0.05 * steps), 1, (steps - step) / (0.7 * steps))


OPTIMIZERS = {"sgd": _sgd, "muon": _muon}
SCHEDULES = {"poly": _poly, "trapezoid": _trapezoid}


class RateSchedule(LambdaLR):
    """A preset's learning rates, stepped after every iteration. Its `shape` is "poly" or "trapezoid"."""

    def __init__(self, optimizer: torch.optim.Optimizer, *, shape: str, epochs: int, epoch_length: int) -> None:
        factor = SCHEDULES[choice("shape", shape, SCHEDULES)]
        super().__init__(optimizer, lambda step: factor(step, epochs, epoch_length))


def make_optimizer(network: Segmenter, *, name: str, lr: float) -> torch.optim.Optimizer:
    """A preset's optimiser: "sgd" or "muon"."""
    return OPTIMIZERS[choice("name", name, OPTIMIZERS)](network, float(lr))
