"""Work on many cases, shared between this process's cores."""

from __future__ import annotations

import contextvars
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TypeVar

import psutil

T = TypeVar("T")
R = TypeVar("R")

_LIMIT = contextvars.ContextVar("memory limit", default=float("inf"))


def cores() -> int:
    """This process's share of the cores that it may use. Only the ranks on the same node compete for them."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(1, allowed // _local_ranks())


def _local_ranks() -> int:
    return int(os.environ.get("LOCAL_WORLD_SIZE", "1"))


def _free_memory() -> float:
    """In bytes, within the limit of a job's control group."""
    known = [float(psutil.virtual_memory().available)]
    with suppress(OSError, ValueError):  # only Linux has such groups
        group = Path("/sys/fs/cgroup" + Path("/proc/self/cgroup").read_text().strip().rpartition(":")[2])
        limits = [each / "memory.max" for each in (group, *group.parents)]
        known += [float(each.read_text().replace("max", "inf")) for each in limits if each.is_file()]
    return min(known) / _local_ranks()


@contextmanager
def memory_limit(gib: float | None) -> Iterator[None]:
    """Inside the block, no more than this counts as free."""
    token = _LIMIT.set(2**30 * gib if gib else float("inf"))
    try:
        yield
    finally:
        _LIMIT.reset(token)


def parallel_map(work: Callable[[T], R], items: Iterable[T], bytes_each: float) -> Iterator[R]:
    """`map(work, items)` in threads: one for each core, as far as half of the free memory goes.

    Decompression, NumPy and torch release the interpreter's lock, so threads gain as much as processes would.
    """
    count = int(max(1, min(cores(), min(_free_memory(), _LIMIT.get()) / 2 / max(bytes_each, 1))))
    pending: deque[Future[R]] = deque()
    pool = ThreadPoolExecutor(count)
    try:
        for item in items:
            pending.append(pool.submit(contextvars.copy_context().run, work, item))
            if len(pending) > 2 * count:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
