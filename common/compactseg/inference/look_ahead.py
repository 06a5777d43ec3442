"""Getting through a folder on a GPU: the next scans are read and labelled in threads, while one is written."""

from __future__ import annotations

import contextvars
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import psutil
import torch
from monai.data import Dataset
from monai.transforms import Compose

from compactseg.errors import held_warnings, warn
from compactseg.inference.pipeline import Item
from compactseg.workers import cores

_MOST_SCANS = 6
_BYTES_A_SCAN = 2**33  # of the host's free memory, which is ample for a whole-body CT


def scans_ahead(device: torch.device) -> int:
    """A CPU has no cores to spare, and torch can't use an Apple GPU from several threads."""
    if device.type != "cuda":
        return 0
    return max(2, min(_MOST_SCANS, cores() // 2, psutil.virtual_memory().available // _BYTES_A_SCAN))


def _is_ours(transform: Any) -> bool:
    """Our own transforms keep no state, and write nothing."""
    steps = Compose([transform]).flatten().transforms
    return all(type(each).__module__.startswith("compactseg.inference.") for each in steps)


class LookAhead:
    """Takes scans from a dataset to their postprocessed labels. The network gets one scan at a time.

    So does a preprocessing with somebody else's transforms, and such a postprocessing waits for its scan's turn.
    """

    def __init__(self, dataset: Dataset, predict: Callable[[Item], Item], postprocess: Callable[[Item], Any]) -> None:
        self._dataset = dataset
        self._predict = predict
        self._postprocess = postprocess
        self._finishes_ahead = _is_ours(postprocess)
        reads_together = type(dataset) is Dataset and _is_ours(dataset.transform)
        self._reading: AbstractContextManager = nullcontext() if reads_together else threading.Lock()
        self._predicting = threading.Lock()
        self._threads = ThreadPoolExecutor(_MOST_SCANS)
        self._begun: dict[int, Future[Item]] = {}
        self._warnings: dict[int, list[str]] = {}
        self._is_warm = False

    def _work(self, number: int) -> Item:
        with self._reading:
            item: Any = self._dataset[number]
        with self._predicting:
            item = self._predict(item)
        self._is_warm = True
        return self._postprocess(item) if self._finishes_ahead else item

    def _work_ahead(self, number: int) -> Item:
        with held_warnings() as self._warnings[number]:
            return self._work(number)

    def take(self, number: int, following: Sequence[int]) -> Item:
        """A scan's output, with its warnings and its fault, as if it were made now. The `following` ones begin.

        The first scan runs alone, as models are then loaded, and kernels compiled.
        """
        for each in (number, *following) if following and self._is_warm else ():
            if each not in self._begun:
                self._begun[each] = self._threads.submit(contextvars.copy_context().run, self._work_ahead, each)
        try:
            item = self._begun[number].result() if number in self._begun else self._work(number)
        finally:
            for message in self._warnings.get(number, ()):
                warn(message)
        return item if self._finishes_ahead else self._postprocess(item)

    def drop(self, number: int) -> None:
        """Free a scan, whether or not it was taken."""
        if number in self._begun:
            wait([self._begun.pop(number)])
            del self._warnings[number]

    def close(self) -> None:
        self._threads.shutdown(cancel_futures=True)
