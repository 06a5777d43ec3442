"""Changes of a patch's intensities. All chance comes from the generator that is passed in."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from monai import transforms
from scipy import ndimage
from torch import Tensor
from torch.nn import functional as F

from compactseg.kernels.devices import sent
from compactseg.presets import Augmentation
from compactseg.training.fields import blurred, smooth_noise


def grow_mask(
    image: Tensor, classes: Tensor, darkest: np.ndarray, spacing: Sequence[float], rng: np.random.Generator
) -> Tensor:
    """Imitate loose skull-stripping: up to 6 mm of dim fluid around the head's content, and patches of dura beyond."""
    floor = torch.tensor(darkest)[:, None, None, None]  # what a zero became; the mean intensity lies at 0
    reach = _dilate((image > 0.9 * floor).any(0, keepdim=True), rng.uniform(1, 6), spacing)
    shell = _dilate(reach, 1.5, spacing) & ~reach & (smooth_noise(image.shape[1:], 5, rng) > rng.uniform(-0.5, 2))
    fluid = rng.uniform(0.1, 0.45) * (1 + 0.25 * smooth_noise(image.shape[1:], 12, rng))
    level = reach * fluid + shell * rng.uniform(0.4, 1.0)
    level += (level > 0) * rng.uniform(0, 0.06) * torch.from_numpy(rng.standard_normal(level.shape, np.float32))
    return torch.where(classes == 0, torch.maximum(image, floor * (1 - level)), image)


def _dilate(mask: Tensor, millimetres: float, spacing: Sequence[float]) -> Tensor:
    steps = max(1, round(millimetres / min(spacing)))
    return torch.from_numpy(ndimage.binary_dilation(mask[0].numpy(), iterations=steps))[None]


def add_bias_field(image: Tensor, darkest: np.ndarray, rng: np.random.Generator) -> Tensor:
    """Scale the signal above the darkest value by a smooth field."""
    floor = torch.tensor(darkest)[:, None, None, None]
    return floor + (image - floor) * (smooth_noise(image.shape[1:], 3, rng) * rng.uniform(0, 0.15)).exp()


def thicken_slices(image: Tensor, spacing: Sequence[float], rng: np.random.Generator) -> Tensor:
    """Imitate slices of up to 5 mm along one axis. Most are axial, as in the clinic."""
    axis = int(rng.choice(3, p=[0.2, 0.2, 0.6]))
    coarse = list(image.shape[1:])
    coarse[axis] = max(1, round(coarse[axis] * min(1, spacing[axis] / rng.uniform(1.5, 5))))
    return F.interpolate(F.interpolate(image[None], coarse, mode="area"), image.shape[1:], mode="trilinear")[0]


def varies_scans(chances: Augmentation) -> bool:
    return any((chances.loose_mask, chances.bias_field, chances.thick_slices))


def vary_scan(
    image: Tensor,
    classes: Tensor,
    darkest: np.ndarray,
    spacing: Sequence[float],
    chances: Augmentation,
    rng: np.random.Generator,
) -> Tensor:
    """A looser mask, a bias field and thicker slices, for scans of any unit."""
    if chances.loose_mask and rng.random() < chances.loose_mask:
        image = grow_mask(image, classes, darkest, spacing, rng)
    if chances.bias_field and rng.random() < chances.bias_field:
        image = add_bias_field(image, darkest, rng)
    if chances.thick_slices and rng.random() < chances.thick_slices:
        image = thicken_slices(image, spacing, rng)
    return image


def change_intensity(image: Tensor, chances: Augmentation, rng: np.random.Generator) -> Tensor:
    """Noise, blur, brightness, contrast, low resolution and gamma, each drawn anew for every modality."""

    def drawn_channels(chance: float, share: float = 1.0) -> np.ndarray:
        return np.flatnonzero(rng.random(len(image)) < (share if rng.random() < chance else 0))

    for channel in drawn_channels(chances.noise):
        noise = torch.from_numpy(rng.standard_normal(image.shape[1:], np.float32))
        image[channel] += sent(noise, image.device) * rng.uniform(0, 0.1)
    for channel in drawn_channels(chances.blur, 0.5):
        image[channel] = blurred(image[channel, None], rng.uniform(0.5, 1), (1, 1, 1))[0]
    for channel in drawn_channels(chances.brightness):
        image[channel] *= rng.uniform(0.75, 1.25)
    for channel in drawn_channels(chances.contrast):
        contrast = transforms.ScaleIntensityFixedMean(rng.uniform(-0.25, 0.25), preserve_range=True)
        image[channel] = torch.as_tensor(contrast(image[channel]))
    for channel in drawn_channels(chances.low_resolution, 0.5):
        coarse = F.interpolate(image[channel, None, None], scale_factor=rng.uniform(0.5, 1), mode="nearest-exact")
        image[channel] = F.interpolate(coarse, image.shape[1:], mode="trilinear")[0, 0]
    for sign, chance in ((-1, chances.inverted_gamma), (1, chances.gamma)):
        for channel in drawn_channels(chance):
            image[channel] = sign * with_gamma(sign * image[channel], rng.uniform(0.7, 1.5))
    return image


def with_gamma(channel: Tensor, gamma: float) -> Tensor:
    """It keeps its mean and its deviation. MONAI's `AdjustContrast` does the same, but waits for a GPU."""
    low, high = channel.aminmax()
    curved = ((channel - low) / (high - low + 1e-7)) ** gamma
    return (curved - curved.mean()) * (channel.std() / (curved.std() + 1e-8)) + channel.mean()
