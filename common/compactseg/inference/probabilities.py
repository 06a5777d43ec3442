"""Maps of probabilities. The inferer fills them plane by plane, beside the labels, in one byte a voxel.

The steps after the inferer move them as they move the labels.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from compactseg.encoding.heads import has_class_scores
from compactseg.encoding.likelihoods import has_probabilities, log_probability
from compactseg.errors import InputError
from compactseg.imaging.labels import LabelTable, id_list
from compactseg.imaging.relabelling import Relabelling
from compactseg.kernels.chunks import chunks
from compactseg.options.inference import OutputOptions
from compactseg.plan import Plan

MAPS = "probability_maps"  # the key of an item's `ProbabilityMaps`
CERTAIN = 255  # the value that stands for a probability of 1
CONFIDENCE_MAP = "confidence"
_NEGLIGIBLE = -30.0  # a logarithm. Far smaller probabilities would be slow denormal numbers


@dataclass(frozen=True)
class MapRequest:
    """Which maps are wanted.

    Attributes:
        confidence: whether that of each voxel's own label is.
        classes: for each other map's name, the classes whose probabilities it adds up.
        merged: where the results merge classes into one label: a number for each class that those share.
        temperature: divides the scores.
        by_sums: each voxel gets a class of the merged label that is likeliest as a whole.
    """

    confidence: bool = False
    classes: Mapping[str, Sequence[int]] = field(default_factory=dict)
    merged: Sequence[int] | None = None
    temperature: float = 1.0
    by_sums: bool = False

    @property
    def names(self) -> list[str]:
        return [CONFIDENCE_MAP] * self.confidence + list(self.classes)


def map_request(
    table: LabelTable, relabelling: Relabelling | None, options: OutputOptions, plan: Plan | None
) -> MapRequest:
    """The options name the ids of the results, and so the new ones where there is a relabelling."""
    ids = options.probabilities or ()
    temperature = options.temperature or (plan.temperature if plan else 1.0)
    new_ids = relabelling.new_ids if relabelling else {}
    written = [frozenset(new_ids.get(each, each) for each in members) - {0} for members in table.members()]
    if unknown := sorted(set(ids) - {0}.union(*written)):
        raise InputError(f"--probabilities: the results have no label with the id {id_list(unknown)}")
    classes = {
        f"prob_{id_}": [index for index, own in enumerate(written) if (id_ in own if id_ else not own)] for id_ in ids
    }
    numbers: dict[frozenset[int], int] = {}
    merged = [numbers.setdefault(own, len(numbers)) for own in written]
    if len(numbers) == len(merged):
        return MapRequest(options.confidence, classes, None, temperature)
    return MapRequest(options.confidence, classes, merged, temperature, bool(relabelling and relabelling.by_sums))


class ProbabilityMaps:
    """One scan's maps, by their names."""

    def __init__(self, request: MapRequest) -> None:
        self.request = request
        self.arrays: dict[str, np.ndarray] = {}

    def start(self, network: Any, shape: Sequence[int]) -> None:
        if not has_probabilities(network):
            raise InputError("this model's head has no probabilities, so --confidence and --probabilities can't be met")
        self.arrays = {name: np.empty(shape, np.uint8) for name in self.request.names}

    def decode(self, network: Any, rows: Tensor) -> Tensor:
        """Each row's class. Where that has more than half of the probability, no sum of others can beat it."""
        classes = network.decoder(rows)
        if not self.request.by_sums:
            return classes
        voxels = (log_probability(network, rows, classes) < math.log(0.5)).nonzero()[:, 0]
        if len(voxels):
            classes[voxels] = _Plane(network, rows[voxels], classes[voxels], 1.0).by_sums(self.request.merged or ())
        return classes

    def fill(self, network: Any, rows: Tensor, classes: Tensor, axis: int, index: int | tuple[slice, ...]) -> None:
        """One plane or block along an axis, from its rows of the network's output and their decoded classes."""
        if not self.arrays:
            return
        request = self.request
        plane = _Plane(network, rows, classes, request.temperature)
        for name, array in self.arrays.items():
            values = (
                plane.of_own_label(request.merged)
                if name == CONFIDENCE_MAP
                else plane.of_classes(request.classes[name])
            )
            target = np.moveaxis(array, axis, 0)[index]
            target[...] = values.mul_(CERTAIN).round_().clamp_(0, CERTAIN).byte().cpu().numpy().reshape(target.shape)

    def take(self, each_class: Iterable[Tensor], classes: Tensor) -> None:
        """From each class's scores for a whole scan, and each voxel's best class."""
        request = self.request
        labels = classes if request.merged is None else classes.new_tensor(request.merged)[classes]
        total = torch.full(classes.shape, -math.inf)
        sums = dict.fromkeys(request.names, total)
        for number, given in enumerate(each_class):
            scores = given / request.temperature
            total = total.logaddexp(scores)
            for name in (name for name, members in request.classes.items() if number in members):
                sums[name] = sums[name].logaddexp(scores)
            if request.confidence:
                is_own = labels == (number if request.merged is None else request.merged[number])
                sums[CONFIDENCE_MAP] = sums[CONFIDENCE_MAP].logaddexp(scores.where(is_own, -math.inf))
        self.arrays = {name: ((each - total).exp() * CERTAIN).round().byte().numpy() for name, each in sums.items()}

    def has_background(self, name: str) -> bool:
        """Whether a map counts the background's probability where that is the label."""
        return name == CONFIDENCE_MAP or 0 in self.request.classes[name]

    def move(self, move_labels: Callable[[np.ndarray], np.ndarray]) -> None:
        """Apply a step that puts labels onto another grid. Where it fills in background, that is certain."""
        for name, array in self.arrays.items():
            if self.has_background(name):
                moved = move_labels(np.invert(array, out=array))
                self.arrays[name] = np.invert(moved, out=moved)
            else:
                self.arrays[name] = move_labels(array)

    def doubt(self, changed: np.ndarray) -> None:
        """These voxels have been given another label than the likeliest. They get the most that it can have had."""
        if (confidence := self.arrays.get(CONFIDENCE_MAP)) is not None:
            confidence[changed] = np.minimum(confidence[changed], CERTAIN - confidence[changed])


