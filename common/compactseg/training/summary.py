"""The settings in force, for a person to read."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import torch

from compactseg import processes
from compactseg.datasets.inner_nodes import describe_inner_nodes
from compactseg.datasets.survey import Survey
from compactseg.imaging.labels import id_list
from compactseg.kernels.choice import back_end_for
from compactseg.plan import Plan
from compactseg.presets import BIT_PRESETS, Preset
from compactseg.training.memory import GIB, Budget, MemoryPlan

PRECISIONS = {torch.bfloat16: "bf16", torch.float16: "fp16 with loss scaling", torch.float32: "fp32"}


def describe(
    survey: Survey, plan: Plan, schedule: dict[str, Any], budget: Budget, fit: MemoryPlan, mirror_average: bool
) -> str:
    """A line for each setting."""
    dtype = budget.precision
    lines = {"cases": f"{len(survey.training)} for training, {len(survey.validation)} for validation"}
    lines |= plan.describe() | schedule
    if schedule.get("mirror") and not plan.has_mirror_images:
        lines["mirror"] = "off, as the label names don't all pair up into left and right mirror images"
    if partly := sum(case.annotation.annotated is not None for case in survey.training):
        lines["partly labelled"] = f"{partly} of the training cases"
    if coarse := dict.fromkeys(each.name for case in survey.training for each in case.annotation.coarse):
        lines["coarse labels"] = id_list(list(coarse))
    if plan.table.combinations:
        lines["overlaps"] = id_list(
            [label.name for label in plan.table.labels if label.id in dict(plan.table.combinations)]
        )
    lines["device"] = f"{budget.device}, {PRECISIONS[dtype]}, {processes.world_size()} process(es)"
    if budget.device.type != "cuda" or torch.cuda.is_available():
        lines["kernels"] = back_end_for(torch.empty(0, plan.features, dtype=dtype, device=budget.device)).name
    if plan.table.tree:
        lines["tree"] = describe_inner_nodes(plan.table, survey.training[0])
    lines["memory"] = f"about {fit.bytes / GIB:.1f} GiB a process, with {fit.way.describe()}"
    if mirror_average and not fit.has_room_for_mirror:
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


def advice(recipe: Preset, budget: Budget) -> Iterator[str]:
    """What a user should know of a preset before waiting for it."""
    if recipe.like_nnunet and budget.device.type == "cpu":
        yield "The preset nnunet is made for a GPU. On a CPU, --preset fast takes minutes."
    if recipe == BIT_PRESETS["fast"]:
        steps = recipe.epochs * recipe.iterations_per_epoch
        yield (
            f"The paper's codes learn slowly, so fast gives them {steps:,} steps: "
            "about an hour on one CPU core. The bundle onehot needs about five minutes."
        )
