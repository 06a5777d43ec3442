"""BIDS: the anatomical scans of a data set."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from compactseg.datasets.cases import Case
from compactseg.datasets.walk import volumes_below
from compactseg.errors import InputError, warn
from compactseg.formats.delimited import split_rows
from compactseg.formats.text import read_structured, read_text
from compactseg.version import __version__

DESCRIPTION = "dataset_description.json"
NO_SCANS = ("dseg", "probseg", "mask", "defacemask")


def is_bids(root: Path) -> bool:
    return (root / DESCRIPTION).is_file() and any(path.is_dir() for path in root.glob("sub-*"))


def bids_volumes(root: Path) -> dict[Path, tuple[str, str]]:
    """Each subject's volumes, with their name up to the suffix, and that suffix."""
    found = volumes_below(root, lambda folder: folder.parent != root or folder.name.startswith("sub-"))
    return {path: (name.rpartition("_")[0], name.rpartition("_")[2]) for path, name in found.items()}


def entities_of(name: str) -> dict[str, str]:
    """Such as {"sub": "01", "ses": "a"}, from a file's or a case's name."""
    return dict(re.findall(r"(?:^|_)([a-z]+)-([A-Za-z0-9+]+)", name.rpartition("/")[2]))


def _plain(modality: str) -> str:
    return re.sub(r"(?<=t[12]|pd)w$|^t2-?(?=flair)", "", modality.lower())


def warn_unused(paths: Sequence[Path], reason: str) -> None:
    for path in paths:
        warn(f"{path}: not used, as {reason}")


def bids_scans(root: Path, modalities: Sequence[str]) -> list[Case]:
    """The scans whose suffixes are a model's modalities. If none are, a one-channel model gets every anatomical one."""
    volumes = bids_volumes(root)
    wanted = list(map(_plain, modalities))
    scans = {path: each for path, each in volumes.items() if each[1] not in NO_SCANS and each[0]}
    components = [path for path, (name, _) in scans.items() if entities_of(name).get("part", "mag") != "mag"]
    warn_unused(components, "it is the phase, or the real or imaginary part of an image")
    scans = {path: each for path, each in scans.items() if path not in components}
    chosen = {path: each for path, each in scans.items() if _plain(each[1]) in wanted}
    if not chosen and len(wanted) == 1:
        chosen = {path: each for path, each in scans.items() if path.parent.name in ("anat", "ct")}
    warn_unused(sorted(volumes.keys() - {*chosen, *components}), f"it is no scan of the kind {' or '.join(modalities)}")
    if len(wanted) == 1:
        repeats = Counter(name for name, _ in chosen.values())
        names = [
            f"{re.sub(r'_desc-[^_]+$', '', name)}_desc-{suffix}" if repeats[name] > 1 else name
            for name, suffix in chosen.values()
        ]
        return [Case(name, (path,)) for name, path in zip(names, chosen, strict=True)]
    groups = defaultdict[str, dict[str, Path]](dict)
    for path, (name, suffix) in chosen.items():
        groups[name][_plain(suffix)] = path
    return [
        Case(name, tuple(own.get(_plain(each), root / f"{name}_{each}.nii.gz") for each in modalities))
        for name, own in groups.items()
    ]


def read_description(root: Path) -> dict[str, Any]:
    content = read_structured(root / DESCRIPTION) if (root / DESCRIPTION).is_file() else {}
    return content if isinstance(content, dict) else {}


def derivative_description() -> dict[str, Any]:
    made_by = [{"Name": "compactseg", "Version": __version__}]
    return {"Name": "compactseg", "BIDSVersion": "1.10.0", "DatasetType": "derivative", "GeneratedBy": made_by}


def without_scans(root: Path, cases: Sequence[Case]) -> list[str]:
    """The subjects, or their sessions, that have none of these scans, as in `sub-02/ses-a`."""
    having = {folder.as_posix() for case in cases for folder in Path(case.name).parents}
    visits = [visit for subject in sorted(root.glob("sub-*/")) for visit in sorted(subject.glob("ses-*/")) or [subject]]
    names = [visit.relative_to(root).as_posix() for visit in visits]
    return [name for name in names if name not in having]


def read_participants(root: Path) -> dict[str, dict[str, str]]:
    """The other cells of participants.tsv, by `participant_id` and then by their column's title."""
    path = root / "participants.tsv"
    if not path.is_file():
        return {}
    try:
        titles, *rows = [cells for _, cells in split_rows(read_text(path), "\t", path)] or [[]]
        if "participant_id" not in titles:
            raise InputError(f"{path}: it has no column participant_id")
        if len(set(titles)) < len(titles) or any(any(row[len(titles) :]) for row in rows):
            raise InputError(f"{path}: its cells don't each stand under a title of their own")
        records = [dict(zip(titles, row + [""] * len(titles), strict=False)) for row in rows]
        by_id = {f"sub-{record.pop('participant_id').removeprefix('sub-')}": record for record in records}
        if len(by_id) < len(records):
            raise InputError(f"{path}: it has several rows for one participant")
    except InputError as error:
        warn(f"{error}, so the table of volumes lacks its columns")
        return {}
    return by_id
