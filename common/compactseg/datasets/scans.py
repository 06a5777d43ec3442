"""The scans to segment in a file or folder."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from compactseg.datasets.bids import bids_scans, is_bids, without_scans
from compactseg.datasets.cases import LABEL_SUFFIX, Case, case_name, group_modalities, holds_all, name_clashes
from compactseg.datasets.freesurfer import subject_scans, subjects_in
from compactseg.datasets.modalities import in_models_order, stated_modalities
from compactseg.datasets.walk import volumes_below
from compactseg.errors import InputError, held_warnings, raise_faults, warn
from compactseg.formats.text import read_structured
from compactseg.formats.volume import FOR_PICTURES
from compactseg.formats.volumes import (
    KNOWN,
    exists,
    holds_pictures,
    is_folder,
    name_of,
    segments_of,
    stem,
    volume_files,
    volumes_in_file,
)
from compactseg.ledger import is_result

_LABEL_FOLDER = re.compile(r"labels(Tr|Ts)?|segmentations|masks|derivatives")


def _may_hold_scans(folder: Path) -> bool:
    if of_labels := _LABEL_FOLDER.fullmatch(folder.name):
        warn(f"{folder}: by its name this folder holds labels, so it is not searched for scans")
    return not of_labels


def _without_label_maps(files: dict[Path, str]) -> dict[Path, str]:
    names = {each for name in files.values() for each in (name, name.removesuffix("_0000"))}
    scans = {}
    for path, name in files.items():
        if is_result(path) or (name.endswith("_seg") and path.with_name(f"{stem(path)}.ctbl").exists()):
            continue
        if stem(path) is None and segments_of(path):
            warn(f"{path}: this is a DICOM segmentation, so it is not taken for a scan")
        elif ".seg." in path.name.lower() or (LABEL_SUFFIX.search(name) and LABEL_SUFFIX.sub("", name) in names):
            warn(f"{path}: by its name this is a label map, so it is not taken for a scan")
        else:
            scans[path] = name
    return scans


def find_scans(path: Path, modalities: Sequence[str]) -> list[Case]:
    """One file, with its other modalities if it is a <case>_0000, or all the scans below a folder."""
    if not exists(path):
        raise InputError(f"{path}: no such file or folder")
    if is_folder(path) and is_bids(path):
        cases = bids_scans(path, modalities)
    elif is_folder(path) and subjects_in(path):
        cases = subject_scans(path)
    elif is_folder(path):
        cases = group_modalities(_without_label_maps(volumes_below(path, _may_hold_scans)), len(modalities))
    else:
        cases = []
        if stem(path) and not holds_all(path, len(modalities)):
            with held_warnings():
                files = {each: name_of(each) for each in volume_files(path.parent)}
            cases = [case for case in group_modalities(files, len(modalities)) if path in case.images]
        cases = cases or [Case(case_name(each), (each,)) for each in volumes_in_file(path)]
    if not cases:
        pictures = f". {FOR_PICTURES}" if holds_pictures(path) else ""
        raise InputError(f"{path}: no scans in here; a scan is {KNOWN}{pictures}")
    raise_faults(f"{path}: results would overwrite each other", name_clashes(cases))
    folder = (path if is_folder(path) else path.parent).absolute()
    description = folder.with_name("dataset.json") if folder.name.startswith("images") else None
    if len(modalities) > 1 and description and description.is_file():
        content = read_structured(description)
        stated = stated_modalities(content, description) if isinstance(content, dict) else None
        return in_models_order(cases, stated, modalities, description)
    return cases


def find_all_scans(paths: Sequence[Path], modalities: Sequence[str]) -> list[Case]:
    """The scans of several files and folders, each once. Scans of one name get their folders' names in front."""
    found: dict[tuple[Path, ...], tuple[Case, Path]] = {}
    for path in paths:
        if not is_folder(path) and is_result(path):  # as a pattern in the shell brings them along
            warn(f"{path}: this is a result of compactseg's, so it is not taken for a scan")
            continue
        for case in find_scans(path, modalities):
            is_one_scan = not is_folder(path) or case.images == (path,)
            folder = Path(os.path.abspath(path))
            files = tuple(image.resolve() for image in case.images)
            found.setdefault(files, (case, folder.parent if is_one_scan else folder))
    if not found:
        raise InputError(f"{paths[0]}: this and the other files are results, so there is no scan to segment")
    cases = [case for case, _ in found.values()]
    if name_clashes(cases):
        places = [(re.sub(r"\W+", "", folder.drive), *folder.parts[1:]) for _, folder in found.values()]
        common = len(os.path.commonprefix(places))  # on Windows, two drives have nothing in common
        cases = [
            replace(case, name="/".join([*at[common:], case.name])) for case, at in zip(cases, places, strict=True)
        ]
    raise_faults("results would overwrite each other", name_clashes(cases))
    return cases


def scan_items(paths: Sequence[Path], modalities: Sequence[str]) -> list[dict[str, Any]]:
    """The scans as the entries of a MONAI dataset. Each says whether it is part of a study, and of a BIDS set."""
    if len(paths) > 1:
        return [case.as_item() | {"study": True, "bids": False} for case in find_all_scans(paths, modalities)]
    (path,) = paths
    cases = find_scans(path, modalities)
    kind: dict[str, Any] = {
        "study": len(cases) > 1 or (is_folder(path) and cases[0].images != (path,)),
        "bids": is_bids(path) and str(path),
    }
    if is_bids(path):
        kind["skipped"] = dict.fromkeys(without_scans(path, cases), f"skipped, as it has no {' or '.join(modalities)}")
        for name, reason in kind["skipped"].items():
            warn(f"{path / name}: {reason}")
    return [case.as_item() | kind for case in cases]
