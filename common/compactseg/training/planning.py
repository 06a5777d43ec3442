"""From a survey of the data to a plan."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from compactseg.datasets.survey import Survey
from compactseg.errors import InputError, warn
from compactseg.imaging.colours import with_distinct_colours
from compactseg.imaging.intensity import scheme_for
from compactseg.imaging.sides import mirror_partners, mirrored_table
from compactseg.plan import Expected, Plan
from compactseg.processes import world_size
from compactseg.settings import Settings
from compactseg.training import nnunet_rules
from compactseg.training.memory import GIB, plan_memory, too_little
from compactseg.training.rescanning import can_rescan
from compactseg.training.topology import plan_patch, topology


def plan_spacing(survey: Survey, most_voxels: float) -> np.ndarray:
    """The median spacing, with its finest axes coarsened until the median scan has at most `most_voxels`."""
    spacing = survey.spacing
    while np.prod(survey.extent / spacing) > most_voxels:
        spacing = np.maximum(spacing, float(f"{spacing.min() * 1.06:.2g}"))
    return spacing


def make_plan(survey: Survey, settings: Settings, pretrained: Plan | None = None) -> Plan:
    """Plan whatever the settings leave open. A fine-tuning keeps the pretrained model's network and preprocessing.

    The patch shrinks only if no way of taking a step fits `--memory`. A run that is resumed keeps the one it has.
    """
    options = settings.options.plan
    full, *smaller = _plans(survey, settings, pretrained)
    limit = (options.memory or math.inf) * GIB
    candidates = [full, *smaller]
    if begun := settings.begun:
        as_begun = (each for each in candidates if (each.patch_size, each.batch_size * world_size()) == begun[1:])
        candidates = [next(as_begun, full)]
    plan = next((each for each in candidates if plan_memory(each, survey, settings).bytes <= limit), None)
    if plan is None:
        raise too_little(candidates[-1], plan_memory(candidates[-1], survey, settings), settings)
    if plan is not full and not begun:
        warn(
            f"--memory {options.memory:g}: no way of taking a step fits a patch of {full.patch_size} in a batch of "
            f"{full.batch_size}, so it is {plan.patch_size} in a batch of {plan.batch_size}"
        )
    if settings.recipe.augmentation.new_contrast and (survey.painted or not can_rescan(plan)):
        raise InputError(f"--new_contrasts is for MR images, and these are {plan.describe()['modalities']}")
    return plan


def _planning_memory(settings: Settings) -> float | None:
    return settings.begun.memory if settings.begun else settings.options.plan.memory


def _plans(survey: Survey, settings: Settings, pretrained: Plan | None) -> Iterator[Plan]:
    """The preset's own, and then ever smaller ones, if memory is limited and the patch is free."""
    plan = _planned(survey, settings)
    yield plan if pretrained is None else _inherit(plan, pretrained, settings)
    if _planning_memory(settings) and pretrained is None and not settings.options.plan.patch_size:
        share = 1.0
        while (share := 0.85 * share) >= 1e-3:
            spacing = np.array(plan.spacing)
            network = _network(survey, settings, spacing, _median_shape(survey, spacing), share)
            yield replace(plan, **network._asdict(), batch_dice=_pools_dice(survey, settings, spacing, network))


def _median_shape(survey: Survey, spacing: np.ndarray) -> np.ndarray:
    return np.median(np.round(survey.shapes * survey.spacings / spacing), 0)


def _pools_dice(survey: Survey, settings: Settings, spacing: np.ndarray, network: _Network) -> bool:
    return settings.recipe.like_nnunet and nnunet_rules.pools_dice(_median_shape(survey, spacing), network.patch_size)


class _Network(NamedTuple):
    """What the memory budget decides."""

    patch_size: list[int]
    strides: list[list[int]]
    kernels: list[list[int]]
    filters: list[int]
    batch_size: int


