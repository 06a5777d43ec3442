"""From a survey of the data to a plan, by nnU-Net's rules."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from compactseg.data.survey import Survey
from compactseg.errors import InputError
from compactseg.plan import Plan
from compactseg.settings import Settings


def topology(patch: Sequence[int], spacing: Sequence[float], levels: int, *, exact: bool) -> tuple[list, list]:
    """Each level's strides and kernel sizes.

    An axis is halved while it has 8 voxels or more, and is less than twice as coarse as the finest such axis. A
    coarser axis gets kernels of size 1. With `exact`, an odd size is not halved either.
    """
    size, step = np.array(patch), np.array(spacing, dtype=float)
    strides, kernels = [[1, 1, 1]], [np.where(step < 2 * step.min(), 3, 1).tolist()]
    while len(strides) < levels:
        able = (size >= 8) & ((size % 2 == 0) | (not exact))
        if not able.any() and len(strides) >= 3:  # DynUNet needs three levels
            break
        stride = np.where(able & (step < 2 * step[able].min(initial=np.inf)), 2, 1)
        size, step = -(-size // stride), step * stride
        strides.append(stride.tolist())
        kernels.append(np.maximum(kernels[-1], np.where(step < 2 * step.min(), 3, 1)).tolist())
    return strides, kernels


def plan_patch(shape: np.ndarray, spacing: np.ndarray, budget: int, levels: int) -> list[int]:
    """The median shape, cut down along its longest side in mm to `budget` voxels, in sizes that the strides divide."""
    wanted = np.maximum(np.ceil(shape), 8).astype(int)
    while True:
        multiple = np.prod(topology(wanted.tolist(), spacing.tolist(), levels, exact=False)[0], axis=0)
        patch = -(-wanted // multiple) * multiple
        if patch.prod() <= budget:
            return patch.tolist()
        longest = np.argmax(np.where(wanted > 8, wanted * spacing, 0))
        wanted[longest] -= max(1, wanted[longest] // 256)


def plan_spacing(survey: Survey, most_voxels: float) -> np.ndarray:
    """The median spacing, with its finest axes coarsened until the median scan has at most `most_voxels`."""
    spacing = survey.spacing
    while np.prod(survey.extent / spacing) > most_voxels:
        spacing = np.maximum(spacing, float(f"{spacing.min() * 1.06:.2g}"))
    return spacing


def make_plan(survey: Survey, settings: Settings, pretrained: Plan | None = None) -> Plan:
    """Plan whatever the settings leave open. A fine-tuning keeps the pretrained model's network and preprocessing."""
    recipe = settings.recipe
    filters = list(settings.filters or recipe.filters)
    budget = math.prod(settings.patch_size) if settings.patch_size else recipe.patch_voxels
    most_voxels = recipe.patches_per_scan * max(budget, recipe.patch_voxels)
    spacing = np.array(settings.spacing or plan_spacing(survey, most_voxels))
    patch = list(settings.patch_size or plan_patch(survey.extent / spacing, spacing, budget, len(filters)))
    if settings.patch_size and any(size >= 16 and size % 4 for size in patch):
        raise InputError(f"--patch_size {patch} can't be halved twice; use multiples of 4, and better of 16")
    strides, kernels = topology(patch, spacing.tolist(), len(filters), exact=True)
    plan = Plan(
        table=survey.table,
        class_volumes=[float(f"{volume / len(survey.training):.6g}") for volume in survey.volumes],
        unknown_labels=settings.unknown_labels,
        modalities=survey.modalities,
        windows=survey.windows,
        spacing=spacing.tolist(),
        patch_size=patch,
        filters=filters[: len(strides)],
        strides=strides,
        kernels=kernels,
        deep_supervision=recipe.deep_supervision,
        masked_ml=survey.masked_ml,
    )
    return plan if pretrained is None else _inherit(plan, pretrained, settings)


def _inherit(plan: Plan, pretrained: Plan, settings: Settings) -> Plan:
    source = settings.finetune_from
    if pretrained.in_channels != plan.in_channels:
        raise InputError(f"{source}: it takes {pretrained.in_channels} modalities, and the data has {plan.in_channels}")
    if settings.filters and list(settings.filters[: len(pretrained.filters)]) != pretrained.filters:
        raise InputError(f"{source}: fine-tuning keeps its filters {pretrained.filters}; leave --filters out")
    patch, multiple = list(settings.patch_size or pretrained.patch_size), np.prod(pretrained.strides, axis=0)
    if (patch % multiple).any() or (patch // multiple).prod() < 2:
        raise InputError(f"{source}: its network needs a --patch_size of two or more times {multiple.tolist()}")
    same_kind = [old is None for old in pretrained.windows] == [new is None for new in plan.windows]
    return replace(
        plan,
        windows=pretrained.windows if same_kind else plan.windows,
        spacing=list(settings.spacing or pretrained.spacing),
        patch_size=patch,
        filters=pretrained.filters,
        strides=pretrained.strides,
        kernels=pretrained.kernels,
    )
