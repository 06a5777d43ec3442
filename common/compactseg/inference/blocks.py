"""Sliding windows whose blended output comes block by block, so that only their overlaps are kept."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from compactseg.imaging.geometry import Box
from compactseg.inference.windows import Walk

_Span = tuple[int, int]  # a start and a stop along one axis
_BLOCK_VOXELS = 2**14  # small ones fill the gaps that others have left in the heap
_BLOCK_VOXELS_ON_GPU = 2**19  # as each block costs some launches


def _spans(starts: Sequence[int], size: int, inner: slice) -> dict[int, list[_Span]]:
    """For each window's start along an axis: its `inner` part, cut wherever another window begins or ends."""
    edges = sorted({inner.start, inner.stop, *starts, *(start + size for start in starts)})
    spans = [(low, high) for low, high in itertools.pairwise(edges) if inner.start <= low < inner.stop]
    return {start: [span for span in spans if start <= span[0] < start + size] for start in starts}


def _blocks(spans: Sequence[Sequence[_Span]], voxels: int) -> Iterator[tuple[_Span, ...]]:
    """The cells that these spans make, each cut along its first axis into blocks of about so many voxels."""
    for (low, high), rows, columns in itertools.product(*spans):
        depth = max(voxels // ((rows[1] - rows[0]) * (columns[1] - columns[0])), 1)
        for first in range(low, high, depth):
            yield (first, min(first + depth, high)), rows, columns


def _box(block: Sequence[_Span], origin: Sequence[int]) -> Box:
    return tuple(slice(low - start, high - start) for (low, high), start in zip(block, origin, strict=True))


def blended_blocks(walk: Walk) -> Iterator[tuple[Box, Tensor]]:
    """The values of `blended_planes` in blocks, each as soon as no further window touches it.

    A block is (depth, height, width, channels), and comes with its box in the image's inner part.
    """
    weight = walk.weight
    spans = list(map(_spans, walk.starts, weight.shape[:3], walk.inner))
    next_starts = [dict(itertools.pairwise([*each, math.inf])) for each in spans]
    voxels = _BLOCK_VOXELS if weight.is_cpu else _BLOCK_VOXELS_ON_GPU
    origin = [side.start for side in walk.inner]
    unfinished: dict[tuple[_Span, ...], tuple[Tensor, list[Tensor]]] = {}  # the sums, and the weights that are in them
    outputs = walk.outputs(itertools.product(*spans))
    for corner in itertools.product(*spans):
        output = next(outputs)
        finished = []
        following = [each[start] for each, start in zip(next_starts, corner, strict=True)]
        for block in _blocks([each[start] for each, start in zip(spans, corner, strict=True)], voxels):
            here = _box(block, corner)
            if block in unfinished:
                unfinished[block][0].addcmul_(output[here], weight[here])
            else:
                unfinished[block] = (output[here] * weight[here], [])
            unfinished[block][1].append(weight[here])
            if all(stop <= start for (_, stop), start in zip(block, following, strict=True)):
                sums, weights = unfinished.pop(block)
                finished.append((_box(block, origin), sums.div_(sum(weights))))
        del output  # another walk may take its turn now
        while finished:
            yield finished.pop(0)


def as_blocks(planes: Iterator[Tensor]) -> Iterator[tuple[Box, Tensor]]:
    """A stream of planes as blocks, with their boxes. A CPU takes them one by one."""
    start = 0
    for first in planes:
        height, width, _ = first.shape
        further = 0 if first.is_cpu else _BLOCK_VOXELS_ON_GPU // (height * width)
        block = torch.stack([first, *itertools.islice(planes, further)]) if further else first[None]
        yield (slice(start, start + len(block)), slice(0, height), slice(0, width)), block
        start += len(block)


def side_by_side(streams: Sequence[Iterator[tuple[Box, Tensor]]]) -> Iterator[tuple[Box, Tensor]]:
    """Streams of the same blocks as one, with the channels of all."""
    for parts in zip(*streams, strict=True):
        boxes, blocks = zip(*parts, strict=True)
        yield boxes[0], torch.cat(blocks, 3) if len(blocks) > 1 else blocks[0]
