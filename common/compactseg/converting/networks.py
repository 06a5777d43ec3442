"""A network's last layers, changed in place to give scores that aren't stored. Their weights stay what they are."""

from __future__ import annotations

import re
from typing import Any

import torch
from monai.networks.nets import UNet
from torch import Tensor, nn

from compactseg.converting.unet_ending import unet_ending
from compactseg.encoding.endings import LinearEnding
from compactseg.encoding.losses import plain_tensor
from compactseg.encoding.scores import Scores, outside_graphs
from compactseg.kernels.chunks import is_eager
from compactseg.kernels.devices import autocast_type
from compactseg.networks.last_layers import CONVOLUTIONS, is_pointwise

_NAME_OF_AN_OUTPUT = re.compile(r"(?<![a-z])(out|final|head|seg|logit|class|pred)")


def _read(features: Tensor) -> Tensor:
    """In the type that a convolution would compute in."""
    tensor = plain_tensor(features.real_scores() if isinstance(features, Scores) else features)
    return tensor.to(autocast_type(tensor) or tensor.dtype)


def _warned(layer: nn.Module) -> set[str]:
    return vars(layer).setdefault("_warned", set())


def _linear_scores(layer: Any, features: Tensor) -> Tensor:
    weight = layer.weight.flatten(1)
    bias = weight.new_zeros(len(weight)) if layer.bias is None else layer.bias
    return Scores.of(LinearEnding.of(_read(features), weight, bias, _warned(layer)), features)


class DeferredConv2d(nn.Conv2d):
    def forward(self, input: Tensor) -> Tensor:
        if not torch.jit.is_scripting():
            if is_eager() and input.dim() == 4:
                return outside_graphs(_linear_scores)(self, input)
        return self._conv_forward(input, self.weight, self.bias)


class DeferredConv3d(nn.Conv3d):
    def forward(self, input: Tensor) -> Tensor:
        if not torch.jit.is_scripting():
            if is_eager() and input.dim() == 5:
                return outside_graphs(_linear_scores)(self, input)
        return self._conv_forward(input, self.weight, self.bias)


def _unet_scores(model: nn.Sequential, features: Tensor) -> Tensor:
    ending = unet_ending(model[2], _read(features), _warned(model))
    return model[2](features) if ending is None else Scores.of(ending, features)


class DeferredUNetModel(nn.Sequential):
    """The outermost level of MONAI's UNet: the way down, the levels below, and the ending."""

    def forward(self, input: Tensor) -> Tensor:
        features = self[1](self[0](input))
        if not torch.jit.is_scripting():
            if is_eager():
                return outside_graphs(_unet_scores)(self, features)
        return self[2](features)


_DEFERRED: dict[type, type] = {nn.Conv2d: DeferredConv2d, nn.Conv3d: DeferredConv3d}
DEFERRED_LAYERS = (DeferredConv2d, DeferredConv3d, DeferredUNetModel)


def _output_layers(network: nn.Module) -> list[nn.Module]:
    """The convolutions of size 1 that are as wide as its output. Deferring another one would only be of no use."""
    layers = {name: each for name, each in network.named_modules() if isinstance(each, CONVOLUTIONS)}
    pointwise = {name: each for name, each in layers.items() if is_pointwise(each) and each.groups == 1}
    named = [each for name, each in pointwise.items() if _NAME_OF_AN_OUTPUT.search(name.lower())]
    if not pointwise:
        return []
    last = (named or list(pointwise.values()))[-1]
    is_hidden_width = any(each.in_channels == last.out_channels for each in layers.values())
    candidates = [*named, last] if is_hidden_width else pointwise.values()
    return [each for each in candidates if each.out_channels == last.out_channels]


def defer_scores(network: nn.Module) -> bool:
    """Returns whether the network has a layer that can be deferred."""
    unets = [each.model for each in network.modules() if isinstance(each, UNet)]
    if unets and isinstance(unets[-1], nn.Sequential) and _ends_with(network, unets[-1]):
        unets[-1].__class__ = DeferredUNetModel
    else:
        for layer in _output_layers(network):
            layer.__class__ = _DEFERRED.get(type(layer), type(layer))
    return any(isinstance(each, DEFERRED_LAYERS) for each in network.modules())


def _ends_with(network: nn.Module, part: nn.Module) -> bool:
    own, parts = ([each for each in module.modules() if isinstance(each, CONVOLUTIONS)] for module in (network, part))
    return own[-1] is parts[-1]
