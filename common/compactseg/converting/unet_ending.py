"""The ending of MONAI's UNet, slab by slab: a transposed convolution, and perhaps a norm and a residual unit.

All of those have a channel for each class. The norm's moments come from a pass of their own, which autograd follows.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import torch
from monai.networks.blocks import ResidualUnit
from torch import Tensor, nn
from torch.nn import functional as F

from compactseg.encoding.endings import Ending, Piece, slab_bounds
from compactseg.encoding.recomputing import recomputed
from compactseg.kernels.chunks import as_rows, in_cpu_fp32, precise
from compactseg.kernels.convolutions import convolution, transposed_convolution
from compactseg.kernels.devices import autocast, return_freed_memory, sent
from compactseg.kernels.slabs import slab_values
from compactseg.networks.last_layers import BATCH_NORMS

Box = Sequence[range]
_BLOCK_CHANNELS = 128
_LANES = 16  # the CPU kernels and the tensor cores take channels in whole vectors
_INSTANCE_NORMS = (nn.InstanceNorm2d, nn.InstanceNorm3d)
_DROPOUTS = (nn.Dropout, nn.Dropout2d, nn.Dropout3d)


@dataclass(frozen=True, kw_only=True, eq=False)
class UNetEnding(Ending):
    """Its weights may have further channels of zeros.

    Attributes:
        up: the transposed convolution's weight and bias.
        geometry: its stride and its padding.
        affine: what the norm comes to: a scale and a shift, (batch, 2, channels).
        activation: takes a tensor and the `slopes`.
        residual: the weight and bias of the residual unit's convolution. The weight is in blocks of output channels, as
            each slab's backward pass takes several copies of what it convolves with.
    """

    up: tuple[Tensor, Tensor]
    geometry: tuple[tuple[int, ...], ...]
    affine: Tensor | None = None
    activation: Callable[..., Tensor] | None = None
    slopes: tuple[Tensor, ...] = ()
    residual: tuple[tuple[Tensor, ...], Tensor] | None = None

    def samples(self, part: slice) -> Self:
        return replace(super().samples(part), affine=None if self.affine is None else self.affine[part])

    def upsampled(self, box: Box) -> Tensor:
        """This box of the transposed convolution's output."""
        weight, bias = (each.to(self.features.dtype) for each in self.up)
        stride, padding = self.geometry
        if in_cpu_fp32(self.features):
            return transposed_convolution(self.features, weight, bias, stride, padding, box)
        read: list[Any] = []
        kept: list[Any] = []
        for span, step, margin, size in zip(box, stride, padding, weight.shape[2:], strict=True):
            first = max(math.ceil((span.start + margin - size + 1) / step), 0)
            read.append(slice(first, (span.stop - 1 + margin) // step + 1))
            kept.append(slice(span.start + margin - first * step, span.stop + margin - first * step))
        transposed = F.conv_transpose3d if weight.dim() == 5 else F.conv_transpose2d
        whole = transposed(self.features[:, :, *read], weight, bias, stride, 0, [step - 1 for step in stride])
        return _part(whole, kept)

    def slab(self, box: Box) -> Tensor:
        """This box of the scores."""
        classes = self.shape[1]
        if self.residual is None:
            return self.upsampled(box)
        weights = [each.to(self.features.dtype) for each in self.residual[0]]
        bias = self.residual[1].to(self.features.dtype)
        halo = [size // 2 for size in weights[0].shape[2:]]
        spans = zip(box, halo, self.shape[2:], strict=True)
        read = [range(max(span.start - margin, 0), min(span.stop + margin, size)) for span, margin, size in spans]
        kept = [slice(span.start - wide.start, span.stop - wide.start) for span, wide in zip(box, read, strict=True)]
        x = self.upsampled(read)
        by_channel = (..., *[None] * len(halo))
        if self.affine is not None:
            x = torch.addcmul(self.affine[:, 1][by_channel], x, self.affine[:, 0][by_channel]).to(x.dtype)
        if self.activation:
            x = self.activation(x, *(each.to(x.dtype) for each in self.slopes))
        if in_cpu_fp32(x) and len(box[0]) > 1:  # Winograd's algorithm wins back what it spends on the halo
            convolved = _by_blocks(lambda weight: _part(convolution(x, weight, [1] * 3, halo), kept), weights)
        else:
            ends = zip(halo, kept, read, strict=True)
            borders = [(margin - own.start, margin + own.stop - len(wide)) for margin, own, wide in ends]
            padded = F.pad(x, [size for both in reversed(borders) for size in both])
            convolved = _by_blocks(partial(F.conv3d if len(halo) == 3 else F.conv2d, padded), weights)
        return _part(convolved.add_(bias[by_channel]).add_(_part(x, kept)), [], classes)

    def boxes(self) -> list[Box]:
        """Slabs of whole planes, in the voxels' order. Where three planes are too large, strips of single ones."""
        classes, planes, rows, *rest = self.shape[1:]
        a_row = classes * math.prod(rest)
        weights = sum(each.numel() for each in self.residual[0]) if self.residual else 0
        values = slab_values(self.features.is_cpu)
        most = max(values - weights // 4, values // 3)  # to make room for a large weight's copies
        strips = list(slab_bounds(rows, 3 * a_row, most))
        slabs = slab_bounds(planes, rows * a_row if len(strips) == 1 else most, most)
        return [[range(*slab), range(*strip), *map(range, rest)] for slab in slabs for strip in strips]

    def whole(self) -> Tensor:
        return self.slab(list(map(range, self.shape[2:]))).to(self.dtype).contiguous()

    def pieces(self, sample: int) -> Iterator[Piece]:
        own = self.samples(slice(sample, sample + 1))
        return (partial(_rows, own, each) for each in self.boxes())

    def moments(self) -> tuple[Tensor, Tensor]:
        """Each sample's mean and variance of what the norm reads, (batch, classes)."""
        boxes = self.boxes()
        samples = [self.samples(slice(sample, sample + 1)) for sample in range(self.shape[0])]
        each = [recomputed(_slab_moments, own, box) for own in samples for box in boxes]
        means, variances = (torch.stack(kind).unflatten(0, (len(samples), -1)) for kind in zip(*each, strict=True))
        sizes = torch.tensor([math.prod(map(len, box)) for box in boxes], dtype=means.dtype, device="cpu")
        shares = sent(sizes / math.prod(self.shape[2:]), means.device)[:, None]
        mean = (shares * means).sum(1)
        return mean, (shares * (variances + (means - mean[:, None]) ** 2)).sum(1)


def _rows(sample: UNetEnding, box: Box) -> Tensor:
    return precise(as_rows(sample.slab(box))[0])


def _slab_moments(sample: UNetEnding, box: Box) -> tuple[Tensor, Tensor]:
    if sample.features.is_cpu:
        return_freed_memory()
    with autocast(sample.features.device, False):
        rows = precise(as_rows(sample.upsampled(box))[0])
        centre = rows[:: len(rows) // 61 + 1].detach().mean(0)  # moments about it don't cancel each other
        offsets = rows - centre
        mean = offsets.mean(0)
        variance = offsets.square().mean(0) - mean**2
    return (centre + mean)[: sample.shape[1]], variance[: sample.shape[1]]


def _part(slab: Tensor, space: Sequence[slice], channels: int | None = None) -> Tensor:
    """It is cut with the channels last, as a slice's gradient would otherwise lose that layout."""
    return slab.movedim(1, -1)[:, *space][..., :channels].movedim(-1, 1)


def _by_blocks(convolve: Callable[[Tensor], Tensor], weights: Sequence[Tensor]) -> Tensor:
    """In both passes, glibc hands back what one block has freed, which would otherwise pile up in its heap."""
    if len(weights) == 1:
        return convolve(weights[0])
    blocks = []
    for weight in weights:
        blocks.append(convolve(weight))
        if weight.is_cpu:
            return_freed_memory()
        if weight.is_cpu and blocks[-1].requires_grad:
            blocks[-1].register_hook(lambda _: return_freed_memory())
    return torch.cat(blocks, 1)


def _make_room_for_the_optimiser(_: Tensor) -> None:
    """Once the backward pass has ended. Adam's step takes two more copies of the largest weight."""
    torch.autograd.Variable._execution_engine.queue_callback(return_freed_memory)


def _pooled(mean: Tensor, variance: Tensor, dim: int) -> tuple[Tensor, Tensor]:
    """The moments of equally large parts together."""
    whole = mean.mean(dim, keepdim=True)
    return whole.expand_as(mean), (variance + (mean - whole) ** 2).mean(dim, keepdim=True).expand_as(mean)


def _affine(norm: Any, ending: UNetEnding) -> Tensor:
    """A batch norm that trains also updates its running statistics."""
    if not norm.training and getattr(norm, "running_mean", None) is not None:
        mean, variance = (each.expand(ending.shape[0], -1) for each in (norm.running_mean, norm.running_var))
    else:
        mean, variance = ending.moments()
        if isinstance(norm, nn.GroupNorm):
            groups = (each.unflatten(1, (norm.num_groups, -1)) for each in (mean, variance))
            mean, variance = (each.flatten(1) for each in _pooled(*groups, 2))  # type: ignore[call-arg]
        if isinstance(norm, BATCH_NORMS):
            mean, variance = _pooled(mean, variance, 0)
            _track(norm, mean[0], variance[0], math.prod(ending.shape) // ending.shape[1])
    scale = (variance + norm.eps).rsqrt() * (norm.weight if norm.affine else 1)
    return torch.stack([scale, (norm.bias if norm.affine else 0) - mean * scale], 1)


@torch.no_grad()
def _track(norm: Any, mean: Tensor, variance: Tensor, count: int) -> None:
    if norm.training and norm.track_running_stats:
        norm.num_batches_tracked += 1
        share = 1 / int(norm.num_batches_tracked) if norm.momentum is None else norm.momentum
        norm.running_mean.lerp_(mean.to(norm.running_mean), share)
        norm.running_var.lerp_(variance.to(norm.running_var) * count / (count - 1), share)


def _is_usual(up: Any, steps: dict[str, Any], residual: Any) -> bool:
    """Whether these are the layers that MONAI builds, and slabs of them give just what they give."""
    norm, dropout, activation = map(steps.get, "NDA")
    order = "".join(steps).replace("D", "")
    checks = [
        type(up) in (nn.ConvTranspose2d, nn.ConvTranspose3d) and up.groups == 1 and max(up.dilation) == 1,
        all(kernel >= stride for kernel, stride in zip(up.kernel_size, up.stride, strict=True)),
        order in ("NA", "N", "A", ""),
        norm is None
        or type(norm) in (*BATCH_NORMS, nn.GroupNorm)
        or (type(norm) in _INSTANCE_NORMS and not norm.track_running_stats),
        dropout is None or (type(dropout) in _DROPOUTS and not (dropout.training and dropout.p)),
        activation is None
        or type(activation) is nn.PReLU
        or not (list(activation.parameters()) or isinstance(activation, nn.RReLU)),
        not hasattr(activation, "dim"),  # as a softmax over the channels has
        residual is None or (type(residual) in (nn.Conv2d, nn.Conv3d) and residual.padding_mode == "zeros"),
    ]
    return all(checks)


def unet_ending(layers: Any, features: Tensor, warned: set[str]) -> UNetEnding | None:
    """None for layers that must run as they are, such as a dropout in training."""
    first, unit = layers if isinstance(layers[-1], ResidualUnit) else (layers, None)
    up = first.conv
    steps = dict(first.adn.named_children()) if hasattr(first, "adn") else {}
    residual: Any = unit and unit.conv[0].conv
    is_hooked = any(each._forward_hooks or each._forward_pre_hooks for each in layers.modules())
    if is_hooked or (steps and not unit) or not _is_usual(up, steps, residual):
        return None
    classes = up.out_channels
    spare = -classes % _LANES if unit and (in_cpu_fp32(features) or features.is_cuda) else 0
    if features.is_cuda:  # channels last, or cuDNN would transpose every slab
        features = features.movedim(1, -1).contiguous().movedim(-1, 1)

    def widened(tensor: Tensor | None, *axes: int) -> Tensor:
        """A copy, with the spare channels along these axes."""
        tensor = up.weight.new_zeros(classes) if tensor is None else tensor
        return F.pad(
            tensor, [size for axis in reversed(range(tensor.dim())) for size in (0, spare * (axis in axes))]
        ).clone()

    axes = zip(features.shape[2:], up.stride, up.padding, up.kernel_size, up.output_padding, strict=True)
    sizes = [(size - 1) * stride - 2 * padding + kernel + extra for size, stride, padding, kernel, extra in axes]
    ending = UNetEnding(
        features=features,
        shape=(len(features), classes, *sizes),
        dtype=features.dtype,
        warned=warned,
        up=(widened(up.weight, 1), widened(up.bias, 0)),
        geometry=(up.stride, up.padding),
    )
    if not unit:
        return ending
    if classes > _BLOCK_CHANNELS and features.is_cpu and features.requires_grad:
        features.register_hook(_make_room_for_the_optimiser)
    activation = steps.get("A")
    slopes: tuple[Tensor, ...] = ()
    if isinstance(activation, nn.PReLU):
        slopes = (widened(activation.weight, *[0] * (activation.num_parameters > 1)),)
    return replace(
        ending,
        affine=widened(_affine(steps["N"], ending), 2) if "N" in steps else None,
        activation=F.prelu if slopes else activation,
        slopes=slopes,
        residual=(widened(residual.weight, 0, 1).split(_BLOCK_CHANNELS), widened(residual.bias, 0)),
    )
