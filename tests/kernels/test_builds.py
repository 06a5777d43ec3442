"""Builds of the C code that the package doesn't load here: under sanitizers, with AVX-512's lanes, and for NEON."""

import ctypes
import os
import shutil
import struct
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from compactseg.kernels.choice import forced
from compactseg.kernels.cpu import Cpu
from compactseg.kernels.native_library import Library, libraries
from tests.helpers import ROOT, shell
from tests.kernels.properties import PROPERTIES, SEEDS

SOURCES = sorted(ROOT.glob("common/compactseg/kernels/native/*.c"))
ARM = ("aarch64-linux-gnu-gcc", "qemu-aarch64")
pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(sys.platform != "linux" or not shutil.which("gcc"), reason="needs gcc on Linux"),
]


def build(path, *flags, compiler="gcc"):
    shell([compiler, "-shared", "-fPIC", "-pthread", "-ffp-contract=fast", *flags, *SOURCES, "-o", path, "-lm"])
    return str(path)


def check_all(library, seeds=SEEDS):
    with forced(Cpu("built", library)):
        for check in PROPERTIES:
            for seed in seeds:
                check(seed)
    print("all properties hold")


def test_it_passes_under_address_sanitizer(tmp_path):
    flags = ["-mavx2", "-mfma"] * ("avx2" in libraries())
    library = build(tmp_path / "checked.so", "-O1", "-fsanitize=address", *flags)
    runtime = [shell(["gcc", f"-print-file-name={name}"]).strip() for name in ("libasan.so", "libstdc++.so")]
    env = os.environ | {"LD_PRELOAD": " ".join(runtime), "ASAN_OPTIONS": "detect_leaks=0", "OMP_NUM_THREADS": "2"}
    code = f"from tests.kernels.test_builds import *; check_all(Library({library!r}))"
    assert "all properties hold" in shell([sys.executable, "-c", code], env=env, cwd=ROOT)


def test_it_passes_with_the_16_lanes_of_avx512_on_any_processor(tmp_path):
    library = Library(build(tmp_path / "wide.so", "-O1", "-DLANES=16", "-Wno-psabi"))
    assert library.lanes == 16
    check_all(library)


class Emulated:
    """Each field travels as its value and a size in bytes. Where that is not 0, so many bytes of a tensor follow."""

    lanes = 4

    def __init__(self, command):
        self.command = command

    def call(self, name, fields):
        message = struct.pack("q", len(fields))
        spans = []
        for field in fields:
            if isinstance(field, torch.Tensor):
                last = sum((size - 1) * stride for size, stride in zip(field.shape, field.stride(), strict=True))
                spans.append((field.data_ptr(), (last + 1) * field.element_size()))
                message += struct.pack("qq", 0, spans[-1][1]) + ctypes.string_at(*spans[-1])
            else:
                message += struct.pack("qq", field or 0, 0)
        answer = subprocess.run([*self.command, name], input=message, capture_output=True, check=True).stdout
        for address, size in spans:
            ctypes.memmove(address, answer[:size], size)
            answer = answer[size:]


@pytest.mark.skipif(not all(map(shutil.which, ARM)), reason=f"needs {' and '.join(ARM)}")
def test_the_neon_build_passes_in_an_emulator(tmp_path):
    library = build(tmp_path / "neon.so", "-O2", compiler=ARM[0])
    shell([ARM[0], Path(__file__).with_name("replay.c"), "-o", tmp_path / "replay"])
    check_all(Emulated([ARM[1], "-L", "/usr/aarch64-linux-gnu", tmp_path / "replay", library]), [0, 1, 4, 10, 15])
