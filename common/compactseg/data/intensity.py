"""Intensity normalisation."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np


class Window(NamedTuple):
    """The fixed normalisation of a CT channel: clip to `low` and `high`, subtract `mean`, divide by `std`."""

    low: float
    high: float
    mean: float
    std: float

    @classmethod
    def of(cls, foreground: np.ndarray) -> Window:
        """From intensities sampled inside the data set's labels."""
        low, high = np.percentile(foreground, [0.5, 99.5])
        return cls(
            float(low), float(high), float(foreground.mean(dtype=float)), float(foreground.std(dtype=float)) or 1
        )


def _moments(channel: np.ndarray) -> tuple[float, float]:
    """Mean and deviation of the nonzero voxels, so that the amount of padding around a scan doesn't matter."""
    count = int(np.count_nonzero(channel)) or 1
    mean = channel.sum(dtype=float) / count
    variance = sum(np.square(plane[plane != 0].astype(float) - mean).sum() for plane in channel) / count
    return float(mean), float(np.sqrt(variance)) or abs(float(mean)) or 1.0


def normalise(channels: Sequence[np.ndarray], windows: Sequence[Window | None]) -> np.ndarray:
    """Stack the channels as float32. One with a window gets it, and any other a z-score of its own."""
    image = np.empty((len(channels), *channels[0].shape), np.float32)
    for out, channel, window in zip(image, channels, windows, strict=True):
        out[...] = channel
        if window is not None:
            np.clip(out, window.low, window.high, out=out)
        mean, std = _moments(out) if window is None else (window.mean, window.std)
        out /= std
        out -= mean / std
    return image
