"""Work shared between the processes that `torchrun` starts. Every function also works in a single process."""

from __future__ import annotations

import os
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from datetime import timedelta
from typing import Any, TypeVar

import torch
import torch.distributed as dist

from compactseg.errors import InputError, short_message

T = TypeVar("T")


def world_size() -> int:
    return dist.get_world_size() if dist.is_available() and dist.is_initialized() else 1


def rank() -> int:
    return dist.get_rank() if world_size() > 1 else 0


_own_groups: list[object] = []  # the group that `join` made, if it made one


def join(device: torch.device) -> bool:
    """Join the other processes, if `torchrun` started several, and say whether that made a group.

    The group uses NCCL on GPUs and gloo on CPUs.
    """
    if int(os.environ.get("WORLD_SIZE", "1")) < 2 or dist.is_initialized():
        return False
    if device.type == "cuda":
        torch.cuda.set_device(device)
    # A rank may wait long for the others to prepare their share of a large data set.
    dist.init_process_group("nccl" if device.type == "cuda" else "gloo", timeout=timedelta(hours=24))
    _own_groups[:] = [dist.group.WORLD]
    return True


def leave() -> None:
    """Leave the group that `join` made. One that the caller made is the caller's to end."""
    if _own_groups and _own_groups.pop() is dist.group.WORLD:
        dist.destroy_process_group()
        # gloo's threads outlive that while a trainer refers to the group. They need the interpreter to free their last
        # tensors, and abort the process if it has begun to end. torch has no way to wait for them.
        time.sleep(0.25)


@contextmanager
def in_group(device: torch.device) -> Iterator[None]:
    """Work together with the other processes inside the block."""
    made = join(device)
    try:
        yield
    finally:
        if made:
            leave()


def share(items: Sequence[T]) -> list[T]:
    """This rank's part of the items. Parts may differ in length, and none is padded."""
    return list(items[rank() :: world_size()])


def gather(items: list[T]) -> list[T]:
    """The items of all ranks, on every rank."""
    if world_size() == 1:
        return items
    parts: list[Any] = [None] * world_size()
    dist.all_gather_object(parts, items)
    return [item for part in parts for item in part]


def on_first_rank(work: Callable[[], T]) -> T:
    """Do the work on rank 0, and give every rank its result, or the user's mistake that stopped it."""
    if world_size() == 1:
        return work()
    outcome: list[Any] = [None, None]
    if rank() == 0:
        try:
            outcome[0] = work()
        except (InputError, OSError) as error:
            outcome[1] = short_message(error) or str(error)
    dist.broadcast_object_list(outcome)
    if outcome[1] is not None:
        raise InputError(outcome[1])
    return outcome[0]


class _Sum(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, tensor: torch.Tensor) -> torch.Tensor:
        total = tensor.clone(memory_format=torch.contiguous_format)
        dist.all_reduce(total)
        return total

    @staticmethod
    def backward(ctx: Any, grad: torch.Tensor) -> torch.Tensor:
        # Every rank computes the same loss from the total, and DistributedDataParallel then averages.
        return grad * world_size()


def sum_across_ranks(tensor: torch.Tensor) -> torch.Tensor:
    """The sum over ranks, with gradients that DistributedDataParallel averages to those of the joined batch."""
    return _Sum.apply(tensor) if world_size() > 1 else tensor
