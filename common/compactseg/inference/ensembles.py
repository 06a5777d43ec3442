"""Several of our own bundles as one model."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path

from torch import Tensor, nn

from compactseg.datasets.modalities import modality_order
from compactseg.errors import InputError
from compactseg.files import checksum_of
from compactseg.inference.joined import Member, joined
from compactseg.inference.pipeline import Pipeline
from compactseg.plan import Plan

# What must be the same, so that all see one input and name the same classes. The folds of one data set agree in these.
_SHARED = {
    "label ids": lambda plan: plan.label_ids,
    "label names": lambda plan: plan.table.names,
    "number of modalities": lambda plan: plan.in_channels,
    "spacing": lambda plan: plan.spacing,
    "patch size": lambda plan: plan.patch_size,
    "crop or bias correction": lambda plan: (plan.any_padding, plan.correct_bias),
    "first stage": lambda plan: plan.first_stage,
}


def require_alike(plans: Mapping[Path, Plan]) -> None:
    (first, plan), *others = plans.items()
    for folder, other in others:
        differing = [name for name, of in _SHARED.items() if of(plan) != of(other)]
        order = modality_order(plan.modalities, other.modalities, f"{first}, beside {folder}")
        if not differing and [(plan.schemes[at], plan.windows[at]) for at in order] != [
            *zip(other.schemes, other.windows, strict=True)
        ]:
            differing.append("normalisation")
        if differing:
            raise InputError(f"{first} and {folder} can't be averaged, as they differ in their {', '.join(differing)}")


def _reordered(order: list[int], backbone: nn.Module, inputs: tuple[Tensor]) -> Tensor:
    return inputs[0][:, order]


def ensemble(pipelines: list[Pipeline]) -> Pipeline:
    """The mean of the models' scores, with the first one's steps before and after."""
    for each in pipelines[1:]:
        if (order := modality_order(pipelines[0].modalities, each.modalities, "the first model")) != sorted(order):
            each.network.get_submodule("backbone").register_forward_pre_hook(partial(_reordered, order))
    network = joined([Member(each.network) for each in pipelines])
    return replace(pipelines[0], network=network, checksum=checksum_of([each.checksum for each in pipelines]))
