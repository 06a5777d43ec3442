"""What a train.json names to read and plan its data. MONAI's tools also build it without any data."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any

from torch import nn

from compactseg.bundle.metadata import read_plan, stored_plan
from compactseg.bundle.weights import weights_file
from compactseg.datasets.survey import Survey, Teaching, survey
from compactseg.errors import InputError
from compactseg.files import user_path
from compactseg.kernels.devices import place
from compactseg.networks.cutting import segmenter_of
from compactseg.networks.segmenter import Segmenter
from compactseg.options.training import DataOptions, PlanOptions
from compactseg.plan import FirstStage, Plan
from compactseg.presets import Preset
from compactseg.training.folder import RunFolder
from compactseg.training.memory import Budget
from compactseg.training.painting import Painter
from compactseg.training.planning import Planner


def survey_data(
    dataset_dir: object,
    *,
    seed: int = 0,
    memory: float | None = None,
    has_begun: bool = False,
    teacher: Teaching | None = None,
    **options: Any,
) -> Survey | None:
    """The checked data set, or None where none is given. The `options` say how it is read and split."""
    if dataset_dir is None:
        return None
    return survey(dataset_dir, DataOptions(**options), seed=seed, memory=memory, has_begun=has_begun, teacher=teacher)


def plan_training(
    survey: Survey | None,
    recipe: Preset,
    budget: Budget,
    stored: Any,
    *,
    output_dir: object = None,
    new_contrasts: float = 0.0,
    **options: Any,
) -> Plan:
    """The plan for the data. Without data it is the bundle's own, so that `monai.bundle.load` builds its network.

    The `options` are the values that the user doesn't leave to the data, and the bundles to start from.
    """
    if survey is None:
        return stored_plan(stored)
    given = PlanOptions(**options)
    pretrained = _plan_of(given.finetune_from, "finetune_from")
    first = _plan_of(given.region_from, "region_from")
    begun = RunFolder(user_path(output_dir, "output_dir")).begun() if output_dir else None
    plan = Planner(survey, recipe, budget, given, new_contrasts, begun).plan(pretrained)
    if first is None:
        return plan
    source = weights_file(given.region_from).parents[1]
    if unknown := first.table.unknown(given.region_ids or ()):
        raise InputError(f"{source}: it has no label with the id {unknown[0]}, which --region_ids names")
    if first.in_channels > plan.in_channels:
        raise InputError(f"{source}: it takes {first.in_channels} modalities, and the data has {plan.in_channels}")
    ids = list(given.region_ids or first.label_ids[1:])
    return replace(plan, first_stage=FirstStage(ids, float(given.region_margin or 0)))


def _plan_of(bundle: Path | None, option: str) -> Plan | None:
    if bundle is None:
        return None
    if not (bundle / "configs" / "metadata.json").is_file():
        raise InputError(f"{bundle}: --{option} needs the folder of a trained bundle")
    return read_plan(bundle)


def placed_network(network: nn.Module, plan: Plan, device: object) -> Segmenter:
    """The network on the device. One that gives class scores, as MONAI's do, is wrapped to give our losses a head."""
    return segmenter_of(place(network, device), plan.in_channels, plan.patch_size, plan.label_ids)


def validation_items(survey: Survey | None, painter: Painter | None) -> list[dict[str, Any]]:
    if survey is None:
        return []
    return [case.as_item() for case in (painter.validation if painter else survey.validation)]
