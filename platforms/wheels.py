"""`make wheels`: the source distribution, a wheel for each system, and the brain model's, all built on one machine.

Zig's C compiler brings the headers and libraries of every target.
"""

from __future__ import annotations

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

from setup import FLAGS, SOURCES, builds

ROOT = Path(__file__).parents[1]


class System(NamedTuple):
    tag: str  # the wheel's
    target: str  # Zig's
    suffix: str  # that Python looks for there

    @property
    def machine(self) -> str:
        return self.target.partition("-")[0]


SYSTEMS = {
    "linux": System("manylinux_2_17_x86_64", "x86_64-linux-gnu.2.17", ".abi3.so"),
    "arm": System("manylinux_2_17_aarch64", "aarch64-linux-gnu.2.17", ".abi3.so"),
    "windows": System("win_amd64", "x86_64-windows-gnu", ".pyd"),
    "macos": System("macosx_11_0_arm64", "aarch64-macos.11.0", ".abi3.so"),
}


def python_module(*words: object, **variables: str) -> None:
    subprocess.run([sys.executable, "-m", *map(str, words)], check=True, env=os.environ | variables)


def zig_cc(system: System, *words: object) -> None:
    python_module("ziglang", "cc", "-target", system.target, *words)


def _library(system: System, name: str, flags: list[str], scratch: Path) -> Path:
    """It is linked without the instruction set's flags, for each of which Zig would build the C runtime anew."""
    sources = sorted((ROOT / SOURCES).glob("*.c"))
    objects = [scratch / f"{name}_{source.stem}.o" for source in sources]

    def compile_one(source: Path, output: Path) -> None:
        zig_cc(system, "-c", "-fPIC", "-Wall", "-Werror", *FLAGS, *flags, source, "-o", output)

    with ThreadPoolExecutor(os.cpu_count()) as pool:
        list(pool.map(compile_one, sources, objects))
    library = scratch / f"_{name}{system.suffix}"
    naming = [f"-Wl,-install_name,@rpath/{library.name}"] * ("macos" in system.target)
    zig_cc(system, "-shared", "-O2", "-g0", "-pthread", *naming, *objects, "-o", library)
    return library


def _wheel(system: System, without_kernels: Path, folder: Path) -> None:
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        python_module("wheel", "unpack", without_kernels, "--dest", scratch)
        (content,) = scratch.iterdir()
        for build, flags in builds(system.machine).items():
            shutil.copy(_library(system, build, flags, scratch), content / "compactseg" / "kernels")
        python_module("wheel", "pack", content, "--dest-dir", scratch)
        python_module("wheel", "tags", "--remove", "--platform-tag", system.tag, *scratch.glob("*.whl"))
        shutil.copy(*scratch.glob("*.whl"), folder)


def build(names: list[str], folder: Path) -> None:
    """The wheels come from the source distribution, so they hold nothing else that lies in the checkout."""
    folder.mkdir(parents=True, exist_ok=True)
    for earlier in folder.glob("compactseg[-_]*"):
        earlier.unlink()
    with tempfile.TemporaryDirectory() as scratch:
        python_module("build", "--quiet", "--no-isolation", "--outdir", scratch, ROOT, CC="false")
        shutil.copy(*Path(scratch).glob("*.tar.gz"), folder)
        for name in names:
            _wheel(SYSTEMS[name], *Path(scratch).glob("*.whl"), folder)
    python_module("build", "--quiet", "--no-isolation", "--wheel", "--outdir", folder, ROOT / "weights")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("systems", nargs="*", help=f"some of {', '.join(SYSTEMS)}; default: all")
    build(parser.parse_args().systems or list(SYSTEMS), ROOT / "dist")
