"""Scoring as handlers of the evaluator: for validation, and for evaluate.json."""

from __future__ import annotations

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

from ignite.engine import Events

from compactseg import processes
from compactseg.datasets.cases import Case
from compactseg.datasets.pairs import Pair, warn_of_other_ids
from compactseg.datasets.reading import read_case_structures
from compactseg.errors import held_warnings, warn
from compactseg.evaluation.cases import TRAINED_ON
from compactseg.evaluation.metrics import CaseScore, mean_dice, score_case
from compactseg.evaluation.results import write_results
from compactseg.evaluation.selection import chosen_structures
from compactseg.files import user_path
from compactseg.formats.relabel_tables import read_relabelling
from compactseg.formats.volume import Volume
from compactseg.imaging.labels import id_list
from compactseg.imaging.overlaps import LabelMap
from compactseg.imaging.relabelling import Relabelling
from compactseg.inference.certainty import Certainty
from compactseg.inference.evaluator import ScanEvaluator
from compactseg.inference.inferer import CERTAINTY
from compactseg.inference.pipeline import output_labels
from compactseg.inference.results import result_path
from compactseg.options.inference import ScoreOptions
from compactseg.plan import Plan

MEAN_DICE = "val_mean_dice"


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
        overwrite: bool = False,
    ) -> None:
        super().__init__(plan)
        self.overwrite = overwrite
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
            entries = engine.dataset.data
            seen = {
                "trained_on": [each["name"] for each in entries if each.get(TRAINED_ON)],
                "left_out": entries[0].get("left_out"),
            }
            sources = {pair.case.name: pair for pair in pairs}
            write_results(
                folder, self.scores, names, sources, only=self.options["only"], overwrite=self.overwrite, seen=seen
            )


def evaluated_pair(entry: dict[str, Any], folder: Path, plan: Plan, relabelling: Relabelling | None = None) -> Pair:
    """An evaluated case, and its result in this folder."""
    case = Case.of_item(entry)
    ignore = entry.get("ignore") or plan.table.ignore
    prediction = result_path(folder, case.name, ".seg.nrrd" if plan.table.combinations else ".nii.gz")
    return Pair(case, prediction, ignore, plan.table, relabelling, is_relabelled=True)
