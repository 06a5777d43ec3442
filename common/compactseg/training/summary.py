"""The settings in force, for a person to read."""

from __future__ import annotations

import torch

from compactseg import processes
from compactseg.datasets.survey import Survey
from compactseg.devices import precision
from compactseg.imaging.sides import mirrored_classes
from compactseg.kernels.choice import back_end_for
from compactseg.plan import Plan
from compactseg.settings import Settings
from compactseg.training.topology import expected_memory

_PRECISIONS = {torch.bfloat16: "bf16", torch.float16: "fp16 with loss scaling", torch.float32: "fp32"}


def describe(survey: Survey, plan: Plan, settings: Settings, device: torch.device) -> str:
    """A line for each setting."""
    dtype = precision(device, settings.amp)
    lines = {"cases": f"{len(survey.training)} for training, {len(survey.validation)} for validation"}
    lines |= plan.describe() | settings.schedule()
    if settings.mirror and mirrored_classes(plan.table.names) is None:
        lines["mirror"] = "off, as the label names don't all pair up into left and right mirror images"
    lines["device"] = f"{device}, {_PRECISIONS[dtype]}, {processes.world_size()} process(es)"
    lines["kernels"] = back_end_for(torch.empty(0, plan.features, dtype=dtype, device=device)).name
    lines["memory"] = f"about {expected_memory(plan, settings.batch_size, dtype.itemsize) / 2**30:.1f} GiB a process"
    return "\n".join(f"  {name:<21}{value}" for name, value in lines.items())


def announce(encoding: str, survey: Survey, plan: Plan, settings: Settings, device: torch.device) -> None:
    print(f"Training {encoding}:\n{describe(survey, plan, settings, device)}", flush=True)
    if settings.preset == "nnunet" and device.type == "cpu":
        print("The preset nnunet is made for a GPU. On a CPU, --preset fast takes minutes.", flush=True)
    if settings.preset == "fast" and settings.bit_code and not settings.format_1:
        steps = settings.recipe.epochs * settings.recipe.iterations_per_epoch
        print(
            f"The paper's codes learn slowly, so fast gives them {steps:,} "
            "steps: about an hour on one CPU core. The bundle onehot needs about five minutes.",
            flush=True,
        )
