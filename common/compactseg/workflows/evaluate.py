"""Segmenting the labelled cases of a data set, and scoring the results."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from compactseg.bundle.launch import run_config


def evaluate(data: Path, output: Path, bundle: Path, overrides: Mapping[str, Any]) -> None:
    """Write a trained bundle's label maps, scores and report, by its evaluate.json."""
    run_config(bundle, "evaluate.json", {"dataset_dir": data, "output_dir": output, **overrides})
