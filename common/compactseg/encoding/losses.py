"""What all losses share. Each takes its head's output, (batch, channels, *space), and classes, (batch, 1, *space).

Under `torchrun` their sums span all ranks, so that each rank has the loss of the joined batch.
"""

from __future__ import annotations

import copy
from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from compactseg.encoding.heads import AnyHead, Head
from compactseg.encoding.scores import features_of
from compactseg.encoding.targets import checked_classes
from compactseg.errors import InputError
from compactseg.kernels.chunks import as_rows, for_rows, precise
from compactseg.kernels.devices import autocast
from compactseg.processes import sum_across_ranks, world_size

SMOOTH = 1e-5


def class_weights(volumes: Sequence[float] | Tensor, *, exponent: float = 1.0) -> Tensor:
    """Each class's inverse frequency to a power, with a largest weight of 1. A class of no volume gets 0.

    Args:
        volumes: of each class, in any unit.
        exponent: the power. 0 gives all classes the same weight.
    """
    sizes = torch.as_tensor(volumes, dtype=torch.float64)
    if not (sizes.isfinite() & (sizes >= 0)).all():
        raise InputError("volumes must be finite and not negative")
    weights = torch.where(sizes > 0, sizes**-exponent, 0.0)
    return (weights / weights.max().clamp_min(1e-300)).float()


def weighted_mean(values: Tensor, weights: Tensor) -> Tensor:
    """The sum of the values over the sum of the weights, or 0 where there is no weight."""
    norm = sum_across_ranks(weights.sum())
    return sum_across_ranks(values.sum()) / torch.where(norm > 0, norm, 1.0)


