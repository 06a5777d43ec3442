"""Builds the CPU kernels, once for each instruction set. Everything else is in setup.cfg."""

import os
import platform
from glob import glob

from setuptools import Extension, setup

SOURCES = "common/compactseg/kernels/native"
BUILDS = {"base": []}  # NEON on ARM, and SSE2 on x86
if platform.machine().lower() in ("x86_64", "amd64"):
    BUILDS |= {"avx2": ["-mavx2", "-mfma"], "avx512": ["-mavx512f", "-mavx512dq", "-mfma"]}

# The libraries are loaded by ctypes, and need neither Python's headers nor torch. Without a compiler they are left out.
setup(
    ext_modules=[
        Extension(
            f"compactseg.kernels._{name}",
            sorted(glob(f"{SOURCES}/*.c")),
            depends=[*glob(f"{SOURCES}/*.h"), "setup.py"],
            extra_compile_args=["-O2", "-g0", "-ftree-vectorize", "-ffp-contract=fast", "-pthread", *flags],
            extra_link_args=["-pthread"],
            libraries=["m"] if os.name == "posix" else [],
            py_limited_api=True,
            optional=True,
        )
        for name, flags in BUILDS.items()
    ],
    # The builds share the names of their object files, so they must run one after the other.
    options={"build_ext": {"parallel": 0, "force": True}, "bdist_wheel": {"py_limited_api": "cp311"}},
)
