"""How a patch is rotated, scaled and bent. All chance comes from the generator that is passed in."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from scipy import ndimage
from scipy.spatial.transform import Rotation

from compactseg.presets import Augmentation
from compactseg.training.cache import CachedCase
from compactseg.training.fields import gaussian_field, smooth_noise

_PITCH = 40.0  # the furthest that a head nods, in degrees
_STRETCH = 0.05  # the deviation of another person's proportions along each axis
_SHAPES = ((14.0, 3.5), (5.0, 1.2))  # in mm, the scale of a lobe and of a gyrus, and how far their borders move
_KNOTS = 17  # a warp is known at so many points along each axis of the patch, and is linear between them


def draw_warp(
    case: CachedCase,
    start: np.ndarray,
    size: np.ndarray,
    spacing: Sequence[float],
    swollen: Sequence[int],
    chances: Augmentation,
    rng: np.random.Generator,
) -> np.ndarray | None:
    """Where in the case each knot of the patch lies, (3, knots, knots, knots) in voxels, or None for a straight cut."""
    drawn = rng.random(4) < (chances.rotation, chances.scale, chances.elastic, chances.large_ventricles)
    rotate, scale, bend, swell = drawn
    nod = chances.pitch > 0 and rng.random() < chances.pitch
    reshape = chances.other_shape > 0 and rng.random() < chances.other_shape
    if not (drawn.any() or nod or reshape):
        return None
    step = np.array(spacing)
    angles = rng.uniform(-1, 1, 3) * chances.degrees * rotate
    zoom = np.full(3, rng.uniform(*chances.zoom) ** scale)
    if nod:
        angles[0] = rng.uniform(-_PITCH, _PITCH)
    if reshape:
        zoom = zoom * np.exp(rng.normal(0, _STRETCH, 3))
    if step.max() > 3 * step.min():  # thick slices change only within their plane
        wider = chances.degrees_in_plane / chances.degrees if chances.degrees else 0
        angles = angles * wider * (np.arange(3) == step.argmax())
        zoom[step.argmax()] = 1.0
    matrix = Rotation.from_euler("xyz", angles, degrees=True).as_matrix() * zoom * step / step[:, None]
    offsets = np.stack(np.meshgrid(*(np.linspace(-0.5, 0.5, _KNOTS) * (n - 1) for n in size), indexing="ij"))
    knots = np.tensordot(matrix, offsets, 1) + (start + (size - 1) / 2)[:, None, None, None]
    if bend:
        knots += smooth_noise([_KNOTS] * 3, 5, rng, 3).numpy() * (rng.uniform(0, 0.025) * size)[:, None, None, None]
    if reshape:
        knots += _other_shape(size * step, rng) / step[:, None, None, None]
    if swell and swollen:
        knots = _swell(knots, case.classes, swollen, step, rng.uniform(0, chances.ventricle_growth))
    return knots


def _other_shape(extent: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Each knot's displacement in mm, for a patch of that extent. It is smooth enough to hardly ever fold."""
    between_knots = (extent / (_KNOTS - 1)).tolist()
    displacement = np.zeros((3, _KNOTS, _KNOTS, _KNOTS))
    for scale, deviation in _SHAPES:
        fields = [gaussian_field([_KNOTS] * 3, scale, between_knots, rng) for _ in range(3)]
        displacement += rng.uniform(0.3, 1) * deviation * torch.cat(fields).numpy()
    return displacement


def _swell(knots: np.ndarray, classes: np.ndarray, grown: Sequence[int], step: np.ndarray, mm: float) -> np.ndarray:
    """Draw the knots up to `mm` towards some classes, so that these fill more of the patch."""
    stride = np.maximum(np.round(4 / step), 1).astype(int)
    mask = np.isin(classes[:: stride[0], :: stride[1], :: stride[2]], np.add(grown, 1)).astype(np.float32)
    if not mask.any() or min(mask.shape) < 2:
        return knots
    slope = np.stack(np.gradient(ndimage.gaussian_filter(mask, 7 / (step * stride)), *(step * stride)))
    slope /= np.sqrt(np.linalg.norm(slope, axis=0) * np.linalg.norm(slope, axis=0).max()) + 1e-12
    for _ in range(3):  # in small moves, which don't fold the image
        at = knots / stride[:, None, None, None]
        knots = (
            knots
            + np.stack([ndimage.map_coordinates(s, at, order=1) for s in slope]) * (mm / 3 / step)[:, None, None, None]
        )
    return knots
