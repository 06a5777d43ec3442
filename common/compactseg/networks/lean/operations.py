"""The steps of a lean U-Net, as autograd sees them.

What a norm and its activation give is never stored. Autograd follows a stand-in of that shape without memory, and the
next convolution applies both to each slab as it reads it. A convolution's output can be dropped and made again.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from compactseg.errors import InputError
from compactseg.kernels import slabs
from compactseg.kernels.back_end import Activated, BackEnd
from compactseg.kernels.chunks import precise
from compactseg.kernels.devices import autocast
from compactseg.kernels.slabs import Source
from compactseg.networks.lean.layers import Unit


class Stored:
    """A tensor that `compute` can make again."""

    def __init__(self, value: Tensor | None, compute: Callable[[], Tensor] | None = None) -> None:
        self.value = value
        self.compute = compute

    def get(self, *, keep: bool) -> Tensor:
        if self.value is not None:
            return self.value
        assert self.compute is not None
        value = self.compute()
        self.value = value if keep else None
        return value

    def take(self) -> Tensor:
        """For the caller to overwrite."""
        value = self.get(keep=False)
        self.value = None
        return value

    def drop(self) -> None:
        if self.compute is not None:
            self.value = None


class Features(NamedTuple):
    """One sample's feature maps: `stored` with `terms` applied, as in `Activated`. Their gradient is that of `link`."""

    link: Tensor
    stored: Stored
    terms: Tensor | None = None

    @classmethod
    def of(cls, tensor: Tensor) -> Features:
        return cls(tensor, Stored(tensor.detach()))

    def activated(self, *, keep: bool) -> Activated:
        return Activated(self.stored.get(keep=keep), self.terms)


def _stand_in(like: Tensor) -> Tensor:
    return like.new_empty(()).expand(like.shape)


def _require_first_derivative() -> None:
    if torch.is_grad_enabled():
        raise InputError("a lean network has no second derivatives; use the network that it was made from")


class _Convolving:
    """One convolution of one sample, forward and backward. Its first input may be enlarged on the way."""

    def __init__(self, back_end: BackEnd, inputs: Sequence[Features], unit: Unit, upsampling: Any) -> None:
        self.back_end = back_end
        self.inputs = [each._replace(link=each.link.detach()) for each in inputs]
        self.stride = unit.convolution.stride
        self.dtype = inputs[0].link.dtype
        self.weight = unit.convolution.weight.detach()
        self.upsampling = [] if upsampling is None else [upsampling.weight, upsampling.bias]

    def _source(self, number: int, *, keep: bool) -> Source:
        enlarging = [None if each is None else each.detach().to(self.dtype) for each in self.upsampling if not number]
        return Source(self.inputs[number].activated(keep=keep), *enlarging)

    def run(self, *, spent: bool = False) -> tuple[Tensor, Tensor]:
        """The output, and its moments."""
        sources = [self._source(number, keep=False) for number in range(len(self.inputs))]
        if (
            len({each.shape[1:] for each in sources}) > 1
            or sum(each.shape[0] for each in sources) != self.weight.shape[1]
        ):
            raise InputError(
                f"a layer for {self.weight.shape[1]} channels gets {[each.shape for each in sources]}; "
                "the image must have the network's channels, and sizes that its strides divide"
            )
        with autocast(self.weight.device, False):
            return slabs.convolve(self.back_end, sources, self.weight.to(self.dtype), self.stride, spent=spent)

    def gradients(self, grad: Tensor, wanted: Sequence[bool]) -> list[Tensor | None]:
        """Those of the weight, of the upsampling's weight and bias, and of each input that is `wanted`."""
        of_weight = []
        of_inputs: list[Tensor | None] = []
        of_upsampling: list[Tensor | None] = [None, None]
        start = 0
        for number, is_wanted in enumerate(wanted):
            source = self._source(number, keep=True)
            weight = self.weight[:, start : start + source.shape[0]].to(self.dtype)
            start += source.shape[0]
            of_weight.append(slabs.weight_gradient(self.back_end, source, weight, self.stride, grad))
            if source.up_weight is not None:
                of_input, *of_upsampling = slabs.upsampling_gradients(self.back_end, source, weight, grad)
                of_inputs.append(of_input)
            else:
                of_inputs.append(
                    slabs.input_gradient(self.back_end, source.shape, weight, self.stride, grad) if is_wanted else None
                )
        return [torch.cat(of_weight, 1) if len(of_weight) > 1 else of_weight[0], *of_upsampling, *of_inputs]


