"""Dictionary transforms around the inferer: load a scan, bring it to the model's grid, and put its labels back."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from monai.config import KeysCollection
from monai.data import MetaTensor
from monai.transforms import MapTransform
from monai.utils import ensure_tuple

from compactseg.data.geometry import Crop, resample_image
from compactseg.data.intensity import normalise
from compactseg.data.volumes import open_scan, read_scan
from compactseg.errors import InputError, warn
from compactseg.inference.inferer import OUTPUT_SHAPE
from compactseg.plan import Plan

_UNMASKED = 1.6  # a large brain with a loose mask stays below this multiple, and a whole head does not


def prepare_image(image: np.ndarray, crop: Crop, plan: Plan, source: object) -> np.ndarray:
    """Crop, normalise and resample (channels, *space). Training and inference both come through here."""
    shape = crop.resampled_shape(plan.spacing, source)
    return resample_image(normalise([crop.cut(channel) for channel in image], plan.windows), shape)


class LoadScand(MapTransform):
    """Read a scan, given as one file or a file for each modality. An image that is already loaded passes through."""

    def __init__(self, keys: KeysCollection, *, channels: int) -> None:
        super().__init__(keys)
        self.channels = channels

    def __call__(self, data: Mapping[Hashable, Any]) -> dict[Hashable, Any]:
        result = dict(data)
        for key in self.key_iterator(result):
            if not isinstance(result[key], torch.Tensor):
                scan = open_scan([Path(path) for path in ensure_tuple(result[key])], self.channels)
                meta = {"filename_or_obj": str(scan[0].path)}
                result[key] = MetaTensor(torch.from_numpy(read_scan(scan)), torch.from_numpy(scan[0].world), meta)
        return result


class PrepareScand(MapTransform):
    """Bring a MetaTensor to the model's grid, and note the way back in its metadata."""

    def __init__(self, keys: KeysCollection, *, plan: Plan) -> None:
        super().__init__(keys)
        self.plan = plan

    def __call__(self, data: Mapping[Hashable, Any]) -> dict[Hashable, Any]:
        result = dict(data)
        for key in self.key_iterator(result):
            scan = result[key] if isinstance(result[key], MetaTensor) else MetaTensor(result[key])
            source = scan.meta.get("filename_or_obj", key)
            raw = scan.as_tensor().cpu().numpy().reshape(-1, *scan.shape[-3:])
            if len(raw) != self.plan.in_channels:
                raise InputError(f"{source}: {len(raw)} channels, {self.plan.in_channels} expected")
            crop = Crop.around(raw, scan.affine.numpy())
            if self.plan.masked_ml and (filled := crop.filled_ml(raw)) > _UNMASKED * self.plan.masked_ml:
                warn(
                    f"{source}: the scan seems to have its skull, or other tissue around the structures. Its nonzero "
                    f"voxels fill {filled:.0f} ml, and the model knows only masked scans of up to "
                    f"{self.plan.masked_ml:.0f} ml. Strip or mask it first"
                )
            image = prepare_image(raw, crop, self.plan, source)
            meta = {
                "filename_or_obj": source,
                "original_affine": crop.affine,
                "spatial_shape": np.array(crop.scan_shape),
                "crop_start": np.array(crop.start),
                OUTPUT_SHAPE: np.array(crop.shape),
            }
            result[key] = MetaTensor(image, torch.from_numpy(crop.resampled_affine(image.shape[1:])), meta)
        return result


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
            kept = {"filename_or_obj": meta["filename_or_obj"], "original_affine": affine, "spatial_shape": scan_shape}
            result[key] = MetaTensor(torch.from_numpy(whole[None]), torch.from_numpy(affine), kept)
        return result
