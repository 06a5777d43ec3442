"""Sliding-window inference that blends and resamples the narrow output, and decodes last."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from monai.data import MetaTensor
from monai.inferers import Inferer
from monai.utils import ensure_tuple_rep
from torch import Tensor

from compactseg.errors import InputError, warn
from compactseg.imaging.geometry import resampling_affine
from compactseg.inference.certainty import certainty
from compactseg.inference.joined import mirrored
from compactseg.inference.probabilities import ProbabilityMaps
from compactseg.inference.windows import Windows, blended_planes, gaussian, padded, resampled_planes, window_starts
from compactseg.kernels.devices import autocast, memory_format, tuned
from compactseg.kernels.pages import reused_memory
from compactseg.values import for_each_axis, fraction, switch, whole

# Keys in metadata: the grid that an image's labels are wanted on, and how sure the model is of the labels.
OUTPUT_SHAPE = "output_shape"
CERTAINTY = "certainty"
_SAMPLED = 40  # the certainty is taken at about so many voxels along each axis


class StreamedInferer(Inferer):
    """Label ids for whole 3D images, in memory that doesn't grow with the class count. Ties aside, it equals::

        scores = gaussian_sliding_window(image, network_with_dense_scores)
        interpolate(scores, output_shape, mode="trilinear").argmax(1, keepdim=True)

    The buffer is one window deep along the image's longest axis, and moves to the host if the device has no room for
    it. An image smaller than a window is padded on both sides with its darkest value.

    Args:
        roi_size: the window's size.
        overlap: the least overlap of neighbouring windows, as a fraction.
        amp: run the network in 16 bits where the hardware has them. Blending and decoding stay in fp32.
        mirror: the class that each class becomes in a mirror. If it is given, the scores are averaged with those of
            the image mirrored along its first axis.
    """

    padding: float | None = None

    def __init__(
        self,
        roi_size: int | Sequence[int],
        *,
        overlap: float = 0.5,
        amp: bool = False,
        mirror: Sequence[int] | None = None,
    ) -> None:
        super().__init__()
        self.roi_size = ensure_tuple_rep(roi_size, 3)
        self.overlap = fraction("overlap", overlap)
        self.amp = switch("amp", amp, False)
        self.mirror = mirror

    def windows(self, shape: Sequence[int]) -> Windows:
        starts = [window_starts(size, roi, self.overlap) for size, roi in zip(shape, self.roi_size, strict=True)]
        return Windows(starts, gaussian(self.roi_size))

    def pad(self, image: Tensor) -> tuple[Tensor, list[slice]]:
        return padded(image, self.roi_size, self.padding)

    def nearest_axes(self, meta: dict[str, Any]) -> Sequence[bool]:
        """The axes that are not resampled linearly."""
        return [False] * 3

    @torch.no_grad()
    def __call__(
        self,
        inputs: Tensor,
        network: Callable[[Tensor], Tensor],
        output_shape: Sequence[int] | None = None,
        *,
        maps: ProbabilityMaps | None = None,
    ) -> Tensor:
        """Label ids, (batch, 1, *output_shape), in the smallest integer type that holds them all.

        Args:
            inputs: (batch, channels, *space), on the network's device or on the host.
            network: a `Segmenter` in eval mode, eager or scripted.
            output_shape: the grid to decode on. The default is the one that preprocessing noted, else the input's.
            maps: are filled in beside the labels, for a batch of one.
        """
        if inputs.dim() != 5 or not inputs.numel():
            raise InputError(f"inputs must be (batch, channels, x, y, z) and not empty, got {tuple(inputs.shape)}")
        meta = inputs.meta if isinstance(inputs, MetaTensor) else {}
        if output_shape is None:
            output_shape = torch.as_tensor(meta.get(OUTPUT_SHAPE, inputs.shape[2:])).reshape(-1, 3)[0].tolist()
        output_shape = for_each_axis("output_shape", list(output_shape), whole)
        # DistributedDataParallel and MONAI Deploy each wrap the model.
        model: Any = getattr(network, "module", None) or getattr(network, "predictor", None) or network
        if not hasattr(model, "decode"):
            raise InputError(f"StreamedInferer needs a Segmenter, which can decode; got {type(model).__name__}")
        model = model if self.mirror is None else mirrored(model, self.mirror)
        device = model.label_ids.device
        largest = int(model.label_ids.max())
        sure = []
        dtype = next(t for t in (torch.uint8, torch.int16, torch.int32, torch.int64) if largest <= torch.iinfo(t).max)
        labels = torch.empty((len(inputs), 1, *output_shape), dtype=dtype, device=inputs.device)
        if maps:
            maps.start(model, output_shape)
        # Profiling a script costs more than it gains here.
        with torch.jit.optimized_execution(False), tuned(device), reused_memory():
            for image, out in zip(inputs.as_subclass(Tensor), labels, strict=True):
                try:
                    rows = self._segment(image, model, out[0], meta, device, maps)
                except torch.OutOfMemoryError:
                    rows = None  # the buffer is freed only once the error is gone
                if rows is None:
                    warn(f"{meta.get('filename_or_obj', 'the image')}: {device} is full, so the host holds its buffer")
                    rows = self._segment(image, model, out[0], meta, torch.device("cpu"), maps)
                sure.append(certainty(model, rows) if meta else None)
        if not isinstance(inputs, MetaTensor):
            return labels
        result = MetaTensor(labels).copy_meta_from(inputs)
        to_input = torch.from_numpy(resampling_affine(inputs.shape[2:], output_shape))
        result.affine = inputs.affine @ to_input.to(inputs.affine)
        if None not in sure:
            figures = [[math.nan if figure is None else figure for figure in each or ()] for each in sure]
            result.meta[CERTAINTY] = torch.tensor(figures)
            result.meta["confidence"] = result.meta[CERTAINTY][:, 0]
        return result

    def _segment(
        self,
        image: Tensor,
        model: Any,
        labels: Tensor,
        meta: dict[str, Any],
        home: torch.device,
        maps: ProbabilityMaps | None,
    ) -> Tensor:
        """Fill in the labels, and return the output at some of their voxels."""
        device = model.label_ids.device
        axis = int(np.argmax(image.shape[1:]))
        samples = []

        def predict(window: Tensor) -> Tensor:
            with autocast(device, self.amp):
                return model(window.to(device, non_blocking=True).contiguous(memory_format=memory_format(device)))

        whole, inner = self.pad(image.to(home))
        planes = blended_planes(whole, predict, self.windows(whole.shape[1:]), axis, inner, home)
        target = labels.movedim(axis, 0)
        nearest = list(self.nearest_axes(meta))
        decoded = target if target.device == home else torch.empty_like(target, device=home)
        steps = [size // _SAMPLED + 1 for size in target.shape]
        for index, plane in enumerate(
            resampled_planes(planes, image.shape[1 + axis], target.shape, [nearest.pop(axis), *nearest])
        ):
            plane = plane.to(device)
            if maps:
                rows = plane.flatten(0, 1)
                classes = model.decoder(rows)
                decoded[index] = model.label_ids[classes].view(plane.shape[:2])
                maps.fill(model, rows, classes, axis, index)
            else:
                decoded[index] = model.decode(plane[None].movedim(3, 1))[0, 0]
            if index % steps[0] == steps[0] // 2:
                samples.append(plane[steps[1] // 2 :: steps[1], steps[2] // 2 :: steps[2]].clone().flatten(0, 1))
        target.copy_(decoded)
        return torch.cat(samples)
