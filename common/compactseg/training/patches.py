"""The stream of training patches.

Patch number i depends only on the seed and on i. A resumed run, or one with more workers or ranks, therefore sees
the same patches, and no random state of the loader needs saving.
"""

from __future__ import annotations

import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, Sampler
from tqdm import tqdm

from compactseg.data.labels import IGNORED
from compactseg.data.sides import mirrored_classes
from compactseg.data.survey import Survey
from compactseg.plan import Plan
from compactseg.processes import rank, world_size
from compactseg.settings import Settings
from compactseg.training.augmentation import add_bias_field, change_intensity, grow_mask
from compactseg.training.cache import CachedCase, load_case, store_case
from compactseg.training.warps import cut_patch, draw_warp, ventricle_classes, warp_patch


class PatchDataset(Dataset):
    """All the patches of a run. Every third is centred on a voxel of a uniformly drawn class."""

    def __init__(self, survey: Survey | None, plan: Plan, settings: Settings) -> None:
        self.cases = survey.training if survey else []
        self.plan = plan
        self.settings = settings
        self.cache = Path()  # the run sets it, once it holds its folder
        self.ventricles = ventricle_classes(plan.table.names)
        partners = mirrored_classes(plan.table.names) if settings.mirror else None
        self.partners = None if partners is None else torch.tensor([*partners, IGNORED], dtype=torch.int32)

    def fill_cache(self) -> None:
        for index, case in enumerate(tqdm(self.cases, "Preprocessing", unit="case", leave=False, disable=None)):
            store_case(self.cache, index, case, self.plan)

    def __len__(self) -> int:
        return self.settings.steps * self.settings.batch_size * world_size()

    def __getitem__(self, index: int) -> dict[str, Tensor]:
        rng, chances = np.random.default_rng([self.settings.seed, index]), self.settings.recipe.augmentation
        case, size = load_case(self.cache, int(rng.integers(len(self.cases)))), np.array(self.plan.patch_size)
        start = _draw_start(case, size, rng, on_class=index % 3 == 0)
        warp = draw_warp(case, start, size, self.plan.spacing, self.ventricles, chances, rng)
        image, classes = cut_patch(case, start, size) if warp is None else warp_patch(case, warp, size)
        if chances.loose_mask and rng.random() < chances.loose_mask:
            image = grow_mask(image, classes, case.darkest, self.plan.spacing, rng)
        if chances.bias_field and rng.random() < chances.bias_field:
            image = add_bias_field(image, case.darkest, rng)
        if self.partners is not None and rng.random() < 0.5:
            image, classes = image.flip(1), self.partners[classes.flip(1)]
        return {"image": change_intensity(image, chances, rng), "label": classes}


def _draw_start(case: CachedCase, size: np.ndarray, rng: np.random.Generator, *, on_class: bool) -> np.ndarray:
    """A patch's first voxel. The patch stays inside the case, or holds all of it along an axis that is too short."""
    slack = case.classes.shape - size
    low, high = np.minimum(slack, 0), np.maximum(slack, 0)
    if on_class and len(case.centres):
        centre = np.unravel_index(rng.choice(case.centres[rng.integers(len(case.centres))]), case.classes.shape)
        return np.clip(centre - size // 2, low, high)
    # Two of the windows of inference lie at the ends of each axis, so draw the ends a little more often.
    return np.clip(rng.integers(low - size // 12, high + size // 12, endpoint=True), low, high)


class StepSampler(Sampler[list[int]]):
    """This rank's patch numbers for each step from `first_step` on."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.first_step = 0

    def __len__(self) -> int:
        return self.settings.steps - self.first_step

    def __iter__(self) -> Iterator[list[int]]:
        for step in range(self.first_step, self.settings.steps):
            first = (step * world_size() + rank()) * self.settings.batch_size
            yield list(range(first, first + self.settings.batch_size))


def patch_loader(dataset: PatchDataset, device: object) -> DataLoader:
    """On a CPU the network needs all the cores, so patches are made between steps. A GPU is fed by workers."""
    on_cpu, workers = str(device).startswith("cpu"), dataset.settings.workers
    if workers is None:
        workers = 0 if on_cpu else min(12, (os.cpu_count() or 1) // world_size())
    sampler = StepSampler(dataset.settings)
    return DataLoader(
        dataset, batch_sampler=sampler, num_workers=workers, pin_memory=not on_cpu, generator=torch.Generator()
    )
