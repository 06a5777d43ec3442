"""Builds of the C code that the package doesn't load here: under a sanitizer, and with AVX-512's lanes."""

import os
import shutil
import sys

import pytest

from compactseg.kernels.choice import forced
from compactseg.kernels.cpu import Cpu
from compactseg.kernels.native_library import Library, libraries
from tests.helpers import ROOT, shell
from tests.kernels.properties import PROPERTIES, SEEDS

SOURCES = sorted(ROOT.glob("common/compactseg/kernels/native/*.c"))
pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(sys.platform != "linux" or not shutil.which("gcc"), reason="needs gcc on Linux"),
]


def build(path, *flags):
    shell(
        [
            "gcc",
            "-shared",
            "-fPIC",
            "-pthread",
            "-ffp-contract=fast",
            "-DHINT(text)=",
            *flags,
            *SOURCES,
            "-o",
            path,
            "-lm",
        ]
    )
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
    options = "detect_leaks=0:malloc_context_size=0"  # the second spares it a backtrace for each allocation
    env = os.environ | {"LD_PRELOAD": " ".join(runtime), "ASAN_OPTIONS": options, "OMP_NUM_THREADS": "2"}
    code = f"from tests.kernels.test_builds import *; check_all(Library({library!r}))"
    assert "all properties hold" in shell([sys.executable, "-c", code], env=env, cwd=ROOT)


def test_it_passes_with_the_16_lanes_of_avx512_on_any_processor(tmp_path):
    library = Library(build(tmp_path / "wide.so", "-O1", "-DLANES=16", "-Wno-psabi"))
    assert library.lanes == 16
    check_all(library)
