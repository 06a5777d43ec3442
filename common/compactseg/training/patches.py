"""The stream of training patches.

Patch number i depends only on the seed and on i. A resumed run, or one with more workers or ranks, therefore sees
the same patches, and no random state of the loader needs saving.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from monai.data import MetaTensor
from monai.transforms import Compose, Randomizable, RandomizableTrait, apply_transform
from torch import Tensor
from torch.utils.data import Dataset

from compactseg.datasets.annotation import Annotation
from compactseg.datasets.cases import Case
from compactseg.datasets.survey import Survey
from compactseg.datasets.targets import Targets
from compactseg.errors import InputError
from compactseg.inference.preprocessing import NormalizeScand, ResampleScand
from compactseg.kernels.devices import sent
from compactseg.processes import rank, world_size
from compactseg.training.cache import Cache, CachedCase, packed
from compactseg.training.painting import Painter
from compactseg.training.random_transforms import RandIntensityd, RandMirrord, RandomStep, RandPatchd, RandRescand

Patch = dict[str, Tensor]


@dataclass(eq=False, repr=False)
class PatchDataset(Dataset):
    """This rank's patches for all the steps of a run.

    As in MONAI's `PersistentDataset`, the transforms before the first random one run once, and their results lie on
    the disk.

    Args:
        survey: has the training cases.
        transform: from a case's files to a patch.
        targets: what each case's labels stand for.
        cache_key: changes with whatever decides the results of the deterministic transforms.
        spacing: theirs, to tell how much room the results need.
        steps: of the whole run.
        batch_size: in each process.
        seed: of the patches.
        like_nnunet: centre nnU-Net's share of each batch on a class, in place of every third patch.
        painter: for a data set without images. It takes the place of the deterministic transforms.
    """

    survey: Survey | None
    transform: Compose
    _: KW_ONLY
    targets: Targets
    cache_key: str
    spacing: Sequence[float]
    steps: int
    batch_size: int = 1
    seed: int = 0
    like_nnunet: bool = False
    painter: Painter | None = None

    def __post_init__(self) -> None:
        self.first_step = 0  # a run that is resumed leaves out those that are done
        self.deterministic = list(itertools.takewhile(lambda each: not _is_random(each), self.transform.transforms))
        self.random = self.transform.transforms[len(self.deterministic) :]
        self._refuse_lost_steps()

    def _refuse_lost_steps(self) -> None:
        """Painted and rescanned patches are normalised anew. Inference would then apply a step that they lack."""
        later = itertools.dropwhile(lambda each: not isinstance(each, NormalizeScand), self.deterministic)
        lost = [each for each in later if not isinstance(each, NormalizeScand | ResampleScand)]
        if lost and (self.painter or any(getattr(each, "rescanner", None) for each in self.random)):
            raise InputError(
                f"{type(lost[0]).__name__} can't follow NormalizeScand here, as patches that are painted or get "
                "another contrast are normalised anew. Put it before that, or use another preset"
            )

    def _prepare(self, case: Case) -> CachedCase:
        item = Compose(self.deterministic)(case.as_item())
        image, label = (_plain(item[key]) for key in ("image", "label"))
        return packed(image.float().numpy(), (label.int() if label.is_floating_point() else label).numpy()[0])

    def fill_cache(self, folder: Path) -> None:
        """All ranks call it together."""
        survey = self.survey
        painter = self.painter
        assert survey is not None
        key = [self.cache_key, survey.tissues, painter and painter.fine.tolist()]
        self.stored = Cache(folder, survey, painter.prepare if painter else self._prepare, key)
        voxels = np.prod(survey.spacings * survey.shapes / self.spacing * (painter.fine if painter else 1), 1).mean()
        self.stored.fill(voxels * (2 * len(survey.modalities) + 1 + (len(survey.table) > 255)) + 2**21)
        if painter:
            painter.write_validation()

    def __len__(self) -> int:
        return (self.steps - self.first_step) * self.batch_size

    def _is_on_class(self, number: int) -> bool:
        """Every third patch. nnU-Net rounds that third in each batch, so one of two."""
        batch = self.batch_size * world_size()
        if self.like_nnunet and batch > 1:
            return number % batch >= round(0.67 * batch)
        return number % 3 == 0

    def _draw_case(self, rng: np.random.Generator) -> tuple[CachedCase, Annotation]:
        """One that has an annotated voxel."""
        count = len(self.stored.cases)
        first = int(rng.integers(count))
        numbers = ((first + step) % count for step in range(count))
        cases = ((self.stored.load(number), self.stored.cases[number].annotation) for number in numbers)
        return next((case, annotation) for case, annotation in cases if len(case.annotated))

    def _begin(self, index: int) -> tuple[dict[str, Any], CachedCase]:
        step, place = divmod(index, self.batch_size)
        number = (range(self.first_step, self.steps)[step] * world_size() + rank()) * self.batch_size + place
        rng = np.random.default_rng([self.seed, number])
        case, annotation = self._draw_case(rng)
        lookup = torch.from_numpy(self.targets.lookup(annotation)) if annotation.as_item() else None
        return {"number": number, "rng": rng, "on_class": self._is_on_class(number), "lookup": lookup}, case

    def __getitem__(self, index: int) -> Patch | list[Patch]:
        item, case = self._begin(index)
        if self.random and isinstance(self.random[0], RandPatchd):
            return self._augmented(self.random[0](item | {"case": case}), self.random[1:])
        image = torch.tensor(case.image).float()
        label = torch.tensor(case.classes[None].astype(np.int32)) - 1
        return self._augmented(item | {"image": image, "label": label}, self.random)

    @property
    def runs_on_a_gpu(self) -> bool:
        """Whether `cut` and `finish` can make its patches. A user's own transforms may need the host."""
        kinds = [type(each) for each in self.random]
        are_ours = kinds[:1] == [RandPatchd] and set(kinds[1:]) <= {RandRescand, RandMirrord, RandIntensityd}
        return are_ours and not any(each.needs_host for each in self.random)

    def cut(self, index: int) -> dict[str, Any]:
        """The host's part of a patch."""
        item, case = self._begin(index)
        return item | self.random[0].draw(case, item["rng"], on_class=item["on_class"])

    def finish(self, item: dict[str, Any], device: torch.device) -> Patch | list[Patch]:
        """The patch of a `cut`, made on this device."""
        image, label = item["cut"].patch(device)
        return self._augmented(item | {"image": image, "label": label}, self.random[1:])

    def _augmented(self, item: Any, transforms: Sequence[Any]) -> Patch | list[Patch]:
        number = item["number"]
        if item["lookup"] is not None:
            item["label"] = sent(item["lookup"], item["label"].device)[item["label"]]
        for position, transform in enumerate(transforms):
            if isinstance(transform, Randomizable) and not isinstance(transform, RandomStep):
                transform.set_random_state(
                    int(np.random.default_rng([self.seed, number, 1 + position]).integers(2**32))
                )
            item = apply_transform(transform, item)
        return [_as_patch(each) for each in item] if isinstance(item, list) else _as_patch(item)


def _is_random(transform: object) -> bool:
    return isinstance(transform, RandomizableTrait)


def _plain(tensor: Any) -> Tensor:
    return tensor.as_tensor() if isinstance(tensor, MetaTensor) else torch.as_tensor(tensor)


def _as_patch(item: dict[str, Any]) -> Patch:
    label = _plain(item["label"])
    if label.is_floating_point() and (label != label.round()).any():
        raise InputError("a transform has blended the labels of a patch; give it the mode 'nearest' for 'label'")
    return {"image": _plain(item["image"]).float(), "label": label.int()}
