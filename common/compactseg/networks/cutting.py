"""Cutting any network before its last layer."""

from __future__ import annotations

import copy
import itertools
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

import torch
from monai.networks.nets import DynUNet
from torch import Tensor, nn

from compactseg.encoding.codebooks import OneHotCodebook
from compactseg.encoding.decoders import ArgmaxDecoder
from compactseg.encoding.heads import Head
from compactseg.errors import InputError
from compactseg.kernels.devices import autocast
from compactseg.networks.segmenter import Segmenter


class ConvolutionHead(Head):
    """A network's own last 1x1x1 convolution as a one-hot head. A batch norm after it uses its running statistics."""

    def __init__(self, convolution: nn.Conv3d, norm: nn.BatchNorm3d | None = None) -> None:
        super().__init__(convolution.in_channels, convolution.in_channels, OneHotCodebook(convolution.out_channels))
        self.convolution = convolution
        self.norm: Any = norm

    def forward(self, features: Tensor) -> Tensor:
        return features

    def class_scorer(self) -> tuple[Tensor, Tensor]:
        weight = self.convolution.weight.flatten(1)
        bias = self.convolution.bias
        norm = self.norm
        bias = weight.new_zeros(len(weight)) if bias is None else bias
        if norm is None:
            return weight, bias
        scale = (norm.running_var + norm.eps).rsqrt() * (norm.weight if norm.affine else 1)
        return weight * scale[:, None], (bias - norm.running_mean) * scale + (norm.bias if norm.affine else 0)


class Trunk(nn.Module):
    """What is left of a network. It gives the features of each of its outputs, finest first."""

    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        self.network: Any = network

    def forward(self, image: Tensor) -> list[Tensor]:
        return _outputs(self.network, image.contiguous())  # the one memory format that every network takes


def _outputs(network: Any, image: Tensor) -> list[Tensor]:
    result = network(image)
    if isinstance(network, DynUNet) and hasattr(network, "deep_supervision_heads"):
        return [result, *network.heads]  # it would enlarge these to the full size, and stack them
    return list(result) if isinstance(result, list | tuple) else [result]


class _Call(NamedTuple):
    layer: nn.Module
    input: Tensor
    output: Tensor


def _is_last_layer(layer: nn.Module) -> bool:
    if not isinstance(layer, nn.Conv3d):
        return False
    unpadded = layer.padding in ((0, 0, 0), "same", "valid")
    return layer.kernel_size == layer.stride == (1, 1, 1) and layer.groups == 1 and unpadded


@contextmanager
def _testing(network: nn.Module, device: torch.device) -> Iterator[None]:
    modes = {layer: layer.training for layer in network.modules()}
    try:
        with torch.no_grad(), autocast(device, False):
            network.eval()
            yield
    finally:
        for layer, mode in modes.items():
            layer.training = mode


def _examples(network: Any, like: Tensor) -> Iterator[Tensor]:
    """Inputs that the network may take, the smallest first."""
    widths = [layer.in_channels for layer in network.modules() if isinstance(layer, nn.Conv3d)]
    sizes = [(size,) * 3 for size in (16, 32, 64, 96, 128)]
    if hasattr(network, "feat_size") and hasattr(network, "patch_size"):  # a transformer with one size, as UNETR
        sizes.insert(0, tuple(count * size for count, size in zip(network.feat_size, network.patch_size, strict=True)))
    for size, width in itertools.product(sizes, dict.fromkeys([*widths[:1], min(widths)])):
        yield torch.randn(1, width, *size, generator=torch.Generator().manual_seed(0), device="cpu").to(like)


def _traced(network: nn.Module, examples: Iterator[Tensor]) -> tuple[Tensor, list[Any], list[_Call]]:
    """The first example that it takes, its outputs, and the calls of the layers that could be its last."""
    calls: list[_Call] = []
    failure = None
    with ExitStack() as hooks:
        for layer in network.modules():
            if _is_last_layer(layer) or isinstance(layer, nn.BatchNorm3d):
                hooks.enter_context(
                    layer.register_forward_hook(lambda *call: calls.append(_Call(call[0], call[1][0], call[2])))
                )
        for example in examples:
            calls.clear()
            try:
                return example, _outputs(network, example), calls
            except (RuntimeError, ValueError, AssertionError, TypeError) as error:
                failure = str(error).splitlines()[0][:200] if str(error) else type(error).__name__
    raise InputError(f"it doesn't run on a test input ({failure}); pass one that it takes as `example`")


