"""The CPU back end's part for a backbone's layers. Each call lists the fields of one of the C kernels' structs."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from compactseg.kernels.back_end import NORM_EPSILON, Activated, Gradients
from compactseg.kernels.native_library import Field, Library
from compactseg.kernels.pages import channels_last, empty_channels_last, on_huge_pages
from compactseg.kernels.reference_layers import ReferenceLayers

_PANEL_PAIRS = 128 * 64  # a wider kernel's 216 points would leave the cache, so it is applied a panel at a time
_MOST_FOR_GRADIENT = 128 * 256  # pairs of channels. Winograd's gradient of a kernel has no panels
_MOST_FOR_DIRECT_GRADIENT = 2**17  # weights, for the same reason
_LEAST_FOR_WINOGRAD = 24 * 4**3  # voxels. Fewer aren't worth transforming the kernel


def _fields(input: Activated) -> list[Field]:
    """Those of `Input` in native/activation.h."""
    return [channels_last(input.values), input.values.shape[1], input.terms]


def _voxels(sample: Tensor) -> int:
    return sample.shape[2:].numel()


def _pairs(weight: Tensor) -> int:
    return weight.shape[:2].numel()


class CpuLayers(ReferenceLayers):
    library: Library

    def _is_for_winograd(self, input: Tensor, weight: Tensor, stride: Sequence[int], padding: Sequence[int]) -> bool:
        """Whether the channels fill whole vectors, and there are enough tiles to be worth transforming the kernel."""
        usual = weight.shape[1:] == (input.shape[1], 3, 3, 3) and [*stride, *padding] == [1] * 6
        in_fp32 = input.dtype == weight.dtype == torch.float32 and weight.is_cpu
        whole_vectors = all(channels % self.library.lanes == 0 for channels in weight.shape[:2])
        return usual and in_fp32 and whole_vectors and input[:, 0].numel() >= _LEAST_FOR_WINOGRAD

    def _winograd(
        self,
        name: str,
        inputs: Sequence[Activated],
        front: int,
        kernel: Tensor,
        output: Tensor,
        moments: Tensor | None = None,
    ) -> None:
        """`kernel` is (3, 3, 3, in, out)."""
        channels, width = kernel.shape[3:]
        panel = min(width, max(_PANEL_PAIRS // channels // 32, 1) * 32)
        points = kernel.new_empty(6**3, channels * panel + 32) if name == "convolution" else None
        sizes = [len(output), inputs[0].values.shape[2], front, *output.shape[2:], channels, width]
        both = [*(field for each in inputs for field in _fields(each)), None, 0, None][:6]
        self.library.call(name, [*sizes, *both, kernel, output, panel, points, moments])

    def _convolve(self, input: Tensor, weight: Tensor) -> Tensor:
        output = on_huge_pages(empty_channels_last(input, len(input), len(weight), *input.shape[2:]))
        self._winograd("convolution", [Activated(input)], 1, weight.permute(2, 3, 4, 1, 0).contiguous(), output)
        return output

    def convolution(self, input: Tensor, weight: Tensor, stride: Sequence[int], padding: Sequence[int]) -> Tensor:
        if not self._is_for_winograd(input, weight, stride, padding):
            return super().convolution(input, weight, stride, padding)
        return self._convolve(input, weight)

    def convolution_input_gradient(
        self, input: Tensor, weight: Tensor, stride: Sequence[int], padding: Sequence[int], grad: Tensor
    ) -> Tensor:
        if not self._is_for_winograd(input, weight, stride, padding):
            return super().convolution_input_gradient(input, weight, stride, padding, grad)
        return self._convolve(grad, weight.transpose(0, 1).flip(2, 3, 4))

    def convolution_weight_gradient(
        self, input: Tensor, weight: Tensor, stride: Sequence[int], padding: Sequence[int], grad: Tensor
    ) -> Tensor:
        if not self._is_for_winograd(input, weight, stride, padding) or _pairs(weight) > _MOST_FOR_GRADIENT:
            return super().convolution_weight_gradient(input, weight, stride, padding, grad)
        kernel = weight.new_zeros(3, 3, 3, weight.shape[1], len(weight))
        self._winograd("kernel_gradient", [Activated(input)], 1, kernel, channels_last(grad))
        return kernel.permute(4, 3, 0, 1, 2)

    def _takes_norm(self, sample: Tensor, weight: Tensor) -> bool:
        channels = sample.shape[1]
        return sample.dtype == torch.float32 and channels == len(weight) and channels % self.library.lanes == 0

    def _norm_means(self, sample: Tensor, grad: Tensor | None, terms: Tensor) -> Tensor:
        voxels = _voxels(sample)
        sums = sample.new_zeros(2, sample.shape[1], dtype=torch.float64)
        self.library.call("normalise", [voxels, sample.shape[1], sample, grad, terms, None, sums])
        return sums / voxels

    def _norm_output(self, sample: Tensor, grad: Tensor | None, terms: Tensor) -> Tensor:
        output = on_huge_pages(empty_channels_last(sample, *sample.shape))
        self.library.call("normalise", [_voxels(sample), sample.shape[1], sample, grad, terms, output, None])
        return output

    def leaky_norm(self, sample: Tensor, weight: Tensor, bias: Tensor, slope: float) -> tuple[Tensor, Tensor]:
        if not self._takes_norm(sample, weight):
            return super().leaky_norm(sample, weight, bias, slope)
        rows = sample.movedim(1, 4).view(-1, len(weight))
        rough_mean = rows[:: len(rows) // 61 + 1].mean(0)  # moments about it don't cancel each other
        offset, square = self._norm_means(sample, None, _norm_terms(rough_mean, weight, bias, slope))
        inverse = (square - offset**2).clamp_min(0).add(NORM_EPSILON).rsqrt().float()
        mean = (rough_mean + offset).float()
        output = self._norm_output(sample, None, _norm_terms(mean, weight * inverse, bias, slope))
        return output, torch.stack([mean, inverse])

    def leaky_norm_gradient(
        self, sample: Tensor, weight: Tensor, bias: Tensor, slope: float, moments: Tensor, grad: Tensor
    ) -> Gradients:
        if not self._takes_norm(sample, weight):
            return super().leaky_norm_gradient(sample, weight, bias, slope, moments, grad)
        mean, inverse = moments
        scale = weight * inverse
        terms = _norm_terms(mean, scale, bias, slope)
        mean_grad, mean_product = self._norm_means(sample, grad, terms)
        terms[4] = -scale * inverse**2 * mean_product
        terms[5] = -scale * mean_grad
        voxels = _voxels(sample)
        grad_weight = (voxels * mean_product * inverse).float()
        return self._norm_output(sample, grad, terms), grad_weight, (voxels * mean_grad).float()

    def _fills_vectors(self, *tensors: Tensor) -> bool:
        """Whether each is one channels-last sample in fp32 whose channels fill whole vectors."""
        return all(
            each.dtype == torch.float32
            and each.shape[1] % self.library.lanes == 0
            and each.is_contiguous(memory_format=torch.channels_last_3d)
            for each in tensors
        )

    def _can_read(self, input: Activated) -> bool:
        return self._fills_vectors(input.values) or (input.terms is None and input.values.dtype == torch.float32)

    def _normalise(self, input: Activated, grad: Tensor | None, more: Tensor | None, out: Tensor | None) -> Tensor:
        """native/norm.c writes `out` if there is one, and else gives the sums."""
        assert input.terms is not None
        terms = torch.cat([input.terms, torch.zeros_like(input.terms[:2]) if more is None else more])
        sums = terms.new_zeros(2, terms.shape[1], dtype=torch.float64)
        self.library.call("normalise", [_voxels(input.values), terms.shape[1], input.values, grad, terms, out, sums])
        return sums

    def activate(self, input: Activated, out: Tensor) -> None:
        if input.terms is None or not self._fills_vectors(input.values, out):
            super().activate(input, out)
        else:
            self._normalise(input, None, None, out)

    def _as_tensor(self, input: Activated) -> Tensor:
        if input.terms is None or not self._fills_vectors(input.values):
            return super()._as_tensor(input)
        out = torch.empty_like(input.values)
        self._normalise(input, None, None, out)
        return out

    def activation_sums(self, input: Activated, grad: Tensor) -> Tensor:
        if not self._fills_vectors(input.values):
            return super().activation_sums(input, grad)
        return self._normalise(input, channels_last(grad), None, None).float()

    def activation_gradient(self, input: Activated, grad: Tensor, through_moments: Tensor) -> None:
        if not self._fills_vectors(input.values):
            super().activation_gradient(input, grad, through_moments)
        else:
            self._normalise(input, channels_last(grad), through_moments, input.values)

    def _is_slab_for_winograd(
        self, inputs: Sequence[Activated], weight: Tensor, stride: Sequence[int], out: Tensor
    ) -> bool:
        usual = weight.shape[2:] == (3, 3, 3) and list(stride) == [1] * 3 and len(inputs) <= 2
        pays_off = _voxels(out) >= _LEAST_FOR_WINOGRAD
        return usual and pays_off and self._fills_vectors(out, *(each.values for each in inputs))

    def _is_for_direct(self, inputs: Sequence[Activated], out: Tensor) -> bool:
        return len(inputs) == 1 and self._can_read(inputs[0]) and self._fills_vectors(out)

    def _direct(
        self,
        name: str,
        input: Activated,
        kernel: Tensor,
        stride: Sequence[int],
        front: int,
        out: Tensor,
        moments: Tensor | None,
    ) -> None:
        """`kernel` is (x, z, y, in, out)."""
        width, depth, height = kernel.shape[:3]
        sizes = [*input.values.shape[2:], *out.shape[2:], out.shape[1], depth, height, width]
        self.library.call(
            name, [*_fields(input), *sizes, *stride, front, height // 2, width // 2, kernel, out, moments]
        )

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
        _require_fit(inputs, weight, stride, out)
        sums = out.new_zeros(2, len(weight), dtype=torch.float64) if moments else None
        if self._is_slab_for_winograd(inputs, weight, stride, out):
            self._winograd("convolution", inputs, front, weight.permute(2, 3, 4, 1, 0).contiguous(), out, sums)
        elif self._is_for_direct(inputs, out):
            kernel = weight.permute(4, 2, 3, 1, 0).contiguous()
            self._direct("direct_convolution", inputs[0], kernel, stride, front, out, sums)
        else:
            return super().slab_convolution(inputs, weight, stride, front, out, moments=moments)
        if sums is None:
            return None
        mean, square = sums / _voxels(out)
        return torch.stack([mean, (square - mean**2).clamp_min(0)]).float()

    def slab_weight_gradient(
        self, input: Activated, weight: Tensor, stride: Sequence[int], front: int, grad: Tensor
    ) -> Tensor:
        _require_fit([input], weight, stride, grad)
        if self._is_slab_for_winograd([input], weight, stride, grad) and _pairs(weight) <= _MOST_FOR_GRADIENT:
            kernel = weight.new_zeros(3, 3, 3, weight.shape[1], len(weight))
            self._winograd("kernel_gradient", [input], front, kernel, grad)
            return kernel.permute(4, 3, 0, 1, 2)
        if self._is_for_direct([input], grad) and weight.numel() <= _MOST_FOR_DIRECT_GRADIENT:
            kernel = weight.new_zeros(weight.permute(4, 2, 3, 1, 0).shape)
            self._direct("direct_kernel_gradient", input, kernel, stride, front, grad, None)
            return kernel.permute(4, 3, 1, 2, 0)
        return super().slab_weight_gradient(input, weight, stride, front, grad)

    def upsample(self, input: Activated, weight: Tensor, bias: Tensor | None) -> Tensor:
        channels, width, *stride = weight.shape
        if not self._can_read(input) or width % self.library.lanes or channels != input.values.shape[1]:
            return super().upsample(input, weight, bias)
        sizes = input.values.shape[2:]
        out = empty_channels_last(weight, 1, width, *(size * step for size, step in zip(sizes, stride, strict=True)))
        constant = (
            torch.zeros_like(weight[:1]) if bias is None else bias[None, :, None, None, None].expand_as(weight[:1])
        )
        kernel = torch.cat([weight, constant]).permute(2, 3, 0, 4, 1).contiguous()
        self.library.call("upsample", [*_fields(input), *sizes, width, *stride, kernel, on_huge_pages(out)])
        return out


def _require_fit(inputs: Sequence[Activated], weight: Tensor, stride: Sequence[int], out: Tensor) -> None:
    """The C code trusts every size, so a wrong one must not get past here."""
    shapes = [tuple(each.values.shape) for each in inputs]
    plane = [-(-size // step) for size, step in zip(shapes[0][3:], stride[1:], strict=True)]
    channels = (out.shape[1], sum(shape[1] for shape in shapes))
    if weight.shape[:2] != channels or list(out.shape[3:]) != plane or len({shape[2:] for shape in shapes}) > 1:
        raise ValueError(f"a weight of {tuple(weight.shape)} doesn't lead from {shapes} to {tuple(out.shape)}")


def _norm_terms(centre: Tensor, scale: Tensor, bias: Tensor, slope: float) -> Tensor:
    """The rows of `Terms` in native/norm.c. The last two are the backward pass's, and start as 0."""
    terms = centre.new_zeros(6, len(centre))
    terms[:3] = torch.stack([centre, scale, bias])
    terms[3] = slope
    return terms
