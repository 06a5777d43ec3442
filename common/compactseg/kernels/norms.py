"""Instance normalisation with its activation."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from compactseg.kernels.choice import back_end_for
from compactseg.kernels.chunks import is_eager
from compactseg.kernels.convolutions import in_cpu_fp32
from compactseg.kernels.cpu import Cpu
from compactseg.kernels.native_library import Library
from compactseg.kernels.pages import on_huge_pages


class LeakyInstanceNorm(nn.Module):
    """`nn.InstanceNorm3d(affine=True)` and a leaky ReLU. On a CPU it stays channels-last, where torch's copies."""

    def __init__(self, channels: int, slope: float) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.ones(channels))
        self.bias = nn.Parameter(torch.zeros(channels))
        self.slope = slope

    def forward(self, x: Tensor) -> Tensor:
        if not torch.jit.is_scripting():
            if x.is_cpu and is_eager():
                return self._on_cpu(x) if len(x) == 1 else torch.cat([self._on_cpu(one) for one in x.split(1)])
        return F.leaky_relu_(F.instance_norm(x, weight=self.weight, bias=self.bias), self.slope)

    def _on_cpu(self, sample: Tensor) -> Tensor:
        back_end = back_end_for(sample)
        channels = sample.shape[1]
        if isinstance(back_end, Cpu) and in_cpu_fp32(sample) and channels == len(self.weight):
            if channels % back_end.library.lanes == 0:
                rows = sample.movedim(1, 4).contiguous()
                return _Norm.apply(rows, self.weight, self.bias, self.slope, back_end.library).movedim(4, 1)
        return F.leaky_relu_(F.batch_norm(sample, None, None, self.weight, self.bias, training=True), self.slope)


def _means(library: Library, rows: Tensor, grad: Tensor | None, terms: Tensor) -> Tensor:
    sums = rows.new_zeros(2, rows.shape[-1], dtype=torch.float64)
    voxels = rows[..., 0].numel()
    library.call("normalise", [voxels, rows.shape[-1], rows, grad, terms, None, sums])
    return sums / voxels


def _mapped(library: Library, rows: Tensor, grad: Tensor | None, terms: Tensor) -> Tensor:
    output = on_huge_pages(torch.empty_like(rows))
    library.call("normalise", [rows[..., 0].numel(), rows.shape[-1], rows, grad, terms, output, None])
    return output


class _Norm(torch.autograd.Function):
    """The rows of `terms` are those of the struct in native/norm.c."""

    @staticmethod
    def forward(ctx: Any, rows: Tensor, weight: Tensor, bias: Tensor, slope: float, library: Library) -> Tensor:
        terms = rows.new_zeros(6, len(weight))
        flat = rows.view(-1, len(weight))
        terms[0] = flat[:: len(flat) // 61 + 1].mean(0)  # moments about a rough mean don't cancel each other
        offset, square = _means(library, rows, None, terms)
        inverse = (square - offset**2).clamp_min(0).add(1e-5).rsqrt()
        terms[0] += offset
        terms[1] = weight * inverse
        terms[2] = bias
        terms[3] = slope
        ctx.save_for_backward(rows, terms, inverse)
        ctx.library = library
        return _mapped(library, rows, None, terms)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        rows, terms, inverse = ctx.saved_tensors
        grad = grad.contiguous()
        terms = terms.clone()
        voxels = rows[..., 0].numel()
        mean, product = _means(ctx.library, rows, grad, terms)
        terms[4], terms[5] = -terms[1] * inverse**2 * product, -terms[1] * mean
        by_weight = (voxels * product * inverse).float()
        by_bias = (voxels * mean).float()
        return _mapped(ctx.library, rows, grad, terms), by_weight, by_bias, None, None


def speed_up_norms(network: nn.Module) -> None:
    """Replace the network's plain instance norms by `LeakyInstanceNorm`s with the same weights and no activation."""
    for parent in list(network.modules()):
        for name, layer in list(parent._modules.items()):  # `named_children` would skip a layer's second name
            if (
                type(layer) is nn.InstanceNorm3d
                and layer.affine
                and not layer.track_running_stats
                and layer.eps == 1e-5
            ):
                fused = LeakyInstanceNorm(layer.num_features, 1.0)
                fused.weight = layer.weight
                fused.bias = layer.bias
                setattr(parent, name, fused)
