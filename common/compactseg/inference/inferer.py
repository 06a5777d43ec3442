"""Sliding-window inference that blends and resamples the narrow output, and decodes last."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from monai.data import MetaTensor
from monai.inferers import Inferer
from monai.utils import ensure_tuple_rep
from torch import Tensor
from torch.nn import functional as F

from compactseg.data.geometry import linear_taps
from compactseg.devices import autocast
from compactseg.errors import InputError
from compactseg.settings import switch

OUTPUT_SHAPE = "output_shape"  # the key in an image's metadata for the grid that its labels are wanted on


def window_starts(size: int, roi: int, overlap: float) -> list[int]:
    """nnU-Net's placement: the fewest evenly spread windows that overlap at least so much."""
    count = math.ceil((size - roi) / max(roi * (1 - overlap), 1)) + 1
    return np.linspace(0, size - roi, count).round().astype(int).tolist()


def _window_weights(size: int, roi: int, overlap: float) -> list[tuple[int, Tensor]]:
    """Each window's start and Gaussian along one axis, scaled so that the windows add up to 1 at every voxel.

    The 3D Gaussian is a product over axes, and so is the sum over windows: no map of total weights is needed.
    """
    starts = window_starts(size, roi, overlap)
    gaussian = torch.exp(-0.5 * ((torch.arange(roi, dtype=torch.float64) - (roi - 1) / 2) / (roi / 8)) ** 2)
    total = torch.zeros(size, dtype=torch.float64)
    for start in starts:
        total[start : start + roi] += gaussian
    return [(start, (gaussian / total[start : start + roi]).float()) for start in starts]


def _resampled(planes: Iterator[Tensor], size: int, shape: Sequence[int]) -> Iterator[Tensor]:
    """Trilinear resampling of a stream of `size` planes, each (height, width, channels)."""
    held: dict[int, Tensor] = {}
    numbered = enumerate(planes)
    for lower, upper, weight in zip(*linear_taps(size, shape[0]), strict=True):
        while upper not in held:
            index, plane = next(numbered)
            held = {key: value for key, value in held.items() if key >= lower} | {index: plane}
        plane = held[lower] if lower == upper else torch.lerp(held[lower], held[upper], float(weight))
        if plane.shape[:2] != tuple(shape[1:]):
            plane = F.interpolate(plane[None].movedim(3, 1), tuple(shape[1:]), mode="bilinear")[0].movedim(0, 2)
        yield plane


