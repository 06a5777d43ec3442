"""Cutting a patch out of a case, straight or warped. The host only copies voxels, and any device can do the rest."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from compactseg.kernels.devices import sent
from compactseg.training.cache import CachedCase

HOST = torch.device("cpu")


class Cut(NamedTuple):
    """A box around a patch, with those of its voxels that lie in the case, as `CachedCase` stores them."""

    image: Tensor
    classes: Tensor
    darkest: Tensor
    place: tuple[slice, ...]  # of those voxels in the box
    extent: list[int]  # of the box
    size: list[int]  # of the patch
    knots: Tensor | None = None  # those of a warp, (1, 3, *knots), from -1 to 1 across the box

    @classmethod
    def of(cls, case: CachedCase, start: np.ndarray, size: np.ndarray, knots: np.ndarray | None = None) -> Cut:
        """The patch from `start` on, or else the one that the `knots` of `draw_warp` describe."""
        extent = size
        relative = None
        if knots is not None:
            start = np.floor(knots.min((1, 2, 3))).astype(int)
            extent = np.ceil(knots.max((1, 2, 3))).astype(int) - start + 2
            places = 2 * (np.moveaxis(knots, 0, 3) - start) / (extent - 1) - 1
            relative = torch.from_numpy(places[None, ..., ::-1].astype(np.float32)).movedim(4, 1)  # last axis first
        low, high = (np.clip(corner, 0, case.classes.shape) for corner in (start, start + extent))
        source = tuple(map(slice, low, high))
        stored = (case.image[(slice(None), *source)], case.classes[source], case.darkest)
        image, classes, darkest = (torch.from_numpy(np.array(each)) for each in stored)
        place = tuple(map(slice, (low - start).tolist(), (high - start).tolist()))
        return cls(image, classes, darkest, place, extent.tolist(), size.tolist(), relative)

    def patch(self, device: torch.device = HOST) -> tuple[Tensor, Tensor]:
        """Image (channels, *size) and classes (1, *size). Outside the case lies dark background.

        A warp is trilinear for the image, and nearest for the classes.
        """
        image = sent(self.darkest, device).view(-1, 1, 1, 1).repeat(1, *self.extent)
        image[(slice(None), *self.place)] = sent(self.image, device)
        classes = torch.ones((1, *self.extent), dtype=torch.int32, device=device)
        classes[(slice(None), *self.place)] = sent(self.classes, device)
        classes -= 1
        if self.knots is None:
            return image, classes
        grid = F.interpolate(sent(self.knots, device), self.size, mode="trilinear", align_corners=True).movedim(1, 4)
        return (
            F.grid_sample(image[None], grid, padding_mode="border", align_corners=True)[0] if len(image) else image,
            F.grid_sample(classes[None].float(), grid, mode="nearest", align_corners=True)[0].int(),
        )
