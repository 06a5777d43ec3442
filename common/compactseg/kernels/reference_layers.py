"""The reference back end's part for a backbone's layers, in torch's own operations."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional as F

from compactseg.kernels.back_end import NORM_EPSILON, Activated, FusedNorms, Gradients
from compactseg.kernels.chunks import needs_fp32, precise
from compactseg.kernels.halves import Halves, is_slow_in_torch

_SPACE = (0, 2, 3, 4)  # all but the channels


class ReferenceLayers:
    norms: FusedNorms | None = None

    def convolution(self, input: Tensor, weight: Tensor, stride: Sequence[int], padding: Sequence[int]) -> Tensor:
        if not is_slow_in_torch(input):
            return F.conv3d(input, weight, None, stride, padding)
        halves = Halves(input, weight, stride, padding)
        return halves.joined_output(F.conv3d(halves.of_input(input), weight, None, stride, halves.padding))

    def convolution_input_gradient(
        self, input: Tensor, weight: Tensor, stride: Sequence[int], padding: Sequence[int], grad: Tensor
    ) -> Tensor:
        if not is_slow_in_torch(input):
            return _convolution_backward(input, weight, stride, padding, grad, of=0)
        halves = Halves(input, weight, stride, padding)
        parts = _convolution_backward(
            halves.of_input(input), weight, stride, halves.padding, halves.of_output(grad), of=0
        )
        return halves.summed_input(parts)

    def convolution_weight_gradient(
        self, input: Tensor, weight: Tensor, stride: Sequence[int], padding: Sequence[int], grad: Tensor
    ) -> Tensor:
        if input.dtype == torch.bfloat16 and needs_fp32(input):
            found = _convolution_backward(input.float(), weight.float(), stride, padding, grad.float(), of=1)
            return found.to(weight.dtype)
        if not is_slow_in_torch(input):
            return _convolution_backward(input, weight, stride, padding, grad, of=1)
        halves = Halves(input, weight, stride, padding)
        return _convolution_backward(
            halves.of_input(input), weight, stride, halves.padding, halves.of_output(grad), of=1
        )

    def leaky_norm(self, sample: Tensor, weight: Tensor, bias: Tensor, slope: float) -> tuple[Tensor, Tensor]:
        output, mean, inverse = torch.native_batch_norm(sample, weight, bias, None, None, True, 0.0, NORM_EPSILON)
        return F.leaky_relu_(output, slope), torch.stack([mean, inverse])

    def leaky_norm_gradient(
        self, sample: Tensor, weight: Tensor, bias: Tensor, slope: float, moments: Tensor, grad: Tensor
    ) -> Gradients:
        mean, inverse = moments
        before_activation = torch.addcmul(bias, sample.movedim(1, 4) - mean, weight * inverse).movedim(4, 1)
        grad = torch.ops.aten.leaky_relu_backward(grad, before_activation, slope, False)
        return torch.ops.aten.native_batch_norm_backward(
            grad, sample, weight, None, None, mean, inverse, True, NORM_EPSILON, [True] * 3
        )

    def activate(self, input: Activated, out: Tensor) -> None:
        out.copy_(_activated(input))

    def activation_sums(self, input: Activated, grad: Tensor) -> Tensor:
        centred, grad = _before_activation(input, grad)
        return torch.stack([grad.sum(_SPACE), grad.mul_(centred).sum(_SPACE)])

    def activation_gradient(self, input: Activated, grad: Tensor, through_moments: Tensor) -> None:
        assert input.terms is not None
        centred, grad = _before_activation(input, grad)
        by_values, constant = _by_channel(through_moments)
        input.values.copy_(grad.mul_(_by_channel(input.terms)[1]).addcmul_(centred, by_values).add_(constant))

    def _as_tensor(self, input: Activated) -> Tensor:
        return _activated(input).to(input.values.dtype)

    def _padded_slab(
        self, inputs: Sequence[Activated], weight: Tensor, stride: Sequence[int], front: int, planes: int
    ) -> tuple[Tensor, list[int]]:
        """What so many planes of the output are made from, and the padding that is still to be added."""
        parts = [self._as_tensor(each) for each in inputs]
        joined = parts[0] if len(parts) == 1 else torch.cat(parts, 1)
        back = (planes - 1) * stride[0] + weight.shape[2] - front - joined.shape[2]
        within = [size // 2 for size in weight.shape[3:]]
        if 0 <= front - back < stride[0]:
            return joined, [front, *within]
        return F.pad(joined, (0, 0, 0, 0, front, back)), [0, *within]

    def slab_convolution(
        self,
        inputs: Sequence[Activated],
        weight: Tensor,
        stride: Sequence[int],
        front: int,
        out: Tensor,
        *,
        moments: bool,
    ) -> Tensor | None:
        joined, padding = self._padded_slab(inputs, weight, stride, front, out.shape[2])
        result = self.convolution(joined, weight, stride, padding)
        del joined
        out.copy_(result)
        return self._moments(result) if moments else None

    def _moments(self, slab: Tensor) -> Tensor:
        """The slab is used up."""
        slab = precise(slab)
        mean = slab.mean(_SPACE, keepdim=True)
        return torch.stack([mean.flatten(), slab.sub_(mean).square_().mean(_SPACE)])

    def slab_weight_gradient(
        self, input: Activated, weight: Tensor, stride: Sequence[int], front: int, grad: Tensor
    ) -> Tensor:
        joined, padding = self._padded_slab([input], weight, stride, front, grad.shape[2])
        return self.convolution_weight_gradient(joined, weight, stride, padding, grad)

    def upsample(self, input: Activated, weight: Tensor, bias: Tensor | None) -> Tensor:
        return F.conv_transpose3d(self._as_tensor(input), weight, bias, weight.shape[2:])


def _by_channel(terms: Tensor) -> Tensor:
    return terms[:, :, None, None, None]


def _activated(input: Activated) -> Tensor:
    if input.terms is None:
        return input.values
    centre, scale, bias, slope = _by_channel(input.terms)
    normalised = (input.values - centre).mul_(scale).add_(bias)
    return F.prelu(normalised, slope.flatten())


def _before_activation(input: Activated, grad: Tensor) -> tuple[Tensor, Tensor]:
    """The centred values, and the gradient before the ReLU."""
    assert input.terms is not None
    centre, scale, bias, slope = _by_channel(input.terms)
    centred = input.values - centre
    return centred, torch.where(torch.addcmul(bias, centred, scale) > 0, 1, slope).mul_(grad)


def _convolution_backward(
    input: Tensor, weight: Tensor, stride: Sequence[int], padding: Sequence[int], grad: Tensor, *, of: int
) -> Tensor:
    """The gradient of the input (0) or of the weight (1)."""
    wanted = [of == 0, of == 1, False]
    return torch.ops.aten.convolution_backward(
        grad, input, weight, None, stride, padding, [1] * 3, False, [0] * 3, 1, wanted
    )[of]
