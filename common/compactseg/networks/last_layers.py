"""The heads of networks that were made elsewhere: their own last convolution, or their scores as they are."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from compactseg.encoding.codebooks import OneHotCodebook
from compactseg.encoding.heads import Head

CONVOLUTIONS = (nn.Conv2d, nn.Conv3d, nn.ConvTranspose2d, nn.ConvTranspose3d)
BATCH_NORMS = (nn.BatchNorm2d, nn.BatchNorm3d)


class LastLayerHead(Head):
    """A linear layer that is left to the loss and the decoder, as in `OneHotHead`.

    With `regions` each of its outputs has a sigmoid of its own. A score of 0, which stands for none, goes before them.
    """

    def __init__(self, features: int, outputs: int, regions: bool) -> None:
        super().__init__(features, features, OneHotCodebook(outputs + regions))
        self.regions = regions

    def forward(self, features: Tensor) -> Tensor:
        return features

    def layer(self) -> tuple[Tensor, Tensor]:
        """Weight (outputs, features) and bias (outputs)."""
        raise NotImplementedError

    def class_scorer(self) -> tuple[Tensor, Tensor]:
        weight, bias = self.layer()
        if self.regions:
            return F.pad(weight, (0, 0, 1, 0)), F.pad(bias, (1, 0))
        return weight, bias


class ConvolutionHead(LastLayerHead):
    """A network's own last convolution. A batch norm after it uses its running statistics.

    Its features are all that one output voxel reads: see `neighbourhoods`.
    """

    def __init__(self, convolution: Any, norm: Any = None, *, regions: bool = False) -> None:
        outputs, features = _matrix(convolution).shape
        super().__init__(features, outputs, regions)
        self.convolution = convolution
        self.norm = norm

    def layer(self) -> tuple[Tensor, Tensor]:
        weight = _matrix(self.convolution)
        bias = self.convolution.bias
        norm = self.norm
        bias = weight.new_zeros(len(weight)) if bias is None else bias
        if norm is None:
            return weight, bias
        scale = (norm.running_var + norm.eps).rsqrt() * (norm.weight if norm.affine else 1)
        return weight * scale[:, None], (bias - norm.running_mean) * scale + (norm.bias if norm.affine else 0)


class ScoresHead(LastLayerHead):
    """For a network whose output is its scores."""

    identity: Tensor

    def __init__(self, outputs: int, like: Tensor, *, regions: bool = False) -> None:
        super().__init__(outputs, outputs, regions)
        self.register_buffer("identity", torch.eye(outputs).to(like), persistent=False)

    def layer(self) -> tuple[Tensor, Tensor]:
        return self.identity, torch.zeros_like(self.identity[0])


def _matrix(convolution: Any) -> Tensor:
    weight = convolution.weight
    return (weight.transpose(0, 1) if convolution.transposed else weight).flatten(1)


def is_pointwise(convolution: Any) -> bool:
    """Whether each output voxel reads only its own input voxel."""
    padding = () if isinstance(convolution.padding, str) else convolution.padding
    return max(convolution.kernel_size + convolution.stride) == 1 and not any(padding + convolution.output_padding)


def neighbourhoods(convolution: Any) -> nn.Module:
    """What takes a convolution's place. It gives one channel for each input channel and place in the kernel."""
    if is_pointwise(convolution):
        return nn.Identity()
    channels = convolution.in_channels
    places = math.prod(convolution.kernel_size)
    names = ["stride", "padding", "dilation", "padding_mode"] + ["output_padding"] * convolution.transposed
    kind: Any = next(each for each in CONVOLUTIONS if isinstance(convolution, each))
    layer = kind(
        channels,
        channels * places,
        convolution.kernel_size,
        groups=channels,
        bias=False,
        device="meta",
        **{name: getattr(convolution, name) for name in names},
    )
    picks = torch.eye(places).to(convolution.weight).repeat(channels, 1).view(layer.weight.shape)
    del layer.weight
    layer.register_buffer("weight", picks, persistent=False)
    return layer


def is_2d(network: nn.Module) -> bool:
    kinds = {len(layer.kernel_size) for layer in network.modules() if isinstance(layer, CONVOLUTIONS)}
    return kinds == {2}
