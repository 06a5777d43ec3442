"""How other tools' networks are run: cut where they can be, on the fast kernels, and in those tools' precision."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import torch
from torch import nn

from compactseg.errors import InputError, warn
from compactseg.inference.inferer import MapInferer
from compactseg.kernels.devices import place, precision
from compactseg.networks.cutting import Uncuttable, cut, memory_of_scores, small_examples, uncut
from compactseg.networks.layers import use_fast_layers
from compactseg.networks.lean.backbones import lean, unet_layers
from compactseg.networks.segmenter import Segmenter


def foreign_precision(device: torch.device, amp: bool) -> torch.dtype:
    """On a GPU, `amp` means fp16 to nnU-Net and to MONAI."""
    return torch.float16 if amp and device.type == "cuda" else precision(device, amp)


class ForeignInferer(MapInferer):
    """Base of the inferers that run other tools' models."""

    def precision(self, device: torch.device) -> torch.dtype:
        return foreign_precision(device, self.amp)


@contextmanager
def _naming(network: nn.Module, source: Path) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{source}: {type(network).__name__} can't be used: {error}") from None


def with_scores(network: nn.Module, channels: int, window: Sequence[int], source: Path) -> Segmenter:
    """A network that has its weights, as a `Segmenter` that gives its scores, however few they are."""
    with _naming(network, source):
        return uncut(network.eval(), small_examples(channels, window), regions=True)


class _PlainWhileItFits(nn.Module):
    """A backbone that gives way to its lean twin once the device has run out of memory."""

    def __init__(self, plain: nn.Module, leaner: nn.Module) -> None:
        super().__init__()
        self.plain = plain
        self.leaner = leaner
        self.fits = True

    def forward(self, image: torch.Tensor) -> Any:
        if self.fits:
            with suppress(torch.OutOfMemoryError):
                return self.plain(image)
            self.fits = False
        return self.leaner(image)


def made_fast(network: Segmenter, device: torch.device) -> Segmenter:
    """In eval mode on the device."""
    use_fast_layers(network.backbone)
    place(network, device)
    if not unet_layers(network.backbone):
        return network.eval()
    leaner = lean(network)
    if device.type != "cpu":  # on a CPU the lean backbone is the faster one too
        leaner.backbone = _PlainWhileItFits(network.backbone, leaner.backbone)
    return leaner.eval()


def as_segmenter(
    network: nn.Module,
    channels: int,
    window: Sequence[int],
    source: Path,
    device: torch.device,
    *,
    regions: bool = False,
) -> Segmenter:
    """A network that has its weights, cut and ready to run. One that can't be cut keeps its scores."""
    with _naming(network.eval(), source):
        try:
            segmenter = cut(network, small_examples(channels, window), regions=regions)
        except Uncuttable as error:
            segmenter = uncut(network, small_examples(channels, window), regions=regions)
            warn(f"{source}: its network can't be cut, as {error}. So {memory_of_scores(segmenter, window)}")
    return made_fast(segmenter, device)
