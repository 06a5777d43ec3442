"""The memory of the kernels' large outputs: channels last, and on huge pages."""

import ctypes
import math
import mmap
import weakref
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

import torch
from torch import Tensor

from compactseg.kernels.chunks import is_cpu_batch

_MAPPED_ANEW = 2**25  # glibc takes each tensor of so many bytes from the system, which then faults in every page
_HUGE_PAGE = 2**21
_SPARE = ContextVar[defaultdict[int, list[Tensor]] | None]("spare memory", default=None)  # by its size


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


@contextmanager
def reused_memory() -> Iterator[None]:
    """Inside the block, `large_volumes` hands out the memory of those that are gone. Blocks may be nested.

    The system would have to clear each new one, which takes as long as a small convolution.
    """
    token = _SPARE.set(defaultdict(list) if _SPARE.get() is None else _SPARE.get())
    try:
        yield
    finally:
        _SPARE.reset(token)


def is_reusing_memory() -> bool:
    return _SPARE.get() is not None


def large_volumes(like: Tensor, *shape: int) -> Tensor:
    """An empty channels-last tensor, on huge pages or in memory that is used again."""
    spare = _SPARE.get()
    size = math.prod(shape) * like.itemsize
    if spare is None or size < _MAPPED_ANEW or not like.is_cpu:
        return on_huge_pages(empty_channels_last(like, *shape))
    memory = spare[size].pop() if spare[size] else on_huge_pages(torch.empty(size, dtype=torch.uint8, device="cpu"))
    handle = memory.numpy()  # it lives as long as any view of the tensor that is made from it
    weakref.finalize(handle, spare[size].append, memory)
    return torch.from_numpy(handle).view(like.dtype).view(shape[0], *shape[2:], shape[1]).movedim(4, 1)


def joined_channels(parts: list[Tensor]) -> Tensor:
    """`torch.cat(parts, 1)`. On a CPU, volumes that need no gradient are joined channels last, on huge pages."""
    if torch.is_grad_enabled() or torch.compiler.is_compiling() or not all(map(is_cpu_batch, parts)):
        return torch.cat(parts, 1)
    channels = sum(part.shape[1] for part in parts)
    result = large_volumes(max(parts, key=Tensor.element_size), len(parts[0]), channels, *parts[0].shape[2:])
    torch.cat([part.movedim(1, 4) for part in parts], 4, out=result.movedim(1, 4))
    return result


def flipped_in_place(volumes: Tensor, axes: Sequence[int]) -> Tensor:
    """Along these axes of space. On a CPU, volumes that need no gradient are used up for it."""
    if not axes:
        return volumes
    if torch.is_grad_enabled() or len(axes) > 1 or not is_cpu_batch(volumes):
        return volumes.flip([2 + axis for axis in axes])
    planes = volumes.unbind(2 + axes[0])
    for front, back in zip(planes[: len(planes) // 2], reversed(planes), strict=False):
        held = front.clone()
        front.copy_(back)
        back.copy_(held)
    return volumes
