"""A new MR contrast for a real image. A curve through its intensities keeps its partial volumes and its texture."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from compactseg.training.brain_tissues import BrainTissue
from compactseg.training.fields import blurred


class Levels(NamedTuple):
    """The signal of a brain's tissues in one contrast."""

    fluid: float
    grey: float
    white: float
    lesion: float


def draw_levels(rng: np.random.Generator) -> Levels:
    """Those of a T2, a FLAIR, another scanner's T1, or of no real sequence."""
    kind = rng.choice(["T2", "FLAIR", "T1", "any"], p=[0.45, 0.3, 0.125, 0.125])
    if kind == "T2":
        fluid = rng.uniform(1.3, 3.0)
        return Levels(fluid, 1.0, rng.uniform(0.55, 0.88), rng.uniform(1.1, fluid))
    if kind == "FLAIR":
        return Levels(rng.uniform(0.05, 0.45), 1.0, rng.uniform(0.65, 0.93), rng.uniform(1.1, 1.9))
    if kind == "T1":
        return Levels(rng.uniform(0.1, 0.65), 1.0, rng.uniform(1.1, 1.7), rng.uniform(0.5, 1.1))
    white = np.exp(rng.choice([-1, 1]) * rng.uniform(0.1, 0.6))
    return Levels(rng.uniform(0.05, 2.5), 1.0, white, rng.uniform(0.3, 2.0))


def _curve(signal: Tensor, old: Sequence[float], new: Sequence[float]) -> Tensor:
    """The piecewise linear map through these points. Beyond the outer ones it goes on at half their slope."""
    order = np.argsort(old)
    knots = np.asarray(old)[order]
    values = np.asarray(new)[order]
    slopes = np.diff(values) / np.maximum(np.diff(knots), 1e-3)
    result = values[0] + slopes[0] / 2 * (signal - knots[0]).clamp_max(0)
    for low, high, slope in zip(knots, knots[1:], slopes, strict=False):
        result += slope * (signal - low).clamp(0, high - low)
    return result + slopes[-1] / 2 * (signal - knots[-1]).clamp_min(0)


def random_contrast(signal: Tensor, rng: np.random.Generator) -> Tensor:
    """One channel of any anatomy, through a random curve. Its knots divide the range of the signal evenly."""
    content = signal[signal > 0]
    if len(content) < 2:
        return signal
    low, high = np.percentile(content[:: len(content) // 4096 + 1].numpy(), [2, 98])
    knots = np.linspace(low, high, rng.integers(2, 6))
    levels = rng.permutation(np.linspace(0.2, 1.0, len(knots))) + rng.uniform(-0.08, 0.08, len(knots))
    return _curve(signal, knots.tolist(), levels.tolist())


def brain_contrast(
    signal: Tensor, tissues: Tensor, old: Levels, new: Levels, spacing: Sequence[float], rng: np.random.Generator
) -> Tensor:
    """One channel of a brain with new levels: a random blend of the curve through them and a painting of its tissues.

    Each deep tissue also gets a brightness of its own, as iron and myelin show differently in each contrast.
    """
    curved = _curve(signal, old[:3], new[:3])
    owners = tissues.flatten()[::3].long()
    counts = torch.bincount(owners, minlength=len(BrainTissue)).clamp_min(1)
    means = torch.bincount(owners, curved.flatten()[::3], len(BrainTissue)).float() / counts
    means[[BrainTissue.OUTSIDE, BrainTissue.FLUID]] = new.fluid
    means[BrainTissue.CORTEX] = new.grey
    shifts = torch.from_numpy(rng.normal(0, rng.uniform(0, 0.1), len(BrainTissue))).float()
    shifts[: BrainTissue.CEREBELLAR_CORTEX] = 0
    if new.white < new.grey:  # iron darkens these where the white matter is dark
        iron = rng.uniform(0, 0.35)
        shifts[BrainTissue.PALLIDUM] -= iron
        shifts[BrainTissue.PUTAMEN] -= iron * rng.uniform(0, 0.5)
    painted_share = rng.uniform(0, 0.6)
    painting = blurred((painted_share * means + shifts)[tissues.long()], rng.uniform(0.6, 1.1), spacing)
    return (1 - painted_share) * curved + painting
