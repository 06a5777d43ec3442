"""What a Model Zoo bundle's post-processing does with the scores, and which ids come out of it."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import torch
from monai import transforms
from monai.data import MetaTensor
from monai.transforms import InvertibleTransform
from torch import Tensor

from compactseg.errors import InputError
from compactseg.imaging.labels import Label, LabelTable

# What may come before the argmax, as it doesn't change which class is best.
_KEEPS_ORDER = (transforms.Activationsd, transforms.EnsureTyped, transforms.ToDeviced, transforms.ToTensord)
_NEED_SKIMAGE = (transforms.KeepLargestConnectedComponentd, transforms.RemoveSmallObjectsd)
# What can be undone without mixing voxels.
_MOVES_VOXELS = (
    *(transforms.Orientationd, transforms.Flipd, transforms.Rotate90d, transforms.Transposed),
    *(transforms.Cropd, transforms.Padd, transforms.ToTensord),
)


class Postprocessing(NamedTuple):
    """The steps on the prediction, without the bundle's own saving."""

    on_scores: list[Any]
    threshold: Any  # the step that makes a mask of each channel, or None for an argmax
    on_labels: list[Any]

    @classmethod
    def of(cls, composed: Any, source: Path) -> Postprocessing:
        steps = [each for each in flattened(composed) if "pred" in getattr(each, "keys", ["pred"])]
        steps = [each for each in steps if not isinstance(each, transforms.SaveImaged)]
        for at, step in enumerate(steps):
            if isinstance(step, transforms.AsDiscreted):
                key = step.keys.index("pred")
                if step.argmax[key] or step.threshold[key] is not None:
                    return cls(steps[:at], None if step.argmax[key] else step, steps[at + 1 :])
        raise InputError(f"{source}: its postprocessing takes no argmax and no threshold, so it gives no labels")

    def keeps_order(self) -> bool:
        """Whether the scores are at most moved or resampled before their argmax."""
        others = [step for step in self.on_scores if not isinstance(step, transforms.Invertd)]
        are_plain = all(isinstance(step, _KEEPS_ORDER) and not any(getattr(step, "other", ())) for step in others)
        return are_plain and self.threshold is None

    def resamples_scores(self) -> bool:
        inverted = [
            each
            for step in self.on_scores
            if isinstance(step, transforms.Invertd) and not all(step.nearest_interp)
            for each in flattened(step.transform)
        ]
        return any(isinstance(each, InvertibleTransform) and not isinstance(each, _MOVES_VOXELS) for each in inverted)

    def takes_classes_apart(self) -> bool:
        """Whether the steps on the scores can have a few classes at a time, once a softmax at their start is done."""
        kinds = (transforms.Activationsd, transforms.Invertd)
        changing = [step for step in self.before_argmax() if isinstance(step, kinds)]
        return self.keeps_order() and not any(map(is_softmax, changing[1:]))

    def before_argmax(self) -> list[Any]:
        """What follows the last `Invertd` doesn't change which class is best."""
        ends = (at + 1 for at, step in enumerate(self.on_scores) if isinstance(step, transforms.Invertd))
        return self.on_scores[: max(ends, default=0)]

    def after_early_argmax(self) -> Postprocessing:
        """For labels in place of the scores."""
        inversions = [step for step in self.on_scores if isinstance(step, transforms.Invertd)]
        for step in inversions:
            step.nearest_interp = (True,) * len(step.keys)
        return Postprocessing([], None, inversions + self.on_labels)

    def _probed(self, values: Sequence[float]) -> Tensor:
        """What the steps on the labels make of a little volume that has these values in its channels."""
        item = {"pred": MetaTensor(torch.tensor(values, dtype=torch.float32)[:, None, None, None].repeat(1, 2, 2, 2))}
        for step in self.on_labels:
            item = item if isinstance(step, transforms.Invertd) else step(item)
        return torch.as_tensor(item["pred"]).reshape(-1, 8)[:, 0]

    def table(self, names: Sequence[str], source: Path) -> LabelTable:
        """The labels of the results, from the names of the network's channels."""
        if any(isinstance(step, _NEED_SKIMAGE) for step in self.on_labels) and not find_spec("skimage"):
            raise InputError(f"{source}: its postprocessing needs a package that isn't there: pip install scikit-image")
        if self.threshold is not None:
            return LabelTable.of(self._labels_of_masks(names, source), source)
        merged = defaultdict(list)
        for channel, name in enumerate(names):
            id_ = 0
            with suppress(Exception):  # a step that needs more of the item is taken to keep the ids
                id_ = int(self._probed([channel]).item())
            merged[id_ or channel].append(name)
        return LabelTable.of([Label(id_, " + ".join(own)) for id_, own in merged.items()], source)

    def _labels_of_masks(self, names: Sequence[str], source: Path) -> Iterator[Label]:
        """Where masks overlap, one of them wins. So a label's name tells which others it lacks."""

        def id_of(*channels: int) -> int:
            try:
                return int(self._probed([each in channels for each in range(len(names))]).item())
            except Exception:  # several channels are left, or a step of its own fails
                raise InputError(f"{source}: its postprocessing doesn't join its masks into one label map") from None

        ids = [id_of(channel) for channel in range(len(names))]
        for id_ in sorted(set(ids) - {0}):
            own = [channel for channel, each in enumerate(ids) if each == id_]
            winners = [name for other, name in enumerate(names) if id_of(own[0], other) not in (0, id_)]
            name = " + ".join(names[channel] for channel in own)
            yield Label(id_, f"{name} without {', '.join(winners)}" if winners else name)


def flattened(steps: Any) -> list[Any]:
    return list(steps.flatten().transforms) if isinstance(steps, transforms.Compose) else [steps]


def is_softmax(step: Any) -> bool:
    return any(getattr(step, "softmax", ()))
