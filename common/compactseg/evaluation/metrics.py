"""The scores of one case, and their summary over cases."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from monai.metrics import compute_hausdorff_distance, compute_surface_dice
from scipy import ndimage, sparse
from torch import Tensor

from compactseg.encoding.adjacency import class_adjacency
from compactseg.imaging.geometry import memory_order
from compactseg.imaging.labels import LabelTable, Region
from compactseg.imaging.overlaps import LabelMap
from compactseg.imaging.padding import box_of
from compactseg.imaging.runs import runs_of


class StructureScore(NamedTuple):
    id: int
    dice: float
    reference_ml: float
    predicted_ml: float
    hd95_mm: float | None  # None if it wasn't asked for, or if one map lacks the structure
    surface_dice: float | None = None  # the normalised surface distance, if it was asked for


class Errors(NamedTuple):
    """Counts of wrong voxels: all, those on a boundary of the reference, and those given a class far from the true."""

    total: int = 0
    at_boundary: int = 0
    not_touching: int = 0


@dataclass(frozen=True)
class CaseScore:
    name: str
    structures: list[StructureScore]
    errors: Errors
    regions: tuple[tuple[str, float], ...] = ()  # the name and Dice of each union of ids

    @property
    def dice(self) -> float | None:
        return float(np.mean([each.dice for each in self.structures])) if self.structures else None


class _Maps:
    """A reference and a prediction, with one class a voxel in `true` and `predicted`. Ignored voxels have -1."""

    def __init__(self, reference: LabelMap, prediction: LabelMap, ignore: int | None) -> None:
        spare = 2 if ignore == 1 else 1  # a table needs one structure, and both maps may be empty
        ids = {spare, *reference.structures(), *prediction.structures()} - {ignore}
        self.table = LabelTable(LabelTable.unnamed(ids, "the label maps").labels, ignore)
        self.maps = (reference, prediction)
        self.overlapping = reference.overlapping() | prediction.overlapping()
        self.true = self.table.classes(reference.flat())
        self.predicted = np.maximum(self.table.classes(prediction.flat()), 0)
        self.predicted[self.true < 0] = -1
        self.position = {id_: index for index, id_ in enumerate(self.table.ids)}
        self.pairs = self._confusion()

    def _confusion(self) -> sparse.csr_array:
        """The voxels of each true and predicted class."""
        order = memory_order(self.true)
        true, predicted = (each.transpose(order).ravel() for each in (self.true, self.predicted))
        starts, lengths = runs_of(true, predicted)
        kept = true[starts] >= 0
        places = (true[starts][kept], predicted[starts][kept])
        return sparse.csr_array((lengths[kept], places), shape=(len(self.table), len(self.table)))

    @cached_property
    def _totals(self) -> np.ndarray:
        return np.stack([self.pairs.sum(1), self.pairs.sum(0), self.pairs.diagonal()], 1)

    @cached_property
    def _boxes(self) -> list[list[tuple[slice, ...]]]:
        return [ndimage.find_objects(each, len(self.table)) for each in (self.true, self.predicted)]

    def _masks(self, ids: Sequence[int]) -> list[np.ndarray]:
        return [each.mask(*ids) & (self.true >= 0) for each in self.maps]

    def voxel_counts(self, ids: Sequence[int]) -> tuple[int, int, int]:
        """The voxels that these structures have together in the reference, in the prediction, and in both."""
        if self.overlapping.intersection(ids):
            true, predicted = self._masks(ids)
            return int(true.sum()), int(predicted.sum()), int((true & predicted).sum())
        classes = [self.position[each] for each in ids if each in self.position]
        in_true, in_predicted, in_both = self._totals[classes].sum(0).tolist()
        return in_true, in_predicted, in_both if len(classes) < 2 else int(self.pairs[classes][:, classes].sum())

    def cropped_masks(self, id_: int) -> tuple[Tensor, Tensor]:
        """A structure that both maps have, as MONAI's metrics take it: the prediction first, and with a margin."""
        if id_ in self.overlapping:
            whole = self._masks([id_])
            masks = [each[box_of(whole[0] | whole[1])] for each in whole]
        else:
            index = self.position[id_]
            sides = zip(*(boxes[index - 1] for boxes in self._boxes), strict=True)
            box = tuple(slice(min(a.start, b.start), max(a.stop, b.stop)) for a, b in sides)
            masks = [each[box] == index for each in (self.true, self.predicted)]
        true, predicted = (torch.from_numpy(np.pad(each, 1))[None, None] for each in masks)
        return predicted, true


