"""Labels that stand for a set of classes: a coarse label, or the background of a partly labelled case.

With C classes, the label C + k says that a voxel has one of the classes of set k. Its probability is the sum of theirs.
Whether it has a given one of them is unknown, so it counts towards the volumes of the other classes only.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from compactseg.errors import InputError

Softmax = Callable[[Tensor, Tensor, Tensor, Tensor, Tensor], tuple[Tensor, Tensor]]  # as `dense_softmax`
LabelSets = tuple[tuple[int, ...], ...]


class SetSoftmax(NamedTuple):
    """What a softmax says of labels that may be sets."""

    log_p: Tensor  # (batch, voxels): of the label
    first_log_p: Tensor  # (batch, voxels): of the label's first class
    volumes: Tensor  # (batch, classes): predicted, over the voxels where it is known whether they have that class


def checked_sets(label_sets: Sequence[Sequence[int]], num_classes: int) -> LabelSets:
    sets = tuple(tuple(sorted({int(each) for each in members})) for members in label_sets)
    for number, members in enumerate(sets):
        if not members or members[0] < 0 or members[-1] >= num_classes:
            raise InputError(f"label_sets[{number}] must hold classes from 0 to {num_classes - 1}, got {list(members)}")
    return sets


def first_classes(labels: Tensor, sets: LabelSets, num_classes: int) -> Tensor:
    """Each label's class, or the first of its set."""
    return labels.new_tensor([*range(num_classes), *(members[0] for members in sets)])[labels] if sets else labels


def softmax_of_sets(
    softmax: Softmax, rows: Tensor, weight: Tensor, bias: Tensor, labels: Tensor, mask: Tensor, sets: LabelSets
) -> SetSoftmax:
    """The arguments are those of `dense_softmax`, with labels in place of classes."""
    samples = [
        _sample(softmax, own_rows, weight, bias, own_labels, own_mask, sets)
        for own_rows, own_labels, own_mask in zip(rows, labels, mask, strict=True)
    ]
    return SetSoftmax(*map(torch.cat, zip(*samples, strict=True)))


def _sample(
    softmax: Softmax, rows: Tensor, weight: Tensor, bias: Tensor, labels: Tensor, mask: Tensor, sets: LabelSets
) -> SetSoftmax:
    """One sample, as a batch of one. Its voxels are sorted by their set, so that each set is one call."""
    groups = (labels - len(weight) + 1).clamp_min(0)
    order = groups.argsort(stable=True)
    counts = torch.bincount(groups, minlength=len(sets) + 1).tolist()
    classes = first_classes(labels, sets, len(weight))
    pieces = [each.index_select(0, order)[None].split(counts, 1) for each in (rows, classes, mask)]
    parts = []
    for members, own_rows, own_classes, own_mask in zip([(), *sets], *pieces, strict=True):
        if not own_classes.numel():
            continue
        first_log_p, volumes = softmax(own_rows, weight, bias, own_classes, own_mask)
        log_p = first_log_p
        if members:
            chosen = labels.new_tensor(members)
            within_set, _ = softmax(own_rows, weight[chosen], bias[chosen], torch.zeros_like(own_classes), own_mask)
            log_p = first_log_p - within_set  # as p(class) = p(set) p(class | set)
            volumes = volumes.index_fill(1, chosen, 0)
        parts.append(SetSoftmax(log_p, first_log_p, volumes))
    back = torch.empty_like(order).scatter_(0, order, torch.arange(len(order), device=order.device))
    return SetSoftmax(
        log_p=torch.cat([part.log_p for part in parts], 1).index_select(1, back),
        first_log_p=torch.cat([part.first_log_p for part in parts], 1).index_select(1, back),
        volumes=torch.stack([part.volumes for part in parts]).sum(0),
    )
