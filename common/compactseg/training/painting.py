"""Training without images: each patch of a label map is painted anew, with a random contrast and random flaws.

The idea is SynthSeg's (Billot et al., 2023). A cached case has no image, and its `classes` are rows of its `palette`.
Each row holds a label's number, its tissue's number, and its class.
"""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import nibabel as nib
import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from compactseg import processes
from compactseg.datasets.cases import Case
from compactseg.datasets.reading import label_grid, read_labels
from compactseg.datasets.survey import Survey
from compactseg.errors import held_warnings
from compactseg.files import user_path, write_bytes
from compactseg.formats.tissues import trained_ids
from compactseg.imaging.geometry import Crop, resample_classes, resampled_shape
from compactseg.imaging.intensity import normalise
from compactseg.imaging.labels import distinct_ids
from compactseg.imaging.masks import closed
from compactseg.plan import Plan
from compactseg.presets import PAINTED
from compactseg.training.augmentation import thicken_slices
from compactseg.training.cache import CachedCase, packed
from compactseg.training.cuts import Cut
from compactseg.training.fields import smooth_noise
from compactseg.training.folder import RunFolder
from compactseg.training.warps import draw_warp


def fineness(survey: Survey, plan: Plan) -> np.ndarray:
    """Painting is twice as fine as the model along an axis where the maps allow it, so that tissues share voxels."""
    return np.where(np.array(plan.spacing) >= 1.9 * survey.spacing, 2, 1)


def prepare_map(case: Case, survey: Survey, plan: Plan) -> CachedCase:
    assert case.label is not None
    ids = read_labels(case.label, None, plan.table, strict=False)
    spacing = plan.spacing / fineness(survey, plan)
    crop = Crop.around(ids != 0, label_grid(case.label).world)
    ids = resample_classes(crop.cut(ids), resampled_shape(crop.shape, crop.spacing, spacing.tolist(), case.volumes[0]))
    targets = trained_ids(ids, survey.tissues).copy()
    for target, radius in sorted(
        {(each.trained_as, each.close_mm) for each in survey.tissues.values() if each.close_mm}
    ):
        targets[closed(targets == target, radius, spacing)] = target
    classes = plan.table.classes(targets)
    present = np.union1d(distinct_ids(ids), [0])
    pairs = np.searchsorted(present, ids) * (len(plan.table) + 1) + classes + 1
    kinds = np.union1d(distinct_ids(pairs), [1])
    kinds = np.append(1, kinds[kinds != 1])  # the background comes first, as it also lies around the case
    labels, own = np.divmod(kinds, len(plan.table) + 1)
    names = [(each in survey.tissues and survey.tissues[each].name) or f"#{each}" for each in present.tolist()]
    palette = np.stack([labels, np.unique(names, return_inverse=True)[1][labels], own - 1], 1)
    rows = kinds.argsort()[np.searchsorted(np.sort(kinds), pairs)]
    cached = packed(np.empty((0, *ids.shape), np.float32), classes)
    return cached._replace(classes=(rows + 1).astype(np.min_scalar_type(len(kinds))), palette=palette)


