"""A Model Zoo bundle's own transforms, between our readers and our results."""

from __future__ import annotations

import re
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
import torch
from monai import transforms
from monai.data import MetaTensor
from torch import Tensor

from compactseg.datasets.reading import read_scan
from compactseg.encoding.endings import linear_scores
from compactseg.encoding.losses import plain_tensor
from compactseg.errors import InputError
from compactseg.foreign.zoo_postprocessing import Postprocessing, flattened, is_softmax
from compactseg.imaging.grids import onto_grid, same_place
from compactseg.imaging.labels import LabelTable, distinct_ids, id_list
from compactseg.inference.pipeline import Item
from compactseg.inference.preprocessing import open_item
from compactseg.inference.probabilities import MAPS, ProbabilityMaps
from compactseg.own_modules import OwnModules

_LABEL_KEY = re.compile("label|seg|mask")
_CLASSES_AT_ONCE = 4


class _OneWay:
    """A step that `Invertd` must not undo. In MONAI 1.6.2 it would undo a normalisation, on the labels."""

    def __init__(self, step: transforms.MapTransform) -> None:
        self.step = step

    def __call__(self, item: Item) -> Item:
        done = {key: len(each.applied_operations) for key, each in item.items() if isinstance(each, MetaTensor)}
        item = self.step(item)
        for key, count in done.items():
            del item[key].applied_operations[count:]
        return item


def keep_labels_whole(steps: Any) -> None:
    if isinstance(steps, transforms.Compose):
        steps.transforms = tuple(
            _OneWay(s) if isinstance(s, transforms.NormalizeIntensityd) else s for s in steps.transforms
        )
        for step in steps.transforms:
            keep_labels_whole(step)


def loaded_keys(before: Any) -> tuple[list[str], list[str]]:
    """The keys of the images that the preprocessing loads, and those of the labels."""
    keys = [str(key) for step in flattened(before) if isinstance(step, transforms.LoadImaged) for key in step.keys]
    images = [key for key in keys if not _LABEL_KEY.search(key)]
    return images or ["image"], [key for key in keys if key not in images]


