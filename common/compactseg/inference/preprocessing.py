"""The deterministic transforms, from a case's files to the model's grid. Training and inference share them.

An item has a "label" only in training. From `LoadScand` on it holds classes, and an ignored voxel has -1.
"""

from __future__ import annotations

import copy
import os
from collections.abc import Callable, Hashable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from monai.config import KeysCollection
from monai.data import MetaTensor
from monai.transforms import Compose, MapTransform
from nibabel.affines import voxel_sizes

from compactseg.datasets.cases import Case
from compactseg.datasets.reading import checked_scan, one_label_a_voxel, open_scan, read_case_structures, read_scan
from compactseg.datasets.targets import stored_classes
from compactseg.errors import InputError, warn
from compactseg.formats.volume import Volume, finite
from compactseg.imaging.bias import without_strong_bias
from compactseg.imaging.geometry import (
    Crop,
    memory_order,
    resample_classes,
    resample_image,
    resampled_shape,
    resampling_affine,
)
from compactseg.imaging.intensity import Window, normalise
from compactseg.imaging.labels import LabelTable
from compactseg.imaging.padding import filled_voxels, padding_inside_zeros
from compactseg.inference.checks import mask_doubts, scan_doubts
from compactseg.inference.head_size import HEAD_SIZE
from compactseg.inference.inferer import SCAN_AFFINE
from compactseg.inference.stages import Stage
from compactseg.kernels.devices import return_freed_memory
from compactseg.plan import TISSUE, Plan

Item = dict[Hashable, Any]
LABEL = "label"
_AROUND_TISSUE = 20  # millimetres, on both sides together


def open_item(image: Any, channels: int) -> list[Volume]:
    """The volumes of an item's "image": paths, or volumes that are open already."""
    given = list(image) if isinstance(image, list | tuple) else [image]
    if all(isinstance(each, Volume) for each in given):
        return checked_scan(given, channels)
    if not all(isinstance(each, str | os.PathLike) for each in given):
        raise InputError(f"an image must be a path or a MetaTensor with its affine, got {type(given[0]).__name__}")
    return open_scan([Path(path) for path in given], channels)


def _values(tensor: MetaTensor) -> np.ndarray:
    return tensor.as_tensor().cpu().numpy()


def _like(tensor: MetaTensor, values: np.ndarray, affine: np.ndarray | None = None) -> MetaTensor:
    meta = tensor.meta if affine is None else tensor.meta | {"affine": torch.from_numpy(affine)}
    return MetaTensor(torch.from_numpy(values), meta=dict(meta), applied_operations=tensor.applied_operations)


def _source(image: MetaTensor) -> object:
    return image.meta.get("filename_or_obj", "the image")


class WithoutLabels(Compose):
    """A training's deterministic transforms, for the image alone."""

    def __init__(self, transforms: Sequence[Callable]) -> None:
        steps = [copy.copy(each) for each in Compose(transforms).flatten().transforms]
        for step in steps:
            if isinstance(step, MapTransform):
                step.allow_missing_keys = True
        super().__init__(steps)

    def __call__(self, input_: Any, *arguments: Any, **keywords: Any) -> Any:  # type: ignore[override]
        return super().__call__({key: value for key, value in input_.items() if key != LABEL}, *arguments, **keywords)


class _ScanTransform(MapTransform):
    """Base of these transforms. The first of the `keys` is the image. A "label" among them goes along."""

    def __call__(self, data: Mapping[Hashable, Any]) -> Item:
        item = dict(data)
        self.apply(item, self.keys[0], LABEL in self.keys and LABEL in item)
        return item

    def apply(self, item: Item, key: Hashable, with_label: bool) -> None:
        raise NotImplementedError


