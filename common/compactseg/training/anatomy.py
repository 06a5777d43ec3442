"""What other people's brains have, and a training set of young, masked ones lacks.

A patch's signal is (channels, *space), with 0 outside its mask. Its classes and their tissues are (1, *space).
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from compactseg.training.brain_tissues import BrainTissue
from compactseg.training.fields import blurred, dilated, displaced, gaussian_field, offsets_from


def opened_sulci(tissues: Tensor, spacing: Sequence[float], rng: np.random.Generator) -> Tensor:
    """The cortex that atrophy takes: what lies furthest from the white matter, as where two banks of a sulcus meet."""
    reach = (tissues != BrainTissue.CORTEX) & (tissues != BrainTissue.OUTSIDE) & (tissues != BrainTissue.FLUID)
    steps = torch.stack([~dilated(reach, distance, spacing) for distance in range(6)])
    depth = blurred(steps.sum(0, dtype=torch.uint8), 0.7, spacing)
    thickness = rng.uniform(2.9, 4.2) + 0.35 * gaussian_field(tissues.shape[1:], 12, spacing, rng)
    return (tissues == BrainTissue.CORTEX) & (depth > thickness)


def shrink_gyri(
    signal: Tensor, classes: Tensor, tissues: Tensor, spacing: Sequence[float], rng: np.random.Generator
) -> tuple[Tensor, Tensor]:
    """Draw the tissue back from the sulci and the ventricles, by up to about 2 mm."""
    shape = classes.shape[1:]
    fluid = blurred((tissues == BrainTissue.OUTSIDE) | (tissues == BrainTissue.FLUID), 2.0, spacing)
    strength = rng.uniform(2, 11) * (1 + 0.3 * gaussian_field(shape, 20, spacing, rng))
    slopes = torch.gradient(fluid, spacing=list(spacing), dim=(1, 2, 3))
    return displaced(signal, classes, [slope * strength for slope in slopes], spacing)


def _plaques(white: Tensor, near_ventricles: Tensor, spacing: Sequence[float], rng: np.random.Generator) -> Tensor:
    """A few solid, rounded lesions of up to 24 mm across, as multiple sclerosis has."""
    odds = (white * (0.1 + near_ventricles)).flatten().double().numpy()
    load = torch.zeros(white.shape)
    lumps = 1 + 0.2 * gaussian_field(white.shape[1:], 4, spacing, rng)
    for place in rng.choice(len(odds), rng.integers(6), p=odds / odds.sum()) if odds.any() else ():
        centre = list(map(int, np.unravel_index(place, white.shape[1:])))
        steps = np.multiply(spacing, np.exp(rng.normal(0, 0.2, 3)))
        distance = offsets_from(centre, white.shape[1:], steps.tolist()).square().sum(0).sqrt()
        load = torch.maximum(load, ((rng.uniform(2, 12) - distance * lumps) / rng.uniform(1, 3)).clamp(0, 1))
    return load


def lesions(tissues: Tensor, spacing: Sequence[float], rng: np.random.Generator) -> Tensor:
    """How much of each voxel is a lesion, from 0 to 1. They lie in the white matter, and most near the ventricles."""
    shape = tissues.shape[1:]
    near_ventricles = blurred(tissues == BrainTissue.FLUID, 5.0, spacing).mul(8).clamp_max(1)
    risk = gaussian_field(shape, rng.uniform(1.5, 6), spacing, rng) + rng.uniform(0.5, 2.5) * near_ventricles
    load = ((risk - rng.uniform(1.3, 3.0)) * rng.uniform(1.5, 5)).clamp(0, 1)
    white = tissues == BrainTissue.WHITE_MATTER
    load = torch.maximum(load, _plaques(white, near_ventricles, spacing, rng))
    return load * white * blurred(white | (tissues == BrainTissue.FLUID), 0.6, spacing)  # they touch the ventricles


def fluid_space(brain: Tensor, spacing: Sequence[float], rng: np.random.Generator) -> Tensor:
    """The brain with its sulci and a rim of up to 4 mm, as skull-stripping leaves it."""
    closing = 5.0
    rim = rng.uniform(0, 4)
    closed = ~dilated(~dilated(brain, closing, spacing), closing - rim, spacing)
    outline = blurred(closed, 2.0, spacing) + 0.08 * gaussian_field(brain.shape[1:], 6, spacing, rng)
    return brain | (outline > 0.5)


def membranes(inside: Tensor, spacing: Sequence[float], rng: np.random.Generator) -> Tensor:
    """Patches of dura, sinus or skull that skull-stripping leaves around the fluid."""
    shell = dilated(inside, rng.uniform(1, 4), spacing) & ~inside
    return shell & (gaussian_field(inside.shape[1:], rng.uniform(6, 16), spacing, rng) > rng.uniform(-0.7, 1.5))


def vessels(tissues: Tensor, spacing: Sequence[float], rng: np.random.Generator) -> Tensor:
    """How much of each voxel is a vessel, from 0 to 1. They wind through the fluid, where two fields are both 0."""
    scale = rng.uniform(4, 8)
    first, second = (gaussian_field(tissues.shape[1:], scale, spacing, rng) for _ in range(2))
    radius = rng.uniform(0.8, 2.0) / scale
    tubes = (1.5 - (first**2 + second**2) / radius**2).clamp(0, 1)
    return tubes * blurred((tissues == BrainTissue.OUTSIDE) | (tissues == BrainTissue.FLUID), 0.7, spacing)
