"""The check of a loss's target."""

from __future__ import annotations

import torch
from torch import Tensor

from compactseg.errors import InputError
from compactseg.kernels.operators import operator


@operator(lambda target, *_: target.new_empty(target.shape, dtype=torch.long))
def checked_classes(target: Tensor, num_classes: int, ignore_index: int) -> Tensor:
    """The target as integers, with 0 where it is ignored. As an operator, it checks in a compiled graph too."""
    classes = target.to(torch.long)
    if torch.is_floating_point(target) and not torch.equal(classes.to(target.dtype), target):
        raise InputError(f"target must hold whole numbers, got {target[classes != target][0].item():g}")
    counted = classes.masked_fill(classes == ignore_index, 0)
    low, high = torch.stack(torch.aminmax(counted)).tolist()
    if low < 0 or high >= num_classes:
        raise InputError(f"target holds classes from {low} to {high}; expected 0 to {num_classes - 1}")
    return counted
