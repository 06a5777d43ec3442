"""Finding the compiled C kernels, and calling them."""

from __future__ import annotations

import ctypes
import functools
import importlib.util
import os
import platform
from collections.abc import Sequence

import torch
from torch import Tensor

Field = int | Tensor | None


class Library:
    """One build of kernels/native."""

    def __init__(self, path: str) -> None:
        self.functions = ctypes.CDLL(path)
        self.lanes: int = self.functions.lanes()

    def call(self, name: str, fields: Sequence[Field]) -> None:
        """Call an entry point with the fields of its struct, after the threads. A tensor stands for its address."""
        values = [each.data_ptr() if isinstance(each, Tensor) else each or 0 for each in fields]
        job = (ctypes.c_int64 * (2 + len(values)))(torch.get_num_threads(), _openmp(), *values)
        if getattr(self.functions, name)(job):
            raise MemoryError(f"no memory is left for the kernel {name}")


@functools.cache
def _openmp() -> int:
    """The address of the function that runs work on torch's own threads, or 0 where it has no such threads."""
    library, name = ("libiomp5md.dll", "_vcomp_fork") if os.name == "nt" else (torch._C.__file__, "GOMP_parallel")
    try:
        return ctypes.cast(ctypes.CDLL(library)[name], ctypes.c_void_p).value or 0
    except (AttributeError, OSError):
        return 0


def _load(build: str) -> Library | None:
    spec = importlib.util.find_spec(f"{__package__}._{build}")
    try:
        return Library(spec.origin) if spec and spec.origin else None
    except OSError:  # built for another system
        return None


@functools.cache
def libraries() -> dict[str, Library]:
    """The builds that are installed and that this processor can run, by instruction set, the widest first."""
    wider = {"AVX512": ("avx512", "avx2"), "AVX2": ("avx2",)}.get(torch.backends.cpu.get_cpu_capability(), ())
    found = {name: _load(name) for name in wider}
    found["neon" if platform.machine().lower() in ("arm64", "aarch64") else "generic"] = _load("base")
    return {name: library for name, library in found.items() if library}
