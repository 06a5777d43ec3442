"""Two stages: one model finds the region, and the next one segments what lies in it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from monai.data import MetaTensor
from nibabel.affines import voxel_sizes

from compactseg.errors import warn
from compactseg.files import checksum_of
from compactseg.imaging.intensity import Window
from compactseg.imaging.masks import grown
from compactseg.imaging.padding import filled_voxels, solid_content
from compactseg.inference.head_size import HeadSize, head_size
from compactseg.inference.pipeline import Pipeline
from compactseg.plan import FirstStage

FOLDER = "first_stage"  # where a bundle keeps its first model, which is itself a bundle
_AIR = -1024.0
_MASKED = 0.85  # a scan with this share of its content in the region has been masked to it already


@dataclass
class Stage:
    """The first model, which is loaded when it is first needed."""

    folder: Path
    load: Callable[[Path], Pipeline]
    region: FirstStage

    def __reduce__(self) -> tuple[Any, ...]:
        """Without the model, which a worker that only cuts patches never needs."""
        return Stage, (self.folder, self.load, self.region)

    @cached_property
    def pipeline(self) -> Pipeline:
        return self.load(self.folder)

    def checksum(self) -> str:
        """MONAI's checks build a bundle's parts without knowing its folder."""
        return checksum_of(self.folder.is_dir() and self.pipeline.checksum, self.region)

    def apply(
        self, image: np.ndarray, affine: np.ndarray, windows: Sequence[Window | None], source: object
    ) -> tuple[np.ndarray, HeadSize | None]:
        """The image (channels, *space) with nothing outside the region, and the head's size if that model tells it.

        The first model sees the image's first channels.
        """
        pipeline = self.pipeline
        own = torch.from_numpy(image[: len(pipeline.modalities)])
        labels = pipeline({"image": MetaTensor(own, torch.from_numpy(affine), {"filename_or_obj": source})})["pred"]
        ids = labels.numpy()[0]
        filled = filled_voxels(image)
        size = head_size(ids, pipeline.table, filled, voxel_sizes(affine))
        return self._masked(image, np.isin(ids, self.region.ids), filled, affine, windows, source), size

    def _masked(
        self,
        image: np.ndarray,
        found: np.ndarray,
        filled: np.ndarray,
        affine: np.ndarray,
        windows: Sequence[Window | None],
        source: object,
    ) -> np.ndarray:
        if not found.any():
            warn(f"{source}: the first model finds no region in it, so the whole scan is segmented")
            return image
        region = grown(found, self.region.margin, voxel_sizes(affine))
        result = np.empty_like(image)
        if np.count_nonzero(filled & region) >= _MASKED * np.count_nonzero(filled):
            return image
        for out, channel, window in zip(result, image, windows, strict=True):
            out[...] = (
                np.where(region, channel, _AIR) if window else np.where(region & solid_content(channel), channel, 0)
            )
        return result
