"""Keeping a GPU busy over a folder: one scan is read, and another is on the card, while a third is written."""

from __future__ import annotations

import contextvars
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait

import torch

from compactseg.errors import held_warnings, warn
from compactseg.inference.pipeline import Item

_STEPS = 2  # reading and predicting


def scans_ahead(device: torch.device) -> int:
    """A CPU has no cores to spare, and torch can't use an Apple GPU from several threads."""
    return _STEPS if device.type == "cuda" else 0


class LookAhead:
    """Reads scans and predicts their labels in threads. Each of those two steps takes one scan at a time."""

    def __init__(self, read: Callable[[int], Item], predict: Callable[[Item], Item]) -> None:
        self._read = read
        self._predict = predict
        self._reading = threading.Lock()
        self._predicting = threading.Lock()
        self._threads = ThreadPoolExecutor(_STEPS)
        self._begun: dict[int, Future[Item]] = {}
        self._warnings: dict[int, list[str]] = {}
        self._is_warm = False

    def _work(self, number: int) -> Item:
        with held_warnings() as self._warnings[number]:
            with self._reading:
                prepared = self._read(number)
            with self._predicting:
                return self._predict(prepared)

    def take(self, number: int, following: Sequence[int]) -> Item:
        """A scan's prediction, with its warnings and its fault, as if it were made now. The `following` ones begin.

        The first scan has the card to itself, as kernels are then compiled, and chosen by their times.
        """
        if number not in self._begun and not (following and self._is_warm):
            prediction = self._predict(self._read(number))
            self._is_warm = True
            return prediction
        for each in (number, *following):
            if each not in self._begun:
                self._begun[each] = self._threads.submit(contextvars.copy_context().run, self._work, each)
        try:
            return self._begun[number].result()
        finally:
            for message in self._warnings.get(number, ()):
                warn(message)

    def drop(self, number: int) -> None:
        """Free a scan, whether or not it was taken."""
        if number in self._begun:
            wait([self._begun.pop(number)])
            del self._warnings[number]

    def close(self) -> None:
        self._threads.shutdown(cancel_futures=True)
