"""Which cases are held out for validation."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from compactseg.datasets.cases import Case
from compactseg.datasets.layout import Layout
from compactseg.errors import InputError
from compactseg.formats.text import read_structured
from compactseg.options.training import DataOptions


def split_cases(layout: Layout, options: DataOptions, seed: int) -> tuple[list[Case], list[Case]]:
    """The training and the validation cases.

    The user's split is kept: `--split`, else the datalist's, else nnU-Net's splits_final.json in the data set. Without
    one, the cases are shuffled by the seed and cut into folds of about `--val_fraction` of them each.
    """
    names = [case.name for case in layout.cases]
    file = _split_file(layout, options)
    fold = options.fold
    if file is not None:
        training, validation = _read_split(file, fold, set(names))
    else:
        folds = seeded_folds(len(names), options.val_fraction, seed)
        if layout.validation is None and fold >= len(folds):
            raise InputError(f"{layout.root}: there is no fold {fold}; its cases make {len(folds)}, counted from 0")
        if fold and layout.content.get("validation"):
            raise InputError(f"{layout.file}: there is no fold {fold}, as it lists its validation cases")
        validation = {names[index] for index in folds[fold]} if layout.validation is None else layout.validation
        training = set(names) - validation
    if names and not training:
        raise InputError(f"{file or layout.root}: the split leaves no case for training")
    return [c for c in layout.cases if c.name in training], [c for c in layout.cases if c.name in validation]


def seeded_folds(size: int, fraction: float, seed: int) -> list[np.ndarray]:
    """The cases that each fold holds out. The first has at least one, unless there is only one or `fraction` is 0."""
    order = np.random.default_rng(seed).permutation(size)
    if fraction == 0 or size < 2:
        return [order[:0]]
    in_first = min(max(round(fraction * size), 1), size - 1)
    other_folds = min(max(round(1 / fraction) - 1, 1), size - in_first)
    return [order[:in_first], *np.array_split(order[in_first:], other_folds)]


def fold_count(layout: Layout, options: DataOptions) -> int:
    """How many folds `split_cases` knows."""
    if (file := _split_file(layout, options)) is not None:
        return len(_read_folds(file))
    if layout.validation is not None:
        return len({str(each["fold"]) for each in layout.content.get("training", ()) if "fold" in each} - {"-1"}) or 1
    return len(seeded_folds(len(layout.cases), options.val_fraction, 0))


def _split_file(layout: Layout, options: DataOptions) -> Path | None:
    own = layout.root / "splits_final.json"
    return options.split or (own if layout.validation is None and own.is_file() else None)


def _read_folds(file: Path) -> list[Any]:
    content = read_structured(file)
    return content if isinstance(content, list) else [content]


def _read_split(file: Path, fold: int, names: set[str]) -> tuple[set[str], set[str]]:
    folds = _read_folds(file)
    if fold >= len(folds):
        raise InputError(f"{file}: there is no fold {fold}; it has {len(folds)}, counted from 0")
    chosen = folds[fold]
    if not isinstance(chosen, dict) or not all(isinstance(chosen.get(key), list) for key in ("train", "val")):
        raise InputError(f"{file}: a split needs the lists of case names 'train' and 'val'")
    training = set(map(str, chosen["train"]))
    validation = set(map(str, chosen["val"]))
    if unknown := sorted((training | validation) - names):
        raise InputError(f"{file}: the data set has no case {', '.join(unknown)}")
    if both := sorted(training & validation):
        raise InputError(f"{file}: {', '.join(both)} can't be for both training and validation")
    return training, validation
