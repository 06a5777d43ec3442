"""Dictionary transforms around the inferer: load a scan, bring it to the model's grid, and put its labels back."""

from __future__ import annotations

import os
from collections.abc import Hashable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from monai.config import KeysCollection
from monai.data import MetaTensor
from monai.transforms import MapTransform
from nibabel.affines import voxel_sizes

from compactseg.datasets.reading import checked_scan, open_scan, read_scan
from compactseg.errors import InputError, warn
from compactseg.formats.volume import Volume, finite
from compactseg.imaging.bias import without_strong_bias
from compactseg.imaging.geometry import Crop, resample_image
from compactseg.imaging.intensity import normalise
from compactseg.imaging.islands import remove_islands
from compactseg.imaging.padding import filled_voxels, padding_inside_zeros
from compactseg.inference.certainty import Certainty
from compactseg.inference.checks import certainty_doubts, edge_doubts, result_doubts, scan_doubts
from compactseg.inference.head_size import HEAD_SIZE, HeadSize
from compactseg.inference.inferer import CERTAINTY, OUTPUT_SHAPE
from compactseg.inference.probabilities import MAPS
from compactseg.inference.stages import Stage
from compactseg.plan import Plan
from compactseg.values import switch

_UNMASKED = 1.6  # a large brain with a loose mask stays below this multiple, and a whole head does not
_TISSUE = -500
_AROUND_TISSUE = 20  # Hounsfield units, and millimetres on both sides together


def prepare_image(image: np.ndarray, crop: Crop, plan: Plan, source: object) -> np.ndarray:
    """Crop, normalise and resample (channels, *space). Training and inference both come through here."""
    shape = crop.resampled_shape(plan.spacing, source)
    channels = [crop.cut(channel) for channel in image]
    if plan.any_padding:  # a tight crop may no longer show which value is the padding
        channels = [_zero_padded(*each) for each in zip(channels, image, plan.schemes, strict=True)]
    if plan.correct_bias:
        channels = [
            without_strong_bias(channel, crop.spacing) if scheme == "robust" else channel
            for channel, scheme in zip(channels, plan.schemes, strict=True)
        ]
    return resample_image(normalise(channels, plan.schemes, plan.windows), shape)


def _zero_padded(cropped: np.ndarray, whole: np.ndarray, scheme: str) -> np.ndarray:
    value = padding_inside_zeros(whole) if scheme == "robust" else None
    return np.where(cropped == value, np.float32(0), cropped) if value else cropped


def open_item(image: Any, channels: int) -> list[Volume]:
    """The volumes of an item's "image": paths, or volumes that are open already."""
    given = list(image) if isinstance(image, list | tuple) else [image]
    if all(isinstance(each, Volume) for each in given):
        return checked_scan(given, channels)
    if not all(isinstance(each, str | os.PathLike) for each in given):
        raise InputError(f"an image must be a path or a MetaTensor with its affine, got {type(given[0]).__name__}")
    return open_scan([Path(path) for path in given], channels)


class LoadScand(MapTransform):
    """Read a scan, given as one file or a file for each modality. A MetaTensor passes through."""

    def __init__(self, keys: KeysCollection, *, channels: int) -> None:
        super().__init__(keys)
        self.channels = channels

    def __call__(self, data: Mapping[Hashable, Any]) -> dict[Hashable, Any]:
        result = dict(data)
        for key in self.key_iterator(result):
            if not isinstance(result[key], torch.Tensor):
                scan = open_item(result[key], self.channels)
                meta = {"filename_or_obj": str(scan[0].path)}
                result[key] = MetaTensor(torch.from_numpy(read_scan(scan)), torch.from_numpy(scan[0].world), meta)
        return result


class PrepareScand(MapTransform):
    """Bring a MetaTensor to the model's grid, and note the way back in its metadata.

    Args:
        keys: the image.
        plan: the model's.
        stage: the first model, if the plan has one.
    """

    def __init__(self, keys: KeysCollection, *, plan: Plan, stage: Stage | None = None) -> None:
        super().__init__(keys)
        if plan.first_stage and stage is None:
            raise InputError("this model needs its first stage, and its configs have none; `compactseg pack` adds it")
        self.plan = plan
        self.stage = stage

    def __call__(self, data: Mapping[Hashable, Any]) -> dict[Hashable, Any]:
        result = dict(data)
        for key in self.key_iterator(result):
            if not isinstance(result[key], MetaTensor):
                raise InputError(f"{key}: it has no affine, so its voxels have no size and no place; pass a MetaTensor")
            source = result[key].meta.get("filename_or_obj", key)
            result[key], head_size = self._prepared(result[key], source)
            if head_size:
                result[HEAD_SIZE] = head_size
        return result

    def _prepared(self, scan: MetaTensor, source: object) -> tuple[MetaTensor, HeadSize | None]:
        plan = self.plan
        affine = scan.affine.numpy()
        raw = finite(scan.as_tensor().cpu().float().numpy().reshape(-1, *scan.shape[-3:]), source)
        if len(raw) != plan.in_channels:
            raise InputError(f"{source}: {len(raw)} channels, {plan.in_channels} expected")
        raw, head_size = self.stage.apply(raw, affine, plan, source) if self.stage else (raw, None)
        filled = filled_voxels(raw, any_value=plan.any_padding)
        crop = Crop.around(filled, affine)
        filled_ml = np.count_nonzero(filled) * crop.spacing.prod() / 1000
        if plan.masked_ml and not self.stage and filled_ml > _UNMASKED * plan.masked_ml:
            warn(
                f"{source}: the scan seems to have its skull, or other tissue around the structures. Its nonzero "
                f"voxels fill {filled_ml:.0f} ml, and the model knows only masked scans of up to "
                f"{plan.masked_ml:.0f} ml. Strip or mask it first"
            )
        for doubt in scan_doubts(raw, crop, plan):
            warn(f"{source}: {doubt}")
        if plan.expected and all(plan.windows) and max(plan.expected.lowest) < _TISSUE:
            # Instance norms blow a window of air up into structures, so the windows stay near the body.
            body = Crop.around(filled & (raw > _TISSUE).any(0), affine)
            wanted = np.maximum(np.multiply(plan.patch_size, plan.spacing), body.spacing * body.shape + _AROUND_TISSUE)
            crop = body.grown(crop, wanted)
        image = prepare_image(raw, crop, plan, source)
        meta = {
            "filename_or_obj": source,
            "original_affine": crop.affine,
            "spatial_shape": np.array(crop.scan_shape),
            "crop_start": np.array(crop.start),
            OUTPUT_SHAPE: np.array(crop.shape),
        }
        return MetaTensor(image, torch.from_numpy(crop.resampled_affine(image.shape[1:])), meta), head_size


