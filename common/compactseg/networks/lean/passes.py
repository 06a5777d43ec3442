"""A lean U-Net's way through its layers, and what it keeps of them for the backward pass."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from contextlib import nullcontext

import torch
from torch import Tensor

from compactseg.errors import InputError
from compactseg.kernels.back_end import BackEnd
from compactseg.kernels.choice import ANY_WIDTH, back_end_for
from compactseg.kernels.devices import autocast_type, memory_format
from compactseg.kernels.pages import reused_memory
from compactseg.networks.lean.layers import Residual, UNetLayers, Unit
from compactseg.networks.lean.operations import Features, Stored, activated_sum, apply_unit


def unet_features(layers: UNetLayers, image: Tensor, levels: int, *, recompute: bool) -> list[Tensor]:
    """The decoder's features at so many levels, finest first.

    Args:
        layers: the network.
        image: (batch, channels, x, y, z).
        levels: how many are wanted.
        recompute: keep one tensor of the finest level, and make the others again in the backward pass. Of all the
            samples but the last, keep nothing.
    """
    if image.dim() != 5 or not image.numel():
        raise InputError(f"an image must be (batch, channels, x, y, z) and not empty, got {tuple(image.shape)}")
    if narrow := autocast_type(image):
        image = image.to(narrow)
    elif image.dtype != (dtype := layers.decoder[0].upsampling.weight.dtype):
        raise InputError(f"the image is {image.dtype}, and the network's weights are {dtype}")
    image = image if type(image) is Tensor else image.as_subclass(Tensor)
    samples = []
    for number, sample in enumerate(image.split(1)):
        walk = _Walk(back_end_for(image.new_empty(0, ANY_WIDTH)), recompute)
        with nullcontext() if torch.is_grad_enabled() else reused_memory():
            samples.append(walk.features(layers, sample.contiguous(memory_format=memory_format(image.device)), levels))
        if recompute and number < len(image) - 1:
            walk.drop(0)
    return samples[0] if len(samples) == 1 else [torch.cat(level) for level in zip(*samples, strict=True)]


class _Walk:
    """One sample's way. Without gradients, nothing holds a tensor once it has been read."""

    def __init__(self, back_end: BackEnd, recompute: bool) -> None:
        self.back_end = back_end
        self.recompute = recompute
        self.stored: list[Stored] = []

    def drop(self, start: int, stop: int | None = None) -> None:
        """Let go of some convolutions' outputs, by their order."""
        for each in self.stored[start:stop] if self.recompute else ():
            each.drop()

    def _unit(
        self,
        unit: Unit,
        inputs: Sequence[Features],
        upsampling: object = None,
        *,
        whole: bool = False,
        last: bool = False,
        spent: bool = False,
    ) -> Features:
        in_place = not torch.is_grad_enabled() or (last and self.recompute)
        features = apply_unit(self.back_end, unit, inputs, upsampling, whole=whole, in_place=in_place, spent=spent)
        if torch.is_grad_enabled():
            self.stored.append(features.stored)
        return features

    def _residual(self, block: Residual, x: Features) -> Features:
        start = len(self.stored)
        main = self._unit(block.second, [self._unit(block.first, [x])], spent=True)
        shortcut = x if block.pool is None else Features.of(block.pool(x.link).to(x.link.dtype))
        shortcut = shortcut if block.projection is None else self._unit(block.projection, [shortcut])
        result = activated_sum(self.back_end, main, shortcut, block.slope)
        self.drop(start)
        return result

    def _encode(self, layers: UNetLayers, image: Tensor) -> tuple[list[Features], int]:
        """The skip connections, and how many convolutions the finest level has."""
        steps = [step for level in layers.encoder for step in level]
        pooled = {id(step) for step, after in itertools.pairwise(steps) if isinstance(after, Residual) and after.pool}
        x = Features.of(image)
        skips = []
        finest = 0
        for level in layers.encoder:
            for number, step in enumerate(level):
                if isinstance(step, Residual):
                    x = self._residual(step, x)
                else:  # a level's first input is the image or a skip connection
                    x = self._unit(step, [x], whole=id(step) in pooled, spent=number > 0)
            skips.append(x)
            finest = finest or len(self.stored)
            self.drop(0, finest - 1)
        return skips, finest

    def features(self, layers: UNetLayers, image: Tensor, levels: int) -> list[Tensor]:
        skips, finest = self._encode(layers, image)
        x = skips.pop()
        outputs: list[Tensor] = []
        for upsampling, units in layers.decoder:
            inputs = [x, skips.pop()]
            for number, unit in enumerate(units):
                is_output = number == len(units) - 1 and len(skips) < levels
                x = self._unit(
                    unit, inputs, None if number else upsampling, whole=is_output, last=not skips, spent=True
                )
                inputs = [x]
                if not skips:
                    self.drop(0, finest)
            if len(skips) < levels:
                outputs.insert(0, x.link)
        return outputs
