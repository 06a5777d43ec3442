"""Scoring as handlers of the evaluator: for validation, and for evaluate.json."""

from __future__ import annotations

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

from ignite.engine import Events

from compactseg import processes
from compactseg.datasets.bids import is_bids
from compactseg.datasets.cases import Case
from compactseg.datasets.joining import onto_table
from compactseg.datasets.layout import Layout
from compactseg.datasets.layouts import read_layout
from compactseg.datasets.pairs import Pair, warn_of_other_ids
from compactseg.datasets.reading import read_case_structures
from compactseg.datasets.structures import goes_by_name, ids_by_name, plain_name
from compactseg.errors import InputError, held_warnings, raise_faults, warn
from compactseg.evaluation.metrics import CaseScore, mean_dice, score_case
from compactseg.evaluation.results import write_results
from compactseg.evaluation.selection import chosen_structures
from compactseg.files import is_intact, user_path
from compactseg.formats.relabel_tables import read_relabelling
from compactseg.formats.text import read_structured
from compactseg.formats.volume import Volume
from compactseg.imaging.labels import LabelTable, id_list
from compactseg.imaging.overlaps import LabelMap
from compactseg.imaging.relabelling import Relabelling
from compactseg.inference.certainty import Certainty
from compactseg.inference.evaluator import ScanEvaluator
from compactseg.inference.inferer import CERTAINTY
from compactseg.inference.pipeline import output_labels
from compactseg.inference.results import result_path
from compactseg.options.inference import CASES, ScoreOptions
from compactseg.plan import Plan
from compactseg.values import choice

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
    if layout.table and _is_numbered_otherwise(layout, plan.table):
        own = chosen[0].annotation.with_coarse(layout.table)
        table = replace(plan.table, ignore=plan.table.ignore or max(plan.label_ids) + 1)
        chosen = [onto_table(case, own, table) for case in chosen]
        ignore = ignore and table.ignore
    return [{**case.as_item(), "ignore": ignore} for case in chosen]


def _is_numbered_otherwise(layout: Layout, table: LabelTable) -> bool:
    """Whether a data set's label maps have the model's names under other ids, as one of several joined ones may."""
    if layout.table is None or any(case.annotation.coarse or goes_by_name(case.label or ()) for case in layout.cases):
        return False
    by_name = ids_by_name(table)
    ids = [by_name.get(plain_name(name)) for name in layout.table.names[1:]]
    return None not in ids and len(by_name) >= len(table) and ids != layout.table.ids[1:]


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
        self.certainties: list[Certainty] = []
        self.relabelling: Relabelling | None = None

    def attach(self, engine: ScanEvaluator, name: str = MEAN_DICE) -> None:
        self.name = name
        engine.add_event_handler(Events.STARTED, self._start)
        engine.add_event_handler(Events.ITERATION_COMPLETED, self._scan_done)
        engine.add_event_handler(Events.EPOCH_COMPLETED, self._all_done)  # where later handlers look for metrics

    def _start(self) -> None:
        self.scores = []
        self.certainties = []

    def _scan_done(self, engine: ScanEvaluator) -> None:
        if engine.state.output is not None:
            engine.attempt(lambda: self._score(engine.state.batch, engine.state.output))

    def _score(self, entry: dict[str, Any], output: dict[str, Any]) -> None:
        table = self.plan.table
        pair = replace(
            evaluated_pair(entry, Path(), self.plan, self.relabelling), prediction=output.get("file", Path())
        )
        with held_warnings():
            scan = pair.grid()
            prediction = (
                output_labels(output, table, self.relabelling) if "pred" in output else pair.read_prediction(scan)
            )
        reference, prediction = pair.comparable(self._reference(pair, scan), prediction)
        self._check(reference, prediction, pair)
        regions = self.relabelling.table(table.structures).regions if self.relabelling else table.regions
        options = {"ignore": pair.ignore, "regions": regions, **self.options}
        self.scores.append(score_case(pair.case.name, reference, prediction, scan.world, **options))
        self.certainties += [output[CERTAINTY]] if output.get(CERTAINTY) else []

    def _reference(self, pair: Pair, scan: Volume) -> LabelMap:
        table = pair.case.annotation.with_coarse(self.plan.table)
        reference = read_case_structures(pair.case, scan, table, strict=self.plan.unknown_labels == "refuse")
        if self.relabelling and not self.relabelling.has_old_ids(reference.structures(), in_doubt=False):
            return reference
        unknown = [each for each in table.unknown(reference.structures()) if each != pair.ignore]
        if unknown and self.plan.unknown_labels == "background":
            return reference.relabelled(dict.fromkeys(unknown, 0))
        if unknown:
            warn(f"{pair.case.volumes[-1]}: the model doesn't know the ids {id_list(unknown)}, so they score 0")
        return reference

    def _check(self, reference: LabelMap, prediction: LabelMap, pair: Pair) -> None:
        """Warn of what makes a score meaningless. A training's own cases need no check."""

    def _all_done(self, engine: ScanEvaluator) -> None:
        self.scores = sorted(processes.gather(self.scores), key=lambda score: score.name)
        self.certainties = processes.gather(self.certainties)
        dice = mean_dice(self.scores)[0]
        engine.state.metrics[self.name] = math.nan if dice is None else dice
        engine.state.metric_details["validator"] = self


class ScoreReporter(Validator):
    """Also writes the scores and the report. It shows the label maps that a `ResultSaver` left in `output_dir`."""

    def __init__(
        self,
        output_dir: object,
        plan: Plan,
        *,
        labels: object = None,
        hausdorff: bool = False,
        surface_tolerance: float | None = None,
        relabel: object = None,
    ) -> None:
        super().__init__(plan)
        self.output_dir = output_dir
        self.relabelling = read_relabelling(relabel)
        chosen = ScoreOptions(hausdorff=hausdorff, surface_tolerance=surface_tolerance)
        self.options = {
            "only": chosen_structures(labels),
            "hausdorff": chosen.hausdorff,
            "surface_tolerance": chosen.surface_tolerance,
        }

    def _check(self, reference: LabelMap, prediction: LabelMap, pair: Pair) -> None:
        folder = user_path(self.output_dir, "output_dir")
        warn_of_other_ids(reference, prediction, replace(pair, prediction=result_path(folder, pair.case.name)))

    def _all_done(self, engine: ScanEvaluator) -> None:
        super()._all_done(engine)
        if self.scores and processes.rank() == 0:
            folder = user_path(self.output_dir, "output_dir")
            pairs = [evaluated_pair(entry, folder, self.plan, self.relabelling) for entry in engine.dataset.data]
            labels = [each for pair in pairs for each in pair.case.annotation.coarse] + list(self.plan.table.labels)
            if self.relabelling:
                labels = [*self.relabelling.labels.values(), *self.relabelling.table(self.plan.table.structures).labels]
            names = {label.id: label.name for label in labels}
            write_results(folder, self.scores, names, {pair.case.name: pair for pair in pairs})


def evaluated_pair(entry: dict[str, Any], folder: Path, plan: Plan, relabelling: Relabelling | None = None) -> Pair:
    """An evaluated case, and its result in this folder."""
    case = Case.of_item(entry)
    ignore = entry.get("ignore") or plan.table.ignore
    prediction = result_path(folder, case.name, ".seg.nrrd" if plan.table.combinations else ".nii.gz")
    return Pair(case, prediction, ignore, plan.table, relabelling, is_relabelled=True)
