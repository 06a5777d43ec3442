"""A real MR patch as another person, sequence and coil would give it, and as inference would then normalise it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from compactseg.imaging.intensity import robust_score
from compactseg.plan import Plan
from compactseg.presets import Augmentation
from compactseg.training import anatomy
from compactseg.training.augmentation import thicken_slices
from compactseg.training.brain_tissues import BrainTissue
from compactseg.training.cache import CachedCase
from compactseg.training.contrasts import Levels, brain_contrast, draw_levels, random_contrast
from compactseg.training.fields import blurred, gaussian_field, smooth_noise
from compactseg.training.masses import Mass

_SAMPLES = 64  # voxels of each class from which a case's levels are taken


def can_rescan(plan: Plan) -> bool:
    """Whether a plan's scans have no unit. A CT's values mean the same in every scan, and must stay."""
    return all(scheme == "robust" for scheme in plan.schemes)


def case_levels(case: CachedCase, tissue_of: Tensor) -> list[Levels] | None:
    """For each channel, the median signal of each tissue. None if the case lacks one of them."""
    voxels = np.unravel_index(case.centres[:, :_SAMPLES].ravel(), case.classes.shape)
    tissues = tissue_of.numpy()[case.classes[voxels].astype(int) - 1]
    members = [tissues == each for each in (BrainTissue.FLUID, BrainTissue.CORTEX, BrainTissue.WHITE_MATTER)]
    if not all(member.any() for member in members):
        return None
    levels = []
    for channel, darkest in zip(case.image, case.darkest, strict=True):
        signal = channel[voxels].astype(np.float32) - darkest
        fluid, grey, white = (float(np.median(signal[member])) for member in members)
        pure_fluid = float(np.percentile(signal[members[0]], 25 if fluid < grey else 75))  # most of it borders tissue
        levels.append(Levels(pure_fluid, grey, white, lesion=(2 * grey + fluid) / 3))
    return levels


def coil_field(shape: Sequence[int], start: np.ndarray, case_shape: Sequence[int], rng: np.random.Generator) -> Tensor:
    """A receive coil's gain over a patch: up to five times as high at the case's rim as at its centre, and tilted."""
    curvature = rng.uniform(-0.4, 1.6)
    exponent = torch.zeros(1, *shape)
    for axis in range(3):
        place = (torch.arange(shape[axis]) + int(start[axis])) * 2 / case_shape[axis] - 1
        place = place.clamp(-1.2, 1.2)
        along = curvature * rng.uniform(0.7, 1.3) * place**2 + rng.normal(0, 0.35) * place
        exponent.movedim(1 + axis, 3).add_(along)
    return exponent.exp()


@dataclass(frozen=True)
class Rescanner:
    """Applies the augmentations that work on the MR signal.

    Attributes:
        chances: how often each one is applied.
        spacing: the patch's, in mm.
        tissue_of: each class's tissue. It is None for other anatomy than a brain, which gets no change of anatomy.
        masked: whether the training scans are blank outside their labels.
    """

    chances: Augmentation
    spacing: Sequence[float]
    tissue_of: Tensor | None
    masked: bool

    def __call__(
        self, image: Tensor, classes: Tensor, case: CachedCase, start: np.ndarray, rng: np.random.Generator
    ) -> tuple[Tensor, Tensor]:
        signal = (image - torch.tensor(case.darkest)[:, None, None, None]).clamp_min(0)
        new_contrast = rng.random() < self.chances.new_contrast
        levels = None if self.tissue_of is None else case_levels(case, self.tissue_of)
        if levels is not None:
            signal, classes, seen = self._other_brain(signal, classes, levels, new_contrast, rng)
        else:
            seen = (signal > 1e-2).any(0, keepdim=True)
            if new_contrast:
                signal = torch.stack([random_contrast(channel, rng) for channel in signal])
        if rng.random() < self.chances.coil_bias:
            signal = signal * coil_field(signal.shape[1:], start, case.classes.shape, rng)
        if rng.random() < self.chances.bias_field:
            signal = signal * (smooth_noise(signal.shape[1:], 3, rng) * rng.uniform(0, 0.15)).exp()
        image = self._normalised(signal, seen)
        if rng.random() < self.chances.thick_slices * (3 if new_contrast else 1):  # as most clinical T2 scans have
            image = thicken_slices(image, self.spacing, rng)
        return image, classes

    @staticmethod
    def _normalised(signal: Tensor, seen: Tensor) -> Tensor:
        image = signal.abs().contiguous()
        for channel in image:
            robust_score(channel.numpy(), seen[0].numpy())
        return image

    def _tissues(self, classes: Tensor) -> Tensor:
        assert self.tissue_of is not None
        return self.tissue_of[classes.long()]

    def _other_brain(
        self, signal: Tensor, classes: Tensor, levels: list[Levels], new_contrast: bool, rng: np.random.Generator
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The signal, the classes, and the voxels that the scan's mask keeps."""
        spacing = self.spacing
        fluid = torch.tensor([each.fluid for each in levels])[:, None, None, None]
        if rng.random() < self.chances.atrophy:
            signal, classes = self._atrophied(signal, classes, fluid, rng)
        mass = None
        if self.chances.masses and rng.random() < self.chances.masses:
            mass = Mass.draw(self._tissues(classes), spacing, rng)
        if mass and not mass.is_cavity:
            signal, classes = mass.push_aside(signal, classes, spacing, rng)
        tissues = self._tissues(classes)
        brain = tissues != BrainTissue.OUTSIDE
        seen = (signal > 1e-2).any(0, keepdim=True)
        # A new contrast is for scans from elsewhere, and none of those is masked by its labels.
        surrounded = self.masked and rng.random() < (0.95 if new_contrast else self.chances.fluid)
        if surrounded:
            seen = anatomy.fluid_space(brain, spacing, rng)
            signal = self._in_fluid(signal, brain, fluid, rng)
        elif self.masked and rng.random() < 0.6:
            seen = brain
        if new_contrast:
            old_levels = levels
            levels = [draw_levels(rng) for _ in old_levels]
            changes = zip(signal.split(1), old_levels, levels, strict=True)
            signal = torch.cat([brain_contrast(own, tissues, old, new, spacing, rng) for own, old, new in changes])
        grey = torch.tensor([each.grey for each in levels])[:, None, None, None]
        if rng.random() < self.chances.lesions:
            lesion = torch.tensor([each.lesion for each in levels])[:, None, None, None]
            variety = (rng.uniform(0, 0.25) * gaussian_field(tissues.shape[1:], 5, spacing, rng)).exp()
            signal = signal.lerp(lesion * rng.uniform(0.75, 1.25) * variety, anatomy.lesions(tissues, spacing, rng))
        if mass:
            channels = zip(signal.split(1), levels, strict=True)
            signal = torch.cat([mass.paint(own, tissues, level, spacing, rng) for own, level in channels])
            classes = classes * (mass.outside > 0)
        if surrounded:
            signal, seen = self._with_meninges(signal, tissues, seen, grey, rng)
        if surrounded or new_contrast or mass:
            noise = torch.from_numpy(rng.standard_normal(signal.shape, np.float32))
            signal = signal + grey * rng.uniform(0, 0.14) * blurred(noise, rng.uniform(0.45, 0.8), spacing)
        return signal, classes, seen

    def _atrophied(
        self, signal: Tensor, classes: Tensor, fluid: Tensor, rng: np.random.Generator
    ) -> tuple[Tensor, Tensor]:
        lost = anatomy.opened_sulci(self._tissues(classes), self.spacing, rng)
        classes = classes * ~lost
        tissues = self._tissues(classes)
        signal = signal.lerp(fluid, blurred(lost, 0.6, self.spacing))
        if self.masked:  # the warp would smear the mask's edge into the cortex
            signal = torch.where(tissues == BrainTissue.OUTSIDE, fluid, signal)
        signal, classes = anatomy.shrink_gyri(signal, classes, tissues, self.spacing, rng)
        return signal * (classes != 0) if self.masked else signal, classes

    def _in_fluid(self, signal: Tensor, brain: Tensor, fluid: Tensor, rng: np.random.Generator) -> Tensor:
        """With fluid where the mask cut it away. It shares voxels with the cortex, so that no edge gives that away."""
        share = blurred(brain, 0.8, self.spacing)
        nearby = blurred(signal * brain, 0.8, self.spacing) / share.clamp_min(1e-3)
        texture = 1 + rng.uniform(0, 0.3) * gaussian_field(brain.shape[1:], 2.5, self.spacing, rng)
        outside = (fluid * texture).lerp(nearby, (share * rng.uniform(0.5, 1.3)).clamp_max(1))
        return torch.where(brain, torch.maximum(signal, fluid * (share < 0.95)), outside)

    def _with_meninges(
        self, signal: Tensor, tissues: Tensor, seen: Tensor, grey: Tensor, rng: np.random.Generator
    ) -> tuple[Tensor, Tensor]:
        """With dura and vessels. They are dark where blood flows, and bright with gadolinium."""
        brightness = grey * (rng.uniform(1.3, 3.0) if rng.random() < 0.35 else rng.uniform(0.1, 1.1))
        if rng.random() < 0.7:
            signal = signal.lerp(brightness, anatomy.vessels(tissues, self.spacing, rng))
        if rng.random() < 0.7:
            shell = anatomy.membranes(seen, self.spacing, rng)
            texture = (0.4 * gaussian_field(seen.shape[1:], 3, self.spacing, rng)).exp()
            signal = signal.lerp(brightness * texture * rng.uniform(0.4, 1), blurred(shell, 0.6, self.spacing))
            seen = seen | shell
        return signal, seen
