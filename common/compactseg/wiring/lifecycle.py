"""What a config does before and after its job."""

from __future__ import annotations

import torch

from compactseg import processes
from compactseg.bundle.references import mark_descriptions
from compactseg.bundle.running import RunningConfig
from compactseg.bundle.weights import weights_file
from compactseg.files import user_path
from compactseg.kernels.devices import checked_device, keep_freed_memory, own_random_state
from compactseg.terminal import is_monai_command

running_config = RunningConfig.behind


def initialize(config: RunningConfig) -> None:
    """`monai.bundle.load` runs it too, so it changes nothing in the caller's process."""
    mark_descriptions(config.entries)
    config.check_options()
    checked_device(config.value("device"))
    if config.entries.get("dataset_dir") is None:
        with own_random_state(config.entries.get("seed", 0)):
            config.value("network_def")  # the parser keeps the network, for whoever asks next


def begin(config: RunningConfig) -> None:
    """The first step of a config's `run`: refuse what is missing or mistyped, join the other ranks, and seed.

    Building a config's parts needs no paths and no weights, as MONAI's checks have none.
    """
    trains = "training" in config.entries
    if not trains:
        weights_file(config.value("bundle_root"))
    config.refuse_unused()
    if trains or not isinstance(config.entries["dataset"]["data"], list):  # as MONAI's `dataset_data` property sets
        user_path(config.value("dataset_dir"), "dataset_dir")
    user_path(config.value("output_dir"), "output_dir")
    processes.join(checked_device(config.value("device")))
    if trains:
        torch.manual_seed(config.value("seed"))
    if is_monai_command():
        keep_freed_memory()


def finalize() -> None:
    """Leave the process group that `begin` made, and no other."""
    processes.leave()
