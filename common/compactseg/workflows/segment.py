"""Segmenting files."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from compactseg import processes
from compactseg.datasets.scans import scan_items
from compactseg.inference.evaluator import evaluator_for
from compactseg.inference.saver import ResultSaver
from compactseg.kernels.devices import checked_device
from compactseg.options.inference import ModelOptions, OutputOptions
from compactseg.workflows.models import Source, open_model


def segment(scans: Sequence[Path], output: Path, model: Source, options: ModelOptions, outputs: OutputOptions) -> None:
    """Write the results of all the scans in some files and folders. Those that fail are raised at the end."""
    with processes.in_group(checked_device(options.device)):
        pipeline = open_model(model, options)
        items = scan_items(scans, pipeline.modalities)
        saver = ResultSaver(output, pipeline, **outputs.values())
        evaluator_for(pipeline, items, [saver], kernels=options.kernels).run()
