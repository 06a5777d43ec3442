"""From a survey of the data to a plan."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from compactseg.datasets.modalities import modality_order
from compactseg.datasets.survey import Survey
from compactseg.errors import InputError, warn
from compactseg.imaging.colours import with_distinct_colours
from compactseg.imaging.intensity import scheme_for
from compactseg.options.training import PlanOptions
from compactseg.plan import Expected, Plan
from compactseg.presets import Preset
from compactseg.processes import world_size
from compactseg.training import nnunet_rules
from compactseg.training.memory import Budget, plan_memory, too_little
from compactseg.training.rescanning import can_rescan
from compactseg.training.topology import plan_patch, topology


def plan_spacing(survey: Survey, most_voxels: float) -> np.ndarray:
    """The median spacing, with its finest axes coarsened until the median scan has at most `most_voxels`."""
    spacing = survey.spacing
    while np.prod(survey.extent / spacing) > most_voxels:
        spacing = np.maximum(spacing, float(f"{spacing.min() * 1.06:.2g}"))
    return spacing


class _Network(NamedTuple):
    """What the memory budget decides."""

    patch_size: list[int]
    strides: list[list[int]]
    kernels: list[list[int]]
    filters: list[int]
    batch_size: int


@dataclass(frozen=True)
class Planner:
    """Plans whatever the options leave open.

    Attributes:
        new_contrasts: the share of the patches that get another contrast.
        begun: the record of the run that is resumed. That keeps its patch, whatever `--memory` is now.
    """

    survey: Survey
    recipe: Preset
    budget: Budget
    options: PlanOptions
    new_contrasts: float = 0.0
    begun: dict[str, Any] | None = None

    def plan(self, pretrained: Plan | None = None) -> Plan:
        """A fine-tuning keeps the pretrained model's network and preprocessing.

        The patch shrinks only if no way of taking a step fits `--memory`.
        """
        budget = self.budget
        full, *smaller = self._plans(pretrained)
        candidates = [full, *smaller]
        if self.begun:
            sizes = [self.begun["identity"].get(name) for name in ("patch_size", "batch_size")]
            as_begun = (each for each in candidates if [each.patch_size, each.batch_size * world_size()] == sizes)
            candidates = [next(as_begun, full)]
        plan = next((each for each in candidates if plan_memory(each, self.survey, budget).bytes <= budget.bytes), None)
        if plan is None:
            raise too_little(candidates[-1], plan_memory(candidates[-1], self.survey, budget), budget)
        if plan is not full and not self.begun:
            warn(
                f"--memory {budget.gib:g}: no way of taking a step fits a patch of {full.patch_size} in a batch of "
                f"{full.batch_size}, so it is {plan.patch_size} in a batch of {plan.batch_size}"
            )
        if self.new_contrasts and (self.survey.painted or not can_rescan(plan)):
            raise InputError(f"--new_contrasts is for MR images, and these are {plan.describe()['modalities']}")
        return plan

    @property
    def _gib(self) -> float | None:
        """What the patch is planned for."""
        return self.begun.get("memory", self.budget.gib) if self.begun else self.budget.gib

    @property
    def _patch_voxels(self) -> int:
        return math.prod(self.options.patch_size) if self.options.patch_size else self.recipe.patch_voxels

    def _plans(self, pretrained: Plan | None) -> Iterator[Plan]:
        """The preset's own, and then ever smaller ones, if memory is limited and the patch is free."""
        plan = self._full_plan()
        yield plan if pretrained is None else self._inherit(plan, pretrained)
        if self._gib and pretrained is None and not self.options.patch_size:
            share = 1.0
            while (share := 0.85 * share) >= 1e-3:
                spacing = np.array(plan.spacing)
                network = self._network(spacing, share)
                yield replace(plan, **network._asdict(), batch_dice=self._pools_dice(spacing, network))

    def _median_shape(self, spacing: np.ndarray) -> np.ndarray:
        return np.median(np.round(self.survey.shapes * self.survey.spacings / spacing), 0)

    def _pools_dice(self, spacing: np.ndarray, network: _Network) -> bool:
        return self.recipe.like_nnunet and nnunet_rules.pools_dice(self._median_shape(spacing), network.patch_size)

    def _full_plan(self) -> Plan:
        survey = self.survey
        spacing = self._spacing()
        network = self._network(spacing, 1.0)
        return Plan(
            table=with_distinct_colours(survey.table, survey.adjacency),
            class_volumes=[float(f"{volume / len(survey.training):.6g}") for volume in survey.volumes],
            unknown_labels=survey.unknown_labels,
            modalities=survey.modalities,
            windows=survey.windows,
            schemes=list(map(scheme_for, survey.modalities)),
            spacing=spacing.tolist(),
            **network._asdict(),
            deep_supervision=self.recipe.deep_supervision,
            masked_ml=survey.masked_ml,
            any_padding=survey.any_padding,
            correct_bias=self.recipe.correct_bias and survey.masked_ml is not None,
            resampled=survey.resampled,
            batch_dice=self._pools_dice(spacing, network),
            expected=_expected(survey, has_one_contrast=not self.new_contrasts),
        )

    def _spacing(self) -> np.ndarray:
        recipe = self.recipe
        if self.options.spacing:
            return np.array(self.options.spacing)
        if recipe.like_nnunet:
            return nnunet_rules.target_spacing(self.survey.spacings, self.survey.shapes)
        return plan_spacing(self.survey, recipe.patches_per_scan * max(self._patch_voxels, recipe.patch_voxels))

    def _network(self, spacing: np.ndarray, share: float) -> _Network:
        """`share` is the part of the preset's budget to use."""
        survey = self.survey
        options = self.options
        filters = list(options.filters or self.recipe.filters)
        batch_size = self.recipe.batch_size
        if options.patch_size and any(size >= 16 and size % 4 for size in options.patch_size):
            raise InputError(
                f"--patch_size {list(options.patch_size)} can't be halved twice; use multiples of 4, and better of 16"
            )
        strides: list[list[int]] = []
        if self.recipe.like_nnunet and not (options.patch_size or options.filters):
            gib = share * max(self._gib or 0, nnunet_rules.GIB)
            patch, strides, kernels, batch_size = nnunet_rules.fit(
                self._median_shape(spacing), spacing, len(survey.shapes), len(survey.table), gib
            )
            filters += filters[-1:] * (len(strides) - len(filters))
        if len(strides) < 3:  # DynUNet needs three levels
            voxels = max(int(share * self._patch_voxels), 16**3)
            patch = list(options.patch_size or plan_patch(survey.extent / spacing, spacing, voxels, len(filters)))
            strides, kernels = topology(patch, spacing.tolist(), len(filters), exact=True)
        return _Network(patch, strides, kernels, filters[: len(strides)], options.batch_size or batch_size)

    def _inherit(self, plan: Plan, pretrained: Plan) -> Plan:
        options = self.options
        source = options.finetune_from
        if pretrained.in_channels != plan.in_channels:
            raise InputError(
                f"{source}: it takes {pretrained.in_channels} modalities, and the data has {plan.in_channels}"
            )
        if modality_order(plan.modalities, pretrained.modalities, "the data set") != list(range(plan.in_channels)):
            raise InputError(
                f"{source}: it takes {', '.join(pretrained.modalities)}, and the data set has "
                f"{', '.join(plan.modalities)}; list them in the model's order"
            )
        if options.filters and list(options.filters[: len(pretrained.filters)]) != pretrained.filters:
            raise InputError(f"{source}: fine-tuning keeps its filters {pretrained.filters}; leave --filters out")
        patch = list(options.patch_size or pretrained.patch_size)
        multiple = np.prod(pretrained.strides, axis=0)
        if (patch % multiple).any() or (patch // multiple).prod() < 2:
            raise InputError(f"{source}: its network needs a --patch_size of two or more times {multiple.tolist()}")
        same_kind = [old is None for old in pretrained.windows] == [new is None for new in plan.windows]
        return replace(
            plan,
            windows=pretrained.windows if same_kind else plan.windows,
            schemes=pretrained.schemes if same_kind else plan.schemes,
            any_padding=pretrained.any_padding and plan.any_padding,
            first_stage=pretrained.first_stage,
            spacing=list(options.spacing or pretrained.spacing),
            patch_size=patch,
            batch_size=options.batch_size or self.recipe.batch_size,
            filters=pretrained.filters,
            strides=pretrained.strides,
            kernels=pretrained.kernels,
        )


def _expected(survey: Survey, *, has_one_contrast: bool) -> Expected:
    is_whole = not survey.painted and all(case.annotation.annotated is None for case in survey.training)
    longest = (survey.spacings * survey.shapes).max(1)
    return Expected(
        extent=[round(float(each), 5) for each in (longest.min(), longest.max())],
        lowest=survey.lowest,
        volumes=[[float(f"{each:.4g}") for each in pair] for pair in survey.volume_ranges],
        contrast=[
            row.round(3).tolist() if has_one_contrast and len(row) and np.isfinite(row).all() else None
            for row in survey.contrast
        ],
        thickest=None if survey.painted else round(float(survey.spacings.max()), 5),
        cut=round(survey.cut, 4) if is_whole else None,
        gap=float(f"{survey.gap:.4g}") if is_whole and survey.masked_ml else None,
    )
