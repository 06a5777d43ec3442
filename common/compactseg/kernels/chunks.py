"""The chunk loop: the only place where a tensor of classes x voxels may exist is one chunk."""

from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn import functional as F


def chunk_rows(rows: Tensor, width: int) -> int:
    """How many rows make one chunk, if each row gives rise to `width` values.

    A chunk fits the cache of a CPU. On an accelerator it is larger, so that launching kernels doesn't dominate.
    """
    return max(16, (262144 if rows.is_cpu else 16777216) // width)


def chunks(rows: Tensor, width: int) -> list[tuple[int, int]]:
    """The start and stop of each chunk along the first axis of `rows`."""
    step = chunk_rows(rows, width)
    return [(start, min(start + step, rows.shape[0])) for start in range(0, rows.shape[0], step)]


def lane_count(rows: Tensor, width: int) -> int:
    """How many chunks to work on side by side: one for each CPU thread, unless the rows are extremely wide."""
    return max(1, min(torch.get_num_threads(), 2**19 // width)) if rows.is_cpu else 1


def in_lanes(width: int, *tensors: Tensor) -> Iterator[list[Tensor]]:
    """Walk tensors of shape (voxels, ...) together, as views of shape (lanes, chunk, ...).

    With batched operations each thread then keeps one chunk in its own cache. If the threads share a chunk, a matmul
    and the next operation divide it differently, and two threads are slower than one.
    """
    size = len(tensors[0])
    lanes = lane_count(tensors[0], width)
    start = 0
    while start < size:
        lanes = min(lanes, size - start)
        stop = start + lanes * min(chunk_rows(tensors[0], width), (size - start) // lanes)
        yield [tensor[start:stop].unflatten(0, (lanes, -1)) for tensor in tensors]
        start = stop


def as_rows(tensor: Tensor) -> Tensor:
    """View (batch, channels, *space) as (batch, voxels, channels), in either memory format."""
    return tensor.flatten(2).transpose(1, 2)


def precise(tensor: Tensor) -> Tensor:
    """The tensor in at least 32-bit precision."""
    return tensor if tensor.dtype == torch.float64 else tensor.float()


def is_eager() -> bool:
    """Whether operations really run, and are not being recorded for an export."""
    # In torch 2.11, `is_exporting()` holds under `torch.compile` too.
    return not torch.compiler._is_exporting_flag and not torch.jit.is_tracing()


def is_cpu_batch(input: Tensor) -> bool:
    """Whether this is a plain batch of volumes on a CPU, and is not being exported."""
    return type(input) is Tensor and input.dim() == 5 and is_eager() and input.is_cpu


def in_cpu_fp32(input: Tensor) -> bool:
    """Whether it is one that is computed in fp32."""
    return is_cpu_batch(input) and input.dtype == torch.float32 and not torch.is_autocast_enabled("cpu")


def for_rows(parameter: Tensor, rows: Tensor) -> Tensor:
    """A weight or a bias in the type that these rows are computed in: 64 bits if they have them, and else 32."""
    return parameter.to(torch.float64 if rows.dtype == torch.float64 else torch.float32)


def sum_by_class(values: Tensor, classes: Tensor, num_classes: int) -> Tensor:
    """(batch, voxels, ...) to (batch, classes, ...). A CPU adds in 64 bits, as a running 32-bit sum drifts."""
    if not values.is_cpu:
        return _scattered(values, classes, num_classes)
    wide = torch.float64
    total = values.new_zeros(len(values), num_classes, *values.shape[2:], dtype=wide)
    step = chunk_rows(values, 2 * values[:, :1].numel())
    classes = classes.reshape(*classes.shape, *[1] * (values.dim() - 2))
    for part, owners in zip(values.split(step, 1), classes.split(step, 1), strict=True):
        total = total.scatter_add(1, owners.expand_as(part), part.to(wide))
    return total.to(values.dtype)


def _scattered(values: Tensor, classes: Tensor, num_classes: int) -> Tensor:
    """Neighbouring voxels add into tables of their own, so that a GPU's threads don't queue, and each sum is short."""
    rest = values.shape[2:]
    tables = min(1 << (2**20 // num_classes // rest.numel()).bit_length(), 1024)
    if spare := -classes.shape[1] % tables:
        values = F.pad(values, (*[0, 0] * len(rest), 0, spare))
        classes = F.pad(classes, (0, spare))
    values = values.unflatten(1, (-1, tables))
    owners = classes.reshape(*values.shape[:3], *[1] * len(rest)).expand_as(values)
    return values.new_zeros(len(values), num_classes, tables, *rest).scatter_add_(1, owners, values).sum(2)


def needs_fp32(input: Tensor) -> bool:
    """In bf16 on AVX-512, torch gives a wrong gradient to the weight of a convolution whose input has two planes."""
    return input.is_cpu and input.dim() == 5 and input.shape[2] == 2
