"""Which cases are held out for validation."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from compactseg.datasets.cases import Case
from compactseg.datasets.datalist import fold_of
from compactseg.datasets.layout import Layout
from compactseg.errors import InputError
from compactseg.formats.text import read_structured
from compactseg.options.training import DataOptions


class Split(NamedTuple):
    training: list[Case]
    validation: list[Case]
    folds: int  # how many there are to choose from


class _Given(NamedTuple):
    """A user's split. `sides` says of each case whether it is for validation, and has None for one that is left out."""

    sides: dict[str, bool | None]
    folds: int
    source: Path


def split_cases(
    layout: Layout, options: DataOptions, seed: int, scans: Mapping[str, str] | None = None, *, has_begun: bool = False
) -> Split:
    """A person's cases, and the copies of a scan, stay on one side. `scans` has each case's `fingerprint`.

    The user's split is kept: `--split`, else the datalist's, else nnU-Net's splits_final.json in the data set. Any
    other cases are shuffled by the seed, and cut into folds of about `--val_fraction` of them each. A run that
    `has_begun` keeps its split, whatever that parts.
    """
    given = _given_splits(layout, options.split, options.fold)
    sides = {name: side for each in given for name, side in each.sides.items()}
    free = []
    for group in _groups([case.name for case in layout.cases], scans or {}):
        taken = {sides[name]: name for name in group if sides.get(name) is not None}
        if len(taken) > 1 and not has_begun:
            raise InputError(
                f"{given[0].source}: {taken[False]} is for training and {taken[True]} for validation, but they are of "
                "one person or one scan, which would flatter the score; put them on one side"
            )
        if taken:
            sides |= {name: next(iter(taken)) for name in group if name not in sides}
        elif group := [name for name in group if name not in sides]:
            free.append(group)
    folds = seeded_folds(len(free), options.val_fraction, seed)
    if not given and options.fold >= len(folds):
        raise InputError(f"{layout.root}: there is no fold {options.fold}; its cases make {len(folds)}, counted from 0")
    held_out = set(folds[options.fold].tolist() if options.fold < len(folds) else ())
    sides |= {name: index in held_out for index, group in enumerate(free) for name in group}
    training, validation = ([case for case in layout.cases if sides[case.name] is side] for side in (False, True))
    if layout.cases and not training:
        raise InputError(f"{given[0].source if given else layout.root}: the split leaves no case for training")
    return Split(training, validation, min((each.folds for each in given), default=len(folds)))


def _person(name: str) -> tuple[str, ...]:
    """BIDS's subject, with the folder or the data set that it lies in."""
    found = re.match(r"(.*?)(?:^|[/_])sub-([A-Za-z0-9+]+)", name)
    return found.groups() if found else (name,)


def _groups(names: list[str], scans: Mapping[str, str]) -> list[list[str]]:
    """The cases that belong together, in the order of their first ones."""
    joined = DisjointSet(names)
    first: dict[object, str] = {}
    for name in names:
        joined.merge(name, first.setdefault(_person(name), name))
        if name in scans:
            joined.merge(name, first.setdefault(scans[name], name))
    groups = defaultdict(list)
    for name in names:
        groups[joined[name]].append(name)
    return list(groups.values())


def seeded_folds(size: int, fraction: float, seed: int) -> list[np.ndarray]:
    """The cases that each fold holds out. The first has at least one, unless there is only one or `fraction` is 0."""
    order = np.random.default_rng(seed).permutation(size)
    if fraction == 0 or size < 2:
        return [order[:0]]
    in_first = min(max(round(fraction * size), 1), size - 1)
    other_folds = min(max(round(1 / fraction) - 1, 1), size - in_first)
    return [order[:in_first], *np.array_split(order[in_first:], other_folds)]


def _given_splits(layout: Layout, file: Path | None, fold: int) -> list[_Given]:
    names = [case.name for case in layout.cases]
    own = layout.root / "splits_final.json"
    if file or (layout.validation is None and own.is_file()):
        return [_read_split(file or own, fold, names)]
    if layout.validation is not None:
        if fold and layout.content.get("validation"):
            raise InputError(f"{layout.file}: there is no fold {fold}, as it lists its validation cases")
        entries = [each for each in layout.content.get("training", ()) if isinstance(each, dict)]
        folds = len({fold_of(each, layout) for each in entries} - {-1}) or 1
        return [_Given({name: name in layout.validation for name in names}, folds, layout.file or layout.root)]
    return [
        given._replace(sides={f"{prefix}/{name}": side for name, side in given.sides.items()})
        for prefix, part in layout.parts.items()
        for given in _given_splits(part, None, fold)
    ]


def _read_split(file: Path, fold: int, names: list[str]) -> _Given:
    content = read_structured(file)
    folds = content if isinstance(content, list) else [content]
    if fold >= len(folds):
        raise InputError(f"{file}: there is no fold {fold}; it has {len(folds)}, counted from 0")
    chosen = folds[fold]
    if not isinstance(chosen, dict) or not all(isinstance(chosen.get(key), list) for key in ("train", "val")):
        raise InputError(f"{file}: a split needs the lists of case names 'train' and 'val'")
    training = set(map(str, chosen["train"]))
    validation = set(map(str, chosen["val"]))
    if unknown := sorted((training | validation) - set(names)):
        raise InputError(f"{file}: the data set has no case {', '.join(unknown)}")
    if both := sorted(training & validation):
        raise InputError(f"{file}: {', '.join(both)} can't be for both training and validation")
    sides = {**dict.fromkeys(names), **dict.fromkeys(training, False), **dict.fromkeys(validation, True)}
    return _Given(sides, len(folds), file)
