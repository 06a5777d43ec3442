"""Cutting any network before its last layer."""

from __future__ import annotations

import copy
import itertools
import math
import weakref
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, NamedTuple

import torch
from monai.networks.nets import DynUNet, MedNeXt, SegResNetDS
from torch import Tensor, nn

from compactseg.encoding.decoders import ArgmaxDecoder
from compactseg.encoding.heads import Head
from compactseg.errors import InputError, warn
from compactseg.kernels.devices import autocast
from compactseg.networks.last_layers import (
    BATCH_NORMS,
    CONVOLUTIONS,
    ConvolutionHead,
    ScoresHead,
    is_2d,
    is_pointwise,
    neighbourhoods,
)
from compactseg.networks.segmenter import Segmenter

# These give their coarser outputs only while they train.
_DEEP_IN_TRAINING = (MedNeXt, SegResNetDS)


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
    """Of a layer that could be the last. Its tensors aren't kept."""

    layer: nn.Module
    shape: torch.Size
    output: weakref.ref[Tensor]
    follows: _Call | None  # the call whose output it read


def _could_be_last(layer: nn.Module) -> bool:
    return isinstance(layer, CONVOLUTIONS) and layer.groups == 1


@contextmanager
def _testing(network: nn.Module, device: torch.device) -> Iterator[None]:
    modes = {layer: layer.training for layer in network.modules()}
    try:
        with torch.no_grad(), autocast(device, False):
            network.eval()
            network.training = modes[network] and isinstance(network, _DEEP_IN_TRAINING)
            yield
    finally:
        for layer, mode in modes.items():
            layer.training = mode


def _examples(network: Any, like: Tensor) -> Iterator[Tensor]:
    """Inputs that the network may take, the smallest first."""
    widths = [layer.in_channels for layer in network.modules() if isinstance(layer, CONVOLUTIONS)]
    sizes = [(size,) * (2 if is_2d(network) else 3) for size in (16, 32, 64, 96, 128)]
    if hasattr(network, "feat_size") and hasattr(network, "patch_size"):  # a transformer with one size, as UNETR
        sizes.insert(0, tuple(count * size for count, size in zip(network.feat_size, network.patch_size, strict=True)))
    for size, width in itertools.product(sizes, dict.fromkeys([*widths[:1], min(widths)])):
        yield noise(width, size).to(like)


def noise(channels: int, size: Sequence[int]) -> Tensor:
    """A test input, which leaves the caller's random state alone."""
    return torch.randn(1, channels, *size, generator=torch.Generator().manual_seed(0), device="cpu")


def small_examples(channels: int, window: Sequence[int]) -> Iterator[Tensor]:
    """Small inputs first, as they are quick. The window itself is one that the network takes."""
    smaller = [[side] * len(window) for side in (16, 32, 64) if side ** len(window) < math.prod(window)]
    return (noise(channels, size) for size in [*smaller, window])


