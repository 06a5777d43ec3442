"""The classes of a scan's voxels, one block at a time. A block takes all the whole volume's windows that touch it."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from functools import cached_property, partial

import numpy as np
import torch

from compactseg.formats.ome_zarr import CHUNK
from compactseg.formats.volume import Volume
from compactseg.imaging.geometry import Box, Taps, interpolated, linear_taps, resampling_affine, shape_in_voxels_of
from compactseg.imaging.lazy import LazyImage, Turn, shape_of
from compactseg.inference.inferer import StreamedInferer
from compactseg.inference.joined import mirrored
from compactseg.inference.probabilities import MapRequest, ProbabilityMaps
from compactseg.inference.windows import Walk, Windows, blended_planes, planes_between
from compactseg.networks.segmenter import Segmenter

# A side of a block. Its edges cost windows that its neighbours compute too, and its area costs memory.
WINDOWS_A_SIDE = 3
LEAST_SIDE = 192  # of the model's voxels
MOST_SIDE = 1024  # of the scan's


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
        self.taps = []  # for each axis, of the scan's voxels
        self.inside = []  # and those of them that the image covers
        for axis, size in enumerate(self.turn.shape):
            nearest = np.floor(to_decoded[axis, axis] * np.arange(size) + to_decoded[axis, 3] + 0.5).astype(int)
            self.taps.append(
                Taps(*linear_taps(image.shape[axis], decoded[axis])).at(nearest.clip(0, decoded[axis] - 1))
            )
            self.inside.append(slice(*np.searchsorted(nearest, [0, decoded[axis]]).tolist()))
        sides = np.maximum(WINDOWS_A_SIDE * np.array(inferer.roi_size), LEAST_SIDE) * decoded / image.shape
        edges = self.turn.edges((CHUNK * np.ceil(np.minimum(sides, MOST_SIDE) / CHUNK)).astype(int).tolist())
        spans = [list(_spans(each, inside)) for each, inside in zip(edges, self.inside, strict=True)]
        self.boxes: list[Box] = list(itertools.product(*spans))

    @cached_property
    def _darkest(self) -> np.ndarray:
        return np.min([values.min((1, 2, 3), keepdims=True) for _, values in self.image.blocks()], 0)

    def _walk(self, taps: list[Taps]) -> Walk:
        """An image that is thinner than a window is padded, as the inferer does it."""
        read = []
        inner = []
        starts = []
        for axis, roi in enumerate(self.inferer.roi_size):
            first, stop = (each + self.margins[axis] for each in (taps[axis].span.start, taps[axis].span.stop))
            own = [start for start in self.windows.starts[axis] if first < start + roi and start < stop]
            read.append(slice(own[0], min(own[-1] + roi, self.image.shape[axis])))
            inner.append(slice(first - own[0], stop - own[0]))
            starts.append([start - own[0] for start in own])
        values = self.image.read(tuple(read))
        shape = np.maximum(values.shape[1:], self.inferer.roi_size).tolist()
        if shape != list(values.shape[1:]):
            padded = np.tile(self._darkest, (1, *shape))
            padded[:, *map(slice, self.margins, np.add(self.margins, values.shape[1:]))] = values
            values = padded
        image = torch.from_numpy(np.ascontiguousarray(values)).to(self.network.label_ids.device)
        return Walk(image, inner, Windows(starts, self.windows.weight), 0, partial(self.inferer.features, self.network))

    @torch.no_grad()
    def classes(self, box: Box) -> Iterator[tuple[Box, np.ndarray]]:
        """In slabs, none of which shares a chunk of the result with another."""
        taps = [each.at(side) for each, side in zip(self.taps, box, strict=True)]
        blended = blended_planes(self._walk(taps))
        planes = planes_between((interpolated(interpolated(each, taps[2], 1), taps[1], 0) for each in blended), taps[0])
        for depth in _spans(self.turn.edges([CHUNK] * 3)[0], box[0]):
            slab = np.empty(shape_of((depth, *box[1:])), np.uint16)
            for target, plane in zip(slab, planes, strict=False):
                target[...] = self.maps.decode(self.network, plane.flatten(0, 1)).view(target.shape).cpu().numpy()
            yield (depth, *box[1:]), slab


def _spans(edges: list[int], within: slice) -> Iterator[slice]:
    for start, stop in itertools.pairwise(edges):
        if start < within.stop and within.start < stop:
            yield slice(max(start, within.start), min(stop, within.stop))
