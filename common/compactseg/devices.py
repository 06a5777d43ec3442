"""Where and in which precision the network runs."""

from __future__ import annotations

import os

import torch

from compactseg.errors import InputError


def default_device() -> torch.device:
    """This process's GPU if there is one, else the CPU."""
    return torch.device(f"cuda:{os.environ.get('LOCAL_RANK', 0)}" if torch.cuda.is_available() else "cpu")


def checked_device(device: object) -> torch.device:
    """The device that the user named, if this machine has it."""
    try:
        found = torch.device(str(device))
        if found.type == "cuda" and found.index is None:
            found = torch.device("cuda", default_device().index or 0)
        torch.empty(0, device=found)
    except (RuntimeError, AssertionError, ImportError) as error:
        raise InputError(f"--device {device} can't be used: {str(error).splitlines()[0][:120]}") from None
    return found


def has_bfloat16(device: torch.device) -> bool:
    """Whether the hardware computes in bf16. Emulating it is slower than fp32."""
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    return device.type == "cpu" and (torch.cpu._is_avx512_bf16_supported() or torch.cpu._is_amx_tile_supported())


def autocast(device: torch.device, enabled: bool) -> torch.autocast:
    """bf16 where it is wanted and the hardware has it, else fp32."""
    return torch.autocast(device.type, torch.bfloat16, enabled=enabled and has_bfloat16(device))


def place(network: torch.nn.Module, device: object) -> torch.nn.Module:
    """Move a 3D network to the device, channels last."""
    return network.to(checked_device(device), memory_format=torch.channels_last_3d)  # type: ignore[call-overload]