class LoadScand(_ScanTransform):
    """Read a scan, given as one file or a file for each modality, or as a MetaTensor. Its label comes onto its grid.

    A scan with a pyramid and without a label is read at the level that suits `spacing`.
    """

    def __init__(
        self,
        keys: KeysCollection,
        *,
        channels: int,
        table: LabelTable | None = None,
        spacing: Sequence[float] | None = None,
    ) -> None:
        super().__init__(keys)
        self.channels = channels
        self.table = table
        self.spacing = spacing

    def levels(self, scan: list[Volume]) -> list[Volume]:
        return [each.level_for(self.spacing) for each in scan] if self.spacing and len(scan) == 1 else scan

    def apply(self, item: Item, key: Hashable, with_label: bool) -> None:
        if isinstance(item[key], torch.Tensor):
            image = self._checked(item[key], key)
            image.meta |= {SCAN_AFFINE: image.affine.numpy(), "spatial_shape": np.array(image.shape[1:])}
        else:
            scan = open_item(item[key], self.channels)
            read = scan if with_label else self.levels(scan)
            meta = {
                "filename_or_obj": str(scan[0].path),
                SCAN_AFFINE: scan[0].world,
                "spatial_shape": np.array(scan[0].shape),
            }
            image = MetaTensor(torch.from_numpy(read_scan(read)), torch.from_numpy(read[0].world), meta)
            if with_label:
                item[LABEL] = _like(image, self._classes(Case.of_item(item), scan[0])[None])  # type: ignore[arg-type]
        item[key] = image

    def _checked(self, scan: torch.Tensor, key: Hashable) -> MetaTensor:
        if not isinstance(scan, MetaTensor):
            raise InputError(f"{key}: it has no affine, so its voxels have no size and no place; pass a MetaTensor")
        values = finite(_values(scan.float()).reshape(-1, *scan.shape[-3:]), _source(scan))  # type: ignore[arg-type]
        if len(values) != self.channels:
            raise InputError(f"{_source(scan)}: {len(values)} channels, {self.channels} expected")
        return MetaTensor(torch.from_numpy(values), scan.affine.cpu(), {"filename_or_obj": _source(scan)})

    def _classes(self, case: Case, grid: Volume) -> np.ndarray:
        assert case.label is not None
        assert self.table is not None
        ids = one_label_a_voxel(read_case_structures(case, grid, self.table, strict=False), self.table, case.label)
        order = memory_order(ids)
        classes = stored_classes(np.ascontiguousarray(ids.transpose(order)), self.table, case.annotation)
        return classes.transpose(order.argsort())


class KeepRegiond(_ScanTransform):
    """Blank all that lies outside the region which a first model finds. Without such a `stage` it does nothing."""

    def __init__(self, keys: KeysCollection, *, stage: Stage | None, windows: Sequence[Window | None]) -> None:
        super().__init__(keys)
        self.stage = stage
        self.windows = windows

    def apply(self, item: Item, key: Hashable, with_label: bool) -> None:
        if self.stage:
            image = item[key]
            values, head_size = self.stage.apply(_values(image), image.affine.numpy(), self.windows, _source(image))
            item[key] = _like(image, values)
            item |= {HEAD_SIZE: head_size} if head_size else {}
            return_freed_memory()  # the first model's


class CheckScand(_ScanTransform):
    """Warn of a scan that is unlike those of the training. A training's own cases pass unchecked."""

    def __init__(self, keys: KeysCollection, *, plan: Plan) -> None:
        super().__init__(keys)
        self.plan = plan

    def apply(self, item: Item, key: Hashable, with_label: bool) -> None:
        if LABEL not in item:
            values = _values(item[key])
            filled = filled_voxels(values, any_value=self.plan.any_padding)
            crop = Crop.around(filled, item[key].affine.numpy())
            for doubt in (*mask_doubts(filled, crop, self.plan), *scan_doubts(values, crop, self.plan)):
                warn(f"{_source(item[key])}: {doubt}")


