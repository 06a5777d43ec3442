"""Scoring as handlers of the evaluator: for validation, and for evaluate.json."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from ignite.engine import Events

from compactseg import processes
from compactseg.datasets.bids import is_bids
from compactseg.datasets.cases import Case
from compactseg.datasets.layouts import read_layout
from compactseg.datasets.reading import read_labels
from compactseg.errors import InputError, held_warnings, raise_faults, warn
from compactseg.evaluation.metrics import CaseScore, mean_dice, score_case
from compactseg.evaluation.results import write_results
from compactseg.evaluation.selection import chosen_structures
from compactseg.files import is_intact, user_path
from compactseg.formats.text import read_structured
from compactseg.formats.volumes import open_volume
from compactseg.imaging.labels import distinct_ids, id_list
from compactseg.inference.evaluator import ScanEvaluator
from compactseg.inference.inferer import CONFIDENCE
from compactseg.inference.results import result_path
from compactseg.options.inference import CASES, ScoreOptions
from compactseg.plan import Plan
from compactseg.reports.figures import Sources
from compactseg.values import choice, switch

MEAN_DICE = "val_mean_dice"


def evaluation_items(
    dataset_dir: object, plan: Plan, *, cases: str, bundle_root: object, entities: object = None
) -> list[dict[str, Any]]:
    """The labelled cases to score.

    `cases` is "test", "validation" (those that this bundle's training held out), "all" (the training and validation
    cases), or "auto": the test cases if there are any, else all.
    """
    choice("cases", cases, CASES)
    if dataset_dir is None:
        return []
    path = user_path(dataset_dir, "dataset_dir")
    modalities = plan.modalities if is_bids(path) else None
    picked = ScoreOptions().updated(entities=entities).entities
    layout = read_layout(path, modalities=modalities, entities=picked, test=cases in ("auto", "test"))
    raise_faults(f"{path} can't be used", layout.faults)
    if cases == "test" and not layout.is_test:
        raise InputError(f"{path}: it has no labelled test cases")
    split_file = user_path(bundle_root, "bundle_root") / "training" / "split.json"
    chosen = layout.cases
    if cases == "validation":
        held_out = _read_split(split_file)["val"]
        chosen = [case for case in chosen if case.name in held_out]
        if not chosen:
            raise InputError(f"{path}: it has none of the validation cases in {split_file}")
    elif (
        split_file.exists() and not layout.is_test and {c.name for c in chosen} & set(_read_split(split_file)["train"])
    ):
        warn(f"{path}: some cases have the names of this model's training cases; --cases validation leaves them out")
    ignore = layout.table.ignore if layout.table else None
    if not all(case.images for case in chosen):
        raise InputError(f"{path}: it has label maps, and no images to segment")
    return [{**case.as_item(), "ignore": ignore} for case in chosen]


def _read_split(path: Path) -> dict[str, list[str]]:
    split = read_structured(path)
    if not isinstance(split, dict) or not is_intact(split) or not {"train", "val"} <= split.keys():
        raise InputError(f"{path}: it is damaged or has been changed, so the training's cases are unknown")
    return split


class Validator:
    """Scores each scan on its own grid, and leaves the mean Dice over all ranks in `state.metrics`."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.options: dict[str, Any] = {"errors": False}
        self.scores: list[CaseScore] = []
        self.confidences: list[float] = []

    def attach(self, engine: ScanEvaluator) -> None:
        engine.add_event_handler(Events.STARTED, self._start)
        engine.add_event_handler(Events.ITERATION_COMPLETED, self._scan_done)
        engine.add_event_handler(Events.EPOCH_COMPLETED, self._all_done)  # where later handlers look for metrics

    def _start(self) -> None:
        self.scores = []
        self.confidences = []

    def _scan_done(self, engine: ScanEvaluator) -> None:
        if engine.state.output is not None:
            engine.attempt(lambda: self._score(engine.state.batch, engine.state.output))

    def _score(self, entry: dict[str, Any], output: dict[str, Any]) -> None:
        case = Case.of_item(entry)
        ignore = entry.get("ignore") or self.plan.table.ignore
        assert case.label is not None
        with held_warnings():
            scan = open_volume(case.images[0])
            prediction = output["pred"].numpy()[0] if "pred" in output else open_volume(output["file"]).read_labels()
        reference = read_labels(case.label, scan, self.plan.table, strict=self.plan.unknown_labels == "refuse")
        unknown = [each for each in self.plan.table.unknown(distinct_ids(reference)) if each != ignore]
        if unknown and self.plan.unknown_labels == "background":
            reference = np.where(np.isin(reference, unknown), 0, reference)
        elif unknown:
            warn(f"{case.volumes[-1]}: the model doesn't know the ids {id_list(unknown)}, so they score 0")
        options = {"ignore": ignore, "regions": self.plan.table.regions, **self.options}
        self.scores.append(score_case(case.name, reference, prediction, scan.world, **options))
        if output.get(CONFIDENCE) is not None:
            self.confidences.append(output[CONFIDENCE])

    def _all_done(self, engine: ScanEvaluator) -> None:
        self.scores = sorted(processes.gather(self.scores), key=lambda score: score.name)
        self.confidences = sorted(processes.gather(self.confidences))
        engine.state.metrics[MEAN_DICE] = mean_dice(self.scores)[0]
        engine.state.metric_details["validator"] = self


class ScoreReporter(Validator):
    """Also writes the scores and the report. It shows the label maps that a `ResultSaver` left in `output_dir`."""

    def __init__(self, output_dir: object, plan: Plan, *, labels: object = None, hausdorff: bool = False) -> None:
        super().__init__(plan)
        self.output_dir = output_dir
        self.options = {"only": chosen_structures(labels), "hausdorff": switch("hausdorff", hausdorff, False)}

    def _all_done(self, engine: ScanEvaluator) -> None:
        super()._all_done(engine)
        if self.scores and processes.rank() == 0:
            folder = user_path(self.output_dir, "output_dir")
            sources = {entry["name"]: sources_of(entry, folder, self.plan) for entry in engine.dataset.data}
            write_results(folder, self.scores, {label.id: label.name for label in self.plan.table.labels}, sources)


def sources_of(entry: dict[str, Any], folder: Path, plan: Plan) -> Sources:
    """The files of an evaluated case."""
    case = Case.of_item(entry)
    assert case.label is not None
    ignore = entry.get("ignore") or plan.table.ignore
    return Sources(case.images[0], case.label, result_path(folder, case.name), ignore, plan.table)
