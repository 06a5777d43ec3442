"""From options and a data set to settings and a plan."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

from compactseg.bundle.metadata import read_plan
from compactseg.bundle.weights import weights_file
from compactseg.compat.plans import plan_as_begun
from compactseg.datasets.survey import Survey, survey
from compactseg.errors import InputError
from compactseg.options.training import TrainingOptions
from compactseg.plan import FirstStage, Plan
from compactseg.settings import Settings, resolve
from compactseg.training.planning import make_plan
from compactseg.training.summary import describe, describe_annotations


def plan_for(survey: Survey, settings: Settings) -> Plan:
    """The plan, with the bundles that the settings name: one to fine-tune, and one that finds the region."""
    options = settings.options.plan
    pretrained = _plan_of(options.finetune_from, "finetune_from")
    first = _plan_of(options.region_from, "region_from")
    plan = plan_as_begun(make_plan(survey, settings, pretrained), settings.format_version)
    if first is None:
        return plan
    source = weights_file(options.region_from).parents[1]
    if unknown := first.table.unknown(options.region_ids or ()):
        raise InputError(f"{source}: it has no label with the id {unknown[0]}, which --region_ids names")
    if first.in_channels > plan.in_channels:
        raise InputError(f"{source}: it takes {first.in_channels} modalities, and the data has {plan.in_channels}")
    ids = list(options.region_ids or first.label_ids[1:])
    return replace(plan, first_stage=FirstStage(ids, float(options.region_margin or 0)))


def _plan_of(bundle: Path | None, option: str) -> Plan | None:
    if bundle is None:
        return None
    if not (bundle / "configs" / "metadata.json").is_file():
        raise InputError(f"{bundle}: --{option} needs the folder of a trained bundle")
    return read_plan(bundle)


def check(data: Path, options: TrainingOptions) -> str:
    """What a training on this data set would run with. All the data set's faults are raised as one error."""
    settings = resolve(options, runs=False)
    found = survey(data, settings)
    return describe(found, plan_for(found, settings), settings) + describe_annotations(found)