class CropToContentd(_ScanTransform):
    """Turn the voxels to the order nearest to RAS, and cut away the padding.

    Args:
        keys: the image, and its label.
        any_padding: padding may have any constant value, and not only 0.
        schemes: how each channel is normalised. The robust z-score needs its padding to be 0.
        around_body: for a CT that is segmented: keep only the body, or at least so many mm around it along each axis.
            Instance norms blow a window of air up into structures.
    """

    def __init__(
        self, keys: KeysCollection, *, any_padding: bool, schemes: Sequence[str], around_body: Sequence[float] | None
    ) -> None:
        super().__init__(keys)
        self.any_padding = any_padding
        self.schemes = schemes
        self.around_body = around_body

    def around(self, body: Crop, content: Crop) -> Crop:
        return body.grown(content, np.maximum(self.around_body or 0, body.spacing * body.shape + _AROUND_TISSUE))

    def apply(self, item: Item, key: Hashable, with_label: bool) -> None:
        values = _values(item[key])
        filled = filled_voxels(values, any_value=self.any_padding)
        crop = Crop.around(filled, item[key].affine.numpy())
        if self.around_body and not with_label:
            crop = self.around(Crop.around(filled & (values > TISSUE).any(0), crop.affine), crop)
        cropped = _stacked([crop.cut(channel) for channel in values])
        for channel, whole, scheme in zip(cropped, values, self.schemes, strict=True):
            if self.any_padding and scheme == "robust" and (padding := padding_inside_zeros(whole)):
                channel[channel == padding] = 0  # a tight crop may no longer show which value is the padding
        affine = crop.resampled_affine(crop.shape)
        item[key] = _like(item[key], cropped, affine)
        if with_label:
            item[LABEL] = _like(item[LABEL], _stacked([crop.cut(_values(item[LABEL])[0])]), affine)


def _stacked(channels: Sequence[np.ndarray]) -> np.ndarray:
    """In the channels' own memory order."""
    order = memory_order(channels[0])
    return np.stack([each.transpose(order) for each in channels]).transpose(0, *(order.argsort() + 1))


class CorrectBiasd(_ScanTransform):
    """Divide a coil's strong bias out of the channels that have no unit, by their `schemes`."""

    def __init__(self, keys: KeysCollection, *, schemes: Sequence[str]) -> None:
        super().__init__(keys)
        self.schemes = schemes

    def apply(self, item: Item, key: Hashable, with_label: bool) -> None:
        spacing = voxel_sizes(item[key].affine.numpy()).round(5)
        channels = zip(_values(item[key]), self.schemes, strict=True)
        corrected = [without_strong_bias(each, spacing) if scheme == "robust" else each for each, scheme in channels]
        item[key] = _like(item[key], _stacked(corrected))


class NormalizeScand(_ScanTransform):
    """Normalise each channel by its scheme, or a CT by its window."""

    def __init__(self, keys: KeysCollection, *, schemes: Sequence[str], windows: Sequence[Window | None]) -> None:
        super().__init__(keys)
        self.schemes = schemes
        self.windows = windows

    def apply(self, item: Item, key: Hashable, with_label: bool) -> None:
        item[key] = _like(item[key], normalise(list(_values(item[key])), self.schemes, self.windows))


class ResampleScand(_ScanTransform):
    """Resample to the spacing `pixdim`: the image linearly, and the label by a vote that builds no one-hot map."""

    def __init__(self, keys: KeysCollection, *, pixdim: Sequence[float]) -> None:
        super().__init__(keys)
        self.pixdim = pixdim

    def apply(self, item: Item, key: Hashable, with_label: bool) -> None:
        image = item[key]
        shape = resampled_shape(
            image.shape[1:], voxel_sizes(image.affine.numpy()).round(5), self.pixdim, _source(image)
        )
        affine = image.affine.numpy() @ resampling_affine(image.shape[1:], shape)
        item[key] = _like(image, resample_image(_values(image), shape), affine)
        if with_label:
            item[LABEL] = _like(item[LABEL], resample_classes(_values(item[LABEL])[0], shape)[None], affine)
