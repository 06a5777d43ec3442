"""The trial that a GPU kernel must pass before it is used: is it right there, and faster than the reference?"""

from __future__ import annotations

import time

import torch
from torch import Tensor

from compactseg.errors import warn
from compactseg.kernels.back_end import BackEnd
from compactseg.kernels.devices import made_current
from compactseg.kernels.reference import Reference


def _problem(like: Tensor, voxels: int, classes: int) -> list[Tensor]:
    """The arguments of `softmax`, and the gradients of its results. The caller's random state is left alone."""
    generator = torch.Generator().manual_seed(0)
    width = like.shape[-1]
    shapes = [(1, voxels, width), (classes, width), (classes,), (1, voxels), (1, voxels), (1, classes)]
    rows, weight, bias, mask, *grads = (torch.randn(shape, generator=generator, device="cpu") for shape in shapes)
    own = torch.randint(classes, (1, voxels), generator=generator, device="cpu")
    rows = rows.mT.contiguous().mT  # a GPU's features have their channels first
    tensors = [rows.to(like.dtype), weight / width**0.5, bias, own, (mask > -1).float(), *grads]
    return [each.to(like.device) for each in tensors]


def _timed(back_end: BackEnd, problem: list[Tensor], repeats: int = 3) -> tuple[float, list[Tensor]]:
    rows, weight, bias, own, mask, *grads = problem
    times = []
    for _ in range(repeats):  # the first run compiles
        start = time.perf_counter()
        *results, notes = back_end.softmax(rows, weight, bias, own, mask)
        results += back_end.softmax_gradient(rows, weight, bias, own, mask, notes, *grads)
        best = back_end.best_row(rows[0], weight, bias)
        results.append((rows[0].to(weight.dtype) * weight[best]).sum(1) + bias[best])  # near ties may fall either way
        results[-1][0].item()  # waits for the device
        times.append(time.perf_counter() - start)
    return min(times), results


@torch.no_grad()
def passes_trial(candidate: BackEnd, like: Tensor, voxels: int = 48**3 + 1, classes: int = 145) -> bool:
    """Whether to use `candidate` for features of the device, type and width of `like`."""
    with torch.autocast(like.device.type, enabled=False), made_current(like.device):
        problem = _problem(like, voxels, classes)
        limit, _ = _timed(Reference(), problem)
        _, expected = _timed(Reference(), [each.double() if each.is_floating_point() else each for each in problem], 1)
        try:
            seconds, results = _timed(candidate, problem)
        except Exception as error:  # compilers and drivers fail in many ways, and the reference works without them
            cause = (str(error).strip() or type(error).__name__).splitlines()[-1][:200]
            warn(f"{like.device}: the {candidate.name} kernels don't run ({cause}); the reference is used")
            return False
    for got, wanted in zip(results, expected, strict=True):
        tolerance = max(1e-3, 2 * torch.finfo(got.dtype).eps) * wanted.abs().max()
        if not (got - wanted).abs().max() <= tolerance:
            warn(f"{like.device}: the {candidate.name} kernels give wrong results here; the reference is used")
            return False
    return seconds < limit
