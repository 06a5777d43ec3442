"""The scores of one case, and their summary over cases."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from monai.metrics import compute_hausdorff_distance
from scipy import ndimage

from compactseg.encoding.adjacency import class_adjacency
from compactseg.imaging.labels import LabelTable, Region, distinct_ids


class StructureScore(NamedTuple):
    id: int
    dice: float
    reference_ml: float
    predicted_ml: float
    hd95_mm: float | None  # None if it wasn't asked for, or if one map lacks the structure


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


def score_case(
    name: str,
    reference: np.ndarray,
    prediction: np.ndarray,
    affine: np.ndarray,
    *,
    only: Collection[int] | None = None,
    ignore: int | None = None,
    hausdorff: bool = False,
    errors: bool = True,
    regions: Sequence[Region] = (),
) -> CaseScore:
    """Score two maps of label ids. A structure that is in neither is left out, as are the voxels to `ignore`."""
    spare = 2 if ignore == 1 else 1  # a table needs one structure, and both maps may be empty
    ids = {spare, *distinct_ids(reference).tolist(), *distinct_ids(prediction).tolist()} - {ignore}
    table = LabelTable(LabelTable.unnamed(ids, name).labels, ignore)
    true = table.classes(reference)
    predicted = np.maximum(table.classes(prediction), 0)
    predicted[true < 0] = -1
    in_true, in_predicted, in_both = np.zeros((3, len(table) + 1), np.int64)
    for one, other in zip(true, predicted, strict=True):  # by planes, as bincount widens its input to 64 bits
        for counts, classes in ((in_true, one), (in_predicted, other), (in_both, one[one == other])):
            counts += np.bincount(classes.ravel().astype(np.intp) + 1, minlength=len(counts))
    ml = abs(np.linalg.det(affine[:3, :3])) / 1000
    spacing = np.linalg.norm(affine[:3, :3], axis=0).tolist()
    boxes = [ndimage.find_objects(each, len(table)) for each in (true, predicted)] if hausdorff else []
    structures = []
    for index, (id_, a, b, both) in enumerate(zip(table.ids, in_true[1:], in_predicted[1:], in_both[1:], strict=True)):
        if id_ and a + b and (only is None or id_ in only):
            distance = (
                _hd95(true, predicted, index, [box[index - 1] for box in boxes], spacing) if boxes and a * b else None
            )
            structures.append(StructureScore(id_, float(2 * both / (a + b)), float(a * ml), float(b * ml), distance))
    unions = []
    for region in regions:
        member = np.append(np.isin(table.ids, region.ids), False)  # the last entry is that of ignored voxels
        first = member[true]
        second = member[predicted]
        if size := np.count_nonzero(first) + np.count_nonzero(second):
            unions.append((region.name, 2 * np.count_nonzero(first & second) / size))
    return CaseScore(
        name, structures, _count_errors(true, predicted, len(table)) if errors else Errors(), tuple(unions)
    )


def _hd95(true: np.ndarray, predicted: np.ndarray, index: int, boxes: list, spacing: list[float]) -> float:
    box = tuple(slice(min(a.start, b.start), max(a.stop, b.stop)) for a, b in zip(*boxes, strict=True))
    masks = [torch.from_numpy(np.pad(each[box] == index, 1))[None, None] for each in (predicted, true)]
    return float(
        compute_hausdorff_distance(masks[0], masks[1], include_background=True, percentile=95, spacing=spacing)
    )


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
