"""Training, and the check of a data set. Both are a bundle's train.json, with the options as its overrides."""

from __future__ import annotations

from pathlib import Path

from compactseg.bundle.launch import opened, run_config
from compactseg.bundle.untrained import folder_of
from compactseg.migration.runs import options_as_begun
from compactseg.options.training import TrainingOptions
from compactseg.training.folder import RunFolder
from compactseg.training.summary import describe_annotations


def train(data: Path, output: Path, bundle: str | Path, options: TrainingOptions) -> None:
    """Train into `output`, or resume there. `bundle` is an encoding's name, or a bundle's folder."""
    given = options.given() | dict(options.overrides)
    run = RunFolder(output)
    if record := run.begun():
        given = options_as_begun(record, run.split, given)
    with folder_of(bundle) as folder:
        run_config(folder, "train.json", {"dataset_dir": data, "output_dir": output, **given})


def check(data: Path, options: TrainingOptions) -> str:
    """What a training on this data set would run with. All the data set's faults are raised as one error."""
    with (
        folder_of("onehot") as folder,
        opened(folder, "train.json", {"dataset_dir": data, **options.given()}) as config,
    ):
        return config.value("trained_bundle").describe() + describe_annotations(config.value("survey"))
