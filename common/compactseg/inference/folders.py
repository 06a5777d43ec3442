"""Segmenting files, as a bundle's inference.json wires it up."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from monai.data import Dataset

from compactseg.datasets.scans import scan_items
from compactseg.inference.evaluator import ScanEvaluator
from compactseg.inference.pipeline import Pipeline
from compactseg.inference.saver import ResultSaver


def segment_files(scans: Path, pipeline: Pipeline, output: Path, *, kernels: str | None = None, **options: Any) -> None:
    """`options` are those of `ResultSaver`."""
    network: Any = pipeline.network
    ScanEvaluator(
        device=network.label_ids.device,
        dataset=Dataset(scan_items(scans, pipeline.modalities), pipeline.preprocessing),
        network=network,
        inferer=pipeline.inferer,
        postprocessing=pipeline.postprocessing,
        val_handlers=[ResultSaver(output, pipeline, **options)],
        kernels=kernels,
    ).run()