def _head_of(output: Any, calls: list[_Call]) -> ConvolutionHead:
    if not isinstance(output, Tensor) or output.dim() != 5:
        raise InputError("its output is not a tensor of (batch, classes, x, y, z), or a list of them")
    fitting = [call for call in calls if isinstance(call.layer, nn.Conv3d) and call.output.shape == output.shape]
    if not fitting:
        raise InputError("its output doesn't come from a 1x1x1 convolution")
    last = next((call for call in fitting if call.output is output), fitting[-1])
    norm: Any = next((c.layer for c in calls if isinstance(c.layer, nn.BatchNorm3d) and c.input is last.output), None)
    if norm is not None and norm.running_var is None:
        raise InputError("the batch norm after its last convolution keeps no running statistics")
    if output.shape[1] < 2:
        raise InputError("it has one output channel, and so no classes to choose between")
    assert isinstance(last.layer, nn.Conv3d)
    return ConvolutionHead(last.layer, norm)


def _copy_without(network: nn.Module, heads: Sequence[ConvolutionHead]) -> nn.Module:
    """New layers around the same tensors. To `deepcopy`, each object in its memo has been copied already."""
    kept = [*network.parameters(), *network.buffers(), *(network.heads if isinstance(network, DynUNet) else ())]
    memo: dict[int, Any] = {id(tensor): tensor for tensor in kept}
    memo |= {id(layer): nn.Identity() for head in heads for layer in (head.convolution, head.norm) if layer}
    twin: Any = copy.deepcopy(network, memo)
    if isinstance(twin, DynUNet):
        twin.deep_supervision = False
    return twin


def _prove(trunk: Trunk, heads: Sequence[ConvolutionHead], example: Tensor, outputs: Sequence[Tensor]) -> None:
    try:
        for head, features, output in zip(heads, trunk(example), outputs, strict=True):
            weight, bias = head.class_scorer()
            scores = (features.movedim(1, 4) @ weight.T + bias).movedim(4, 1)
            if not (scores - output).abs().max() <= max(1e-3, 8 * torch.finfo(output.dtype).eps) * output.abs().max():
                raise ValueError
    except (RuntimeError, ValueError):
        raise InputError(
            "something other than a batch norm follows its last 1x1x1 convolution, such as a softmax, an activation "
            "or a sum, so the cut network would give other scores"
        ) from None


def streamed(network: nn.Module, *, example: Tensor | None = None, label_ids: Sequence[int] | None = None) -> Segmenter:
    """A `Segmenter` that shares a 3D network's weights, and never stores its scores. The network isn't changed.

    The cut before the last 1x1x1 convolution is proved on a test input, and refused with the reason where it fails.
    The further outputs of deep supervision become the `coarse_heads`.

    Args:
        network: gives class scores, (batch, classes, x, y, z), or a list of them that starts with the finest.
        example: an input that the network takes. The default is the smallest cube of noise that it does.
        label_ids: the id of each class. The default is the class's index.
    """
    try:
        if isinstance(network, torch.jit.ScriptModule):
            raise InputError("it is TorchScript, whose layers can't be taken apart")
        if not any(map(_is_last_layer, network.modules())):
            raise InputError("it has no 1x1x1 convolution in 3D")
        like = next(network.parameters())
        with _testing(network, like.device):
            example, outputs, calls = _traced(network, _examples(network, like) if example is None else iter([example]))
            heads = [_head_of(output, calls) for output in outputs]
            del calls
            trunk = Trunk(_copy_without(network, heads))
            _prove(trunk, heads, example, outputs)
    except InputError as error:
        raise InputError(f"{type(network).__name__} can't be streamed: {error}") from None
    segmenter = Segmenter(trunk, heads[0], ArgmaxDecoder(heads[0]), label_ids=label_ids)
    segmenter.coarse_heads.extend(heads[1:])
    segmenter.label_ids = segmenter.label_ids.to(like.device)
    trunk.train(network.training)
    segmenter.training = network.training
    return segmenter
