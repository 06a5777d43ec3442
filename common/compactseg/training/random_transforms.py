"""The random transforms of the presets. An item's "image" and "label" are channel-first tensors."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from monai.transforms import Randomizable, Transform

from compactseg.datasets.targets import Targets
from compactseg.imaging.labels import IGNORED, LabelTable
from compactseg.kernels.devices import sent
from compactseg.plan import Plan
from compactseg.presets import Augmentation
from compactseg.training.augmentation import change_intensity, varies_scans, vary_scan
from compactseg.training.brain_tissues import brain_tissues
from compactseg.training.cache import CachedCase, packed
from compactseg.training.cuts import Cut
from compactseg.training.painting import Painter
from compactseg.training.rescanning import Rescanner, can_rescan
from compactseg.training.warps import draw_warp

Item = dict[str, Any]


class RandomStep(Randomizable, Transform):
    """Base of these transforms. They draw from the item's "rng", so that a patch depends on nothing but its number."""

    needs_host = False  # it reads the values of a patch, and so would have to wait for a GPU

    def __call__(self, data: Item) -> Item:
        return data | self.apply(data, data.get("rng") or np.random.default_rng(self.R.randint(2**31)))

    def apply(self, item: Item, rng: np.random.Generator) -> Item:
        """The entries that it changes."""
        raise NotImplementedError


def _as_chances(chances: Augmentation | dict[str, Any]) -> Augmentation:
    return Augmentation(**chances) if isinstance(chances, dict) else chances


class RandPatchd(RandomStep):
    """Cut a patch out of a case, straight or warped. As the first random transform, it reads only that much of it.

    Args:
        roi_size: the patch's, in voxels.
        spacing: the case's, in mm.
        table: the labels. With an ignore label, every patch is centred on an annotated voxel.
        chances: how often it is rotated, scaled and bent, and how often it is left `untouched` by all our transforms.
        swollen: the classes that a warp enlarges, with the chance `large_ventricles`.
        painter: for a data set without images.
    """

    def __init__(
        self,
        roi_size: Sequence[int],
        *,
        spacing: Sequence[float],
        table: LabelTable,
        chances: Augmentation | dict[str, Any],
        swollen: Sequence[int] = (),
        painter: Painter | None = None,
    ) -> None:
        self.size = np.broadcast_to(roi_size, 3) * (painter.fine if painter else 1)
        self.spacing = spacing
        self.sparse = table.ignore is not None
        self.swollen = swollen
        self.chances = _as_chances(chances)
        self.painter = painter
        self.needs_host = bool(painter) or self.sparse

    def apply(self, item: Item, rng: np.random.Generator) -> Item:
        case = item.get("case") or packed(np.asarray(item["image"]), np.asarray(item["label"][0]).astype(np.int32))
        if self.painter:
            start = self.draw_start(case, rng, on_class=item.get("on_class", False))
            image, classes = self.painter.patch(case, start, self.size, rng)
            return {"image": image, "label": classes}
        drawn = self.draw(case, rng, on_class=item.get("on_class", False))
        image, classes = drawn.pop("cut").patch()
        if self.sparse and (classes == IGNORED).all():  # the warp has moved the annotated voxels out
            image, classes = Cut.of(case, drawn["start"], self.size).patch()
        return drawn | {"image": image, "label": classes, "case": case}

    def draw(self, case: CachedCase, rng: np.random.Generator, *, on_class: bool) -> Item:
        """The "cut", its "start", and whether its patch is to stay "untouched"."""
        start = self.draw_start(case, rng, on_class=on_class)
        if self.chances.untouched > 0 and rng.random() < self.chances.untouched:
            return {"cut": Cut.of(case, start, self.size), "start": start, "untouched": True}
        warp = draw_warp(case, start, self.size, self.spacing, self.swollen, self.chances, rng)
        return {"cut": Cut.of(case, start, self.size, warp), "start": start, "untouched": False}

    def draw_start(self, case: CachedCase, rng: np.random.Generator, *, on_class: bool) -> np.ndarray:
        """A patch's first voxel. It stays inside the case, or holds all of it along an axis that is too short."""
        size = self.size
        slack = case.classes.shape - size
        low = np.minimum(slack, 0)
        high = np.maximum(slack, 0)
        if on_class and len(case.centres):
            centre = rng.choice(case.centres[rng.integers(len(case.centres))])
        elif self.sparse:
            centre = rng.choice(case.annotated)
        else:  # two of the windows of inference lie at the ends of each axis, so draw the ends a little more often
            return np.clip(rng.integers(low - size // 12, high + size // 12, endpoint=True), low, high)
        return np.clip(np.unravel_index(centre, case.classes.shape) - size // 2, low, high)


class RandRescand(RandomStep):
    """Show a patch of `RandPatchd` as another scanner and sequence would, and a brain as another person's.

    Args:
        plan: tells what kind of scans these are.
        targets: with partial or coarse labels, the anatomy and the mask stay as they are.
        chances: how often each change is made.
        new_contrasts: the share of the patches that get another MR contrast.
    """

    def __init__(
        self, *, plan: Plan, targets: Targets, chances: Augmentation | dict[str, Any], new_contrasts: float = 0.0
    ) -> None:
        chances = replace(_as_chances(chances), new_contrast=new_contrasts)
        self.chances = replace(chances, loose_mask=0.0) if targets.sets else chances
        self.spacing = plan.spacing
        self.rescanner = None
        if chances.changes_signal and can_rescan(plan):
            tissues = None if targets.sets else brain_tissues(plan.table.names)
            self.rescanner = Rescanner(chances, plan.spacing, tissues, plan.masked_ml is not None)
        self.needs_host = bool(self.rescanner) or varies_scans(self.chances)

    def apply(self, item: Item, rng: np.random.Generator) -> Item:
        if item.get("untouched") or "case" not in item:
            return {}
        image, classes = item["image"], item["label"]
        if self.rescanner is None:
            return {"image": vary_scan(image, classes, item["case"].darkest, self.spacing, self.chances, rng)}
        image, classes = self.rescanner(image, classes, item["case"], item["start"], rng)
        return {"image": image, "label": classes}


class RandMirrord(RandomStep):
    """Mirror from left to right, and swap the paired labels.

    Args:
        prob: how often.
        partners: the label that each label becomes, and last that of ignored voxels. With None, nothing is mirrored.
    """

    def __init__(self, *, prob: float, partners: Sequence[int] | None) -> None:
        self.prob = prob
        self.partners = None if partners is None else torch.tensor(partners, dtype=torch.int32)

    def apply(self, item: Item, rng: np.random.Generator) -> Item:
        if not self.prob or self.partners is None or rng.random() >= self.prob:
            return {}
        label = item["label"].flip(1).int()
        return {"image": item["image"].flip(1), "label": sent(self.partners, label.device)[label]}


class RandIntensityd(RandomStep):
    """nnU-Net's noise, blur, brightness, contrast, low resolution and gamma.

    Args:
        chances: how often each is applied, as in `{"noise": 0.1, "gamma": 0.3}`.
    """

    def __init__(self, chances: Augmentation | dict[str, Any]) -> None:
        self.chances = _as_chances(chances)

    def apply(self, item: Item, rng: np.random.Generator) -> Item:
        return {} if item.get("untouched") else {"image": change_intensity(item["image"], self.chances, rng)}
