"""`lean`, and the backbones that it gives."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import torch
from torch import Tensor, nn

from compactseg.errors import InputError
from compactseg.networks.cutting import Trunk
from compactseg.networks.layers import twin_of
from compactseg.networks.lean.checkpointing import with_checkpoints
from compactseg.networks.lean.layers import UNetLayers, Unusual, nnunet_layers
from compactseg.networks.lean.passes import unet_features
from compactseg.networks.segmenter import Segmenter
from compactseg.networks.unet import FeatureUNet


class LeanUNet(nn.Module):
    """Another U-Net's own modules under their own names, run slab by slab. It gives `levels` outputs in training."""

    def __init__(self, original: nn.Module, layers: UNetLayers, levels: int, *, recompute: bool) -> None:
        super().__init__()
        for name, child in original.named_children():
            self.add_module(name, child)
        self.layers = layers
        self.levels = levels
        self.recompute = recompute
        self.training = original.training

    def forward(self, image: Tensor) -> list[Tensor]:
        run: Any = torch.compiler.disable(unet_features) if torch.compiler.is_compiling() else unet_features
        return run(self.layers, image, self.levels if self.training else 1, recompute=self.recompute)


def unet_layers(backbone: nn.Module) -> UNetLayers | None:
    """None for a network that can't be run slab by slab."""
    with suppress(Unusual):
        if isinstance(backbone, LeanUNet):
            return backbone.layers
        if type(backbone) is FeatureUNet:
            return backbone.layers()
        if type(backbone) is Trunk:
            layers = nnunet_layers(backbone.network)
            is_cut = layers is not None and type(backbone.network.decoder.seg_layers[-1]) is nn.Identity
            return layers if is_cut else None
    return None


def lean(network: Segmenter, *, recompute: bool = True) -> Segmenter:
    """A network with the same parameters, outputs and gradients, that stores far less. The given one isn't changed.

    `FeatureUNet`, and nnU-Net's plain and residual U-Nets after `streamed`, keep only their convolutions' outputs.
    Norms, activations, upsampling and concatenation are applied to one slab at a time. They have no second
    derivatives. Any other backbone gets a checkpoint around each of its blocks.

    Args:
        network: the `Segmenter` to share the parameters with.
        recompute: keep only one tensor of a U-Net's finest level, and make the others again in the backward pass.
    """
    if not isinstance(network, Segmenter):
        raise InputError(f"lean takes a Segmenter, such as `streamed` makes of a network; got {type(network).__name__}")
    twin = twin_of(network)
    layers = unet_layers(network.backbone)
    if layers is None:
        twin.backbone = with_checkpoints(network.backbone)
    else:
        twin.backbone = LeanUNet(network.backbone, layers, 1 + len(network.coarse_heads), recompute=recompute)
    return twin
