"""Running a bundle the way a user does, in a process of its own."""

from __future__ import annotations

import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

from compactseg.errors import InputError


def run_bundle(bundle: Path, config: str, data: Path, output: Path, overrides: Sequence[object] = ()) -> None:
    """`python -m monai.bundle run` for the bundle's configs/<config>.json."""
    paths = {
        "config_file": bundle / "configs" / f"{config}.json",
        "bundle_root": bundle,
        "dataset_dir": data,
        "output_dir": output,
    }
    options = [f"--{name}={path.absolute()}" for name, path in paths.items()]
    if subprocess.run([sys.executable, "-m", "monai.bundle", "run", *options, *map(str, overrides)]).returncode:
        raise InputError(f"{paths['config_file']} failed; its message is above")