def pooled(overlap: Tensor, predicted: Tensor, true: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Volumes of (batch, classes) as those of one sample that joins the batches of all ranks."""
    overlap, predicted, true = sum_across_ranks(torch.stack([overlap, predicted, true]).sum(1, keepdim=True))
    return overlap, predicted, true


def mean_over_samples(terms: Tensor) -> Tensor:
    """The mean along the first axis, over all ranks."""
    if world_size() == 1:
        return terms.mean(0)
    return sum_across_ranks(terms.sum(0)) / sum_across_ranks(terms.new_full((), len(terms)))


def dice_terms(overlap: Tensor, predicted: Tensor, true: Tensor, batch: bool) -> Tensor:
    """1 - Dice for each class, from sums of shape (batch, classes): pooled over the batch, or averaged over it."""
    if batch:
        overlap, predicted, true = pooled(overlap, predicted, true)
    terms = 1 - (2 * overlap + SMOOTH) / (predicted + true + SMOOTH)
    return terms[0] if batch else mean_over_samples(terms)


def plain_tensor(tensor: Tensor) -> Tensor:
    """Without the metadata of a MetaTensor."""
    return tensor if type(tensor) is Tensor else tensor.as_subclass(Tensor)


class HeadLoss(nn.Module):
    """Base of all losses. It checks the target and switches autocast off; a subclass supplies `compute`.

    Args:
        head: the head whose output it takes.
        weight: a weight for each class, for `voxel_weights`.
        ignore_index: voxels with this target take no part.
    """

    weight: Tensor | None
    checks_target = True  # it makes a GPU wait, so a trainer whose targets are known to be right switches it off

    def __init__(self, head: Head, *, weight: Sequence[float] | Tensor | None = None, ignore_index: int = -1) -> None:
        super().__init__()
        self.head: AnyHead = head
        self.num_classes: int = head.codebook.num_classes
        self.num_labels = self.num_classes
        self.ignore_index = ignore_index
        weights = None if weight is None else precise(torch.as_tensor(weight))
        if weights is not None and (
            weights.shape != (self.num_classes,) or not ((weights >= 0) & weights.isfinite()).all()
        ):
            raise InputError(f"weight must hold {self.num_classes} finite numbers that are not negative, one a class")
        self.register_buffer("weight", weights)

    def forward(self, input: Tensor, target: Tensor) -> Tensor:
        input = features_of(input)
        self._check_shapes(input, target)
        with autocast(input.device, False):
            return self.compute(as_rows(plain_tensor(input)), *self._classes_and_mask(target, input))

    def _classes_and_mask(self, target: Tensor, like: Tensor) -> tuple[Tensor, Tensor]:
        target = plain_tensor(target).flatten(1)
        valid = (target if torch.is_floating_point(target) else target.long()) != self.ignore_index
        if self.checks_target:
            return checked_classes(target, self.num_labels, self.ignore_index), for_rows(valid, like)
        return target.long() * valid, for_rows(valid, like)

    def _check_shapes(self, input: Tensor, target: Tensor) -> None:
        width = self.head.out_channels
        if input.dim() < 3 or input.shape[1] != width or not torch.is_floating_point(input):
            raise InputError(
                f"input must be floats of (batch, {width}, *space), got {input.dtype} {tuple(input.shape)}"
            )
        if target.shape != (len(input), 1, *input.shape[2:]):
            raise InputError(f"target must have shape {(len(input), 1, *input.shape[2:])}, got {tuple(target.shape)}")
        if input.numel() == 0:
            raise InputError(f"the batch is empty, so it has no loss; its shape is {tuple(input.shape)}")

    def compute(self, rows: Tensor, classes: Tensor, mask: Tensor) -> Tensor:
        """The loss of `rows` (batch, voxels, channels), given `classes` and a 0/1 `mask`, both (batch, voxels)."""
        raise NotImplementedError

    def voxel_weights(self, classes: Tensor, mask: Tensor) -> Tensor:
        return mask if self.weight is None else mask * self.weight.to(mask)[classes]


class TwoStepLoss(HeadLoss):
    """A loss that first reduces each sample by itself, and then combines those small results over the batch.

    So a batch can go through the network one sample at a time: see `networks.lean.stepping`.
    """

    @property
    def couples_samples(self) -> bool:
        """Whether one sample's gradient depends on the others' outputs, and not only on their targets."""
        return False

    def reduce(self, rows: Tensor, classes: Tensor, mask: Tensor) -> Sequence[Tensor]:
        """All that `combine` needs of the rows. Each result has the batch for its first axis."""
        raise NotImplementedError

    def combine(self, reduced: Sequence[Tensor], classes: Tensor, mask: Tensor) -> Tensor:
        raise NotImplementedError

    def compute(self, rows: Tensor, classes: Tensor, mask: Tensor) -> Tensor:
        return self.combine(self.reduce(rows, classes, mask), classes, mask)

    def first_step(self, input: Tensor, target: Tensor) -> Sequence[Tensor]:
        """`reduce`, for the arguments of `forward`."""
        input = features_of(input)
        self._check_shapes(input, target)
        with autocast(input.device, False):
            return self.reduce(as_rows(plain_tensor(input)), *self._classes_and_mask(target, input))

    def second_step(self, reduced: Sequence[Tensor], target: Tensor) -> Tensor:
        with autocast(target.device, False):
            return self.combine(reduced, *self._classes_and_mask(target, reduced[0]))


def at_size(target: Tensor, size: Sequence[int]) -> Tensor:
    """A target for a coarser level."""
    return target if target.shape[2:] == tuple(size) else F.interpolate(target.float(), size=size, mode="nearest-exact")


class DeepSupervisionLoss(nn.Module):
    """A loss at several resolutions: level i has the weight 2^-i, normalised, and a target downsampled to its size.

    Args:
        loss: the loss at full resolution. One that takes scores, as MONAI's do, serves every level as it is.
        coarse_heads: the heads of the lower resolutions, finest first, each made by `head.with_width`.
    """

    def __init__(self, loss: nn.Module, coarse_heads: Sequence[Head] | nn.ModuleList) -> None:
        super().__init__()
        # The memo swaps the head while the loss is copied.
        copies = [
            copy.deepcopy(loss, {id(loss.head): head}) if hasattr(loss, "head") else loss for head in coarse_heads
        ]
        self.losses = nn.ModuleList([loss, *copies])

    def forward(self, input: Tensor | Sequence[Tensor], target: Tensor) -> Tensor:
        finest, *others = [input] if isinstance(input, Tensor) else input
        targets = [target, *(at_size(target, each.shape[2:]) for each in others)]
        if not isinstance(self.losses[0], HeadLoss):
            targets = [each.long() for each in targets]
        terms = [self.losses[level](each, targets[level]) for level, each in enumerate([finest, *others])]
        return self.weighted(terms)

    @staticmethod
    def weighted(terms: Sequence[Tensor]) -> Tensor:
        """The whole loss, from each level's."""
        halved = [term / 2**level for level, term in enumerate(terms)]
        return torch.stack(halved).sum() / sum(2.0**-level for level in range(len(terms)))