def score_case(
    name: str,
    reference: np.ndarray | LabelMap,
    prediction: np.ndarray | LabelMap,
    affine: np.ndarray,
    *,
    only: Collection[int] | None = None,
    ignore: int | None = None,
    hausdorff: bool = False,
    surface_tolerance: float | None = None,
    errors: bool = True,
    regions: Sequence[Region] = (),
) -> CaseScore:
    """Score two maps of label ids. A structure that is in neither is left out, as are the voxels to `ignore`."""
    reference = reference if isinstance(reference, LabelMap) else LabelMap(reference)
    prediction = prediction if isinstance(prediction, LabelMap) else LabelMap(prediction)
    maps = _Maps(reference, prediction, ignore)
    ml = abs(np.linalg.det(affine[:3, :3])) / 1000
    spacing = np.linalg.norm(affine[:3, :3], axis=0).tolist()
    structures = []
    for id_ in maps.table.ids[1:]:
        true, predicted, both = maps.voxel_counts([id_])
        if not true + predicted or (only is not None and id_ not in only):
            continue
        score = StructureScore(id_, 2 * both / (true + predicted), true * ml, predicted * ml, None)
        masks = maps.cropped_masks(id_) if true * predicted and (hausdorff or surface_tolerance is not None) else None
        if hausdorff and masks:
            score = score._replace(hd95_mm=_hd95(*masks, spacing))
        if surface_tolerance is not None:
            score = score._replace(surface_dice=_surface_dice(*masks, spacing, surface_tolerance) if masks else 0.0)
        structures.append(score)
    unions = []
    for region in regions:
        true, predicted, both = maps.voxel_counts(region.ids)
        if true + predicted:
            unions.append((region.name, 2 * both / (true + predicted)))
    counted = _count_errors(maps.true, maps.predicted, len(maps.table)) if errors else Errors()
    return CaseScore(name, structures, counted, tuple(unions))


def _hd95(predicted: Tensor, true: Tensor, spacing: list[float]) -> float:
    return float(compute_hausdorff_distance(predicted, true, include_background=True, percentile=95, spacing=spacing))


def _surface_dice(predicted: Tensor, true: Tensor, spacing: list[float], tolerance: float) -> float:
    """The share of both surfaces' area that lies within the tolerance of the other one (Nikolov et al., 2018)."""
    options: dict[str, Any] = {"include_background": True, "spacing": spacing, "use_subvoxels": True}
    return float(compute_surface_dice(predicted, true, [tolerance], **options))


def _count_errors(true: np.ndarray, predicted: np.ndarray, num_classes: int) -> Errors:
    wrong = true != predicted
    boundary = np.zeros_like(true, dtype=bool)
    if not wrong.any():
        return Errors()
    for axis in range(3):
        along = np.moveaxis(true, axis, 0)
        marked = np.moveaxis(boundary, axis, 0)
        differs = along[:-1] != along[1:]
        marked[:-1] |= differs
        marked[1:] |= differs
    faces = class_adjacency(true, num_classes)[true[wrong], predicted[wrong]]
    return Errors(int(wrong.sum()), int(boundary[wrong].sum()), int((faces == 0).sum()))


def mean_dice(scores: Sequence[CaseScore]) -> tuple[float, float] | tuple[None, None]:
    """The paper's figure: the mean and the deviation, over cases, of each case's mean over structures."""
    values = [score.dice for score in scores if score.dice is not None]
    return (float(np.mean(values)), float(np.std(values))) if values else (None, None)
