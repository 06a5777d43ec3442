"""Huge pages for the kernels' large outputs."""

import ctypes
import mmap

import torch
from torch import Tensor

_MAPPED_ANEW = 2**25  # glibc takes each tensor of so many bytes from the system, which then faults in every page


def on_huge_pages(empty: Tensor) -> Tensor:
    """Ask Linux to back a new tensor with huge pages, if it is large. Where it declines, the first write is slower."""
    if empty.is_cpu and empty.nbytes >= _MAPPED_ANEW and hasattr(mmap, "MADV_HUGEPAGE"):
        skipped = -empty.data_ptr() % mmap.PAGESIZE
        start = ctypes.c_void_p(empty.data_ptr() + skipped)
        size = ctypes.c_size_t(empty.nbytes - skipped)
        ctypes.CDLL(None).madvise(start, size, mmap.MADV_HUGEPAGE)
    return empty


def joined_channels(parts: list[Tensor]) -> Tensor:
    """`torch.cat(parts, 1)` for volumes on a CPU that need no gradient. The result is channels last."""
    shape = (len(parts[0]), *parts[0].shape[2:], sum(part.shape[1] for part in parts))
    return torch.cat([part.movedim(1, 4) for part in parts], 4, out=on_huge_pages(parts[0].new_empty(shape))).movedim(
        4, 1
    )
