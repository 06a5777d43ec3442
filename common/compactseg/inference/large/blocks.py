"""The labels of a scan's voxels, one block at a time. A block takes all the whole volume's windows that touch it."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from compactseg.formats.ome_zarr import CHUNK
from compactseg.formats.volume import Volume
from compactseg.imaging.geometry import Box, Taps, interpolated, linear_taps, resampling_affine, shape_in_voxels_of
from compactseg.imaging.lazy import LazyImage, Turn, shape_of, shifted
from compactseg.inference.inferer import StreamedInferer
from compactseg.inference.joined import mirrored
from compactseg.inference.probabilities import MapRequest, ProbabilityMaps
from compactseg.inference.windows import Walk, Windows, blended_planes, planes_between
from compactseg.networks.segmenter import Segmenter

# A side of a block. Its edges cost windows that the next columns compute too, and its area costs memory.
WINDOWS_A_SIDE = 3
LEAST_SIDE = 256  # of the model's voxels
MOST_SIDE = 768  # of the scan's


class _LazyWalk(Walk):
    """Along the first axis, over some of an image's windows. It holds only the slab in which the current one lies."""

    def __init__(
        self,
        read: Callable[[Box], Tensor],
        inner: Box,
        windows: Windows,
        predict: Callable[[Tensor], Tensor],
        device: torch.device,
    ) -> None:
        self._size = windows.weight.shape
        shape = [each[-1] + side for each, side in zip(windows.starts, self._size, strict=True)]
        super().__init__(torch.empty((), device=device).expand(1, *shape), inner, windows, 0, predict)
        self._read = read

    def window(self, corner: Sequence[int]) -> Tensor:
        x, y, z = corner
        _, (top, *_), (left, *_) = self.starts
        if (y, z) == (top, left):
            self._image = self._read(
                (slice(x, x + self._size[0]), slice(top, self.shape[1]), slice(left, self.shape[2]))
            )
        return super().window((0, y - top, z - left))


class Blocks:
    """All boxes here are in the scan's voxels, turned to RAS. `image` is the prepared one."""

    def __init__(
        self, scan: Volume, image: LazyImage, inferer: StreamedInferer, network: Segmenter, request: MapRequest
    ) -> None:
        self.turn = Turn(scan.world, scan.shape)
        self.image = image
        self.inferer = inferer
        self.network = network if inferer.mirror is None else mirrored(network, inferer.mirror)
        self.maps = ProbabilityMaps(request)
        self.margins = [max(roi - size, 0) // 2 for roi, size in zip(inferer.roi_size, image.shape, strict=True)]
        self.windows = inferer.windows(np.maximum(image.shape, inferer.roi_size).tolist(), inferer.roi_size)
        decoded = shape_in_voxels_of(scan.world, image.shape, image.affine)
        to_decoded = np.linalg.solve(image.affine @ resampling_affine(image.shape, decoded), self.turn.affine)
        self._begun: tuple[object, Iterator[Tensor]] = (None, iter(()))  # where the planes go on, and those
        self.taps = []  # for each axis, of the scan's voxels
        self.inside = []  # and those of them that the image covers
        for axis, size in enumerate(self.turn.shape):
            nearest = np.floor(to_decoded[axis, axis] * np.arange(size) + to_decoded[axis, 3] + 0.5).astype(int)
            self.taps.append(linear_taps(image.shape[axis], decoded[axis]).at(nearest.clip(0, decoded[axis] - 1)))
            self.inside.append(slice(*np.searchsorted(nearest, [0, decoded[axis]]).tolist()))
        sides = np.maximum(WINDOWS_A_SIDE * np.array(inferer.roi_size), LEAST_SIDE) * decoded / image.shape
        even = self.turn.shape / np.ceil(self.turn.shape / np.minimum(sides, MOST_SIDE))
        edges = self.turn.edges((CHUNK * np.ceil(even / CHUNK)).astype(int).tolist())
        spans = [list(_spans(each, inside)) for each, inside in zip(edges, self.inside, strict=True)]
        self.boxes: list[Box] = [box[::-1] for box in itertools.product(*spans[::-1])]  # a column after the other

    @cached_property
    def _darkest(self) -> np.ndarray:
        return np.min([values.min((1, 2, 3), keepdims=True) for _, values in self.image.blocks()], 0)

    def _read(self, box: Box) -> Tensor:
        """An image that is thinner than a window is padded, as the inferer does it."""
        values = self.image.read(
            tuple(slice(side.start, min(side.stop, n)) for side, n in zip(box, self.image.shape, strict=True))
        )
        if shape_of(box) != list(values.shape[1:]):
            padded = np.tile(self._darkest, (1, *shape_of(box)))
            padded[:, *map(slice, self.margins, np.add(self.margins, values.shape[1:]))] = values
            values = padded
        return torch.from_numpy(np.ascontiguousarray(values)).to(self.network.label_ids.device)

    def _walk(self, taps: list[Taps]) -> Walk:
        needed = shifted(tuple(each.span for each in taps), self.margins)
        starts = [
            [start for start in every if side.start < start + roi and start < side.stop]
            for every, side, roi in zip(self.windows.starts, needed, self.inferer.roi_size, strict=True)
        ]
        device = self.network.label_ids.device
        windows = Windows(starts, self.windows.weight, self.inferer.batch_size(device, self.inferer.roi_size))
        return _LazyWalk(self._read, needed, windows, partial(self.inferer.features, self.network), device)

    @torch.no_grad()
    def _planes(self, box: Box) -> Iterator[Tensor]:
        """The network's output, from this block on to the end of its column."""
        taps = [
            each.at(side)
            for each, side in zip(self.taps, (slice(box[0].start, self.inside[0].stop), *box[1:]), strict=True)
        ]
        blended = blended_planes(self._walk(taps))
        yield from planes_between(
            (interpolated(interpolated(each, taps[2], 1), taps[1], 0) for each in blended), taps[0]
        )

    @torch.no_grad()
    def labels(self, box: Box, ids: np.ndarray, counts: np.ndarray) -> Iterator[tuple[Box, np.ndarray]]:
        """The `ids` of its classes, in slabs that share no chunk of the result. Each class's voxels join its count.

        A block that follows the last one in its column goes on with that one's windows.
        """
        planes = self._begun[1] if self._begun[0] == (box[0].start, *box[1:]) else self._planes(box)
        self._begun = (None, iter(()))
        buffer = np.empty((CHUNK, *shape_of(box[1:])), ids.dtype)
        for depth in _spans(self.turn.edges([CHUNK] * 3)[0], box[0]):
            slab = buffer[: depth.stop - depth.start]
            for target, plane in zip(slab, planes, strict=False):
                classes = self.maps.decode(self.network, plane.flatten(0, 1)).cpu().numpy()
                counts += np.bincount(classes, minlength=len(counts))
                target[...] = ids[classes].reshape(target.shape)
            yield (depth, *box[1:]), slab
        if box[0].stop < self.inside[0].stop:
            self._begun = ((box[0].stop, *box[1:]), planes)


def _spans(edges: list[int], within: slice) -> Iterator[slice]:
    for start, stop in itertools.pairwise(edges):
        if start < within.stop and within.start < stop:
            yield slice(max(start, within.start), min(stop, within.stop))
