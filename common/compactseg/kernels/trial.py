"""The trial that a GPU kernel must pass before it is used: does it run there, and is it right?"""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from compactseg.errors import warn
from compactseg.kernels.back_end import NORM_EPSILON, BackEnd, FusedNorms
from compactseg.kernels.chunks import precise
from compactseg.kernels.devices import made_current
from compactseg.kernels.pages import channels_last
from compactseg.kernels.reference import Reference


def _problem(like: Tensor, voxels: int, classes: int) -> list[Tensor]:
    """The arguments of `softmax`, and the gradients of its results. The caller's random state is left alone."""
    generator = torch.Generator().manual_seed(0)
    width = like.shape[-1]
    shapes = [(1, voxels, width), (classes, width), (classes,), (1, voxels), (1, voxels), (1, classes)]
    rows, weight, bias, mask, *grads = (torch.randn(shape, generator=generator, device="cpu") for shape in shapes)
    own = torch.randint(classes, (1, voxels), generator=generator, device="cpu")
    tensors = [rows.to(like.dtype), weight / width**0.5, bias, own, (mask > -1).float(), *grads]
    return [each.to(like.device) for each in tensors]


def _head(back_end: BackEnd, problem: list[Tensor]) -> list[Tensor]:
    rows, weight, bias, own, mask, *grads = problem
    *results, notes = back_end.softmax(rows, weight, bias, own, mask)
    results += back_end.softmax_gradient(rows, weight, bias, own, mask, notes, *grads)
    best = back_end.best_row(rows[0], weight, bias)
    return [*results, (rows[0].to(weight.dtype) * weight[best]).sum(1) + bias[best]]  # near ties may fall either way


def _as_volumes(rows: Tensor) -> Tensor:
    return channels_last(rows.mT[..., None, None])


def _norm(norms: FusedNorms, rows: Tensor) -> list[Tensor]:
    """The first voxels serve as the weight and the bias, and the reversed ones as the gradient."""
    volumes = _as_volumes(rows)
    weight, bias = precise(rows[0, :2])
    terms = norms.norm_terms(volumes, weight, bias, 1.0)  # without a kink, nothing rounds across one
    return [norms.normalised(volumes, terms), *norms.norm_gradients(volumes, terms, _as_volumes(rows.flip(1)))]


def _exact_norm(rows: Tensor) -> list[Tensor]:
    weight, bias = rows[0, :2]
    grad = rows.flip(1)
    variance, mean = torch.var_mean(rows, 1, correction=0)
    inverse = (variance + NORM_EPSILON).rsqrt()
    x = (rows - mean) * inverse
    of_rows = (grad - grad.mean(1) - x * (grad * x).mean(1)) * weight * inverse
    return [_as_volumes(x * weight + bias), _as_volumes(of_rows), (grad * x).sum((0, 1)), grad.sum((0, 1))]


@torch.no_grad()
def passes_trial(candidate: BackEnd, like: Tensor, voxels: int = 20_001, counts: Sequence[int] = (108, 145)) -> bool:
    """Whether to use `candidate` for features of the device, type and width of `like`.

    It is tried with each of the `counts` of classes, as those may take different kernels.
    """
    with torch.autocast(like.device.type, enabled=False), made_current(like.device):
        problems = [_problem(like, voxels, classes) for classes in counts]
        exact = [[each.double() if each.is_floating_point() else each for each in problem] for problem in problems]
        expected = [each for problem in exact for each in _head(Reference(), problem)]
        expected += _exact_norm(exact[0][0]) if candidate.norms else []
        try:
            results = [each for problem in problems for each in _head(candidate, problem)]
            results += _norm(candidate.norms, problems[0][0]) if candidate.norms else []
        except Exception as error:  # compilers and drivers fail in many ways, and the reference works without them
            cause = (str(error).strip() or type(error).__name__).splitlines()[-1][:200]
            warn(f"{like.device}: the {candidate.name} kernels don't run ({cause}); the reference is used")
            return False
    for got, wanted in zip(results, expected, strict=True):
        tolerance = max(1e-3, 2 * torch.finfo(got.dtype).eps) * wanted.abs().max()
        if not (got - wanted).abs().max() <= tolerance:
            warn(f"{like.device}: the {candidate.name} kernels give wrong results here; the reference is used")
            return False
    return True
