"""The decoder of nnU-Net's networks, in half the memory. Once the scores are streamed, it is what takes the most."""

from __future__ import annotations

import copy
from typing import Any

from torch import Tensor, nn

from compactseg.kernels.devices import return_freed_memory


def _half(convolution: nn.Conv3d, second: bool) -> nn.Conv3d:
    """The convolution of one half of the input's channels. The two results add up to the whole."""
    half = copy.deepcopy(convolution)
    half.weight = nn.Parameter(convolution.weight.detach().chunk(2, 1)[second].clone())
    half.in_channels = convolution.in_channels // 2
    half.bias = None if second else half.bias
    return half


class LeanDecoder(nn.Module):
    """A `UNetDecoder` up to its last layer, for inference. It joins no tensors, and drops each as soon as it can."""

    def __init__(self, decoder: Any) -> None:
        super().__init__()
        self.levels = nn.ModuleList()
        for upsample, stage in zip(decoder.transpconvs, decoder.stages, strict=True):
            first, *rest = (layer for block in stage.convs for layer in block.all_modules)
            self.levels.append(nn.ModuleList([upsample, _half(first, False), _half(first, True), *rest]))

    def forward(self, skips: list[Tensor]) -> Tensor:
        level: Any
        x = skips.pop()
        for level in self.levels:
            upsample, of_upsampled, of_skip, *rest = level
            if x.is_cpu:
                return_freed_memory()
            x = upsample(x)
            x = of_upsampled(x)
            x += of_skip(skips.pop())
            for layer in rest:
                x = layer(x)
        return x


def make_lean(network: Any) -> None:
    """Give nnU-Net's plain or residual U-Net that decoder, once it has been cut. Any other network stays as it is."""
    from dynamic_network_architectures.architectures.unet import PlainConvUNet, ResidualEncoderUNet
    from dynamic_network_architectures.building_blocks.unet_decoder import UNetDecoder

    if type(network) in (PlainConvUNet, ResidualEncoderUNet) and type(network.decoder) is UNetDecoder:
        network.decoder = LeanDecoder(network.decoder).eval()