@dataclass
class _Plane:
    """The probabilities of one plane's voxels."""

    network: Any
    rows: Tensor
    classes: Tensor
    temperature: float

    def __post_init__(self) -> None:
        self.own_log_p = log_probability(self.network, self.rows, self.classes, self.temperature)

    def of_classes(self, members: Sequence[int], voxels: Tensor | slice = slice(None)) -> Tensor:
        """The probability that these voxels have any of these classes."""
        rows = self.rows[voxels]
        own = self.classes[voxels]
        if not members or not has_class_scores(self.network.head) or hasattr(self.network.decoder, "log_likelihood"):
            each = (log_probability(self.network, rows, torch.full_like(own, one), self.temperature) for one in members)
            return sum((log_p.exp() for log_p in each), rows.new_zeros(len(rows)))
        weight, bias = (each / self.temperature for each in self.network.head.class_scorer())
        log_total = (rows * weight[own]).sum(1) + bias[own] - self.own_log_p[voxels]
        sums = []
        for start, stop in chunks(rows, len(members)):
            scores = torch.addmm(bias[list(members)], rows[start:stop], weight[list(members)].T)
            sums.append(scores.sub_(log_total[start:stop, None]).clamp_min_(_NEGLIGIBLE).exp_().sum(1))
        return torch.cat(sums)

    def by_sums(self, merged: Sequence[int]) -> Tensor:
        """A class of the likeliest merged label: the voxel's own, if that is one of them."""
        members = defaultdict(list)
        for number, label in enumerate(merged):
            members[label].append(number)
        own_labels = self.classes.new_tensor(merged)[self.classes]
        best = torch.zeros_like(self.own_log_p)
        classes = self.classes
        for label, own in members.items():
            probability = self.of_classes(own)
            classes = torch.where(probability > best, self.classes.where(own_labels == label, own[0]), classes)
            best = best.maximum(probability)
        return classes

    def of_own_label(self, merged: Sequence[int] | None) -> Tensor:
        confidence = self.own_log_p.exp()
        if merged is not None:
            label_of = self.classes.new_tensor(merged)
            labels = label_of[self.classes]
            for label in labels.unique():
                if len(members := (label_of == label).nonzero()[:, 0].tolist()) > 1:
                    voxels = (labels == label).nonzero()[:, 0]
                    confidence[voxels] = self.of_classes(members, voxels)
        return confidence
