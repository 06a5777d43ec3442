"""What `padding` finds in an array, for one channel of a lazy image."""

from __future__ import annotations

import itertools
from collections.abc import Callable

import numpy as np
from scipy import ndimage, sparse

from compactseg.imaging.geometry import Box
from compactseg.imaging.lazy import BLOCK, LazyImage, boxes, shape_of, shifted, start_of
from compactseg.imaging.padding import padding_of_faces


def _face(channel: LazyImage, axis: int, index: int) -> np.ndarray:
    face: np.ndarray = np.empty([1 if each == axis else size for each, size in enumerate(channel.shape)], np.float32)
    for box in boxes(face.shape, BLOCK):
        face[box] = channel.read(shifted(box, index * np.eye(3, dtype=int)[axis]))[0]
    return face.squeeze(axis)


def padding_inside_zeros(channel: LazyImage) -> float | None:
    inner = channel.cropped(channel.crop_around(lambda values: values[0] != 0) or channel.whole())
    if min(inner.shape) < 3:
        return None
    value = padding_of_faces(
        [_face(inner, axis, end) for axis, size in enumerate(inner.shape) for end in (0, size - 1)]
    )
    return value if value and any(((block != value) & (block != 0)).any() for _, block in inner.blocks()) else None


class _OuterZeros:
    """The zeros that are connected to the image's edge. It keeps only the numbers of their parts in each block."""

    def __init__(self, channel: LazyImage) -> None:
        self.channel = channel
        nodes: dict[object, int] = {"the edge": 0}  # the others are a block's start, with the number of a part in it
        links = [(0, 0)]
        waiting: dict[tuple[object, int], np.ndarray] = {}  # the nodes on a face, until the block behind it comes
        for box in boxes(channel.shape, BLOCK):
            start = tuple(start_of(box))
            parts = self._parts(box)
            faces = [(parts.take(0, axis), parts.take(-1, axis)) for axis in range(3)]
            node_of = np.full(parts.max() + 1, -1)
            for number in np.unique(np.concatenate([each.ravel() for pair in faces for each in pair])).tolist():
                node_of[number] = nodes.setdefault((start, number), len(nodes)) if number else -1
            for axis, (near, far) in enumerate(faces):
                pairs = [(node_of[near], waiting.pop((start, axis), 0))]
                if box[axis].stop == channel.shape[axis]:
                    pairs.append((node_of[far], 0))
                else:
                    waiting[(*start[:axis], box[axis].stop, *start[axis + 1 :]), axis] = node_of[far]
                for pair in pairs:
                    touching = np.reshape(np.broadcast_arrays(*pair), (2, -1)).T
                    links += np.unique(touching[touching.min(1) >= 0], axis=0).tolist()
        graph = sparse.coo_array((np.ones(len(links), bool), tuple(np.transpose(links))), shape=(len(nodes),) * 2)
        groups = sparse.csgraph.connected_components(graph, directed=False)[1]
        self._outer = {key for key, node in nodes.items() if groups[node] == groups[0]}

    def _parts(self, block: Box) -> np.ndarray:
        return ndimage.label(self.channel.read(block)[0] == 0)[0]

    def __call__(self, box: Box) -> np.ndarray:
        found = np.empty(shape_of(box), bool)
        firsts = [range(side.start // size * size, side.stop, size) for side, size in zip(box, BLOCK, strict=True)]
        for start in itertools.product(*firsts):
            stop = np.minimum(np.add(start, BLOCK), self.channel.shape).tolist()
            parts = self._parts(tuple(map(slice, start, stop)))
            shared = tuple(
                slice(max(side.start, a), min(side.stop, b)) for side, a, b in zip(box, start, stop, strict=True)
            )
            is_outer = np.array([(start, number) in self._outer for number in range(parts.max() + 1)])
            found[*shifted(shared, -start_of(box))] = is_outer[parts[*shifted(shared, -np.array(start))]]
        return found


def solid_mask(channel: LazyImage) -> Callable[[np.ndarray, Box], np.ndarray]:
    """From a box and its values to its part of `solid_content`, for a channel that is padded with 0."""
    has_zeros, has_darker = np.any([(not block.all(), block.min() < 0) for _, block in channel.blocks()], 0)
    if not has_zeros or not has_darker:
        return lambda values, _: values != 0
    outer = _OuterZeros(channel)
    return lambda values, box: values != 0 if values.all() else ~outer(box)
