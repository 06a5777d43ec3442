"""Sliding windows whose blended output comes block by block, so that only their overlaps are kept."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor

from compactseg.inference.windows import Windows

Box = tuple[slice, ...]
_Span = tuple[int, int]  # a start and a stop along one axis
_BLOCK_VOXELS = 2**16


def _spans(starts: Sequence[int], size: int, inner: slice) -> dict[int, list[_Span]]:
    """For each window's start along an axis: its `inner` part, cut wherever another window begins or ends."""
    edges = sorted({inner.start, inner.stop, *starts, *(start + size for start in starts)})
    spans = [(low, high) for low, high in itertools.pairwise(edges) if inner.start <= low < inner.stop]
    return {start: [span for span in spans if start <= span[0] < start + size] for start in starts}


def _blocks(spans: Sequence[Sequence[_Span]]) -> Iterator[tuple[_Span, ...]]:
    """The cells that these spans make, each cut along its first axis into blocks of a handy size."""
    for (low, high), rows, columns in itertools.product(*spans):
        depth = max(_BLOCK_VOXELS // ((rows[1] - rows[0]) * (columns[1] - columns[0])), 1)
        for first in range(low, high, depth):
            yield (first, min(first + depth, high)), rows, columns


def _box(block: Sequence[_Span], origin: Sequence[int]) -> Box:
    return tuple(slice(low - start, high - start) for (low, high), start in zip(block, origin, strict=True))


def blended_blocks(
    image: Tensor,
    predict: Callable[[Tensor], Tensor],
    windows: Windows,
    axis: int,
    inner: list[slice],
    home: torch.device,
) -> Iterator[tuple[Box, Tensor]]:
    """The values of `blended_planes` in blocks, each as soon as no further window touches it.

    A block is (depth, height, width, channels) with `axis` first, and comes with its box in the `inner` part.
    """
    order = [axis, *(other for other in range(3) if other != axis)]
    walked = image.movedim(1 + axis, 1)
    weight = windows.weight.permute(order)[..., None].contiguous().to(home)
    size = weight.shape[:3]
    spans = [_spans(windows.starts[each], side, inner[each]) for each, side in zip(order, size, strict=True)]
    next_starts = [dict(itertools.pairwise([*each, math.inf])) for each in spans]
    origin = [inner[each].start for each in order]
    unfinished: dict[tuple[_Span, ...], tuple[Tensor, Tensor]] = {}
    for corner in itertools.product(*spans):
        window = [slice(start, start + side) for start, side in zip(corner, size, strict=True)]
        output = predict(walked[:, *window].movedim(1, 1 + axis)[None])
        output = output[0].movedim(1 + axis, 1).movedim(0, 3).to(home)
        following = [each[start] for each, start in zip(next_starts, corner, strict=True)]
        for block in _blocks([each[start] for each, start in zip(spans, corner, strict=True)]):
            here = _box(block, corner)
            if block not in unfinished:
                unfinished[block] = (weight.new_zeros(output[here].shape), torch.zeros_like(weight[here]))
            sums, totals = unfinished[block]
            sums.addcmul_(output[here], weight[here])
            totals.add_(weight[here])
            if all(stop <= start for (_, stop), start in zip(block, following, strict=True)):
                del unfinished[block]
                yield _box(block, origin), sums.div_(totals)
        del output


def as_blocks(planes: Iterator[Tensor]) -> Iterator[tuple[Box, Tensor]]:
    """Each of a stream of planes as a block, with its box."""
    for index, plane in enumerate(planes):
        yield (slice(index, index + 1), slice(0, plane.shape[0]), slice(0, plane.shape[1])), plane[None]
