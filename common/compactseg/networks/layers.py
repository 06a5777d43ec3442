"""Layers with torch's weights and results, which run on the back ends' kernels where those are faster."""

import copy
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from compactseg.kernels.back_end import NORM_EPSILON
from compactseg.kernels.choice import norms_for
from compactseg.kernels.chunks import in_cpu_fp32, is_eager, needs_fp32
from compactseg.kernels.convolutions import block_upsampling, convolution
from compactseg.kernels.fused_norms import dense_norms, fused_norms, without_keeping
from compactseg.kernels.norms import dense_leaky_norm, leaky_norm

Network = TypeVar("Network", bound=nn.Module)


class Conv3d(nn.Conv3d):
    """One without groups or dilation, and with zeros for padding."""

    def forward(self, input: Tensor) -> Tensor:
        if not torch.jit.is_scripting():
            if in_cpu_fp32(input):
                return self._on_cpu(input)
            if torch.is_autocast_enabled("cpu") and needs_fp32(input):
                return self._without_autocast(input)
            if hasattr(input, "remake"):
                return self._without_keeping(input)
        return self._conv_forward(input, self.weight, self.bias)

    @torch.jit.unused
    def _without_autocast(self, input: Tensor) -> Tensor:
        with torch.autocast("cpu", enabled=False):
            return self._conv_forward(input.to(self.weight.dtype), self.weight, self.bias).to(input.dtype)

    @torch.jit.unused
    def _without_keeping(self, input: Tensor) -> Tensor:
        with without_keeping(input):
            return self._conv_forward(input, self.weight, self.bias)

    def _on_cpu(self, input: Tensor) -> Tensor:
        assert not isinstance(self.padding, str)
        output = convolution(input, self.weight, self.stride, self.padding)
        return output if self.bias is None else output.add_(self.bias[:, None, None, None])


class ConvTranspose3d(nn.ConvTranspose3d):
    """One whose kernel is as large as its stride."""

    def forward(self, input: Tensor) -> Tensor:  # type: ignore[override]
        if not torch.jit.is_scripting():
            if in_cpu_fp32(input):
                return block_upsampling(input, self.weight, self.bias)
        return F.conv_transpose3d(input, self.weight, self.bias, self.stride)


class LeakyInstanceNorm(nn.Module):
    """`nn.InstanceNorm3d(affine=True)` and a leaky ReLU."""

    def __init__(self, channels: int, slope: float) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.ones(channels))
        self.bias = nn.Parameter(torch.zeros(channels))
        self.slope = slope

    def forward(self, x: Tensor) -> Tensor:
        if not torch.jit.is_scripting():
            if is_eager():
                return self._on_kernels(x)
        return self._in_torch(x)

    def _in_torch(self, x: Tensor) -> Tensor:
        return dense_norms(x, self.weight, self.bias, self.slope)

    def _on_kernels(self, x: Tensor) -> Tensor:
        """torch's own instance norm would copy the tensor out of channels-last, and the next convolution back."""
        is_usual = type(x) is Tensor and x.dim() == 5 and x.shape[1] == len(self.weight) and x.numel() > 0
        is_compiling = torch.compiler.is_compiling()
        if is_usual and not is_compiling and (norms := norms_for(x.device, x.dtype)):
            return fused_norms(norms, x, self.weight, self.bias, self.slope)
        if not x.is_cpu and (is_compiling or not x.is_cuda):
            return self._in_torch(x)
        normalise = leaky_norm if in_cpu_fp32(x) else dense_leaky_norm
        if len(x) == 1:  # joining would copy
            return normalise(x, self.weight, self.bias, self.slope)
        return torch.cat([normalise(sample, self.weight, self.bias, self.slope) for sample in x.split(1)])


def _fast_twin(layer: nn.Module) -> nn.Module | None:
    """The layer of this module that does the same, still without its weights."""
    if layer._forward_hooks or layer._forward_pre_hooks:  # they may compute its weights, or change its result
        return None
    if type(layer) is nn.InstanceNorm3d:
        usual = layer.affine and not layer.track_running_stats and layer.eps == NORM_EPSILON
        return LeakyInstanceNorm(layer.num_features, slope=1.0) if usual else None
    if type(layer) is not nn.Conv3d and type(layer) is not nn.ConvTranspose3d:
        return None
    if not isinstance(layer.weight, nn.Parameter):
        return None
    if layer.groups > 1 or max(layer.dilation) > 1 or layer.padding_mode != "zeros" or isinstance(layer.padding, str):
        return None
    shape: list[Any] = [layer.in_channels, layer.out_channels, layer.kernel_size, layer.stride, layer.padding]
    if not layer.transposed:
        return Conv3d(*shape)
    in_blocks = layer.kernel_size == layer.stride and not any(layer.padding + layer.output_padding)
    return ConvTranspose3d(*shape) if in_blocks else None


def use_fast_layers(network: nn.Module) -> None:
    """Replace the network's plain 3D convolutions and instance norms by this module's, with the same parameters."""
    twins: dict[nn.Module, nn.Module] = {}
    for layer in network.modules():
        with torch.device("meta"):  # which takes no memory, and draws no random numbers
            twin = _fast_twin(layer)
        if twin is not None:
            twin.weight = layer.weight
            twin.bias = layer.bias
            twins[layer] = twin.train(layer.training)
    for name, layer in list(network.named_modules(remove_duplicate=False)):  # a layer may have several names
        if name and layer in twins:
            network.set_submodule(name, twins[layer])


def twin_of(network: Network) -> Network:
    """A module with the same parts and parameters, in which a part can be replaced without changing this one."""
    twin = copy.copy(network)
    for name, value in vars(network).items():  # a copy would share the tables of its modules and hooks
        vars(twin)[name] = copy.copy(value) if isinstance(value, dict | set) else value
    return twin
