"""A U-Net as the layers that the slab-wise passes need, and how nnU-Net's networks are read into that."""

from __future__ import annotations

from typing import Any, NamedTuple

from torch import nn

from compactseg.kernels.back_end import NORM_EPSILON
from compactseg.networks.layers import LeakyInstanceNorm


class Unit(NamedTuple):
    """A convolution, an instance norm and a leaky ReLU. A slope of 1 stands for no activation."""

    convolution: Any
    norm: Any
    slope: float

    @property
    def epsilon(self) -> float:
        return getattr(self.norm, "eps", NORM_EPSILON)


class Residual(NamedTuple):
    """leaky_relu(second(first(x)) + projection(average_pool(x)))."""

    first: Unit
    second: Unit
    pool: nn.Module | None
    projection: Unit | None
    slope: float


class UpLevel(NamedTuple):
    """The first unit reads the enlarged level below, and then the skip connection."""

    upsampling: Any
    units: list[Unit]


class UNetLayers(NamedTuple):
    """The encoder's levels from the finest on, and the decoder's from the coarsest on."""

    encoder: list[list[Unit | Residual]]
    decoder: list[UpLevel]


class Unusual(Exception):
    """A network has a layer that the slab-wise passes don't cover."""


def _require(condition: object) -> None:
    if not condition:
        raise Unusual


def _is_plain(layer: Any, kind: type[nn.Module]) -> bool:
    """Without a hook or a `forward` of somebody else's, which could do anything."""
    known = type(layer).__module__.startswith(("torch.nn.modules.", "compactseg."))
    return isinstance(layer, kind) and known and not layer._forward_hooks and not layer._forward_pre_hooks


def unit(convolution: Any, norm: Any, activation: Any = None) -> Unit:
    _require(_is_plain(convolution, nn.Conv3d) and convolution.groups == 1 and max(convolution.dilation) == 1)
    _require(all(size % 2 for size in convolution.kernel_size) and convolution.padding_mode == "zeros")
    _require(convolution.padding == tuple(size // 2 for size in convolution.kernel_size))
    if _is_plain(norm, LeakyInstanceNorm):
        _require(activation is None or norm.slope == 1)
        return Unit(convolution, norm, norm.slope * _slope(activation))
    _require(_is_plain(norm, nn.InstanceNorm3d) and norm.affine and not norm.track_running_stats)
    return Unit(convolution, norm, _slope(activation))


def _slope(activation: Any) -> float:
    if activation is None:
        return 1.0
    _require(_is_plain(activation, nn.LeakyReLU) or _is_plain(activation, nn.ReLU))
    slope = getattr(activation, "negative_slope", 0.0)
    _require(0 <= slope <= 1)
    return slope


def up_level(upsampling: Any, units: list[Unit]) -> UpLevel:
    _require(_is_plain(upsampling, nn.ConvTranspose3d) and upsampling.kernel_size == upsampling.stride)
    _require(upsampling.groups == 1 and not any(upsampling.padding + upsampling.output_padding))
    _require(max(upsampling.dilation + units[0].convolution.stride) == 1)
    return UpLevel(upsampling, units)


def _kind(module: nn.Module) -> str:
    """The name of one of nnU-Net's own classes. Its package isn't imported for that."""
    is_nnunets = type(module).__module__.startswith("dynamic_network_architectures.")
    return type(module).__name__ if is_nnunets and not module._forward_hooks and not module._forward_pre_hooks else ""


def _nnunet_unit(block: Any) -> Unit:
    _require(_kind(block) == "ConvDropoutNormReLU" and len(block.all_modules) in (2, 3))
    return unit(*block.all_modules)


def _nnunet_residual(block: Any) -> Residual:
    _require(not block.apply_se and not block.apply_stochastic_depth)
    shortcut = list(block.skip) if isinstance(block.skip, nn.Sequential) else []
    pool = shortcut.pop(0) if shortcut and isinstance(shortcut[0], nn.AvgPool3d) else None
    projection = _nnunet_unit(shortcut[0]) if shortcut else None
    return Residual(_nnunet_unit(block.conv1), _nnunet_unit(block.conv2), pool, projection, _slope(block.nonlin2))


def _nnunet_steps(module: Any) -> list[Unit | Residual]:
    if _kind(module) == "BasicBlockD":
        return [_nnunet_residual(module)]
    containers = {"StackedConvBlocks": "convs", "StackedResidualBlocks": "blocks"}
    if _kind(module) in containers:
        module = getattr(module, containers[_kind(module)])
    if type(module) is nn.Sequential:
        return [step for child in module for step in _nnunet_steps(child)]
    return [_nnunet_unit(module)]


def nnunet_layers(network: Any) -> UNetLayers:
    """Of nnU-Net's plain or residual U-Net, up to its last layers."""
    _require(_kind(network) in ("PlainConvUNet", "ResidualEncoderUNet") and _kind(network.decoder) == "UNetDecoder")
    encoder = [_nnunet_steps(stage) for stage in network.encoder.stages]
    if (stem := getattr(network.encoder, "stem", None)) is not None:
        encoder[0] = _nnunet_steps(stem) + encoder[0]
    decoder = []
    for upsampling, stage in zip(network.decoder.transpconvs, network.decoder.stages, strict=True):
        _require(_kind(stage) == "StackedConvBlocks")
        decoder.append(up_level(upsampling, [_nnunet_unit(block) for block in stage.convs]))
    return UNetLayers(encoder, decoder)