@dataclass(frozen=True)
class BundleSteps:
    """Its own loader gets NIfTI files, and so reads every format that ours do.

    Args:
        preprocessing: its own.
        postprocessing: its own. With steps on the scores or a threshold, `after` takes the scores of the whole scan.
        channels: of a scan.
        table: has the ids that may come out.
        modules: its own.
        head: if the inferer gives features in place of those scores: what makes scores of them.
    """

    preprocessing: Any
    postprocessing: Postprocessing
    channels: int
    table: LabelTable
    modules: OwnModules
    head: Any = None

    def _files(self, image: np.ndarray, affine: np.ndarray, folder: Path) -> dict[str, Any]:
        def saved(name: object, array: np.ndarray) -> str:
            nib.save(nib.Nifti1Image(array, affine), folder / f"{name}.nii")
            return str(folder / f"{name}.nii")

        keys, label_keys = loaded_keys(self.preprocessing)
        blank = {key: saved("blank", np.zeros(image.shape[1:], np.uint8)) for key in label_keys}
        moves_channels = any(isinstance(step, transforms.EnsureChannelFirstd) for step in flattened(self.preprocessing))
        if len(keys) == 1 < len(image) and moves_channels:
            return blank | {keys[0]: saved("scan", np.moveaxis(image, 0, 3))}
        files = [saved(number, channel) for number, channel in enumerate(image)]
        return blank | (dict(zip(keys, files, strict=True)) if len(keys) == len(files) else {keys[0]: files})

    def before(self, item: Item) -> Item:
        scan = open_item(item["image"], self.channels)
        with tempfile.TemporaryDirectory() as scratch, self.modules.in_reach():
            prepared = self.preprocessing(self._files(read_scan(scan), scan[0].world, Path(scratch)))
        prepared["image"] = _with_metadata(prepared.get("image", prepared[loaded_keys(self.preprocessing)[0][0]]))
        prepared["image"].meta["filename_or_obj"] = str(scan[0].path)
        return item | prepared | {"grid": scan[0]}

    def _each_class(self, item: Item) -> Iterator[Tensor]:
        """Each class's scores or probabilities after the bundle's steps, which get a few classes at a time."""
        features = plain_tensor(item["pred"])[None]
        weight, bias = (each.detach() for each in self.head.class_scorer())
        groups = list(zip(weight.split(_CLASSES_AT_ONCE), bias.split(_CLASSES_AT_ONCE), strict=True))
        steps = self.postprocessing.before_argmax()
        has_softmax = any(map(is_softmax, steps))
        sums = (linear_scores(features, *group)[0].logsumexp(0) for group in groups)
        log_total = reduce(torch.logaddexp, sums) if has_softmax else None
        for group in groups:
            scores = linear_scores(features, *group)[0]
            scores = scores if log_total is None else scores.sub_(log_total).exp_()
            part = item | {"pred": MetaTensor(scores).copy_meta_from(item["pred"])}
            for step in steps:
                part = part if is_softmax(step) else step(part)
            yield from part["pred"].split(1)

    def _discrete(self, item: Item, maps: ProbabilityMaps | None) -> Item:
        """From the scores of the whole scan, or from its features."""
        steps = self.postprocessing.before_argmax() if self.head else self.postprocessing.on_scores
        if not self.head:
            for step in steps:
                item = step(item)
            if self.postprocessing.threshold is not None:
                return self.postprocessing.threshold(item)

        def each_class() -> Iterator[Tensor]:
            return self._each_class(item) if self.head else iter(item["pred"].split(1))

        classes = each_class()
        first = next(classes)
        best = plain_tensor(first).clone()
        labels = torch.zeros_like(best, dtype=torch.int32)
        for number, scores in enumerate(map(plain_tensor, classes), 1):
            labels.masked_fill_(scores > best, number)
            torch.maximum(best, scores, out=best)
        if maps:
            values = (plain_tensor(each)[0].cpu() for each in each_class())
            maps.take(
                (each.clamp_min(1e-30).log() for each in values) if any(map(is_softmax, steps)) else values,
                labels[0].cpu(),
            )
        return item | {"pred": MetaTensor(labels).copy_meta_from(first)}

    def after(self, item: Item) -> Item:
        grid = item.pop("grid")
        maps = item.pop(MAPS)
        if maps and (self.postprocessing.threshold is not None or self.table.ids != list(range(len(self.table)))):
            raise InputError(
                f"{grid.path}: this bundle's labels are no argmax of its scores, so they have no probabilities"
            )
        with self.modules.in_reach():
            if item["pred"].is_floating_point():
                item = self._discrete(item, maps)
            for step in self.postprocessing.on_labels:
                item = _applied(step, item, maps)
        affine = _with_metadata(item["pred"]).affine.numpy()

        def on_grid(values: np.ndarray) -> np.ndarray:
            is_there = values.shape == grid.shape and same_place(affine, grid.world, grid.shape)
            return values if is_there else onto_grid(values, affine, grid.shape, grid.world)

        ids = on_grid(_whole_numbers(item["pred"]))
        if unknown := self.table.unknown(distinct_ids(ids)):
            raise InputError(
                f"{grid.path}: the bundle gives it the ids {id_list(unknown)}, which no channel stands for"
            )
        if maps:
            maps.move(on_grid)
        return item | {"pred": torch.from_numpy(ids)[None], MAPS: maps}


def _with_metadata(values: Any) -> MetaTensor:
    return values if isinstance(values, MetaTensor) else MetaTensor(values)


def _whole_numbers(labels: Tensor) -> np.ndarray:
    ids = plain_tensor(torch.as_tensor(labels)).cpu().numpy().reshape(labels.shape[-3:])
    ids = ids.round() if ids.dtype.kind == "f" else ids
    return ids.astype(np.uint8 if ids.max() < 2**8 else np.int32)


def _applied(step: Any, item: Item, maps: ProbabilityMaps | None) -> Item:
    """A step on the labels. The maps move with them, and lose their confidence where it changes them."""
    labels = item["pred"]
    if maps and isinstance(step, transforms.Invertd):
        maps.move(
            lambda values: _whole_numbers(
                step(item | {"pred": MetaTensor(values[None]).copy_meta_from(labels)})["pred"]
            )
        )
    earlier = _whole_numbers(labels) if maps else None
    item = step(item)
    if maps and not isinstance(step, transforms.Invertd):
        maps.doubt(_whole_numbers(item["pred"]) != earlier)
    return item
