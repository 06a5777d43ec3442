"""Sliding-window inference that blends and resamples the narrow output, and decodes last."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from monai.data import MetaTensor
from monai.inferers import Inferer
from monai.utils import ensure_tuple, ensure_tuple_rep
from torch import Tensor, nn

from compactseg.encoding.losses import plain_tensor
from compactseg.encoding.scores import features_of
from compactseg.errors import InputError, warn
from compactseg.imaging.geometry import resampling_affine, shape_in_voxels_of
from compactseg.inference.blocks import as_blocks, blended_blocks, side_by_side
from compactseg.inference.certainty import GridSample, certainty
from compactseg.inference.joined import mirrored, parts_of
from compactseg.inference.probabilities import ProbabilityMaps
from compactseg.inference.windows import (
    Walk,
    Windows,
    blended_planes,
    gaussian,
    padded,
    resampled_planes,
    window_starts,
    windows_at_once,
)
from compactseg.kernels.devices import autocast_to, made_current, memory_format, precision, sent
from compactseg.kernels.pages import reused_memory
from compactseg.networks.cutting import memory_of_scores, noise, uncut
from compactseg.networks.last_layers import is_2d
from compactseg.networks.segmenter import Segmenter
from compactseg.values import for_each_axis, fraction, switch, whole

# Keys in an image's metadata: the shape that its labels are wanted in, or else the grid whose voxel size they get.
OUTPUT_SHAPE = "output_shape"
SCAN_AFFINE = "scan_affine"
CERTAINTY = "certainty"  # in the labels' metadata: how sure the model is of them


class MapInferer(Inferer):
    """Base of the inferers that take `maps`."""

    amp = False

    def precision(self, device: torch.device) -> torch.dtype:
        return precision(device, self.amp)


class StreamedInferer(MapInferer):
    """Label ids for whole images, in memory that doesn't grow with the class count. Ties aside, it equals::

        scores = gaussian_sliding_window(image, network_with_dense_scores)
        interpolate(scores, output_shape, mode="trilinear").argmax(1, keepdim=True)

    The buffer is one window deep along the image's longest axis. If nothing is resampled, it holds only the windows'
    overlaps. It moves to the host if the device has no room for it. An image smaller than a window is padded on both
    sides with its darkest value.

    A 2D network takes 2D images, or the slices along a volume's first axis.

    Args:
        roi_size: the window's size: one number, or one for each of the network's axes.
        overlap: the least overlap of neighbouring windows, as a fraction.
        amp: run the network in 16 bits where the hardware has them. Blending and decoding stay in fp32.
        mirror: the class that each class becomes in a mirror. If it is given, the scores are averaged with those of
            the image mirrored along its first axis.
        label_ids: the id of each class, for a network that is no `Segmenter`. The default is the class's index.
        sw_batch_size: how many windows the network gets at once. The default is one on a CPU, and on a GPU what fits.
    """

    padding: float | None = None

    def __init__(
        self,
        roi_size: int | Sequence[int],
        *,
        overlap: float = 0.5,
        amp: bool = False,
        mirror: Sequence[int] | None = None,
        label_ids: Sequence[int] | None = None,
        sw_batch_size: int | None = None,
    ) -> None:
        super().__init__()
        self.roi_size = ensure_tuple(roi_size) if np.size(roi_size) == 2 else ensure_tuple_rep(roi_size, 3)
        self.overlap = fraction("overlap", overlap)
        self.amp = switch("amp", amp, False)
        self.mirror = mirror
        self.label_ids = label_ids
        self.sw_batch_size = None if sw_batch_size is None else whole("sw_batch_size", sw_batch_size)

    def batch_size(self, home: torch.device, size: Sequence[int]) -> int:
        """For windows of this size, whose buffer is on this device."""
        return self.sw_batch_size or windows_at_once(home, size)

    def windows(self, shape: Sequence[int], size: Sequence[int]) -> Windows:
        """For an image of this shape. A 2D network's `size` begins with 1."""
        starts = [window_starts(side, roi, self.overlap) for side, roi in zip(shape, size, strict=True)]
        return Windows(starts, gaussian(size))

    def pad(self, image: Tensor, size: Sequence[int]) -> tuple[Tensor, list[slice]]:
        return padded(image, size, self.padding)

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
            network: a `Segmenter` in eval mode, eager or scripted. Any other network must give class scores. The
                buffer then holds those, and a warning says what it takes.
            output_shape: the grid to decode on. The default is the one that preprocessing noted, else the input's.
            maps: are filled in beside the labels, for a batch of one.
        """
        # DistributedDataParallel and MONAI Deploy each wrap the model.
        model: Any = getattr(network, "module", None) or getattr(network, "predictor", None) or network
        if inputs.dim() == 4 and self._is_planar(model):
            return self._of_planes(inputs, model, output_shape)
        if inputs.dim() != 5 or not inputs.numel():
            raise InputError(f"inputs must be (batch, channels, x, y, z) and not empty, got {tuple(inputs.shape)}")
        meta = inputs.meta if isinstance(inputs, MetaTensor) else {}
        if output_shape is None and SCAN_AFFINE in meta:
            scan, own = (
                torch.as_tensor(meta[key]).cpu().numpy().reshape(-1, 4, 4)[0] for key in (SCAN_AFFINE, "affine")
            )
            output_shape = shape_in_voxels_of(scan, inputs.shape[2:], own)
        if output_shape is None:
            output_shape = torch.as_tensor(meta.get(OUTPUT_SHAPE, inputs.shape[2:])).reshape(-1, 3)[0].tolist()
        output_shape = for_each_axis("output_shape", list(output_shape), whole)
        if not _is_segmenter(model):
            model = self._with_scores(model, inputs.shape[1])
        model = model if self.mirror is None else mirrored(model, self.mirror)
        device = model.label_ids.device
        largest = int(model.label_ids.max())
        sure = []
        dtype = next(t for t in (torch.uint8, torch.int16, torch.int32, torch.int64) if largest <= torch.iinfo(t).max)
        labels = torch.empty((len(inputs), 1, *output_shape), dtype=dtype, device=inputs.device)
        if maps:
            maps.start(model, output_shape)
        # Profiling a script costs more than it gains here.
        with torch.jit.optimized_execution(False), made_current(device), reused_memory():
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

    def _is_planar(self, model: Any) -> bool:
        return len(self.roi_size) == 2 or (isinstance(model, nn.Module) and is_2d(model))

    def _of_planes(self, inputs: Tensor, model: Any, output_shape: Sequence[int] | None) -> Tensor:
        """Each 2D image as a volume of one slice."""
        labels = self(plain_tensor(inputs)[:, :, None], model, output_shape and (1, *output_shape))[:, :, 0]
        return (
            MetaTensor(labels).copy_meta_from(inputs) if isinstance(inputs, MetaTensor) and not output_shape else labels
        )

    def _with_scores(self, network: Any, channels: int) -> Segmenter:
        name = type(network).__name__
        if not isinstance(network, nn.Module) or any(map(_is_scripted_segmenter, network.modules())):
            raise InputError(f"StreamedInferer needs a Segmenter, or a network that gives class scores; got {name}")
        size = self.roi_size[-2:] if self._is_planar(network) else self.roi_size
        try:
            example = noise(channels, size).to(next(network.parameters(), torch.zeros(())))
            model = uncut(network, [example], label_ids=self.label_ids)
        except (InputError, StopIteration) as error:
            raise InputError(f"StreamedInferer can't use {name}: {str(error) or 'it has no weights'}") from None
        warn(f"{name}: it is no Segmenter, so {memory_of_scores(model, size)}")
        return model

    def features(self, model: Any, window: Tensor) -> Tensor:
        """The narrow output for a batch of windows."""
        device = model.label_ids.device
        window = sent(window, device)
        with autocast_to(device, self.precision(device)):
            if self._is_planar(model):
                return features_of(model(window[:, :, 0]))[:, :, None]
            return features_of(model(window.contiguous(memory_format=memory_format(device))))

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
        is_planar = self._is_planar(model)
        size = (1, *self.roi_size[-2:]) if is_planar else self.roi_size
        axis = 0 if is_planar else int(np.argmax(image.shape[1:]))

        target = labels.movedim(axis, 0)
        sample = GridSample(target.shape)
        decoded = target if target.device == home else torch.empty_like(target, device=home)
        whole, inner = self.pad(image.to(home), size)
        windows = replace(self.windows(whole.shape[1:], size), batch=self.batch_size(home, size))
        walks = [Walk(whole, inner, windows, axis, partial(self.features, part)) for part in parts_of(model)]
        if labels.shape == image.shape[1:]:
            streams = list(map(blended_blocks, walks))
        else:
            nearest = list(self.nearest_axes(meta))
            nearest.insert(0, nearest.pop(axis))
            resampled = partial(resampled_planes, size=image.shape[1 + axis], shape=target.shape, nearest=nearest)
            streams = [as_blocks(resampled(blended_planes(walk))) for walk in walks]
        for box, block in side_by_side(streams):
            block = block.to(device)
            if maps:
                rows = block.flatten(0, 2)
                classes = maps.decode(model, rows)
                decoded[box] = model.label_ids[classes].view(block.shape[:3])
                maps.fill(model, rows, classes, axis, box)
            else:
                decoded[box] = model.decode(block[None].movedim(4, 1))[0, 0]
            sample.add(box, block)
        target.copy_(decoded)
        return sample.rows()


def _is_segmenter(network: object) -> bool:
    """`isinstance` can't tell, as a scripted one has lost its class."""
    return hasattr(network, "decode") and hasattr(network, "label_ids")


def _is_scripted_segmenter(network: object) -> bool:
    """What wraps such a one would give its features, and those must not be taken for scores."""
    return _is_segmenter(network) and not isinstance(network, Segmenter)