class _Convolution(torch.autograd.Function):
    """Its bias changes nothing before an instance norm, so it isn't added, and has a gradient of 0."""

    @staticmethod
    def forward(ctx: Any, work: _Convolving, output: Tensor, *tensors: Tensor | None) -> Tensor:
        """`tensors` are the bias, the weight, the upsampling's weight and bias, and the inputs' links."""
        ctx.work = work
        ctx.save_for_backward(*tensors)
        return _stand_in(output)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        bias, *_ = ctx.saved_tensors  # which also checks that none has been changed since
        wanted = ctx.needs_input_grad[2:]
        with autocast(grad.device, False):
            found = [None if bias is None else torch.zeros_like(bias), *ctx.work.gradients(grad, wanted[4:])]
        return None, None, *(each if is_wanted else None for each, is_wanted in zip(found, wanted, strict=True))


class _Normalising(NamedTuple):
    back_end: BackEnd
    stored: Stored
    terms: Tensor
    inverse: Tensor  # of each channel's deviation


class _Norm(torch.autograd.Function):
    """With its activation. `make` gives the result, or its stand-in."""

    @staticmethod
    def forward(
        ctx: Any, work: _Normalising, make: Callable[[], Tensor], link: Tensor, weight: Tensor, bias: Tensor
    ) -> Tensor:
        ctx.work = work
        ctx.save_for_backward(weight, bias)
        return make()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        _require_first_derivative()
        work = ctx.work
        weight, bias = ctx.saved_tensors
        values = work.stored.take()  # all that read it have had their turn
        with autocast(grad.device, False):
            of_weight, of_bias = slabs.norm_gradients(work.back_end, Activated(values, work.terms), work.inverse, grad)
        return None, None, values, of_weight.to(weight.dtype), of_bias.to(bias.dtype)


def apply_unit(
    back_end: BackEnd,
    unit: Unit,
    inputs: Sequence[Features],
    upsampling: Any = None,
    *,
    whole: bool = False,
    in_place: bool = False,
    spent: bool = False,
) -> Features:
    """The unit on its inputs' joined channels.

    Args:
        back_end: does the work.
        unit: the layers.
        inputs: one or two.
        upsampling: the transposed convolution that enlarges the first input.
        whole: give the result as a real tensor in `link`.
        in_place: write that over the convolution's output, which the backward pass then makes again.
        spent: no later layer reads the last input. Without gradients, the output may then take its memory.
    """
    work = _Convolving(back_end, inputs, unit, upsampling)
    spent = spent and not torch.is_grad_enabled()
    with torch.no_grad():
        output, (mean, variance) = work.run(spent=spent)
        inverse = (variance + unit.epsilon).rsqrt()
        terms = torch.stack(
            [mean, unit.norm.weight * inverse, precise(unit.norm.bias), torch.full_like(mean, unit.slope)]
        )
    stored = Stored(output, (lambda: work.run()[0]) if torch.is_grad_enabled() else None)

    def make() -> Tensor:
        if not whole:
            return _stand_in(output)
        out = stored.take() if in_place else slabs.empty_sample(output, *output.shape[1:])
        with autocast(output.device, False):
            return slabs.activate(back_end, Activated(output, terms), out).detach()

    if torch.is_grad_enabled():
        parameters = [unit.convolution.bias, unit.convolution.weight, *(work.upsampling or [None, None])]
        link = _Convolution.apply(work, output, *parameters, *(each.link for each in inputs))
        normalising = _Normalising(back_end, stored, terms, inverse)
        result = _Norm.apply(normalising, make, link, unit.norm.weight, unit.norm.bias)
    else:
        result = make()
    return Features.of(result) if whole else Features(result, stored, terms)


class _Sum(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, back_end: BackEnd, parts: Sequence[Activated], slope: float, *links: Tensor) -> Tensor:
        out = slabs.empty_sample(parts[0].values, *parts[0].values.shape[1:])
        for start, stop in slabs.slabs_of(out):
            own = out[:, :, start:stop]
            other = torch.empty_like(own)
            back_end.activate(parts[0].planes(start, stop), own)
            back_end.activate(parts[1].planes(start, stop), other)
            F.leaky_relu_(own.add_(other), slope)
        ctx.slope = slope
        ctx.save_for_backward(out)
        return out

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        before_activation = torch.ops.aten.leaky_relu_backward(grad, *ctx.saved_tensors, ctx.slope, True)
        return None, None, None, before_activation, before_activation


def activated_sum(back_end: BackEnd, first: Features, second: Features, slope: float) -> Features:
    """The end of a residual block, as a real tensor."""
    parts = [each.activated(keep=False) for each in (first, second)]
    with autocast(first.link.device, False):
        return Features.of(_Sum.apply(back_end, parts, slope, first.link, second.link))