class ReviewLabelsd(MapTransform):
    """Warn of labels, (1, *crop), that are unlike those of the training, and remove their stray islands.

    Args:
        keys: the labels.
        plan: holds what is expected.
        remove_islands: the default is the plan's.
        image_key: the prepared image.
    """

    def __init__(
        self, keys: KeysCollection, *, plan: Plan, remove_islands: bool | None = None, image_key: str = "image"
    ) -> None:
        super().__init__(keys)
        self.plan = plan
        self.remove_islands = switch("remove_islands", remove_islands, plan.remove_islands)
        self.image_key = image_key

    def __call__(self, data: Mapping[Hashable, Any]) -> dict[Hashable, Any]:
        result = dict(data)
        for key in self.key_iterator(result):
            labels = MetaTensor(result[key])
            ids = labels.as_tensor().cpu().numpy().reshape(labels.shape[-3:])
            figures = labels.meta.get(CERTAINTY)
            sure = None if figures is None else Certainty.of(torch.as_tensor(figures).flatten().tolist())
            result["confidence"] = sure and sure.confidence
            if self.plan.expected and isinstance(result.get(self.image_key), MetaTensor):
                self._check(ids, result[self.image_key], sure)
            if self.remove_islands:
                kept = np.array(self.plan.label_ids, ids.dtype)[remove_islands(self.plan.table.classes(ids))]
                if maps := result.get(MAPS):
                    maps.doubt(kept != ids)
                result[key] = MetaTensor(kept.reshape(labels.shape)).copy_meta_from(labels)
        return result

    def _check(self, ids: np.ndarray, image: MetaTensor, sure: Certainty | None) -> None:
        values = image.as_tensor().cpu().numpy().reshape(-1, *image.shape[-3:])
        table = self.plan.table
        scale = np.divide(ids.shape, values.shape[1:])
        voxel = abs(np.linalg.det(image.affine.numpy().reshape(4, 4))) / scale.prod()
        at = [np.arange(0, size, size // 48 + 1) for size in values.shape[1:]]
        classes = table.classes(
            ids[np.ix_(*(((each + 0.5) * step).astype(int) for each, step in zip(at, scale, strict=True)))]
        )
        samples = np.stack([channel[np.ix_(*at)][classes > 0] for channel in values])
        spacing = voxel_sizes(image.affine.numpy().reshape(4, 4)) / scale
        doubts = [
            *result_doubts(table.voxel_counts(ids) * voxel, samples, classes[classes > 0], self.plan),
            *edge_doubts(ids, spacing, self.plan),
            *certainty_doubts(sure, self.plan),
        ]
        for doubt in doubts:
            warn(f"{image.meta.get('filename_or_obj', self.image_key)}: {doubt}")


class RestoreLabelsd(MapTransform):
    """Put the inferer's labels, (1, *crop), on the scan's own grid and in its voxel order.

    Args:
        keys: the labels.
        image_key: the prepared image, for labels that have lost their metadata on the way.
    """

    def __init__(self, keys: KeysCollection, *, image_key: str = "image") -> None:
        super().__init__(keys)
        self.image_key = image_key

    def __call__(self, data: Mapping[Hashable, Any]) -> dict[Hashable, Any]:
        result = dict(data)
        for key in self.key_iterator(result):
            labels = result[key]
            meta = labels.meta if OUTPUT_SHAPE in getattr(labels, "meta", {}) else result[self.image_key].meta
            # Batching and unbatching may have changed these to tensors, with an axis in front.
            affine, scan_shape, start, shape = (
                torch.as_tensor(meta[name]).cpu().numpy().squeeze()
                for name in ("original_affine", "spatial_shape", "crop_start", OUTPUT_SHAPE)
            )
            crop = Crop(affine, tuple(scan_shape), tuple(start), tuple(start + shape))
            whole = crop.paste(torch.as_tensor(labels).as_subclass(torch.Tensor).cpu().numpy().reshape(shape))
            if maps := result.get(MAPS):
                maps.move(crop.paste)
            kept = {"filename_or_obj": meta["filename_or_obj"], "original_affine": affine, "spatial_shape": scan_shape}
            result[key] = MetaTensor(torch.from_numpy(whole[None]), torch.from_numpy(affine), kept)
        return result
