"""Running a bundle the way a user does, in a process of its own."""

from __future__ import annotations

import shutil
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from compactseg.errors import InputError
from compactseg.ledger import LEDGER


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


@contextmanager
def shared_cache(output: Path, overrides: Sequence[str]) -> Iterator[list[str]]:
    """The option that lets several trainings share their preprocessed cases, which go once all have finished."""
    if any(word.startswith("--cache_dir") for word in overrides):
        yield []
        return
    folder = output.absolute() / LEDGER / "cache"
    yield [f"--cache_dir={folder}"]
    shutil.rmtree(folder, ignore_errors=True)
