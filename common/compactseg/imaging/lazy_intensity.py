"""`intensity.normalise` for a lazy image. Its statistics are those of the whole, and are taken in passes over it."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import numpy as np

from compactseg.imaging.geometry import Box, memory_order
from compactseg.imaging.intensity import PERCENTILES, Robust, Window, normalise
from compactseg.imaging.lazy import LazyImage
from compactseg.imaging.lazy_padding import solid_mask

Values = Callable[[], Iterator[np.ndarray]]  # each call goes through all of them again, in flat float32 parts
_SIGN = np.uint32(2**31)


def _keys(values: np.ndarray) -> np.ndarray:
    """Whole numbers of 32 bits that are in the order of the floats."""
    return values.view(np.uint32) ^ ((values.view(np.int32) >> 31).view(np.uint32) | _SIGN)


def _value(key: int) -> float:
    return float(np.uint32(key ^ (2**31 if key >= 2**31 else 2**32 - 1)).view(np.float32))


def percentiles(values: Values, shares: list[float]) -> list[float] | None:
    """`np.percentile`, exactly. One pass finds the upper half of each wanted value's bits, and another the lower."""
    counts = np.cumsum(sum(np.bincount(_keys(part) >> 16, minlength=2**16) for part in values()))
    if not counts[-1]:
        return None
    places = np.divide(shares, 100) * (counts[-1] - 1)
    ranks = np.concatenate([np.floor(places), np.ceil(places)]).astype(int)
    uppers = np.searchsorted(counts, ranks, "right").tolist()
    inside = {upper: np.zeros(2**16, int) for upper in uppers}
    for keys in map(_keys, values()):
        halves = keys >> 16
        for upper, found in inside.items():
            found += np.bincount(keys[halves == upper] & 0xFFFF, minlength=2**16)
    ends = {upper: np.cumsum(found) + counts[upper] - found.sum() for upper, found in inside.items()}
    keys_found = [
        upper << 16 | int(np.searchsorted(ends[upper], rank, "right"))
        for upper, rank in zip(uppers, ranks, strict=True)
    ]
    below, above = np.reshape(list(map(_value, keys_found)), (2, -1))
    return (below + (above - below) * (places % 1)).tolist()


def _moments(parts: Iterable[np.ndarray]) -> tuple[float, float]:
    """The mean and the deviation."""
    each = [(len(part), part.mean(dtype=float), part.var(dtype=float)) for part in parts if len(part)]
    counts, means, variances = np.transpose(each or [(1, 0, 0)])
    mean = np.average(means, weights=counts)
    return float(mean), math.sqrt(np.average(variances + (means - mean) ** 2, weights=counts))


def _in_memory_order(values: np.ndarray, mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    order = memory_order(values)
    return values.transpose(order), mask.transpose(order)


def _chosen(channel: LazyImage, mask_of: Callable[[np.ndarray, Box], np.ndarray]) -> Iterator[np.ndarray]:
    for box, (block,) in channel.blocks():
        values, mask = _in_memory_order(block, mask_of(block, box))
        yield values[mask]


def _robust(channel: LazyImage) -> LazyImage:
    inside = solid_mask(channel)
    limits = percentiles(lambda: _chosen(channel, inside), PERCENTILES)
    if limits is None:
        return channel  # which is 0 everywhere
    low, high = limits
    limited = (part.clip(low, high) if high > low else part for part in _chosen(channel, inside))
    score = Robust(low, high, *_moments(limited))

    def scored(values: np.ndarray, box: Box) -> np.ndarray:
        score.apply(*_in_memory_order(values[0], inside(values[0], box)))
        return values

    return channel.mapped(scored)


def _normalised(channel: LazyImage, scheme: str, window: Window | None) -> LazyImage:
    if scheme == "robust":
        return _robust(channel)
    if scheme == "nonzero":
        mean, std = _moments(_chosen(channel, lambda values, _: values != 0))
        std = std or abs(mean) or 1.0
        return channel.mapped(lambda values, _: values / std - mean / std)
    if scheme == "rescale_to_0_1":
        ranges = np.array([(values.min(), values.max()) for _, values in channel.blocks()])
        return channel.mapped(lambda values, _: (values - ranges.min()) / max(float(np.ptp(ranges)), 1e-8))
    return channel.mapped(lambda values, _: normalise(list(values), [scheme], [window]))


def normalised(image: LazyImage, schemes: Iterable[str], windows: Iterable[Window | None]) -> LazyImage:
    rules = enumerate(zip(schemes, windows, strict=True))
    channels = [_normalised(image.channel(number), *rule) for number, rule in rules]
    if len(channels) == 1:
        return channels[0]
    return replace(image, read=lambda box: np.concatenate([each.read(box) for each in channels]))
