"""Cross-validation: each fold is trained, and scored on the cases that it held out."""

from __future__ import annotations

import logging
from pathlib import Path

import numpy as np

from compactseg.datasets.survey import survey
from compactseg.errors import InputError, held_warnings
from compactseg.evaluation.selection import chosen_structures
from compactseg.files import csv_text, json_text
from compactseg.ledger import write_result
from compactseg.options.inference import EvaluationOptions
from compactseg.options.training import TrainingOptions
from compactseg.workflows.series import scores_of, shared_cache
from compactseg.workflows.train import train

logger = logging.getLogger(__name__)


def _fold_count(data: Path, options: TrainingOptions) -> int:
    if "fold" in options.given():
        raise InputError("--fold is no option here, as all the folds are trained")
    with held_warnings():
        count = survey(data, options.data).folds
    if count < 2:
        raise InputError(f"{options.data.split or data}: its split has only one fold")
    return count


def crossvalidate(data: Path, output: Path, bundle: str | Path, options: TrainingOptions, scored: str | None) -> None:
    """Train and score the folds that aren't done, and write crossvalidation.csv and .json."""
    chosen_structures(scored)  # so that a fault in the table shows before the trainings
    folds = [output / f"fold_{fold}" for fold in range(_fold_count(data, options))]
    with shared_cache(output, options) as options:
        for fold, trained in enumerate(folds):
            train(data, trained, bundle, options.updated(fold=fold))
    scoring = EvaluationOptions(cases="validation", labels=scored, entities=options.data.entities)
    rows = []
    for fold, trained in enumerate(folds):
        scores = scores_of(trained, data, output / "scores" / trained.name, options, scoring)
        rows += [[case["name"], fold, case["dice"]] for case in scores["cases"]]
    rows.sort()
    values = [dice for _, _, dice in rows if dice is not None]
    summary = {"mean_dice": float(np.mean(values)), "std_dice": float(np.std(values)), "folds": len(folds)}
    cases = [{"name": name, "fold": fold, "dice": dice} for name, fold, dice in rows]
    write_result(output / "crossvalidation.csv", csv_text([["case", "fold", "dice"], *rows]))
    write_result(output / "crossvalidation.json", json_text(summary | {"cases": cases}))
    logger.info(
        f"Cross-validated Dice {summary['mean_dice']:.4f} (deviation {summary['std_dice']:.4f}) over {len(values)} "
        f"cases in {len(folds)} folds. To segment with all of them: --model {','.join(map(str, folds))}"
    )
