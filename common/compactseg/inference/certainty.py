"""How sure a model is of a whole result, judged at a sample of its voxels."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from compactseg.encoding.likelihoods import has_probabilities, log_probability
from compactseg.inference.joined import mirror_opinions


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