def _traced(network: nn.Module, examples: Iterable[Tensor]) -> tuple[Tensor, list[Any], list[_Call]]:
    """The first example that it takes, its outputs, and the calls of the layers that could be its last."""
    calls: list[_Call] = []
    failure = None

    def note(layer: nn.Module, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        follows = calls[-1] if calls and calls[-1].output() is inputs[0] else None
        calls.append(_Call(layer, output.shape, weakref.ref(output), follows))

    with ExitStack() as hooks:
        for layer in network.modules():
            if _could_be_last(layer) or isinstance(layer, BATCH_NORMS):
                hooks.enter_context(layer.register_forward_hook(note))
        for example in examples:
            calls.clear()
            try:
                return example, _outputs(network, example), calls
            except (RuntimeError, ValueError, AssertionError, TypeError) as error:
                failure = str(error).splitlines()[0][:200] if str(error) else type(error).__name__
    raise InputError(f"it doesn't run on a test input ({failure}); pass one that it takes as `example`")


def _require_scores(output: Any, example: Tensor, regions: bool) -> None:
    if not isinstance(output, Tensor) or output.dim() != example.dim():
        raise InputError("its output is not a tensor of (batch, classes, *space), or a list of them")
    if output.shape[1] < 2 and not regions:
        raise InputError("it has one output channel, and so no classes to choose between")


class Uncuttable(InputError):
    """A network's output doesn't come straight from a convolution."""


def _head_of(output: Tensor, calls: list[_Call], regions: bool) -> ConvolutionHead:
    fitting = [call for call in calls if _could_be_last(call.layer) and call.shape == output.shape]
    if not fitting:
        raise Uncuttable("its output doesn't come from a convolution")
    last = next((call for call in fitting if call.output() is output), fitting[-1])
    norm: Any = next((c.layer for c in calls if isinstance(c.layer, BATCH_NORMS) and c.follows is last), None)
    if norm is not None and norm.running_var is None:
        raise Uncuttable("the batch norm after its last convolution keeps no running statistics")
    return ConvolutionHead(last.layer, norm, regions=regions)


def _copy_without(network: nn.Module, heads: Sequence[ConvolutionHead]) -> nn.Module:
    """New layers around the same tensors. To `deepcopy`, each object in its memo has been copied already."""
    kept = [*network.parameters(), *network.buffers(), *(network.heads if isinstance(network, DynUNet) else ())]
    memo: dict[int, Any] = {id(tensor): tensor for tensor in kept}
    for head in heads:
        memo[id(head.convolution)] = neighbourhoods(head.convolution)
        if head.norm is not None:
            memo[id(head.norm)] = nn.Identity()
    twin: Any = copy.deepcopy(network, memo)
    if isinstance(twin, DynUNet):
        twin.deep_supervision = False
    return twin


def _prove(trunk: Trunk, heads: Sequence[ConvolutionHead], example: Tensor, outputs: Sequence[Tensor]) -> None:
    try:
        for head, features, output in zip(heads, trunk(example), outputs, strict=True):
            weight, bias = head.layer()
            scores = (features.movedim(1, -1) @ weight.T + bias).movedim(-1, 1)
            if not (scores - output).abs().max() <= max(1e-3, 8 * torch.finfo(output.dtype).eps) * output.abs().max():
                raise ValueError
    except (RuntimeError, ValueError):
        raise Uncuttable(
            "something other than a batch norm follows its last convolution, such as a softmax, an activation "
            "or a sum, so the cut network would give other scores"
        ) from None


def _segmenter(network: nn.Module, trunk: Trunk, heads: Sequence[Head], label_ids: Sequence[int] | None) -> Segmenter:
    segmenter = Segmenter(trunk, heads[0], ArgmaxDecoder(heads[0]), label_ids=label_ids)
    segmenter.coarse_heads.extend(heads[1:])
    segmenter.label_ids = segmenter.label_ids.to(next(network.parameters()).device)
    trunk.train(network.training)
    segmenter.training = network.training
    return segmenter


def cut(
    network: nn.Module, examples: Iterable[Tensor], *, regions: bool = False, label_ids: Sequence[int] | None = None
) -> Segmenter:
    """`streamed`, proved on the first of these inputs that the network takes. For `regions`, see `LastLayerHead`."""
    like = next(network.parameters())
    with _testing(network, like.device):
        example, outputs, calls = _traced(network, examples)
        for output in outputs:
            _require_scores(output, example, regions)
        found = [_head_of(output, calls, regions) for output in outputs]
        _prove(Trunk(_copy_without(network, found)), found, example, outputs)
    heads = [
        head
        if is_pointwise(head.convolution) or head.in_channels < output.shape[1]
        else ScoresHead(output.shape[1], like, regions=regions)
        for head, output in zip(found, outputs, strict=True)
    ]
    trunk = Trunk(_copy_without(network, [head for head in heads if isinstance(head, ConvolutionHead)]))
    return _segmenter(network, trunk, heads, label_ids)


def uncut(
    network: nn.Module, examples: Iterable[Tensor], *, regions: bool = False, label_ids: Sequence[int] | None = None
) -> Segmenter:
    """A `Segmenter` whose output is the network's own scores, and so grows with the class count."""
    like = next(network.parameters())
    with _testing(network, like.device):
        example, (scores, *_), _ = _traced(network, examples)
    _require_scores(scores, example, regions)
    return _segmenter(network, Trunk(network), [ScoresHead(scores.shape[1], like, regions=regions)], label_ids)


def segmenter_of(network: nn.Module, channels: int, window: Sequence[int], label_ids: Sequence[int]) -> Segmenter:
    """Any network as a `Segmenter` that trains as it does. It is cut if it can be, and a warning says if not."""
    if isinstance(network, Segmenter):
        return network
    name = type(network).__name__
    examples = [each.to(next(network.parameters())) for each in small_examples(channels, window)]
    try:
        with suppress(Uncuttable):
            found = cut(network, examples, label_ids=label_ids)
            heads = [found.head, *found.coarse_heads]
            if all(isinstance(head, ConvolutionHead) and head.norm is None for head in heads):
                return found
        found = uncut(network, examples, label_ids=label_ids)
    except InputError as error:
        raise InputError(f"network_def: {name} can't be used: {error}") from None
    mib = math.ceil(4 * len(label_ids) * math.prod(window) / 2**20)
    warn(f"{name}: it can't be cut before a last convolution, so its dense scores are stored: {mib:,} MiB a patch")
    return found


def memory_of_scores(network: Segmenter, window: Sequence[int]) -> str:
    """What the inferer's buffer takes for an `uncut` network."""
    width = network.head.out_channels
    depth = window[0] if len(window) == 3 else 1
    mib = math.ceil(4 * width * depth * 256**2 / 2**20)
    return (
        f"its {width} scores are blended in a buffer that is one window deep. That takes {4 * width:,} bytes a voxel, "
        f"or {mib:,} MiB for a slab of {depth} x 256 x 256"
    )


def streamed(network: nn.Module, *, example: Tensor | None = None, label_ids: Sequence[int] | None = None) -> Segmenter:
    """A `Segmenter` that shares a 2D or 3D network's weights, and whose output doesn't grow with the class count.

    The network isn't changed. The cut before its last convolution is proved on a test input, and refused with the
    reason where it fails. The further outputs of deep supervision become the `coarse_heads`.

    A last kernel of k voxels reads k times as many features. If the scores are fewer than those, they are the output.

    Args:
        network: gives class scores, (batch, classes, *space), or a list of them that starts with the finest.
        example: an input that the network takes. The default is the smallest cube of noise that it does.
        label_ids: the id of each class. The default is the class's index.
    """
    try:
        if isinstance(network, torch.jit.ScriptModule):
            raise Uncuttable("it is TorchScript, whose layers can't be taken apart")
        if not any(map(_could_be_last, network.modules())):
            raise Uncuttable("it has no convolution in 2D or 3D")
        examples = _examples(network, next(network.parameters())) if example is None else [example]
        return cut(network, examples, label_ids=label_ids)
    except InputError as error:
        way_out = ". `StreamedInferer` takes it as it is" if isinstance(error, Uncuttable) else ""
        raise InputError(f"{type(network).__name__} can't be streamed: {error}{way_out}") from None
