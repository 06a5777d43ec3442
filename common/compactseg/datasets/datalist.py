"""The layouts that list their cases: MONAI's datalists, the Decathlon's dataset.json, and nnU-Net's `dataset` key."""

from __future__ import annotations

import os
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any

from compactseg.datasets.annotation import Annotation
from compactseg.datasets.cases import Case, Labels, case_name, group_modalities
from compactseg.datasets.layout import Layout
from compactseg.errors import InputError
from compactseg.formats.tables import whole_number
from compactseg.formats.volumes import exists, is_folder, name_of, stem, volume_files


def read_test_list(layout: Layout) -> bool:
    tests = [entry for key in ("test", "testing") for entry in _entries(layout, key) if _is_labelled(entry)]
    if layout.wants_test and tests:
        layout.cases = _listed_cases(tests, layout)
        layout.is_test = True
    return layout.is_test


def read_datalist(layout: Layout) -> bool:
    named = layout.content.get("dataset")
    if "training" in layout.content:
        training = _entries(layout, "training")
    elif isinstance(named, dict):
        training = [{**each, "name": name} if isinstance(each, dict) else each for name, each in named.items()]
    else:
        return False
    held_out = _entries(layout, "validation")
    entries = [(entry, at >= len(training)) for at, entry in enumerate([*training, *held_out])]
    wrong = [entry for entry, _ in entries if not _is_labelled(entry)]
    layout.faults += [f"{layout.file}: the entry {entry!r} needs an 'image' and a 'label'" for entry in wrong]
    entries = [each for each in entries if _is_labelled(each[0])]
    layout.cases = _listed_cases([entry for entry, _ in entries], layout, named="training" not in layout.content)
    has_folds = any("fold" in entry for entry, _ in entries)
    if held_out or has_folds:
        chosen = [held if held_out else fold_of(entry, layout) == layout.fold for entry, held in entries]
        layout.validation = {case.name for case, held in zip(layout.cases, chosen, strict=True) if held}
        if not layout.validation:
            layout.faults.append(f"{layout.file}: no case is in fold {layout.fold}")
    return True


def fold_of(entry: dict[str, Any], layout: Layout) -> int:
    """-1 for a case that is never held out."""
    given = entry.get("fold")
    try:
        return -1 if given is None else whole_number(given, "")
    except InputError:
        raise InputError(f"{layout.file}: the fold of {entry.get('label')} is {given!r}, and no whole number") from None


def _entries(layout: Layout, key: str) -> list[Any]:
    entries = layout.content.get(key) or []
    if not isinstance(entries, list):
        raise InputError(f"{layout.file}: '{key}' must be a list of entries with an 'image' and a 'label'")
    return entries


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) and value else [value]


def _is_labelled(entry: Any) -> bool:
    if not isinstance(entry, dict):
        return False
    paths = [*_listed(entry.get("image", entry.get("images"))), *_listed(entry.get("label"))]
    return all(isinstance(path, str) and path for path in paths)


def _annotation(entry: dict[str, Any], layout: Layout) -> Annotation:
    given = entry.get("annotated")
    if given is None:
        return Annotation()
    if not isinstance(given, list) or not all(isinstance(each, int) and not isinstance(each, bool) for each in given):
        layout.faults.append(f"{layout.file}: 'annotated' of {entry['label']} must be a list of ids, got {given!r}")
        return Annotation()
    return Annotation(tuple(sorted(set(given) - {0})))


def _listed_cases(entries: list[dict[str, Any]], layout: Layout, *, named: bool = False) -> list[Case]:
    def paths(value: Any) -> tuple[Path, ...]:
        return tuple(layout.root / os.path.expandvars(each).replace("\\", "/") for each in _listed(value))

    cases = []
    folders: dict[Path, dict[str, Case]] = {}
    for entry in entries:
        images = paths(entry.get("image", entry.get("images")))
        labels = paths(entry["label"])
        first = images[0]
        if len(images) == 1 and not exists(first) and stem(first) and first.parent.is_dir():
            # nnU-Net v1 lists <case>.nii.gz for the files <case>_0000.nii.gz, <case>_0001.nii.gz, ...
            if first.parent not in folders:
                files = {path: name_of(path) for path in volume_files(first.parent)}
                folders[first.parent] = {scan.name: scan for scan in group_modalities(files, layout.channels)}
            images = folders[first.parent].get(name_of(first), Case("", images)).images
        label: Labels = labels if len(labels) > 1 or isinstance(entry["label"], list) else labels[0]
        if is_folder(labels[0]):
            label = tuple(volume_files(labels[0])) or labels[0]
        if named and (Path(entry["name"]).is_absolute() or ".." in Path(entry["name"]).parts):
            layout.faults.append(f"{layout.file}: the case name {entry['name']!r} can't be part of a file name")
        cases.append(Case(entry["name"] if named else case_name(first), images, label, _annotation(entry, layout)))
    # With a folder for each subject, all images may have one name; the folders then tell them apart.
    depth = 1
    while max(Counter(case.name for case in cases).values(), default=1) > 1 and depth <= 3:
        cases = [
            replace(c, name="_".join([*c.images[0].parts[-1 - depth : -1], case_name(c.images[0])])) for c in cases
        ]
        depth += 1
    return cases
