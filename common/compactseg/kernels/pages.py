"""The memory of the kernels' large outputs: channels last, and on huge pages."""

import ctypes
import mmap

import torch
from torch import Tensor

from compactseg.kernels.chunks import in_cpu_fp32

_MAPPED_ANEW = 2**25  # glibc takes each tensor of so many bytes from the system, which then faults in every page


def on_huge_pages(empty: Tensor) -> Tensor:
    """Ask Linux to back a new tensor with huge pages, if it is large. Where it declines, the first write is slower."""
    if empty.is_cpu and empty.nbytes >= _MAPPED_ANEW and hasattr(mmap, "MADV_HUGEPAGE"):
        skipped = -empty.data_ptr() % mmap.PAGESIZE
        start = ctypes.c_void_p(empty.data_ptr() + skipped)
        size = ctypes.c_size_t(empty.nbytes - skipped)
        ctypes.CDLL(None).madvise(start, size, mmap.MADV_HUGEPAGE)
    return empty


def channels_last(volumes: Tensor) -> Tensor:
    return volumes.contiguous(memory_format=torch.channels_last_3d)


def empty_channels_last(like: Tensor, *shape: int) -> Tensor:
    return torch.empty(shape, dtype=like.dtype, device=like.device, memory_format=torch.channels_last_3d)


def joined_channels(parts: list[Tensor]) -> Tensor:
    """`torch.cat(parts, 1)`. On a CPU, volumes that need no gradient are joined channels last, on huge pages."""
    if torch.is_grad_enabled() or torch.compiler.is_compiling() or not all(map(in_cpu_fp32, parts)):
        return torch.cat(parts, 1)
    channels = sum(part.shape[1] for part in parts)
    result = on_huge_pages(empty_channels_last(parts[0], len(parts[0]), channels, *parts[0].shape[2:]))
    torch.cat([part.movedim(1, 4) for part in parts], 4, out=result.movedim(1, 4))
    return result
