"""Which back end does the work."""

from __future__ import annotations

import functools
import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import torch
from torch import Tensor

from compactseg.errors import InputError, warn
from compactseg.kernels.back_end import BackEnd, FusedNorms
from compactseg.kernels.cpu import Cpu
from compactseg.kernels.devices import has_bfloat16
from compactseg.kernels.native_library import libraries
from compactseg.kernels.reference import Reference
from compactseg.kernels.trial import passes_trial

REFERENCE: BackEnd = Reference()
VARIABLE = "COMPACTSEG_KERNELS"
_FORCED = ContextVar[BackEnd | None]("kernels", default=None)
ANY_WIDTH = 32  # a backbone's layers have kernels for all widths, and go by the trial of this one
IN_USE: dict[str, BackEnd] = {}  # by name, as an operator's arguments can't be objects


@functools.cache
def _named(name: str) -> BackEnd:
    if name == "reference":
        return REFERENCE
    if name not in libraries():
        known = ", ".join(["auto", "reference", *libraries()])
        raise InputError(f"--kernels or {VARIABLE}: there are no kernels {name!r} here; choose from {known}")
    return Cpu(name, libraries()[name])


@functools.cache
def _fastest_on_cpu() -> BackEnd:
    if not libraries():
        warn(
            f"{os.path.dirname(__file__)}: the CPU kernels were not compiled, so compactseg is on its slow path. "
            "Install one of its wheels, or install it again on Linux or macOS with a C compiler"
        )
    return _named(next(iter(libraries()), "reference"))


@functools.cache
def _fastest_on_gpu(device: torch.device, dtype: torch.dtype, width: int) -> BackEnd:
    """Triton compiles anew for each type and width, so each has its own trial. The kernels multiply in bf16."""
    try:
        from compactseg.kernels.cuda import Cuda
    except ImportError:
        return REFERENCE
    candidate = Cuda()
    like = torch.empty(0, width, dtype=dtype, device=device)
    return candidate if has_bfloat16(device) and candidate.takes(like) and passes_trial(candidate, like) else REFERENCE


def has_fused_layers(device: torch.device, dtype: torch.dtype, kernels: str | None) -> bool:
    """Whether a U-Net's layers would run on the C kernels."""
    if device.type != "cpu" or dtype != torch.float32:
        return False
    with forced(kernels or "auto"):
        return isinstance(back_end_for(torch.empty(0, 1, device=device)), Cpu)


def norms_for(device: torch.device, dtype: torch.dtype) -> FusedNorms | None:
    return IN_USE[chosen_name(device, dtype, ANY_WIDTH)].norms


def back_end_for(rows: Tensor) -> BackEnd:
    """For features (..., channels): the one that is forced, else the one in the environment, else the fastest."""
    chosen = _FORCED.get()
    if chosen is None and (name := os.environ.get(VARIABLE) or "auto") != "auto":
        chosen = _named(name)
    if chosen is None and rows.is_cuda:
        chosen = _fastest_on_gpu(rows.device, rows.dtype, rows.shape[-1])
    if chosen is None and rows.is_cpu:
        chosen = _fastest_on_cpu()
    return chosen if chosen and chosen.takes(rows) else REFERENCE


def chosen_name(device: torch.device, dtype: torch.dtype, width: int) -> str:
    back_end = back_end_for(torch.empty(0, width, dtype=dtype, device=device))
    IN_USE[back_end.name] = back_end
    return back_end.name


def back_end_name(features: Tensor, width: int | None = None) -> str:
    """The key in `IN_USE` of the back end for features of this width, which is by default their last axis's.

    The backward pass gets the same one by it, in whatever thread. A compiled graph keeps the one it was compiled with.
    """
    width = width or int(features.shape[-1])
    if torch.compiler.is_compiling():
        from compactseg.kernels.compiling import as_constant

        return as_constant(chosen_name, features.device, features.dtype, width)
    return chosen_name(features.device, features.dtype, width)


@contextmanager
def forced(back_end: str | BackEnd) -> Iterator[None]:
    """Use this back end inside the block. "auto" changes nothing."""
    if isinstance(back_end, str):
        token = _FORCED.set(_FORCED.get() if back_end == "auto" else _named(back_end))
    else:
        token = _FORCED.set(back_end)
    try:
        yield
    finally:
        _FORCED.reset(token)
