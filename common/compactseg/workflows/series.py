"""What cross-validation and comparison share: several trainings on one data set, and their scores."""

from __future__ import annotations

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from compactseg.formats.text import read_structured
from compactseg.ledger import LEDGER, withdraw
from compactseg.options.inference import EvaluationOptions
from compactseg.options.training import TrainingOptions
from compactseg.workflows.segment import evaluate


@contextmanager
def shared_cache(output: Path, options: TrainingOptions) -> Iterator[TrainingOptions]:
    """Options that let the trainings share their preprocessed cases, which go once all have finished."""
    if options.machine.cache_dir:
        yield options
        return
    folder = output.absolute() / LEDGER / "cache"
    yield options.updated(cache_dir=folder)
    shutil.rmtree(folder, ignore_errors=True)


def scores_of(
    bundle: Path, data: Path, output: Path, options: TrainingOptions, scoring: EvaluationOptions, **overrides: Any
) -> dict[str, Any]:
    """Evaluate a bundle where it was trained, and return its scores.json."""
    machine = {name: value for name, value in options.given().items() if name in ("device", "kernels")}
    withdraw(output / "scores.csv")  # those of this same model, perhaps for other structures
    evaluate(
        data, output, bundle, machine | {name: each for name, each in scoring.values().items() if each} | overrides
    )
    return read_structured(output / "scores.json")