def _levels(palette: np.ndarray, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
    """Each row's brightness, and the strength of its texture. What is not to be segmented is often patchy."""
    labels, tissues, classes = palette.T
    level = rng.random(tissues.max() + 1)[tissues] + rng.normal(0, rng.uniform(0, 0.08), labels.max() + 1)[labels]
    outside = np.ones(labels.max() + 1, bool)
    outside[labels[classes > 0]] = False
    texture = (rng.random(tissues.max() + 1) ** 2)[tissues] * np.where(outside[labels], 0.4, 0.08)
    if rng.random() < 0.9:  # air is dark
        level[tissues == tissues[0]] = rng.uniform(0, 0.05)
        texture[tissues == tissues[0]] = rng.uniform(0, 0.02)
    return torch.from_numpy(level).float(), torch.from_numpy(texture).float()


def paint(
    rows: Tensor, palette: np.ndarray, fine: np.ndarray, spacing: Sequence[float], rng: np.random.Generator
) -> tuple[Tensor, Tensor]:
    """An image on the model's grid and its classes, both (1, *space), for a patch of palette rows on the fine grid."""
    level, texture = (F.avg_pool3d(each[rows], fine.tolist()) for each in _levels(palette, rng))
    shape = level.shape[1:]
    classes = torch.from_numpy(resample_classes(palette[:, 2].astype(np.int32)[rows[0].numpy()], shape).copy())[None]
    image = level + texture * sum(smooth_noise(shape, int(rng.integers(low, 2 * low)), rng) for low in (7, 20)) / 1.4
    if rng.random() < 0.5:
        image = thicken_slices(image, spacing, rng)
    image = image * (smooth_noise(shape, 4, rng) * rng.uniform(0, 0.35)).exp()
    image = image + rng.uniform(0, 0.04) * torch.from_numpy(rng.standard_normal(image.shape, np.float32))
    return image.abs().clamp_min(1e-6) ** np.exp(rng.normal(0, 0.25)), classes


def _seen(classes: Tensor, rng: np.random.Generator) -> Tensor:
    """The part of a patch that a scan shows: all, a cut field of view, or a mask around the structures."""
    seen = torch.ones_like(classes, dtype=torch.bool)
    inside = classes > 0
    if not inside.any():
        return seen
    if rng.random() < 0.2:
        largest = classes == torch.bincount(classes[inside]).argmax()
        mask = largest if rng.random() < 0.7 and largest.sum() > inside.sum() / 2 else inside
        loose = F.avg_pool3d(F.pad(mask.float(), (1,) * 6), 3, 1) > rng.uniform(0, 0.5)
        return mask | (loose & bool(rng.random() < 0.6))
    for axis in (np.flatnonzero(rng.random(3) < (0.15, 0.2, 0.5)) + 1).tolist():
        span = inside.movedim(axis, 0).flatten(1).any(1).nonzero()[:, 0]
        first = int(span[0])
        length = int(span[-1] - span[0]) + 1
        low, high = (round(length * rng.uniform(-0.2, 0.12)) for _ in range(2))
        seen.movedim(axis, 0)[: max(first + low, 0)] = False
        seen.movedim(axis, 0)[first + length - high :] = False
    return seen


def as_scanned(image: Tensor, classes: Tensor, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
    """A painted patch as inference would hand it over: perhaps cut or masked, and normalised."""
    seen = _seen(classes, rng)
    image = torch.from_numpy(normalise(list((image * seen).numpy()), ["robust"], [None]).copy())
    return image, classes * seen


class Painter:
    """Stands in for the images of a data set that has none. Its validation cases are painted once, into `folder`."""

    def __init__(self, survey: Survey, plan: Plan, folder: Path) -> None:
        self.survey = survey
        self.plan = plan
        self.fine = fineness(survey, plan)
        self.validation = [
            Case(case.name, (folder / f"painted_{number}_image.nii",), folder / f"painted_{number}_labels.nii")
            for number, case in enumerate(survey.validation)
        ]

    def prepare(self, case: Case) -> CachedCase:
        return prepare_map(case, self.survey, self.plan)

    def patch(
        self, case: CachedCase, start: np.ndarray, size: np.ndarray, rng: np.random.Generator
    ) -> tuple[Tensor, Tensor]:
        if self.plan.table.ignore is None:  # a scan has air around its anatomy, and a map is cropped to it
            start = start + np.round(rng.normal(0, 0.1, 3) * size).astype(int)
        warp = draw_warp(case, start, size, (self.plan.spacing / self.fine).tolist(), [], PAINTED, rng)
        _, rows = Cut.of(case, start, size, warp).patch()
        return as_scanned(*paint(rows, case.palette, self.fine, self.plan.spacing, rng), rng)

    def write_validation(self) -> None:
        """Each case's whole map, painted, and its classes. All ranks call it together."""
        processes.on_first_rank(lambda: list(map(self._write_case, range(len(self.validation)))))

    def _write_case(self, number: int) -> None:
        plan = self.plan
        with held_warnings():
            cached = self.prepare(self.survey.validation[number])
        margins = [
            (4 * step, 4 * step + size % step) for size, step in zip(cached.classes.shape, self.fine, strict=True)
        ]
        rows = torch.from_numpy(np.pad(cached.classes.astype(np.int64) - 1, margins))[None]
        image, classes = paint(rows, cached.palette, self.fine, plan.spacing, np.random.default_rng(number))
        ids = np.array([*plan.label_ids, plan.table.ignore or 0], np.uint32)[classes[0].numpy()]
        for path, array in zip(self.validation[number].volumes, (image[0].numpy(), ids), strict=True):
            write_bytes(path, nib.Nifti1Image(array, np.diag([*plan.spacing, 1])).to_bytes())


def painter_for(survey: Survey | None, plan: Plan, output_dir: object) -> Painter | None:
    """None for a data set with images."""
    if survey is None or not survey.painted:
        return None
    return Painter(survey, plan, RunFolder(user_path(output_dir, "output_dir")).cache)
