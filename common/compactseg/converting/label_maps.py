"""A Zoo bundle's postprocessing and accuracy on label maps, in place of one-hot maps."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any

import torch
from ignite.metrics import Accuracy
from monai.transforms import Activationsd, AsDiscreted, Compose, Invertd, InvertibleTransform
from torch import Tensor

_KEEP_VALUES = ("monai.transforms.spatial", "monai.transforms.croppad", "monai.transforms.utility")


def _only_moves_voxels(step: Any) -> bool:
    if type(step) is not Invertd or not all(step.nearest_interp):
        return False
    undone = [each for each in Compose([step.transform]).flatten().transforms if isinstance(each, InvertibleTransform)]
    return all(type(each).__module__.startswith(_KEEP_VALUES) for each in undone)


def on_label_maps(postprocessing: Compose) -> Compose:
    """The same steps, if they end in an argmax and one-hot maps, without those maps.

    An argmax also goes before an `Invertd` that only moves voxels to their nearest places, as that makes no difference.

    Args:
        postprocessing: a bundle's. It isn't changed.
    """
    steps = list(postprocessing.transforms)
    if not steps or type(steps[-1]) is not AsDiscreted or not any(steps[-1].argmax):
        return postprocessing
    last = copy.copy(steps.pop())
    last.to_onehot = [None] * len(last.keys)
    inverts = bool(steps) and _only_moves_voxels(steps[-1]) and all(type(each) is Activationsd for each in steps[:-1])
    steps.insert(len(steps) - inverts, last)
    return Compose(steps)


class OneHotAccuracy(Accuracy):
    """What ignite's `Accuracy` gives for a sample's one-hot maps, from its label maps: a wrong voxel spoils 2 entries.

    Args:
        num_classes: of the one-hot maps.
        output_transform: gives the predictions and the labels, as for `Accuracy`.
    """

    _num_correct: Tensor

    def __init__(self, num_classes: int, output_transform: Callable[[Any], Any] = lambda output: output) -> None:
        super().__init__(output_transform)
        self.num_classes = num_classes

    def update(self, output: Any) -> None:
        predicted, true = (_classes(each) for each in output)
        entries = self.num_classes * true.numel()
        self._num_correct = self._num_correct + entries - 2 * (predicted != true).sum().to(self._device)
        self._num_examples += entries


def _classes(sample: Tensor) -> Tensor:
    plain = torch.as_tensor(sample).as_subclass(Tensor)
    return plain[0] if len(plain) == 1 else plain.argmax(0)
