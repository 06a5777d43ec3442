"""The stream of training patches.

Patch number i depends only on the seed and on i. A resumed run, or one with more workers or ranks, therefore sees
the same patches, and no random state of the loader needs saving.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, Sampler

from compactseg.datasets.annotation import Annotation
from compactseg.datasets.survey import Survey
from compactseg.datasets.targets import Targets
from compactseg.imaging.labels import IGNORED
from compactseg.imaging.sides import mirrored_table
from compactseg.inference.stages import Stage
from compactseg.plan import Plan
from compactseg.presets import PAINTED
from compactseg.processes import rank, world_size
from compactseg.settings import Settings
from compactseg.training import painting
from compactseg.training.augmentation import add_bias_field, change_intensity, grow_mask, thicken_slices
from compactseg.training.brain_tissues import brain_tissues
from compactseg.training.cache import Cache, CachedCase
from compactseg.training.preprocessing import preprocess
from compactseg.training.rescanning import Rescanner, can_rescan
from compactseg.training.warps import cut_patch, draw_warp, ventricle_classes, warp_patch
from compactseg.workers import cores


class PatchDataset(Dataset):
    """All the patches of a run. A share of them is centred on a voxel of a uniformly drawn class."""

    stored: Cache

    def __init__(self, survey: Survey | None, plan: Plan, settings: Settings, stage: Stage | None = None) -> None:
        self.survey = survey
        self.plan = plan
        self.settings = settings
        self.stage = stage
        self.cache = Path()  # the run sets it, once it holds its folder
        self.ventricles = ventricle_classes(plan.table.names)
        self.mirrors = settings.recipe.mirror and mirrored_table(plan.table) is not None
        self.targets = Targets(plan.table, survey.training if survey else [])
        self.fine = painting.fineness(survey, plan) if survey and survey.painted else np.ones(3, int)
        self.sparse = plan.table.ignore is not None and settings.conventions.centre_on_annotated
        self.rescanner = None
        if settings.recipe.augmentation.changes_signal and can_rescan(plan):
            tissues = None if self.targets.sets else brain_tissues(plan.table.names)  # which need the whole anatomy
            self.rescanner = Rescanner(settings.recipe.augmentation, plan.spacing, tissues, plan.masked_ml is not None)

    def fill_cache(self) -> None:
        survey = self.survey
        plan = self.plan
        exact = not self.settings.conventions.in_memory_order
        assert survey is not None
        prepare = functools.partial(preprocess, plan=plan, stage=self.stage, exact=exact)
        if survey.painted:
            prepare = functools.partial(painting.prepare_map, survey=survey, plan=plan)
        normalisation = [plan.schemes, plan.windows, plan.any_padding, plan.correct_bias]
        recipe = [plan.table, plan.spacing, *normalisation, exact, survey.tissues]
        self.stored = Cache(
            self.cache, survey, prepare, [*recipe, self.fine.tolist(), self.stage and self.stage.fingerprint()]
        )
        voxels = np.prod(survey.spacings * survey.shapes / plan.spacing * self.fine, 1).mean()
        image_bytes = plan.in_channels * (4 if exact else 2)
        class_bytes = 2 if plan.num_classes > 255 else 1
        self.stored.fill(voxels * (image_bytes + class_bytes) + 2**21)

    def __len__(self) -> int:
        return self.settings.steps * self.plan.batch_size * world_size()

    def _is_on_class(self, index: int) -> bool:
        """Every third patch. nnU-Net rounds that third in each batch, so one of two."""
        batch = self.plan.batch_size * world_size()
        if self.settings.recipe.like_nnunet and batch > 1:
            return index % batch >= round(0.67 * batch)
        return index % 3 == 0

    def _draw_case(self, rng: np.random.Generator) -> tuple[CachedCase, Annotation]:
        count = len(self.stored.cases)
        first = int(rng.integers(count))
        numbers = ((first + step) % count for step in range(count))
        cases = ((self.stored.load(number), self.stored.cases[number].annotation) for number in numbers)
        return next((case, annotation) for case, annotation in cases if len(case.annotated) or not self.sparse)

    def __getitem__(self, index: int) -> dict[str, Tensor]:
        rng = np.random.default_rng([self.settings.seed, index])
        case, annotation = self._draw_case(rng)
        size = self.fine * self.plan.patch_size
        start = _draw_start(case, size, rng, on_class=self._is_on_class(index), annotated=self.sparse)
        chances = self.settings.recipe.augmentation
        untouched = chances.untouched > 0 and not len(case.palette) and rng.random() < chances.untouched
        if untouched:
            image, classes = cut_patch(case, start, size)
        else:
            image, classes = (self._painted if len(case.palette) else self._cut)(case, start, size, rng)
        mirrored = self.mirrors and rng.random() < 0.5
        if mirrored:
            image = image.flip(1)
            classes = classes.flip(1)
        if mirrored or annotation.as_item():
            classes = torch.from_numpy(self.targets.lookup(annotation, mirrored=mirrored))[classes]
        return {"image": image if untouched else change_intensity(image, chances, rng), "label": classes}

    def _cut(
        self, case: CachedCase, start: np.ndarray, size: np.ndarray, rng: np.random.Generator
    ) -> tuple[Tensor, Tensor]:
        chances = self.settings.recipe.augmentation
        spacing = self.plan.spacing
        warp = draw_warp(case, start, size, spacing, self.ventricles, chances, rng)
        image, classes = cut_patch(case, start, size) if warp is None else warp_patch(case, warp, size)
        if self.sparse and (classes == IGNORED).all():  # the warp has moved the annotated voxels out
            image, classes = cut_patch(case, start, size)
        if self.rescanner:
            return self.rescanner(image, classes, case, start, rng)
        if chances.loose_mask and not self.targets.sets and rng.random() < chances.loose_mask:
            image = grow_mask(image, classes, case.darkest, spacing, rng)
        if chances.bias_field and rng.random() < chances.bias_field:
            image = add_bias_field(image, case.darkest, rng)
        if chances.thick_slices and rng.random() < chances.thick_slices:
            image = thicken_slices(image, spacing, rng)
        return image, classes

    def _painted(
        self, case: CachedCase, start: np.ndarray, size: np.ndarray, rng: np.random.Generator
    ) -> tuple[Tensor, Tensor]:
        if not self.sparse:  # a scan has air around its anatomy, and a map is cropped to it
            start = start + np.round(rng.normal(0, 0.1, 3) * size).astype(int)
        warp = draw_warp(case, start, size, (self.plan.spacing / self.fine).tolist(), [], PAINTED, rng)
        _, rows = cut_patch(case, start, size) if warp is None else warp_patch(case, warp, size)
        return painting.as_scanned(*painting.paint(rows, case.palette, self.fine, self.plan.spacing, rng), rng)


def _draw_start(
    case: CachedCase, size: np.ndarray, rng: np.random.Generator, *, on_class: bool, annotated: bool
) -> np.ndarray:
    """A patch's first voxel. The patch stays inside the case, or holds all of it along an axis that is too short."""
    slack = case.classes.shape - size
    low = np.minimum(slack, 0)
    high = np.maximum(slack, 0)
    if on_class and len(case.centres):
        centre = rng.choice(case.centres[rng.integers(len(case.centres))])
    elif annotated:
        centre = rng.choice(case.annotated)
    else:  # two of the windows of inference lie at the ends of each axis, so draw the ends a little more often
        return np.clip(rng.integers(low - size // 12, high + size // 12, endpoint=True), low, high)
    return np.clip(np.unravel_index(centre, case.classes.shape) - size // 2, low, high)


class StepSampler(Sampler[list[int]]):
    """This rank's patch numbers for each of the `steps`, which a run sets to those that are left."""

    def __init__(self, steps: range, batch_size: int) -> None:
        self.steps = steps
        self.batch_size = batch_size

    def __len__(self) -> int:
        return len(self.steps)

    def __iter__(self) -> Iterator[list[int]]:
        for step in self.steps:
            first = (step * world_size() + rank()) * self.batch_size
            yield list(range(first, first + self.batch_size))


def patch_loader(dataset: PatchDataset, device: object) -> DataLoader:
    """On a CPU the network needs all the cores, so patches are made between steps. A GPU is fed by workers."""
    on_cpu = str(device).startswith("cpu")
    workers = dataset.settings.options.machine.workers
    if workers is None:
        workers = 0 if on_cpu else min(12, cores())
    sampler = StepSampler(range(dataset.settings.steps), dataset.plan.batch_size)
    return DataLoader(
        dataset, batch_sampler=sampler, num_workers=workers, pin_memory=not on_cpu, generator=torch.Generator()
    )
