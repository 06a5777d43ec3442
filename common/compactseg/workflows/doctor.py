"""What a bug report needs to know of an installation. It names no folder and no user."""

from __future__ import annotations

import importlib.metadata
import logging
import platform

import psutil
import torch

from compactseg.errors import InputError
from compactseg.kernels.choice import chosen_name, forced
from compactseg.kernels.devices import checked_device
from compactseg.kernels.native_library import libraries
from compactseg.kernels.self_test import TOLERANCE, error_on, seconds_on
from compactseg.options.device import DeviceOptions
from compactseg.version import __version__

logger = logging.getLogger(__name__)

_PACKAGES = "torch monai numpy scipy nibabel pydicom pytorch-ignite triton nnunetv2 zarr compactseg-brain".split()


def _version(package: str) -> str:
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        return "not installed"


def _say(title: str, text: object) -> None:
    logger.info("%-17s %s", title, text)


def doctor(options: DeviceOptions) -> None:
    """Each line is printed as soon as it is known, so a crash shows how far it came."""
    _say("compactseg", __version__)
    for package in _PACKAGES:
        _say(package, _version(package))
    _say("Python", platform.python_version())
    _say("system", platform.platform())
    _say("CPU", f"{torch.get_num_threads()} threads, {psutil.virtual_memory().total / 2**30:.0f} GiB")
    _say("instruction set", next(iter(libraries()), "none, as the CPU kernels were not compiled"))
    device = checked_device(options.device)
    _say("device", f"{device}, {torch.cuda.get_device_name(device)}" if device.type == "cuda" else device)
    with forced(options.kernels or "auto"):
        back_end = chosen_name(device, torch.float32, 32)
        _say("back end", back_end)
        error = error_on(device)
        if not error <= TOLERANCE:
            raise InputError(f"the self-test failed: the {back_end} kernels on {device} are off by {error:.1e}")
        _say("self-test", f"passed, with an error of {error:.0e}; its step takes {seconds_on(device):.3f} s")
