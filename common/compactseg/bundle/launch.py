"""Running a bundle the way a user does."""

from __future__ import annotations

import shutil
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from monai.bundle import ConfigParser

from compactseg.bundle.metadata import read_metadata
from compactseg.errors import InputError, unwrapped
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


def run_in_process(bundle: Path, config: str, overrides: dict[str, Any]) -> None:
    """The same inside this process, whose random state stays as it is. A path is never taken for code."""
    parser = ConfigParser()
    values = {k: str(v.absolute()) if isinstance(v, Path) else v for k, v in overrides.items()}
    with (
        unwrapped(),
        torch.random.fork_rng(devices=range(torch.cuda.device_count()) if torch.cuda.is_initialized() else []),
    ):
        metadata = read_metadata(bundle)
        parser.read_config(bundle / "configs" / f"{config}.json")
        parser.update(
            {"_meta_": {"compactseg": metadata["compactseg"]}, "bundle_root": str(bundle.absolute()), **values}
        )
        for section in ("initialize", "run", "finalize"):
            for step in range(len(parser[section])):
                parser.get_parsed_content(f"{section}::{step}")
