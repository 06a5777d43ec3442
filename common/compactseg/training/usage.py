"""What this process has used."""

from __future__ import annotations

import contextlib
import gc
import re
import sys
from pathlib import Path

import psutil
import torch

from compactseg.kernels.devices import return_freed_memory


def peak_memory(device: torch.device | None = None) -> int:
    """In bytes: the most that tensors took on a GPU, or else the most that this whole process held."""
    if device is not None and device.type == "cuda":
        return torch.cuda.max_memory_allocated(device)
    if sys.platform == "linux":  # getrusage would count the parent's memory too
        return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])
    if sys.platform == "darwin":
        import resource

        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return psutil.Process().memory_info().peak_wset


def restart_peak_memory(device: torch.device) -> None:
    """Forget the peak so far, so that the next of several trainings in one process reports its own."""
    gc.collect()
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
    elif sys.platform == "linux":
        return_freed_memory()
        with contextlib.suppress(OSError):  # a container may forbid it
            Path("/proc/self/clear_refs").write_text("5")
