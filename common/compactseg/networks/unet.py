"""The U-Net of our own bundles."""

from collections.abc import Sequence
from typing import Any, cast

import torch
from monai.networks.blocks import UnetBasicBlock, UnetUpBlock
from monai.networks.nets import DynUNet
from torch import Tensor, nn

from compactseg.kernels.chunks import in_cpu_fp32
from compactseg.kernels.pages import joined_channels
from compactseg.networks.layers import LeakyInstanceNorm, use_fast_layers
from compactseg.networks.lean.layers import UNetLayers, Unusual, unit, up_level
from compactseg.networks.lean.passes import unet_features


class _UpBlock(nn.Module):
    """MONAI's block, with its layers under their names, and a faster concatenation."""

    def __init__(self, block: UnetUpBlock) -> None:
        super().__init__()
        self.transp_conv = block.transp_conv
        self.conv_block = block.conv_block

    def forward(self, coarse: Tensor, skip: Tensor) -> Tensor:
        if not torch.jit.is_scripting():
            return self.conv_block(joined_channels([self.transp_conv(coarse), skip]))
        return self.conv_block(torch.cat([self.transp_conv(coarse), skip], 1))


class FeatureUNet(DynUNet):
    """MONAI's DynUNet without its output layers. It returns the decoder's features at every level, finest first.

    Args:
        in_channels: the number of modalities.
        filters: the width of each level. There must be three or more.
        strides: each level's stride along the three axes. The first level's is 1.
        kernels: each level's kernel size along the three axes.
    """

    def __init__(
        self,
        in_channels: int,
        *,
        filters: Sequence[int],
        strides: Sequence[Sequence[int]],
        kernels: Sequence[Sequence[int]],
    ) -> None:
        super().__init__(3, in_channels, 1, kernels, strides, strides[1:], filters=list(filters))
        del self.skip_layers, self.output_block, self.heads
        for block in list(self.modules()):
            if isinstance(block, UnetBasicBlock):
                width = block.norm1.num_features
                block.norm1 = LeakyInstanceNorm(width, block.lrelu.negative_slope)
                block.norm2 = LeakyInstanceNorm(width, block.lrelu.negative_slope)
                block.lrelu = nn.Identity()
        self.upsamples: nn.ModuleList = nn.ModuleList(map(_UpBlock, cast(Any, self.upsamples)))
        use_fast_layers(self)

    def layers(self) -> UNetLayers:
        """For the slab-wise passes. It raises `Unusual` if a user has hooked into a layer, or changed one."""

        def units(block: Any) -> list[Any]:
            return [unit(block.conv1.conv, block.norm1), unit(block.conv2.conv, block.norm2)]

        if any(part._forward_hooks or part._forward_pre_hooks for child in self.children() for part in child.modules()):
            raise Unusual
        levels: list[Any] = [*self.upsamples]
        encoder = [units(block) for block in (self.input_block, *self.downsamples, self.bottleneck)]
        return UNetLayers(encoder, [up_level(each.transp_conv.conv, units(each.conv_block)) for each in levels])

    def _fused(self, x: Tensor) -> list[Tensor] | None:
        """Without gradients on a CPU, the slab-wise pass is the faster one too."""
        if torch.compiler.is_compiling() or torch.is_grad_enabled() or not in_cpu_fp32(x):
            return None
        try:
            return unet_features(self.layers(), x, len(self.upsamples), recompute=False)
        except Unusual:
            return None

    def forward(self, x: Tensor) -> list[Tensor]:
        if not torch.jit.is_scripting():
            fused = self._fused(x)
            if fused is not None:
                return fused
        skips = [self.input_block(x)]
        for down in self.downsamples:
            skips.append(down(skips[-1]))
        levels = [self.bottleneck(skips[-1])]
        for up in self.upsamples:
            levels.insert(0, up(levels[0], skips.pop()))
        return levels[:-1]
