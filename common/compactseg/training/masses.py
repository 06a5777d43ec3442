"""Tumours and resection cavities, painted into a patch. They are no structure of the brain, so their class is 0."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from compactseg.training.brain_tissues import BrainTissue
from compactseg.training.contrasts import Levels
from compactseg.training.fields import blurred, displaced, gaussian_field, offsets_from

_RADII = (13.0, 28.0)  # in mm, and so from 9 to 92 ml. A smaller one could be a lesion of the white matter
_FURTHEST_PUSH = 14.0  # in mm


class Mass(NamedTuple):
    """A lumpy ball in a patch. Distances are in mm."""

    offsets: Tensor  # (3, *space): of each voxel from the centre
    outside: Tensor  # (1, *space): how far each voxel lies outside it. Within it, that is negative
    radius: float
    is_cavity: bool

    @classmethod
    def draw(cls, tissues: Tensor, spacing: Sequence[float], rng: np.random.Generator) -> Mass | None:
        """None for a patch without white matter."""
        places = (tissues[0] == BrainTissue.WHITE_MATTER).nonzero()
        if not len(places):
            return None
        centre = places[rng.integers(len(places))].tolist()
        shape = tissues.shape[1:]
        offsets = offsets_from(centre, shape, spacing)
        radius = rng.uniform(*_RADII)
        stretch = torch.from_numpy(np.exp(rng.normal(0, 0.15, (3, 1, 1, 1)))).float()
        lumps = 1 + rng.uniform(0, 0.15) * gaussian_field(shape, radius / 2.5, spacing, rng)
        distance = (offsets * stretch).square().sum(0, keepdim=True).sqrt()
        return cls(offsets, distance * lumps - radius, radius, is_cavity=rng.random() < 0.25)

    def push_aside(
        self, signal: Tensor, classes: Tensor, spacing: Sequence[float], rng: np.random.Generator
    ) -> tuple[Tensor, Tensor]:
        """A tumour's mass effect. It fades with distance, and at the brain's surface, where the skull holds."""
        push = min(rng.uniform(0, 0.7) * self.radius, _FURTHEST_PUSH)
        distance = self.offsets.square().sum(0, keepdim=True).sqrt()
        fading = (-(((distance - self.radius).clamp_min(0) / rng.uniform(20, 50)) ** 2)).exp()
        free = (2 * blurred(classes != 0, 6.0, spacing) - 0.8).clamp(0, 1)
        shifts = self.offsets * push * fading * free / distance.clamp_min(self.radius)
        return displaced(signal, classes, (-shifts).unbind(), spacing)

    def paint(
        self, signal: Tensor, tissues: Tensor, levels: Levels, spacing: Sequence[float], rng: np.random.Generator
    ) -> Tensor:
        """One channel, with the mass and with the oedema in the white matter around it."""
        shape = signal.shape[1:]
        reach = rng.uniform(-6, 14) * (1 + 0.4 * gaussian_field(shape, 8, spacing, rng))
        oedema = ((reach - self.outside) / 4).clamp(0, 1) * blurred(tissues == BrainTissue.WHITE_MATTER, 0.6, spacing)
        signal = signal.lerp(signal.new_tensor(levels.lesion), oedema * rng.uniform(0.5, 1))
        content = signal.new_tensor(levels.fluid) if self.is_cavity else self._tumour(levels, spacing, rng)
        return signal.lerp(content, (0.5 - self.outside / rng.uniform(1, 3)).clamp(0, 1))

    def _tumour(self, levels: Levels, spacing: Sequence[float], rng: np.random.Generator) -> Tensor:
        """Darker or brighter than the white matter, mottled, and perhaps with a rim of another brightness."""
        body = levels.white * (rng.uniform(0.25, 0.8) if rng.random() < 0.5 else rng.uniform(1.25, 2.6))
        rim = levels.white * rng.uniform(0.6, 2.4) if rng.random() < 0.4 else body
        core = (-self.outside - rng.uniform(2, 6)).clamp(0, 1)
        mottling = rng.uniform(0, 0.25) * gaussian_field(core.shape[1:], rng.uniform(1.5, 6), spacing, rng)
        return (rim + core * (body - rim)) * mottling.exp()
