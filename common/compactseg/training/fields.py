"""Random fields and quick filters for patches, (channels, *space). Distances are in millimetres."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F


def smooth_noise(shape: Sequence[int], knots: int, rng: np.random.Generator, channels: int = 1) -> Tensor:
    """Standard normal values at a few points along each axis, interpolated to (channels, *shape)."""
    coarse = torch.from_numpy(rng.standard_normal((1, channels, knots, knots, knots), np.float32))
    return F.interpolate(coarse, tuple(shape), mode="trilinear", align_corners=True)[0]


def _gaussian_weights(targets: Tensor, sources: Tensor, deviation: float) -> Tensor:
    """A matrix (targets, sources) of Gaussian weights. Tiny ones are dropped, as denormal numbers are slow."""
    distance = (targets[:, None] - sources) / deviation
    return torch.exp(-0.5 * distance.clamp(-5, 5) ** 2) * (distance.abs() < 5)


def _along_each_axis(field: Tensor, matrices: Sequence[Tensor]) -> Tensor:
    along_x, along_y, along_z = matrices
    field = along_y @ (field @ along_z.T)
    return (along_x @ field.flatten(2)).unflatten(2, field.shape[2:])


def blurred(field: Tensor, deviation: float, spacing: Sequence[float]) -> Tensor:
    """A Gaussian filter. As three matrix products, its time doesn't depend on the deviation."""
    matrices = []
    for size, step in zip(field.shape[1:], spacing, strict=True):
        places = torch.arange(size, device=field.device) * step
        weights = _gaussian_weights(places, places, deviation)
        matrices.append(weights / weights.sum(1, keepdim=True))
    return _along_each_axis(field.float(), matrices)


def gaussian_field(shape: Sequence[int], scale: float, spacing: Sequence[float], rng: np.random.Generator) -> Tensor:
    """A field (1, *shape) of standard normal values: white noise, blurred with the deviation `scale`."""
    matrices = []
    for size, step in zip(shape, spacing, strict=True):
        knots = torch.arange(-2 * scale, size * step + 2 * scale, 1.5 * scale)
        weights = _gaussian_weights(torch.arange(size) * step, knots, scale)
        matrices.append(F.normalize(weights))
    noise = rng.standard_normal((1, *(matrix.shape[1] for matrix in matrices)), np.float32)
    return _along_each_axis(torch.from_numpy(noise), matrices)


def dilated(mask: Tensor, distance: float, spacing: Sequence[float]) -> Tensor:
    """About the voxels within that distance of a mask. Steps across faces and corners alternate, to round it."""
    steps = [round(distance / step) for step in spacing]
    for number in range(max(steps)):
        before = mask
        mask = mask.clone()
        for axis in range(3):
            if number >= steps[axis]:
                continue
            source = (mask.clone() if number % 3 == 1 else before).movedim(1 + axis, 0)
            target = mask.movedim(1 + axis, 0)
            target[1:] |= source[:-1]
            target[:-1] |= source[1:]
    return mask


def offsets_from(centre: Sequence[int], shape: Sequence[int], spacing: Sequence[float]) -> Tensor:
    """Each voxel's, (3, *shape)."""
    axes = [(torch.arange(size) - at) * step for size, at, step in zip(shape, centre, spacing, strict=True)]
    return torch.stack(torch.meshgrid(*axes, indexing="ij"))


def displaced(
    signal: Tensor, classes: Tensor, shifts: Sequence[Tensor], spacing: Sequence[float]
) -> tuple[Tensor, Tensor]:
    """Each voxel gets the signal and the class that lie these `shifts` away from it, one for each axis."""
    shape = classes.shape[1:]
    grid = F.affine_grid(torch.eye(3, 4)[None], [1, 1, *shape], align_corners=False)
    for axis, shift in enumerate(shifts):
        grid[..., 2 - axis] += shift * 2 / (spacing[axis] * shape[axis])  # torch lists axes last to first
    moved_signal = F.grid_sample(signal[None], grid, padding_mode="border", align_corners=False)
    moved_classes = F.grid_sample(classes[None].float(), grid, "nearest", "border", align_corners=False)
    return moved_signal[0], moved_classes[0].int()
