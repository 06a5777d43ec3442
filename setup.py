"""Builds the CPU kernels, once for each instruction set. Everything else is in setup.cfg.

platforms/wheels.py builds them for other systems, with the same flags.
"""

import os
import platform
from glob import glob

from setuptools import Extension, setup

SOURCES = "common/compactseg/kernels/native"
FLAGS = ["-O2", "-g0", "-ftree-vectorize", "-ffp-contract=fast", "-fvisibility=hidden", "-pthread"]


def builds(machine: str) -> dict[str, list[str]]:
    """The further flags of each build. The base is NEON on Arm, and SSE2 on x86."""
    wider = {"avx2": ["-mavx2", "-mfma"], "avx512": ["-mavx512f", "-mavx512dq", "-mfma"]}
    return {"base": []} | (wider if machine.lower() in ("x86_64", "amd64") else {})


# The libraries are loaded by ctypes, and need neither Python's headers nor torch. Without a compiler they are left out.
if __name__ == "__main__":
    setup(
        ext_modules=[
            Extension(
                f"compactseg.kernels._{name}",
                sorted(glob(f"{SOURCES}/*.c")),
                depends=[*glob(f"{SOURCES}/*.h"), "setup.py"],
                extra_compile_args=[*FLAGS, *flags],
                extra_link_args=["-pthread"],
                libraries=["m"] if os.name == "posix" else [],
                py_limited_api=True,
                optional=True,
            )
            for name, flags in builds(platform.machine()).items()
        ],
        # The builds share the names of their object files, so they must run one after the other.
        options={"build_ext": {"parallel": 0, "force": True}, "bdist_wheel": {"py_limited_api": "cp311"}},
    )
