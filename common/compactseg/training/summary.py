"""The settings in force, for a person to read."""

from __future__ import annotations

import logging

import torch

from compactseg import processes
from compactseg.datasets.survey import Survey
from compactseg.imaging.labels import id_list
from compactseg.imaging.sides import mirrored_table
from compactseg.kernels.choice import back_end_for
from compactseg.plan import Plan
from compactseg.presets import BIT_PRESETS
from compactseg.settings import Settings
from compactseg.training.memory import GIB, plan_memory

logger = logging.getLogger(__name__)

PRECISIONS = {torch.bfloat16: "bf16", torch.float16: "fp16 with loss scaling", torch.float32: "fp32"}


def describe(survey: Survey, plan: Plan, settings: Settings) -> str:
    """A line for each setting."""
    dtype = settings.precision
    lines = {"cases": f"{len(survey.training)} for training, {len(survey.validation)} for validation"}
    lines |= plan.describe() | settings.schedule(plan.batch_size)
    if settings.recipe.mirror and mirrored_table(plan.table) is None:
        lines["mirror"] = "off, as the label names don't all pair up into left and right mirror images"
    if partly := sum(case.annotation.annotated is not None for case in survey.training):
        lines["partly labelled"] = f"{partly} of the training cases"
    if coarse := dict.fromkeys(each.name for case in survey.training for each in case.annotation.coarse):
        lines["coarse labels"] = id_list(list(coarse))
    if plan.table.combinations:
        lines["overlaps"] = id_list(
            [label.name for label in plan.table.labels if label.id in dict(plan.table.combinations)]
        )
    lines["device"] = f"{settings.device}, {PRECISIONS[dtype]}, {processes.world_size()} process(es)"
    if settings.device.type != "cuda" or torch.cuda.is_available():
        lines["kernels"] = back_end_for(torch.empty(0, plan.features, dtype=dtype, device=settings.device)).name
    memory = plan_memory(plan, survey, settings)
    lines["memory"] = f"about {memory.bytes / GIB:.1f} GiB a process, with {memory.way.describe()}"
    if plan.mirror_average and not memory.mirrors_in_validation:
        lines["validation"] = "without the mirrored scan, which --memory has no room for"
    return "\n".join(f"  {name:<21}{value}" for name, value in lines.items())


def describe_annotations(survey: Survey) -> str:
    """A line for each case, if any is partly labelled."""
    cases = [*survey.training, *survey.validation]
    if all(case.annotation.annotated is None for case in cases):
        return ""
    lines = ["", "What each case annotates:"]
    for case in cases:
        ids = case.annotation.annotated
        lines.append(f"  {case.name}: {'all' if ids is None else ', '.join(map(str, ids)) or 'nothing'}")
    return "\n".join(lines)


def announce(encoding: str, survey: Survey, plan: Plan, settings: Settings) -> None:
    logger.info("Training %s:\n%s", encoding, describe(survey, plan, settings))
    preset = settings.options.recipe.preset
    if preset == "nnunet" and settings.device.type == "cpu":
        logger.info("The preset nnunet is made for a GPU. On a CPU, --preset fast takes minutes.")
    if preset == "fast" and settings.bit_code:
        steps = BIT_PRESETS[preset].epochs * BIT_PRESETS[preset].iterations_per_epoch
        logger.info(
            f"The paper's codes learn slowly, so fast gives them {steps:,} steps: about an hour on one CPU core. "
            "The bundle onehot needs about five minutes."
        )
