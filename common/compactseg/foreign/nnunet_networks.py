"""nnU-Net's networks: built as a model's own trainer builds them, and averaged as its predictor averages them."""

from __future__ import annotations

import contextlib
import inspect
import itertools
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from compactseg.encoding.regions import RegionDecoder
from compactseg.errors import InputError
from compactseg.inference.joined import Member, joined
from compactseg.networks.segmenter import Segmenter

_STOCK_TRAINERS = ("nnUNetTrainer", "nnUNetTrainerStreamed", "nnUNetTrainerLean")


def _trainer(name: str, source: Path, further: Mapping[str, Any]) -> Any:
    from nnunetv2.utilities.find_objects import recursive_find_trainer_class_by_name

    try:
        with contextlib.redirect_stdout(None):  # it prints where it looks
            return further.get(name) or recursive_find_trainer_class_by_name(name)
    except (RuntimeError, ImportError, AssertionError):
        raise InputError(
            f"{source}: its trainer {name} builds its network, and can't be found; name the folder that has its code "
            "in the environment variable nnUNet_extTrainer"
        ) from None


def architecture(
    trainer: str,
    plans: Any,
    configuration: Any,
    channels: tuple[int, int],
    source: Path,
    further_trainers: Mapping[str, Any],
) -> nn.Module:
    """The network without its weights. `channels` are its inputs and its outputs."""
    from nnunetv2.utilities.get_network_from_plans import get_network_from_plans

    options = configuration.network_arch_init_kwargs
    imported = configuration.network_arch_init_kwargs_req_import
    planned = (configuration.network_arch_class_name, options, imported)
    for name in (planned[0], *filter(None, (options[key] for key in imported))):
        if not name.startswith(("dynamic_network_architectures.", "torch.nn.")):
            raise InputError(f"{source}: its plans would run {name}, which is none of nnU-Net's networks or layers")
    if trainer in _STOCK_TRAINERS:
        return get_network_from_plans(*planned, *channels, allow_init=False, deep_supervision=False)
    build = _trainer(trainer, source, further_trainers).build_network_architecture
    given = (plans, configuration) if "plans_manager" in inspect.signature(build).parameters else planned
    try:
        return build(*given, *channels, enable_deep_supervision=False)
    except Exception as error:  # somebody else's code can fail in any way
        raise InputError(f"{source}: its trainer {trainer} can't build its network: {error!r}") from None


class _AfterPreviousStage(nn.Module):
    """The input's last channel has the labels of the stage before. They become one-hot for one window at a time."""

    def __init__(self, backbone: nn.Module, ids: Sequence[int]) -> None:
        super().__init__()
        self.backbone = backbone
        self.ids = list(ids)

    def forward(self, image: Tensor) -> Tensor:
        one_hot = image[:, -1:] == image.new_tensor(self.ids)[:, None, None, None]
        return self.backbone(torch.cat([image[:, :-1], one_hot.to(image.dtype)], 1))


def averaged(
    networks: Sequence[Segmenter], mirror_axes: Sequence[int] | None, configuration: Any, labels: Any
) -> Segmenter:
    """The mean over folds, and over the image flipped along each set of these axes. `labels` is nnU-Net's manager."""
    axes = mirror_axes or ()
    flips = [each for count in range(len(axes) + 1) for each in itertools.combinations(axes, count)]
    network = joined([Member(each, flips) for each in networks])
    if configuration.previous_stage_name is not None:
        network.backbone = _AfterPreviousStage(network.backbone, labels.foreground_labels)
    if labels.has_regions:
        ids = sorted({0, *map(int, labels.all_labels), *labels.regions_class_order})
        network.decoder = RegionDecoder(network.head, [ids.index(each) for each in labels.regions_class_order])
        network.label_ids = network.label_ids.new_tensor(ids)
    return network.eval()
