"""The optimisers and learning-rate schedules of the presets."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim.lr_scheduler import LambdaLR

from compactseg.networks.segmenter import Segmenter
from compactseg.values import choice, switch


def orthogonalise(matrices: Sequence[Tensor]) -> list[Tensor]:
    """Bring all singular values near 1 by five Newton-Schulz steps, with the coefficients of Jordan et al.'s Muon.

    The matrices' shorter sides must be equal, as they take these steps together.
    """
    wide = [each.T if len(each) > each.shape[1] else each for each in matrices]
    # Each step multiplies x by a polynomial of the small matrix x x^T, so the wide one is needed only twice.
    gram = torch.stack([x @ x.T for x in wide])
    norms = gram.diagonal(dim1=1, dim2=2).sum(1).sqrt()[:, None, None] + 1e-12
    gram = gram / norms / norms
    identity = torch.eye(gram.shape[1], device=gram.device)
    total = identity / norms
    for _ in range(5):
        step = torch.baddbmm(gram, gram, gram, beta=-4.7750, alpha=2.0315).add_(identity, alpha=3.4445)
        total = step @ total
        gram = step @ gram @ step
    results = [factor @ x for factor, x in zip(total, wide, strict=True)]
    return [result if x is given else result.T for result, x, given in zip(results, wide, matrices, strict=True)]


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
            kernels = [each for each in group["params"] if group.get("orthogonal") and each.grad is not None]
            for _, alike in itertools.groupby(sorted(kernels, key=_shorter_side), _shorter_side):
                self._orthogonal_step(list(alike), group["lr"], group["weight_decay"])
        super().step()

    def _orthogonal_step(self, kernels: list[Any], rate: float, decay: float) -> None:
        for kernel in kernels:
            if "momentum" not in self.state[kernel]:
                self.state[kernel]["momentum"] = torch.zeros_like(kernel)
        momenta = [self.state[kernel]["momentum"] for kernel in kernels]
        grads = [kernel.grad for kernel in kernels]
        torch._foreach_lerp_(momenta, grads, 0.1)
        torch._foreach_lerp_(grads, momenta, 0.9)
        torch._foreach_mul_(kernels, 1 - rate * decay)
        for kernel, update in zip(kernels, orthogonalise([grad.flatten(1) for grad in grads]), strict=True):
            kernel.sub_(update.view(kernel.shape), alpha=rate)
            kernel.grad = None  # so that AdamW passes it over


def _shorter_side(kernel: Tensor) -> int:
    """Of the matrix that has a row for each output channel."""
    return min(len(kernel), kernel[0].numel())


def _muon(network: Segmenter, rate: float, adds_classes: bool) -> torch.optim.Optimizer:
    """Adam moves a weight by at most its rate a step. At a fine-tuning's low rate, a new class would not get far."""
    backbone = list(network.backbone.parameters())
    heads = nn.ModuleList([network.head, network.coarse_heads])
    return Muon(
        [
            {"params": [p for p in backbone if p.dim() > 1], "lr": rate, "orthogonal": True, "weight_decay": 0.01},
            {"params": [p for p in backbone if p.dim() <= 1], "lr": rate / 4},
            {"params": list(heads.parameters()), "lr": 3 * rate if adds_classes else rate / 2},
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


SCHEDULES = {"poly": _poly, "trapezoid": _trapezoid}


class RateSchedule(LambdaLR):
    """A preset's learning rates, stepped after every iteration. Its `shape` is "poly" or "trapezoid"."""

    def __init__(self, optimizer: torch.optim.Optimizer, *, shape: str, epochs: int, epoch_length: int) -> None:
        factor = SCHEDULES[choice("shape", shape, SCHEDULES)]
        super().__init__(optimizer, lambda step: factor(step, epochs, epoch_length))


def make_optimizer(network: Segmenter, *, name: str, lr: float, adds_classes: object = False) -> torch.optim.Optimizer:
    """A preset's optimiser: "sgd" or "muon". Where a trained model gets new classes, Muon's head learns faster."""
    if choice("name", name, ("sgd", "muon")) == "sgd":
        return torch.optim.SGD(network.parameters(), float(lr), momentum=0.99, nesterov=True, weight_decay=3e-5)
    return _muon(network, float(lr), switch("keep_classes", adds_classes))
