"""How sure a model is of a whole result, judged at a sample of its voxels."""

from __future__ import annotations

import math
from bisect import bisect_left
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from compactseg.encoding.likelihoods import has_probabilities, log_probability
from compactseg.imaging.geometry import Box
from compactseg.inference.joined import mirror_opinions

_SAMPLED = 40  # the certainty is taken at about so many voxels along each axis


class GridSample:
    """A network's output at a regular grid over an image, gathered block by block.

    It is one tensor. A small one for each block would pin the heap's freed memory, which would grow with each window.
    """

    def __init__(self, shape: Sequence[int]) -> None:
        steps = [side // _SAMPLED + 1 for side in shape]
        self._grid = [range(step // 2, side, step) for side, step in zip(shape, steps, strict=True)]
        self._values: Tensor | None = None

    def add(self, box: Box, block: Tensor) -> None:
        """The block is the output in this box of the image, as (depth, height, width, channels)."""
        if self._values is None:
            self._values = block.new_empty(*map(len, self._grid), block.shape[3])
        axes = list(zip(self._grid, box, strict=True))
        in_grid = [slice(bisect_left(points, side.start), bisect_left(points, side.stop)) for points, side in axes]
        in_block = [slice((points.start - side.start) % points.step, None, points.step) for points, side in axes]
        self._values[*in_grid] = block[*in_block]

    def rows(self) -> Tensor:
        """(voxels, channels), once the blocks have covered the image."""
        assert self._values is not None
        return self._values.flatten(0, 2)


class Certainty(NamedTuple):
    """Each figure lies between 0 and 1."""

    confidence: float  # the mean probability of the label, over the voxels that aren't background
    quality: float  # the same within each structure, and then over the structures
    agreement: float | None  # the mean Dice of the results for the scan and for its mirror image, if both are made

    @classmethod
    def of(cls, figures: Sequence[float | None]) -> Certainty:
        """From a row of a tensor, which has NaN for None, or from JSON."""
        confidence, quality, agreement = (None if each is None or math.isnan(each) else float(each) for each in figures)
        return cls(confidence or 0.0, quality or 0.0, agreement)


def certainty(network: Any, rows: Tensor) -> Certainty | None:
    """None for a model without probabilities, and for a result without a structure."""
    if not has_probabilities(network):
        return None
    classes = network.decoder(rows)
    inside = classes > 0
    if not inside.any():
        return None
    probabilities = log_probability(network, rows[inside], classes[inside]).exp().cpu()
    counts = torch.bincount(classes[inside].cpu())
    by_class = torch.bincount(classes[inside].cpu(), probabilities)[counts > 0] / counts[counts > 0]
    opinions = mirror_opinions(network, rows)
    agreement = None if opinions is None else _mean_dice(*opinions, len(network.label_ids))
    return Certainty(float(probabilities.mean()), float(by_class.mean()), agreement)


def _mean_dice(first: Tensor, second: Tensor, num_classes: int) -> float:
    in_first, in_second, in_both = (
        torch.bincount(each.cpu(), minlength=num_classes)[1:] for each in (first, second, first[first == second])
    )
    sizes = in_first + in_second
    return float((2 * in_both[sizes > 0] / sizes[sizes > 0]).mean()) if sizes.any() else 0.0
