"""From a survey of the data to a plan."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import torch

from compactseg.bundle.metadata import read_plan
from compactseg.bundle.weights import weights_file
from compactseg.datasets.survey import Survey
from compactseg.errors import InputError
from compactseg.imaging.intensity import scheme_for
from compactseg.imaging.sides import mirror_partners, mirrored_classes
from compactseg.plan import Expected, FirstStage, Plan
from compactseg.settings import Settings
from compactseg.training import nnunet_rules
from compactseg.training.topology import expected_memory, plan_patch, topology


def plan_spacing(survey: Survey, most_voxels: float) -> np.ndarray:
    """The median spacing, with its finest axes coarsened until the median scan has at most `most_voxels`."""
    spacing = survey.spacing
    while np.prod(survey.extent / spacing) > most_voxels:
        spacing = np.maximum(spacing, float(f"{spacing.min() * 1.06:.2g}"))
    return spacing


def plan_for(survey: Survey, settings: Settings, dtype: torch.dtype) -> Plan:
    """`make_plan`, with the bundles that the settings name: one to fine-tune, and one that finds the region."""
    for option in ("finetune_from", "region_from"):
        if (folder := getattr(settings, option)) and not (folder / "configs" / "metadata.json").is_file():
            raise InputError(f"{folder}: --{option} needs the folder of a trained bundle")
    pretrained = read_plan(settings.finetune_from) if settings.finetune_from else None
    plan = make_plan(survey, settings, pretrained, bytes_a_value=dtype.itemsize)
    if settings.region_from is None:
        return plan
    first = read_plan(settings.region_from)
    source = weights_file(settings.region_from).parents[1]
    if unknown := first.table.unknown(settings.region_ids or ()):
        raise InputError(f"{source}: it has no label with the id {unknown[0]}, which --region_ids names")
    if first.in_channels > plan.in_channels:
        raise InputError(f"{source}: it takes {first.in_channels} modalities, and the data has {plan.in_channels}")
    return replace(plan, first_stage=FirstStage(settings.region_ids or first.label_ids[1:], settings.region_margin))


def make_plan(survey: Survey, settings: Settings, pretrained: Plan | None = None, *, bytes_a_value: int = 4) -> Plan:
    """Plan whatever the settings leave open, their batch size too.

    A fine-tuning keeps the pretrained model's network and preprocessing. `bytes_a_value` is the network's precision.
    """
    share = 1.0
    while True:
        plan, batch_size = _planned(survey, settings, share)
        plan = plan if pretrained is None else _inherit(plan, pretrained, settings)
        if settings.batch_is_open:
            settings.batch_size = batch_size if pretrained is None else settings.recipe.batch_size
        needed = expected_memory(plan, settings.batch_size, bytes_a_value) / 2**30
        if settings.memory is None or needed <= settings.memory:
            return plan
        if (share := 0.85 * share) < 1e-3 or settings.patch_size or pretrained:
            raise InputError(
                f"--memory {settings.memory:g}: a patch of {plan.patch_size} in a batch of {settings.batch_size} needs "
                f"about {needed:.1f} GiB; lower --patch_size, --batch_size or --filters"
            )


def _planned(survey: Survey, settings: Settings, share: float) -> tuple[Plan, int]:
    """A plan and a batch size, with this share of the preset's budget."""
    recipe = settings.recipe
    filters = list(settings.filters or recipe.filters)
    batch_size = recipe.batch_size
    budget = math.prod(settings.patch_size) if settings.patch_size else recipe.patch_voxels
    if settings.spacing:
        spacing = np.array(settings.spacing)
    elif recipe.like_nnunet:
        spacing = nnunet_rules.target_spacing(survey.spacings, survey.shapes)
    else:
        spacing = plan_spacing(survey, recipe.patches_per_scan * max(budget, recipe.patch_voxels))
    shape = np.median(np.round(survey.shapes * survey.spacings / spacing), 0)
    if settings.patch_size and any(size >= 16 and size % 4 for size in settings.patch_size):
        raise InputError(
            f"--patch_size {list(settings.patch_size)} can't be halved twice; use multiples of 4, and better of 16"
        )
    strides: list[list[int]] = []
    if recipe.like_nnunet and not (settings.patch_size or settings.filters):
        gib = share * (settings.memory or nnunet_rules.GIB)
        patch, strides, kernels, batch_size = nnunet_rules.fit(
            shape, spacing, len(survey.shapes), len(survey.table), gib
        )
        filters += filters[-1:] * (len(strides) - len(filters))
    if len(strides) < 3:  # DynUNet needs three levels
        voxels = max(int(share * budget), 16**3)
        patch = list(settings.patch_size or plan_patch(survey.extent / spacing, spacing, voxels, len(filters)))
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
    return plan if settings.format_1 else _completed(plan, survey, settings, shape), batch_size


def _completed(plan: Plan, survey: Survey, settings: Settings, shape: np.ndarray) -> Plan:
    """With all that format 1 didn't plan."""
    mirrors = settings.mirror and mirrored_classes(plan.table.names) is not None
    if settings.mirror_average:
        mirror_partners(plan.table)  # refuses labels that can't be mirrored
    longest = (survey.spacings * survey.shapes).max(1)
    expected = Expected(
        extent=[round(float(each), 5) for each in (longest.min(), longest.max())],
        lowest=survey.lowest,
        volumes=[[float(f"{each:.4g}") for each in pair] for pair in survey.volume_ranges],
        contrast=[row.round(3).tolist() if len(row) and np.isfinite(row).all() else None for row in survey.contrast],
    )
    return replace(
        plan,
        schemes=list(map(scheme_for, survey.modalities)),
        any_padding=survey.any_padding,
        resampled=survey.resampled,
        batch_dice=settings.recipe.like_nnunet and nnunet_rules.pools_dice(shape, plan.patch_size),
        overlap=settings.overlap,
        mirror_average=settings.recipe.mirror_average and mirrors
        if settings.mirror_average is None
        else settings.mirror_average,
        remove_islands=settings.remove_islands,
        expected=expected,
    )


def _inherit(plan: Plan, pretrained: Plan, settings: Settings) -> Plan:
    source = settings.finetune_from
    if pretrained.in_channels != plan.in_channels:
        raise InputError(f"{source}: it takes {pretrained.in_channels} modalities, and the data has {plan.in_channels}")
    if settings.filters and list(settings.filters[: len(pretrained.filters)]) != pretrained.filters:
        raise InputError(f"{source}: fine-tuning keeps its filters {pretrained.filters}; leave --filters out")
    patch = list(settings.patch_size or pretrained.patch_size)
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
        spacing=list(settings.spacing or pretrained.spacing),
        patch_size=patch,
        filters=pretrained.filters,
        strides=pretrained.strides,
        kernels=pretrained.kernels,
    )
