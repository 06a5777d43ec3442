"""Segmenting files, or the labelled cases of a data set."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from compactseg import processes
from compactseg.bundle.launch import run_config
from compactseg.datasets.scans import scan_items
from compactseg.inference.evaluator import evaluator_for
from compactseg.inference.saver import ResultSaver
from compactseg.kernels.devices import checked_device
from compactseg.options.inference import ModelOptions, OutputOptions
from compactseg.workflows.models import Source, open_model, own_bundle


def segment(scans: Sequence[Path], output: Path, model: Source, given: Mapping[str, Any]) -> None:
    """Write the results of all the scans in some files and folders. Those that fail are raised at the end.

    One of our bundles runs its own inference.json, with the `given` options as overrides. Any other model gets the
    same engine and the same saver.
    """
    if bundle := own_bundle(model):
        run_config(bundle, "inference.json", {"dataset_dir": list(scans), "output_dir": output, **given})
        return
    outputs = OutputOptions().updated(**given)
    options = ModelOptions.of(**{name: value for name, value in given.items() if name not in outputs.values()})
    with processes.in_group(checked_device(options.device)):
        pipeline = open_model(model, options)
        items = scan_items(scans, pipeline.modalities)
        saver = ResultSaver(output, pipeline, checksum=pipeline.checksum, **outputs.values())
        evaluator_for(pipeline, items, [saver], kernels=options.kernels, **options.named_units()).run()


def evaluate(data: Path, output: Path, bundle: Path, overrides: Mapping[str, Any]) -> None:
    """Write a trained bundle's label maps, scores and report, by its evaluate.json."""
    run_config(bundle, "evaluate.json", {"dataset_dir": data, "output_dir": output, **overrides})
