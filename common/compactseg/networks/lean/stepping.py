"""A batch's loss and gradients, with one sample at a time in memory.

Each sample's backward pass starts from the loss of the whole batch, in which the other samples are constants. Where the
loss couples them, as a Dice over the batch does, a first pass without gradients finds those constants.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor, nn

from compactseg.encoding.losses import DeepSupervisionLoss, HeadLoss, TwoStepLoss, at_size

Reduced = list[Sequence[Tensor]]  # of one sample, at each level


def levels_of(loss: object) -> list[TwoStepLoss] | None:
    """Each level's loss, if all work in two steps and nobody has changed what they do."""
    levels = list(loss.losses) if type(loss) is DeepSupervisionLoss else [loss]
    found = [each for each in levels if isinstance(each, TwoStepLoss)]
    unchanged = all(
        type(each).compute is TwoStepLoss.compute and type(each).forward is HeadLoss.forward for each in found
    )
    return found if unchanged and len(found) == len(levels) else None


def has_independent_samples(network: nn.Module) -> bool:
    """Whether a sample's output depends on nothing else, so that it is the same alone and a second time."""
    for layer in network.modules():
        drops = "Drop" in type(layer).__name__ and getattr(layer, "p", getattr(layer, "drop_prob", 1))
        if drops or isinstance(layer, nn.modules.batchnorm._BatchNorm) or getattr(layer, "track_running_stats", False):
            return False
    return True


def sample_by_sample(
    network: Any,
    forward: Callable[[Tensor], Tensor | Sequence[Tensor]],
    levels: Sequence[TwoStepLoss],
    image: Tensor,
    target: Tensor | Sequence[Tensor],
    backward: Callable[[Tensor], None],
    weighted: Callable[[Sequence[Tensor]], Tensor] = DeepSupervisionLoss.weighted,
) -> Tensor:
    """Add the gradients of the batch's loss to the network's, and return that loss.

    Args:
        network: under `DistributedDataParallel`, it averages the gradients once, after the last sample.
        forward: runs the network on some of the batch.
        levels: the loss of each of its outputs. Further outputs are left out.
        image: the batch.
        target: its classes, or those of each level.
        backward: starts the backward pass from a loss.
        weighted: gives the whole loss from each level's.
    """
    targets: list[Tensor] = [] if isinstance(target, Tensor) else list(target)

    def reduce(sample: int) -> Reduced:
        output = forward(image[sample : sample + 1])
        outputs = [output] if isinstance(output, Tensor) else output
        if isinstance(target, Tensor) and not targets:
            targets.extend(at_size(target, each.shape[2:]) for each in outputs)
        return [
            loss.first_step(own, wanted[sample : sample + 1])
            for loss, own, wanted in zip(levels, outputs, targets, strict=False)
        ]

    known: dict[int, Reduced] = {}
    if any(loss.couples_samples for loss in levels):
        with torch.no_grad():
            known = {sample: reduce(sample) for sample in range(1, len(image))}
    for sample in range(len(image)):
        is_last = sample == len(image) - 1
        with network.no_sync() if hasattr(network, "no_sync") and not is_last else nullcontext():
            known[sample] = reduce(sample)
            batch = _joined(known, len(image))
            value = weighted(
                [loss.second_step(own, wanted) for loss, own, wanted in zip(levels, batch, targets, strict=False)]
            )
            del batch
            backward(value)
        known[sample] = [[each.detach() for each in level] for level in known[sample]]
    return value.detach()


def _joined(known: dict[int, Reduced], count: int) -> Reduced:
    """The whole batch's. A sample that hasn't been run has zeros, on which no other sample's gradient depends."""
    zeros = [[torch.zeros_like(each) for each in level] for level in known[0]] if len(known) < count else []
    samples = [known.get(sample, zeros) for sample in range(count)]
    return [[torch.cat(each) for each in zip(*level, strict=True)] for level in zip(*samples, strict=True)]