def _planned(survey: Survey, settings: Settings) -> Plan:
    recipe = settings.recipe
    spacing = _spacing(survey, settings)
    network = _network(survey, settings, spacing, _median_shape(survey, spacing), 1.0)
    return Plan(
        table=with_distinct_colours(survey.table, survey.adjacency),
        class_volumes=[float(f"{volume / len(survey.training):.6g}") for volume in survey.volumes],
        unknown_labels=settings.options.data.unknown_labels,
        modalities=survey.modalities,
        windows=survey.windows,
        schemes=list(map(scheme_for, survey.modalities)),
        spacing=spacing.tolist(),
        **network._asdict(),
        deep_supervision=recipe.deep_supervision,
        masked_ml=survey.masked_ml,
        any_padding=survey.any_padding,
        correct_bias=recipe.correct_bias and survey.masked_ml is not None,
        resampled=survey.resampled,
        batch_dice=_pools_dice(survey, settings, spacing, network),
        overlap=recipe.overlap,
        mirror_average=_averages_with_mirror(survey, settings),
        remove_islands=recipe.remove_islands,
        expected=_expected(survey, settings),
    )


def _patch_voxels(settings: Settings) -> int:
    given = settings.options.plan.patch_size
    return math.prod(given) if given else settings.recipe.patch_voxels


def _spacing(survey: Survey, settings: Settings) -> np.ndarray:
    recipe = settings.recipe
    if settings.options.plan.spacing:
        return np.array(settings.options.plan.spacing)
    if recipe.like_nnunet:
        return nnunet_rules.target_spacing(survey.spacings, survey.shapes)
    return plan_spacing(survey, recipe.patches_per_scan * max(_patch_voxels(settings), recipe.patch_voxels))


def _network(survey: Survey, settings: Settings, spacing: np.ndarray, shape: np.ndarray, share: float) -> _Network:
    """`shape` is that of the median case at this spacing, and `share` the part of the preset's budget to use."""
    options = settings.options.plan
    filters = list(options.filters or settings.recipe.filters)
    batch_size = settings.recipe.batch_size
    if options.patch_size and any(size >= 16 and size % 4 for size in options.patch_size):
        raise InputError(
            f"--patch_size {list(options.patch_size)} can't be halved twice; use multiples of 4, and better of 16"
        )
    strides: list[list[int]] = []
    if settings.recipe.like_nnunet and not (options.patch_size or options.filters):
        gib = share * max(_planning_memory(settings) or nnunet_rules.GIB, settings.conventions.least_budget)
        patch, strides, kernels, batch_size = nnunet_rules.fit(
            shape, spacing, len(survey.shapes), len(survey.table), gib
        )
        filters += filters[-1:] * (len(strides) - len(filters))
    if len(strides) < 3:  # DynUNet needs three levels
        voxels = max(int(share * _patch_voxels(settings)), 16**3)
        patch = list(options.patch_size or plan_patch(survey.extent / spacing, spacing, voxels, len(filters)))
        strides, kernels = topology(patch, spacing.tolist(), len(filters), exact=True)
    return _Network(patch, strides, kernels, filters[: len(strides)], options.batch_size or batch_size)


def _averages_with_mirror(survey: Survey, settings: Settings) -> bool:
    wanted = settings.options.plan.mirror_average
    if wanted is None:
        recipe = settings.recipe
        return recipe.mirror_average and recipe.mirror and mirrored_table(survey.table) is not None
    if wanted:
        mirror_partners(survey.table)  # refuses labels that can't be mirrored
    return wanted


def _expected(survey: Survey, settings: Settings) -> Expected:
    has_one_contrast = not settings.recipe.augmentation.new_contrast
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
    )


def _inherit(plan: Plan, pretrained: Plan, settings: Settings) -> Plan:
    options = settings.options.plan
    source = options.finetune_from
    if pretrained.in_channels != plan.in_channels:
        raise InputError(f"{source}: it takes {pretrained.in_channels} modalities, and the data has {plan.in_channels}")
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
        batch_size=settings.recipe.batch_size,
        filters=pretrained.filters,
        strides=pretrained.strides,
        kernels=pretrained.kernels,
    )
