"""Segmenting the labelled cases of a data set, and scoring the results."""

from __future__ import annotations

from pathlib import Path

from compactseg import processes
from compactseg.bundle.loading import load_pipeline
from compactseg.bundle.metadata import read_plan
from compactseg.errors import InputError
from compactseg.evaluation.handlers import ScoreReporter, evaluation_items
from compactseg.inference.evaluator import evaluator_for
from compactseg.inference.saver import ResultSaver
from compactseg.kernels.devices import checked_device
from compactseg.options.inference import EvaluationOptions, ModelOptions, OutputOptions


def evaluate(
    data: Path, output: Path, bundle: Path, options: ModelOptions, scoring: EvaluationOptions, outputs: OutputOptions
) -> None:
    """Write a trained bundle's label maps, scores and report."""
    if outputs.format != "nifti":
        raise InputError(f"--format {outputs.format} is for `compactseg segment`; an evaluation writes NIfTI files")
    with processes.in_group(checked_device(options.device)):
        pipeline = load_pipeline(bundle, **options.for_model())
        plan = read_plan(bundle)
        items = evaluation_items(data, plan, cases=scoring.cases, bundle_root=bundle, entities=scoring.entities)
        saver = ResultSaver(output, plan, **outputs.values())
        scorer = ScoreReporter(
            output,
            plan,
            labels=scoring.labels,
            hausdorff=scoring.hausdorff,
            surface_tolerance=scoring.surface_tolerance,
            relabel=outputs.relabel,
        )
        evaluator_for(pipeline, items, [saver, scorer], kernels=options.kernels).run()
