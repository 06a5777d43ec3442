"""A U-Net's layers on one sample, a slab of planes at a time. Only a convolution's own output is ever whole.

Each function equals torch's operation on what its inputs stand for. None is followed by autograd.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from compactseg.kernels.back_end import Activated, BackEnd
from compactseg.kernels.chunks import precise
from compactseg.kernels.devices import memory_format
from compactseg.kernels.pages import is_reusing_memory, large_volumes

SLAB_VALUES = 2**23  # about so many make one slab
WORTH_OVERWRITING = 2**25  # bytes

_TILE = 4  # planes. A slab is a multiple of Winograd's tile


class Source(NamedTuple):
    """An input of a convolution, with the transposed convolution that enlarges it first, if there is one."""

    input: Activated
    up_weight: Tensor | None = None  # as large as its stride
    up_bias: Tensor | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        """The channels and the three sizes that the convolution sees."""
        if self.up_weight is None:
            return tuple(self.input.values.shape[1:])
        sizes = zip(self.input.values.shape[2:], self.up_weight.shape[2:], strict=True)
        return self.up_weight.shape[1], *(size * step for size, step in sizes)

    def planes(self, back_end: BackEnd, start: int, stop: int) -> Activated:
        if self.up_weight is None:
            return self.input.planes(start, stop)
        step = self.up_weight.shape[2]
        coarse = self.input.planes(start // step, -(-stop // step))
        enlarged = Activated(back_end.upsample(coarse, self.up_weight, self.up_bias))
        return enlarged.planes(start % step, start % step + stop - start)


def empty_sample(like: Tensor, *shape: int) -> Tensor:
    """In the memory format that is faster on its device. Where memory is reused, a large one has spare planes."""
    channels, depth, *plane = shape
    spare = _spare_planes(like, shape) if is_reusing_memory() else 0
    shape = (1, channels, spare + depth, *plane)
    is_channels_last = memory_format(like.device) == torch.channels_last_3d
    whole = large_volumes(like, *shape) if is_channels_last else like.new_empty(shape)
    return whole[:, :, spare:] if spare else whole


def _spare_planes(like: Tensor, shape: Sequence[int]) -> int:
    """A thin slab and its halo, by which a convolution's output can lie beside its input."""
    if math.prod(shape) * like.itemsize < WORTH_OVERWRITING:
        return 0
    return min(_thickness(like, 3 * math.prod(shape) // shape[1]), shape[1]) + 1


def slab_values(on_cpu: bool) -> int:
    """A CPU's slab fits its cache. Elsewhere it is larger, as each one costs launches."""
    return SLAB_VALUES if on_cpu else 4 * SLAB_VALUES


def _thickness(like: Tensor, plane_values: int) -> int:
    return max(slab_values(like.is_cpu) // plane_values // _TILE, 1) * _TILE


def _spans(depth: int, thickness: int) -> Iterator[tuple[int, int]]:
    return ((start, min(start + thickness, depth)) for start in range(0, depth, thickness))


def slabs(sample: Tensor, plane_values: int) -> Iterator[tuple[int, int]]:
    """The start and the stop of each slab."""
    return _spans(sample.shape[2], _thickness(sample, plane_values))


def slabs_of(sample: Tensor) -> Iterator[tuple[int, int]]:
    return slabs(sample, sample[0, :, 0].numel())


def _reach(start: int, stop: int, depth: int, size: int, step: int) -> tuple[int, int, int]:
    """The input's planes that a kernel of this size needs for some of the output's, and the zeros in front."""
    first = start * step - size // 2
    last = (stop - 1) * step + size // 2
    return max(first, 0), min(last + 1, depth), max(-first, 0)


def _output_slabs(shapes: Sequence[Sequence[int]], out: Tensor, step: int) -> Iterator[tuple[int, int]]:
    read = sum(channels * height * width for channels, _, height, width in shapes) * step
    return slabs(out, max(read, out[0, :, 0].numel()))


def convolve(
    back_end: BackEnd, sources: Sequence[Source], weight: Tensor, stride: Sequence[int], *, spent: bool = False
) -> tuple[Tensor, Tensor]:
    """`conv3d` of the sources' joined channels, padded by half its kernel, and each channel's mean and variance.

    `spent` says that nothing will read the last source again, so that a large output may take its memory.
    """
    shapes = [each.shape for each in sources]
    shape = (len(weight), *(-(-size // step) for size, step in zip(shapes[0][1:], stride, strict=True)))
    if spent and _can_overwrite(sources[-1], shape, weight, stride):
        out, spans = _shifted(sources[-1].input.values)
    else:
        out = empty_sample(weight, *shape)
        spans = list(_output_slabs(shapes, out, stride[0]))
    moments: list[Any] = []
    shares = []
    for start, stop in spans:
        low, high, front = _reach(start, stop, shapes[0][1], weight.shape[2], stride[0])
        inputs = [each.planes(back_end, low, high) for each in sources]
        moments.append(back_end.slab_convolution(inputs, weight, stride, front, out[:, :, start:stop], moments=True))
        shares.append((stop - start) / out.shape[2])
        del inputs
    return out, _pooled(moments, shares)


def _can_overwrite(source: Source, shape: Sequence[int], weight: Tensor, stride: Sequence[int]) -> bool:
    values = source.input.values
    fits = source.up_weight is None and values.shape[1:] == shape and values.dtype == weight.dtype
    reaches_one_plane = weight.shape[2] <= 3 and list(stride) == [1] * 3
    spare_bytes = _spare_planes(values, shape) * values[:, :, 0].nbytes
    return fits and reaches_one_plane and values.untyped_storage().nbytes() - values.nbytes == spare_bytes > 0


def _shifted(values: Tensor) -> tuple[Tensor, list[tuple[int, int]]]:
    """The same memory, moved onto its spare planes, and slabs in an order that overwrites only what has been read."""
    spare = _spare_planes(values, values.shape[1:])
    spans = list(_spans(values.shape[2], spare - 1))
    if values.storage_offset():
        return values.as_strided(values.shape, values.stride(), 0), spans
    return values.as_strided(values.shape, values.stride(), spare * values.stride(2)), spans[::-1]


def _pooled(moments: Sequence[Tensor], shares: Sequence[float]) -> Tensor:
    """The mean and the variance of the whole, from those of its slabs."""
    if len(moments) == 1:
        return moments[0]
    mean: Any = sum(share * own[0] for share, own in zip(shares, moments, strict=True))
    variance: Any = sum(share * (own[1] + (own[0] - mean) ** 2) for share, own in zip(shares, moments, strict=True))
    return torch.stack([mean, variance])


def weight_gradient(back_end: BackEnd, source: Source, weight: Tensor, stride: Sequence[int], grad: Tensor) -> Tensor:
    """Of `convolve`, for the part of the weight that this source has."""
    total = precise(torch.zeros_like(weight))
    for start, stop in _output_slabs([source.shape], grad, stride[0]):
        low, high, front = _reach(start, stop, source.shape[1], weight.shape[2], stride[0])
        total += back_end.slab_weight_gradient(
            source.planes(back_end, low, high), weight, stride, front, grad[:, :, start:stop]
        )
    return total


def _spread_back(back_end: BackEnd, flipped: Tensor, grad: Tensor, start: int, out: Tensor) -> None:
    """The input's gradient in the planes from `start` on. With a stride of 1 it is a convolution too."""
    low, high, front = _reach(start, start + out.shape[2], grad.shape[2], flipped.shape[2], 1)
    back_end.slab_convolution([Activated(grad).planes(low, high)], flipped, [1] * 3, front, out, moments=False)


def _flipped(weight: Tensor) -> Tensor:
    return weight.transpose(0, 1).flip(2, 3, 4)


def input_gradient(
    back_end: BackEnd, shape: Sequence[int], weight: Tensor, stride: Sequence[int], grad: Tensor
) -> Tensor:
    """Of `convolve`, for what a source of this shape stands for."""
    result = empty_sample(grad, *shape)
    if max(stride) == 1:
        flipped = _flipped(weight)
        for start, stop in _output_slabs([grad.shape[1:]], result, 1):
            _spread_back(back_end, flipped, grad, start, result[:, :, start:stop])
        return result
    result.zero_()
    padding = [0, *(size // 2 for size in weight.shape[3:])]
    for start, stop in _output_slabs([shape], grad, stride[0]):
        low, high, front = _reach(start, stop, shape[1], weight.shape[2], stride[0])
        like = empty_sample(grad, shape[0], (stop - start - 1) * stride[0] + weight.shape[2], *shape[2:])
        part = back_end.convolution_input_gradient(like, weight, stride, padding, grad[:, :, start:stop])
        result[:, :, low:high] += part[:, :, front : front + high - low]
    return result


def upsampling_gradients(
    back_end: BackEnd, source: Source, weight: Tensor, grad: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Of `convolve` with a stride of 1, for a source that is enlarged: those of its input, its weight and its bias."""
    assert source.up_weight is not None
    coarse = source.input.values
    channels, *stride = source.up_weight.shape[1:]
    matrix = source.up_weight.movedim(1, 4).flatten(1)
    flipped = _flipped(weight)
    grad_input = empty_sample(grad, *coarse.shape[1:])
    grad_matrix = precise(torch.zeros_like(matrix))
    grad_bias = grad_matrix.new_zeros(channels)
    for start, stop in slabs(coarse, 2 * stride[0] * channels * grad[0, 0, 0].numel()):
        fine = empty_sample(grad, channels, (stop - start) * stride[0], *grad.shape[3:])
        _spread_back(back_end, flipped, grad, start * stride[0], fine)
        sizes = [size for pair in zip((stop - start, *coarse.shape[3:]), stride, strict=True) for size in pair]
        blocks = fine[0].unflatten(3, sizes[4:]).unflatten(2, sizes[2:4]).unflatten(1, sizes[:2])
        blocks = blocks.permute(1, 3, 5, 2, 4, 6, 0).reshape(-1, matrix.shape[1])
        activated = empty_sample(grad, *coarse[0, :, start:stop].shape)
        back_end.activate(source.input.planes(start, stop), activated)
        grad_matrix += activated[0].flatten(1) @ blocks
        grad_bias += blocks.sum(0, dtype=grad_bias.dtype).view(-1, channels).sum(0)
        grad_input[0, :, start:stop] = (blocks @ matrix.T).T.unflatten(1, sizes[::2])
    return grad_input, grad_matrix.unflatten(1, (*stride, channels)).movedim(4, 1), grad_bias


def activate(back_end: BackEnd, input: Activated, out: Tensor) -> Tensor:
    for start, stop in slabs_of(out):
        back_end.activate(input.planes(start, stop), out[:, :, start:stop])
    return out


def norm_gradients(back_end: BackEnd, input: Activated, inverse: Tensor, grad: Tensor) -> tuple[Tensor, Tensor]:
    """Of an instance norm and its activation: those of its weight and its bias. The input's replaces its values.

    `inverse` is 1 over each channel's deviation.
    """
    assert input.terms is not None
    pieces = [(input.planes(start, stop), grad[:, :, start:stop]) for start, stop in slabs_of(grad)]
    of_grad, of_product = torch.stack([back_end.activation_sums(*each) for each in pieces]).sum(0)
    through_moments = torch.stack([inverse**2 * of_product, of_grad]) * -input.terms[1] / grad[0, 0].numel()
    for own, own_grad in pieces:
        back_end.activation_gradient(own, own_grad, through_moments)
    return of_product * inverse, of_grad
