"""BIDS: the anatomical scans of a data set."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from compactseg.datasets.cases import Case
from compactseg.datasets.modalities import plain_modality
from compactseg.datasets.walk import volumes_below
from compactseg.errors import InputError, warn
from compactseg.formats.delimited import plain_title, read_records
from compactseg.formats.text import read_structured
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


def warn_unused(paths: Sequence[Path], reason: str) -> None:
    for path in paths:
        warn(f"{path}: not used, as {reason}")


def bids_scans(root: Path, modalities: Sequence[str]) -> list[Case]:
    """The scans whose suffixes are a model's modalities. If none are, a one-channel model gets every anatomical one."""
    volumes = bids_volumes(root)
    wanted = list(map(plain_modality, modalities))
    scans = {path: each for path, each in volumes.items() if each[1] not in NO_SCANS and each[0]}
    components = [path for path, (name, _) in scans.items() if entities_of(name).get("part", "mag") != "mag"]
    warn_unused(components, "it is the phase, or the real or imaginary part of an image")
    scans = {path: each for path, each in scans.items() if path not in components}
    chosen = {path: each for path, each in scans.items() if plain_modality(each[1]) in wanted}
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
        groups[name][plain_modality(suffix)] = path
    return [
        Case(name, tuple(own.get(plain_modality(each), root / f"{name}_{each}.nii.gz") for each in modalities))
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


def read_participants(root: Path, wanted: Sequence[str]) -> dict[str, dict[str, str]]:
    """These columns of participants.tsv, by `participant_id` and then by their title."""
    path = root / "participants.tsv"
    records = read_records(path, lambda titles: "participantid" in titles)
    if not records:
        raise InputError(f"{path}: found no rows below a column titled participant_id")
    titles = {plain_title(title): title for title in reversed(records[0][1])}
    if unknown := [each for each in wanted if plain_title(each) not in titles]:
        raise InputError(f"{path}: it has no column {unknown[0]}, only {', '.join(records[0][1])}")
    found: dict[str, dict[str, str]] = {}
    for where, cells in records:
        own = {
            title: cells[title] for title in (each if each in cells else titles[plain_title(each)] for each in wanted)
        }
        name = re.sub("(?i)^(sub-)?", "sub-", cells[titles["participantid"]], count=1)
        if any(own.values()) and found.setdefault(name, own) != own:
            raise InputError(f"{where}: {name} has another row above")
    return found
