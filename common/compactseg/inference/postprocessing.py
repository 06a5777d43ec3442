"""The transforms after the inferer: review its labels, and put them on the scan's own grid."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from functools import partial
from typing import Any

import numpy as np
import torch
from monai.config import KeysCollection
from monai.data import MetaTensor
from monai.transforms import MapTransform
from nibabel.affines import apply_affine, voxel_sizes

from compactseg.errors import InputError, warn
from compactseg.imaging.gaps import STEPS
from compactseg.imaging.geometry import resampling_affine
from compactseg.imaging.grids import pasted
from compactseg.imaging.islands import remove_islands
from compactseg.inference.certainty import Certainty
from compactseg.inference.checks import certainty_doubts, edge_doubts, gap_doubt, odd_gap, result_doubts
from compactseg.inference.inferer import CERTAINTY, SCAN_AFFINE
from compactseg.inference.probabilities import MAPS
from compactseg.plan import Plan

DOUBTFUL_PLACE = "doubtful_place"  # its key in an item. It is in RAS millimetres


def _ids(labels: torch.Tensor) -> np.ndarray:
    if labels.shape[:-3].numel() != 1 or labels.is_floating_point():
        raise InputError(
            f"the postprocessing takes label ids, and got {labels.dtype} of the shape {tuple(labels.shape)}"
        )
    return labels.as_subclass(torch.Tensor).cpu().numpy().reshape(labels.shape[-3:])


class ReviewLabelsd(MapTransform):
    """Warn of labels, (1, *crop), that are unlike those of the training, and remove their stray islands.

    Args:
        keys: the labels.
        plan: holds what is expected.
        remove_islands: give stray parts of a structure the label around them.
        image_key: the prepared image.
    """

    def __init__(
        self, keys: KeysCollection, *, plan: Plan, remove_islands: bool = False, image_key: str = "image"
    ) -> None:
        super().__init__(keys)
        self.plan = plan
        self.remove_islands = remove_islands
        self.image_key = image_key

    def __call__(self, data: Mapping[Hashable, Any]) -> dict[Hashable, Any]:
        result = dict(data)
        for key in self.key_iterator(result):
            labels = MetaTensor(result[key])
            ids = _ids(labels)
            figures = labels.meta.get(CERTAINTY)
            sure = None if figures is None else Certainty.of(torch.as_tensor(figures).flatten().tolist())
            result["confidence"] = sure and sure.confidence
            if self.plan.expected and isinstance(result.get(self.image_key), MetaTensor):
                result[DOUBTFUL_PLACE] = self._check(ids, result[self.image_key], sure)
            if self.remove_islands:
                kept = np.array(self.plan.label_ids, ids.dtype)[remove_islands(self.plan.table.classes(ids))]
                if maps := result.get(MAPS):
                    maps.doubt(kept != ids)
                result[key] = MetaTensor(kept.reshape(labels.shape)).copy_meta_from(labels)
        return result

    def _check(self, ids: np.ndarray, image: MetaTensor, sure: Certainty | None) -> np.ndarray | None:
        """Returns the place of an area that fits no class, if there is one."""
        values = image.as_tensor().cpu().numpy().reshape(-1, *image.shape[-3:])
        table = self.plan.table
        affine = image.affine.numpy().reshape(4, 4)
        scale = np.divide(ids.shape, values.shape[1:])
        spacing = voxel_sizes(affine) / scale
        voxel = abs(np.linalg.det(affine)) / scale.prod()
        step = max(round(max(values.shape[1:]) / STEPS), 1)
        at = [
            ((np.arange(0, size, step) + 0.5) * scale[axis]).astype(int) for axis, size in enumerate(values.shape[1:])
        ]
        classes = table.classes(ids[np.ix_(*at)])
        samples = values[:, ::step, ::step, ::step]
        doubts = [
            *result_doubts(table.voxel_counts(ids) * voxel, samples[:, classes > 0], classes[classes > 0], self.plan),
            *edge_doubts(ids, spacing, self.plan),
            *certainty_doubts(sure, self.plan),
        ]
        place = None
        if gap := odd_gap(samples, classes.clip(0), step * voxel_sizes(affine), self.plan):
            place = apply_affine(affine, step * gap.centre)
            doubts.append(gap_doubt(gap, place, voxel))
        for doubt in doubts:
            warn(f"{image.meta.get('filename_or_obj', self.image_key)}: {doubt}")
        return place


class RestoreLabelsd(MapTransform):
    """Put the inferer's labels, (1, *crop), on the scan's own grid and in its voxel order.

    Args:
        keys: the labels.
        image_key: the prepared image. The labels fill the same box.
    """

    def __init__(self, keys: KeysCollection, *, image_key: str = "image") -> None:
        super().__init__(keys)
        self.image_key = image_key

    def __call__(self, data: Mapping[Hashable, Any]) -> dict[Hashable, Any]:
        result = dict(data)
        for key in self.key_iterator(result):
            ids = _ids(torch.as_tensor(result[key]))
            image = result[self.image_key]
            # Batching and unbatching may have changed these to tensors, with an axis in front.
            own, affine, shape = (
                torch.as_tensor(image.meta[name]).cpu().numpy().squeeze()
                for name in ("affine", SCAN_AFFINE, "spatial_shape")
            )
            restore = partial(
                pasted, affine=own @ resampling_affine(image.shape[-3:], ids.shape), shape=shape.tolist(), target=affine
            )
            if maps := result.get(MAPS):
                maps.move(restore)
            kept = {"filename_or_obj": image.meta["filename_or_obj"], "original_affine": affine, "spatial_shape": shape}
            result[key] = MetaTensor(torch.from_numpy(restore(ids)[None]), torch.from_numpy(affine), kept)
        return result
