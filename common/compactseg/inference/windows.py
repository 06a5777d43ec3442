"""Sliding windows whose blended output comes plane by plane, so that the buffer is one window deep."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from compactseg.imaging.geometry import Taps, linear_taps

_BATCH_VOXELS = 2**22  # so many keep a large card busy
_BYTES_A_VOXEL = 4096  # several times what a U-Net takes, which leaves room for the buffer


def window_starts(size: int, roi: int, overlap: float) -> list[int]:
    """nnU-Net's placement: the fewest evenly spread windows that overlap at least so much."""
    count = math.ceil((size - roi) / max(roi * (1 - overlap), 1)) + 1
    return np.linspace(0, size - roi, count).round().astype(int).tolist()


def windows_at_once(device: torch.device, roi: Sequence[int]) -> int:
    """On a card, as many as pay off and easily fit. A CPU gains nothing from a batch."""
    if device.type != "cuda":
        return 1
    free, total = torch.cuda.mem_get_info(device)
    allowed = min(free + torch.cuda.memory_reserved(device), total * torch.cuda.get_per_process_memory_fraction(device))
    room = int(allowed - torch.cuda.memory_allocated(device)) // _BYTES_A_VOXEL
    return max(min(room, _BATCH_VOXELS) // math.prod(roi), 1)


def gaussian(roi: Sequence[int]) -> Tensor:
    """A window's weights, with a deviation of an eighth of its size."""
    x, y, z = (torch.exp(-0.5 * ((torch.arange(n) - (n - 1) / 2) / (n / 8)) ** 2) for n in roi)
    return x[:, None, None] * y[:, None] * z


@dataclass(frozen=True)
class Windows:
    """Where the windows start along each axis, the weight of each of their voxels, and how many make a batch."""

    starts: Sequence[Sequence[int]]
    weight: Tensor
    batch: int = 1


def padded(image: Tensor, roi: Sequence[int], value: float | None) -> tuple[Tensor, list[slice]]:
    """The image at least one window in size, and where the original lies in it. None pads with its darkest value."""
    shape = [max(sizes) for sizes in zip(image.shape[1:], roi, strict=True)]
    inner = [slice((new - old) // 2, (new + old) // 2) for old, new in zip(image.shape[1:], shape, strict=True)]
    if shape == list(image.shape[1:]):
        return image, inner
    whole = (
        image.amin((1, 2, 3), keepdim=True).repeat(1, *shape)
        if value is None
        else image.new_full((len(image), *shape), value)
    )
    whole[:, *inner] = image
    return whole, inner


class Walk:
    """A padded image's windows, seen with `axis` first and the channels last. The blending is on the image's device."""

    def __init__(
        self, image: Tensor, inner: Sequence[slice], windows: Windows, axis: int, predict: Callable[[Tensor], Tensor]
    ) -> None:
        order = [axis, *(other for other in range(3) if other != axis)]
        self.shape = [image.shape[1 + each] for each in order]
        self.inner = [inner[each] for each in order]
        self.starts = [windows.starts[each] for each in order]
        self.weight = windows.weight.permute(order)[..., None].contiguous().to(image.device)
        self._image = image.movedim(1 + axis, 1)
        self._axis = axis
        self._predict = predict
        self._batch = windows.batch

    def window(self, corner: Sequence[int]) -> Tensor:
        """The image in the window that starts here, with its axes in their own order."""
        box = [slice(start, start + side) for start, side in zip(corner, self.weight.shape[:3], strict=True)]
        return self._image[:, *box].movedim(1, 1 + self._axis)

    def outputs(self, corners: Iterator[Sequence[int]]) -> Iterator[Tensor]:
        """The network's output in each of these windows, as (depth, height, width, channels). None is held on to."""
        while windows := [self.window(corner) for corner in itertools.islice(corners, self._batch)]:
            batch = list(self._predict(torch.stack(windows)).movedim(2 + self._axis, 2).movedim(1, 4))
            while batch:
                yield batch.pop(0).to(self.weight.device)


def blended_planes(walk: Walk) -> Iterator[Tensor]:
    """The inner planes, (height, width, channels), each as soon as no further window touches it."""
    weight = walk.weight
    slabs, *across = walk.starts
    depth, height, width, _ = weight.shape
    outputs = walk.outputs(itertools.product(*walk.starts))
    ring = None
    # Plane p lives at p modulo the depth.
    totals = weight.new_zeros(depth, *(side.stop - side.start for side in walk.inner[1:]), 1)
    for x, finished in zip(slabs, [*slabs[1:], walk.shape[0]], strict=True):
        turn = x % depth
        for y, z in itertools.product(*across):
            (ys, own_ys), (zs, own_zs) = _shared(y, height, walk.inner[1]), _shared(z, width, walk.inner[2])
            output = next(outputs)
            if ring is None:
                ring = weight.new_zeros(*totals.shape[:3], output.shape[3])
            for there, here in ((slice(turn, depth), slice(depth - turn)), (slice(turn), slice(depth - turn, depth))):
                ring[there, ys, zs].addcmul_(output[here, own_ys, own_zs], weight[here, own_ys, own_zs])
                totals[there, ys, zs].add_(weight[here, own_ys, own_zs])
            del output
        assert ring is not None
        for plane in range(x, finished):
            if walk.inner[0].start <= plane < walk.inner[0].stop:
                yield ring[plane % depth] / totals[plane % depth]
            ring[plane % depth].zero_()
            totals[plane % depth].zero_()


def _shared(start: int, size: int, inner: slice) -> tuple[slice, slice]:
    """Where a window and the inner part meet along an axis: counted in that part, and in the window."""
    first = max(start, inner.start)
    stop = min(start + size, inner.stop)
    return slice(first - inner.start, stop - inner.start), slice(first - start, stop - start)


def planes_between(planes: Iterator[Tensor], taps: Taps) -> Iterator[Tensor]:
    """From a stream of the planes of `taps.span` to the new ones."""
    held: dict[int, Tensor] = {}
    numbered = enumerate(planes, taps.span.start)
    for lower, upper, weight in zip(*taps, strict=True):
        while upper not in held:
            index, plane = next(numbered)
            held = {key: value for key, value in held.items() if key >= lower} | {index: plane}
        yield held[lower] if lower == upper else torch.lerp(held[lower], held[upper], float(weight))


def resampled_planes(
    planes: Iterator[Tensor], size: int, shape: Sequence[int], nearest: Sequence[bool]
) -> Iterator[Tensor]:
    """A stream of `size` planes, each (height, width, channels), resampled along each axis linearly or by `nearest`."""
    taps = linear_taps(size, shape[0], nearest=nearest[0])
    for plane in planes_between(itertools.islice(planes, taps.span.start, None), taps):
        for axis in np.flatnonzero(nearest[1:]).tolist():
            kept = linear_taps(plane.shape[axis], shape[1 + axis], nearest=True).lower
            plane = plane.index_select(axis, torch.from_numpy(kept).to(plane.device))
        if plane.shape[:2] != tuple(shape[1:]):
            plane = F.interpolate(plane[None].movedim(3, 1), tuple(shape[1:]), mode="bilinear")[0].movedim(0, 2)
        yield plane
