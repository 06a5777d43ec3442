"""Which cases are held out for validation."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from compactseg.data.layouts import Layout
from compactseg.data.scans import Case
from compactseg.data.text import read_structured
from compactseg.errors import InputError


def split_cases(
    layout: Layout, *, file: Path | None, fold: int, fraction: float, seed: int
) -> tuple[list[Case], list[Case]]:
    """The training and the validation cases.

    The user's split is kept: `file`, else the datalist's, else nnU-Net's splits_final.json in the data set. Without
    one, a seeded `fraction` is held out: at least one case, unless there is only one.
    """
    names = [case.name for case in layout.cases]
    if file is None and layout.validation is None and (layout.root / "splits_final.json").is_file():
        file = layout.root / "splits_final.json"
    if file is not None:
        training, validation = _read_split(file, fold, set(names))
    else:
        count = min(max(round(fraction * len(names)), fraction > 0), len(names) - 1)
        drawn = {names[index] for index in np.random.default_rng(seed).permutation(len(names))[:count]}
        validation = drawn if layout.validation is None else layout.validation
        training = set(names) - validation
    if names and not training:
        raise InputError(f"{file or layout.root}: the split leaves no case for training")
    return [c for c in layout.cases if c.name in training], [c for c in layout.cases if c.name in validation]


def _read_split(file: Path, fold: int, names: set[str]) -> tuple[set[str], set[str]]:
    content = read_structured(file)
    folds = content if isinstance(content, list) else [content]
    if fold >= len(folds):
        raise InputError(f"{file}: there is no fold {fold}; it has {len(folds)}, counted from 0")
    chosen = folds[fold]
    if not isinstance(chosen, dict) or not all(isinstance(chosen.get(key), list) for key in ("train", "val")):
        raise InputError(f"{file}: a split needs the lists of case names 'train' and 'val'")
    training, validation = set(map(str, chosen["train"])), set(map(str, chosen["val"]))
    if unknown := sorted((training | validation) - names):
        raise InputError(f"{file}: the data set has no case {', '.join(unknown)}")
    if both := sorted(training & validation):
        raise InputError(f"{file}: {', '.join(both)} can't be for both training and validation")
    return training, validation
