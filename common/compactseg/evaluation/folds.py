"""Cross-validation: each fold is trained, and scored on the cases that it held out."""

from __future__ import annotations

import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from compactseg.bundle.encodings import ENCODINGS
from compactseg.bundle.launch import run_bundle, shared_cache
from compactseg.bundle.untrained import write_bundles
from compactseg.datasets.layouts import read_layout
from compactseg.datasets.splits import fold_count
from compactseg.errors import InputError, silenced
from compactseg.evaluation.selection import chosen_structures
from compactseg.files import csv_text, json_text
from compactseg.formats.text import read_structured
from compactseg.ledger import write_result
from compactseg.settings import Settings


def _count(data: Path, overrides: Sequence[str]) -> int:
    given = dict(word[2:].partition("=")[::2] for word in overrides)
    if "fold" in given:
        raise InputError("--fold is no option here, as all the folds are trained")
    try:
        settings = Settings(split=given.get("split"), val_fraction=float(given.get("val_fraction", 0.2)))
    except ValueError as error:
        raise InputError(f"--val_fraction: {error}") from None
    with silenced():
        count = fold_count(read_layout(data), settings)
    if count < 2:
        raise InputError(f"{settings.split or data}: its split has only one fold")
    return count


def crossvalidate(data: Path, output: Path, bundle: str, *, scored: str | None, overrides: Sequence[str]) -> None:
    """Train and score the folds that aren't done, and write crossvalidation.csv and .json."""
    chosen_structures(scored)  # so that a fault in the table shows before the trainings
    folds = [output / f"fold_{fold}" for fold in range(_count(data, overrides))]
    with tempfile.TemporaryDirectory() as scratch, shared_cache(output, overrides) as cache:
        if bundle in ENCODINGS:
            write_bundles(Path(scratch), [bundle])
        for fold, trained in enumerate(folds):
            source = Path(scratch if bundle in ENCODINGS else "", bundle)
            run_bundle(source, "train", data, trained, [*cache, *overrides, f"--fold={fold}"])
    rows = []
    for fold, trained in enumerate(folds):
        scores = output / "scores" / trained.name
        run_bundle(
            trained, "evaluate", data, scores, ["--cases", "validation", *(["--labels", scored] if scored else [])]
        )
        rows += [[case["name"], fold, case["dice"]] for case in read_structured(scores / "scores.json")["cases"]]
    values = [dice for _, _, dice in rows if dice is not None]
    summary = {"mean_dice": float(np.mean(values)), "std_dice": float(np.std(values)), "folds": len(folds)}
    cases = [dict(zip(("name", "fold", "dice"), row, strict=True)) for row in sorted(rows)]
    write_result(output / "crossvalidation.csv", csv_text([["case", "fold", "dice"], *sorted(rows)]))
    write_result(output / "crossvalidation.json", json_text(summary | {"cases": cases}))
    print(
        f"Cross-validated Dice {summary['mean_dice']:.4f} (deviation {summary['std_dice']:.4f}) over {len(values)} "
        f"cases in {len(folds)} folds. To segment with all of them: --model {','.join(map(str, folds))}"
    )
