"""Intensity normalisation."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from compactseg.imaging.geometry import memory_order
from compactseg.imaging.padding import solid_content

PERCENTILES = [0.5, 99.5]


class Window(NamedTuple):
    """The fixed normalisation of a CT channel: clip to `low` and `high`, subtract `mean`, divide by `std`."""

    low: float
    high: float
    mean: float
    std: float

    @classmethod
    def of(cls, foreground: np.ndarray) -> Window:
        """From intensities sampled inside the data set's labels."""
        low, high = np.percentile(foreground, PERCENTILES)
        return cls(
            float(low), float(high), float(foreground.mean(dtype=float)), float(foreground.std(dtype=float)) or 1
        )


def _ct(channel: np.ndarray, window: Window) -> None:
    np.clip(channel, window.low, window.high, out=channel)
    channel /= window.std
    channel -= window.mean / window.std


def _deviation(parts: Iterable[np.ndarray], mean: float, count: int) -> float:
    """Of so many values. Only one part at a time is widened to 64 bits."""
    return float(np.sqrt(sum(np.square(part.astype(float) - mean).sum() for part in parts) / count))


def _nonzero(channel: np.ndarray) -> None:
    """A z-score by the mean and deviation of the nonzero voxels."""
    count = int(np.count_nonzero(channel)) or 1
    mean = float(channel.sum(dtype=float) / count)
    std = _deviation((plane[plane != 0] for plane in channel), mean, count) or abs(mean) or 1.0
    channel /= std
    channel -= mean / std


class Robust(NamedTuple):
    """The 0.5 and 99.5 percentiles of some voxels, and their moments once they are limited to those."""

    low: float
    high: float
    mean: float
    std: float

    def apply(self, channel: np.ndarray, inside: np.ndarray) -> None:
        std = self.std or abs(self.mean) or 1.0
        low = (self.low - self.mean) / std
        high = (self.high - self.mean) / std
        for plane, counted in zip(channel, inside, strict=True):
            plane[...] = (plane.astype(float) - self.mean) / std
            beyond = ((plane < low) | (plane > high)) & counted
            limit = np.clip(plane[beyond], low, high)
            plane[beyond] = limit + np.sign(plane[beyond] - limit) * np.log1p(np.abs(plane[beyond] - limit))
            plane[~counted] = low - 0.5


def robust_score(channel: np.ndarray, inside: np.ndarray) -> None:
    """A z-score that no scaling, shift or few outliers change.

    Its moments are those of the voxels `inside`, limited to their 0.5 and 99.5 percentiles. Values beyond those grow
    only logarithmically, and all other voxels become half a deviation darker than the lower one.
    """
    values = channel[inside]
    if not len(values):
        channel[...] = 0
        return
    low, high = np.percentile(values, PERCENTILES, overwrite_input=True)
    limited = np.clip(values, low, high, out=values) if high > low else values
    mean = float(limited.mean(dtype=float))
    std = _deviation(np.array_split(limited, len(channel)), mean, len(limited))
    Robust(float(low), float(high), mean, std).apply(channel, inside)


def _rescale(channel: np.ndarray) -> None:
    channel -= channel.min()
    channel /= max(float(channel.max()), 1e-8)


def _from_bytes(channel: np.ndarray) -> None:
    channel /= 255


# The schemes that need nothing but the channel. Each works in place.
_PLAIN: dict[str, Callable[[np.ndarray], None]] = {
    "nonzero": _nonzero,
    "nonorm": lambda channel: None,
    "rescale_to_0_1": _rescale,
    "rgb_to_0_1": _from_bytes,
}
SCHEMES = {
    "ct": "CT",
    "robust": "robust z-score",
    "nonzero": "z-score",
    "nonorm": "left as it is",
    "rescale_to_0_1": "rescaled to 0..1",
    "rgb_to_0_1": "divided by 255",
}


def scheme_for(modality: str) -> str:
    """The scheme that a modality's name asks for. The names are nnU-Net's."""
    name = modality.casefold()
    return name if name in ("ct", "nonorm", "rescale_to_0_1", "rgb_to_0_1") else "robust"


def normalise(channels: Sequence[np.ndarray], schemes: Sequence[str], windows: Sequence[Window | None]) -> np.ndarray:
    """Stack the channels as float32, each normalised by its scheme."""
    order = memory_order(channels[0])
    image = np.empty((len(channels), *np.take(channels[0].shape, order)), np.float32)
    for out, channel, scheme, window in zip(image, channels, schemes, windows, strict=True):
        out[...] = channel.transpose(order)
        if window is not None:
            _ct(out, window)
        elif scheme == "robust":
            robust_score(out, solid_content(out, any_value=False))
        else:
            _PLAIN[scheme](out)
    return image.transpose(0, *(order.argsort() + 1))


def _ranks(values: np.ndarray) -> np.ndarray:
    _, owners, counts = np.unique(values, return_inverse=True, return_counts=True)
    return (counts.cumsum() - counts / 2)[owners] / len(values)


def class_contrast(samples: np.ndarray, ids: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The ids among some labelled voxels, and each one's brightness, (ids, channels), as its mean rank from 0 to 1.

    Ranks don't change with any normalisation.
    """
    present, owners, counts = np.unique(ids, return_inverse=True, return_counts=True)
    means = [np.bincount(owners, _ranks(channel)) / counts for channel in samples] if len(ids) else []
    return present, np.reshape(means, (len(samples), len(present))).T