class StreamedInferer(Inferer):
    """Label ids for whole 3D images, in memory that doesn't grow with the class count. Ties aside, it equals::

        scores = gaussian_sliding_window(image, network_with_dense_scores)
        interpolate(scores, output_shape, mode="trilinear").argmax(1, keepdim=True)

    The buffer is one window deep along the image's longest axis. An image smaller than a window is padded on both
    sides with its darkest value.

    Args:
        roi_size: the window's size.
        overlap: the least overlap of neighbouring windows, as a fraction.
        amp: run the network in bf16 where the hardware has it. Blending and decoding stay in fp32.
    """

    def __init__(self, roi_size: int | Sequence[int], *, overlap: float = 0.5, amp: bool = False) -> None:
        super().__init__()
        if not isinstance(overlap, int | float) or not 0 <= overlap < 1:
            raise InputError(f"overlap must be at least 0 and below 1, got {overlap!r}")
        self.roi_size = ensure_tuple_rep(roi_size, 3)
        self.overlap = overlap
        self.amp = switch("amp", amp, False)

    @torch.no_grad()
    def __call__(
        self, inputs: Tensor, network: Callable[[Tensor], Tensor], output_shape: Sequence[int] | None = None
    ) -> Tensor:
        """Label ids, (batch, 1, *output_shape), in the smallest integer type that holds them all.

        Args:
            inputs: (batch, channels, *space).
            network: a `Segmenter` in eval mode, eager or scripted.
            output_shape: the grid to decode on. The default is the one that preprocessing noted, else the input's.
        """
        if inputs.dim() != 5:
            raise InputError(f"inputs must be (batch, channels, x, y, z), got the shape {tuple(inputs.shape)}")
        meta = inputs.meta if isinstance(inputs, MetaTensor) else {}
        if output_shape is None:
            output_shape = torch.as_tensor(meta.get(OUTPUT_SHAPE, inputs.shape[2:])).reshape(-1, 3)[0].tolist()
        # DistributedDataParallel and MONAI Deploy each wrap the model.
        model: Any = getattr(network, "module", None) or getattr(network, "predictor", None) or network
        if not hasattr(model, "decode"):
            raise InputError(f"StreamedInferer needs a Segmenter, which can decode; got {type(model).__name__}")
        largest = int(model.label_ids.max())
        dtype = next(t for t in (torch.uint8, torch.int16, torch.int32, torch.int64) if largest <= torch.iinfo(t).max)
        labels = torch.empty((len(inputs), 1, *output_shape), dtype=dtype, device=inputs.device)
        with torch.jit.optimized_execution(False):  # profiling a scripted network costs more than it gains here
            for image, out in zip(inputs.as_subclass(Tensor), labels, strict=True):
                axis = int(np.argmax(image.shape[1:]))
                target = out[0].movedim(axis, 0)
                planes = _resampled(self._blended(image, model, axis), image.shape[1 + axis], target.shape)
                for index, plane in enumerate(planes):
                    target[index] = model.decode(plane[None].movedim(3, 1))[0, 0]
        return MetaTensor(labels).copy_meta_from(inputs) if isinstance(inputs, MetaTensor) else labels

    def _blended(self, image: Tensor, network: Callable[[Tensor], Tensor], axis: int) -> Iterator[Tensor]:
        """The blended output, plane by plane along `axis`, each as soon as no further window touches it."""
        image, inner = self._padded(image)
        order = [axis, *(other for other in range(3) if other != axis)]
        size, roi = [image.shape[1 + each] for each in order], [self.roi_size[each] for each in order]
        slabs, *across = (_window_weights(*sizes, self.overlap) for sizes in zip(size, roi, strict=True))
        walked, ring = image.movedim(1 + axis, 1), torch.empty(0)
        for (x, weight_x), finished in zip(slabs, [start for start, _ in slabs[1:]] + [size[0]], strict=True):
            for (y, weight_y), (z, weight_z) in itertools.product(*across):
                ys, zs = slice(y, y + roi[1]), slice(z, z + roi[2])
                window = walked[:, x : x + roi[0], ys, zs].movedim(1, 1 + axis)[None]
                with autocast(image.device, self.amp):
                    output = network(window.contiguous(memory_format=torch.channels_last_3d))
                output = output[0].movedim(1 + axis, 1).movedim(0, 3)
                if not ring.numel():  # plane p lives at p modulo the window's depth
                    ring = torch.zeros(roi[0], *size[1:], output.shape[3], device=image.device)
                weight = (weight_x[:, None, None] * weight_y[:, None] * weight_z)[..., None].to(image.device)
                for depth in range(roi[0]):
                    ring[(x + depth) % roi[0], ys, zs].addcmul_(output[depth].float(), weight[depth])
                del output
            for plane in range(x, finished):
                if inner[axis].start <= plane < inner[axis].stop:
                    yield ring[plane % roi[0], inner[order[1]], inner[order[2]]].clone()
                ring[plane % roi[0]].zero_()

    def _padded(self, image: Tensor) -> tuple[Tensor, list[slice]]:
        """The image, at least one window in size, and where the original lies in it."""
        shape = [max(sizes) for sizes in zip(image.shape[1:], self.roi_size, strict=True)]
        inner = [slice((new - old) // 2, (new + old) // 2) for old, new in zip(image.shape[1:], shape, strict=True)]
        if shape == list(image.shape[1:]):
            return image, inner
        padded = image.amin((1, 2, 3), keepdim=True).repeat(1, *shape)
        padded[:, *inner] = image
        return padded, inner
