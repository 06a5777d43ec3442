"""What a config does before and after its job."""

from __future__ import annotations

import contextlib
import functools
import sys

import torch

from compactseg import processes
from compactseg.bundle.config_ids import refuse_unused
from compactseg.files import user_path
from compactseg.kernels.devices import checked_device, keep_freed_memory, own_random_state
from compactseg.options.training import RecipeOptions
from compactseg.terminal import command_output, show_mistakes_briefly
from compactseg.wiring.running_config import running_config, running_value

_UNTIL_EXIT = contextlib.ExitStack()


def _is_command_line() -> bool:
    return getattr(sys.modules["__main__"].__spec__, "name", None) == "monai.bundle.__main__"


@functools.cache
def _take_over_terminal() -> None:
    _UNTIL_EXIT.enter_context(command_output())
    show_mistakes_briefly()


def start(device: object, *, seed: int | None = None) -> None:
    """A config's `initialize`. `monai.bundle.load` runs it too, so it changes nothing in the caller's process."""
    if _is_command_line():
        _take_over_terminal()
    config = running_config()
    refuse_unused(config)
    checked_device(device)
    if "network_def" in config and config.get("dataset_dir") is None:
        with own_random_state(RecipeOptions(seed=seed or 0).seed):
            running_value("network_def")  # the parser keeps the network, for whoever asks next


def stop() -> None:
    """A config's `finalize`. It leaves the process group that `require` made, and no other."""
    processes.leave()


def require(**paths: object) -> None:
    """The first step of a config's `run`: refuse to go on without these paths, join the other ranks, and seed.

    Building a config's components needs no paths, as MONAI's checks have none.
    """
    config = running_config()
    own_entries = isinstance(config.get("dataset", {}).get("data"), list)  # as MONAI's `dataset_data` property sets
    for option, value in paths.items():
        if not (option == "dataset_dir" and own_entries):
            user_path(value, option)
    if "device" in config:
        processes.join(checked_device(running_value("device")))
    if "seed" in config:
        torch.manual_seed(RecipeOptions(seed=running_value("seed")).seed)
    if "training" in config and _is_command_line():
        keep_freed_memory()
