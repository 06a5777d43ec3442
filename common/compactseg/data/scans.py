"""Which files in a folder make up which scan."""

from __future__ import annotations

import re
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from pathlib import Path

from compactseg.data.results import RESULT_SUFFIX
from compactseg.data.volumes import kind, open_volume, stem
from compactseg.errors import InputError, raise_faults, silenced

_MODALITY = re.compile(r"(.+)_(\d{4})")
_LABEL_SUFFIX = re.compile(r"[_-](seg|dseg|labels?|mask|pred)$")


@dataclass(frozen=True)
class Case:
    """A scan's name, its image files in the order of the modalities, and its label map if it has one."""

    name: str
    images: tuple[Path, ...]
    label: Path | None = None


def name_of(path: Path) -> str:
    """The file's name without its ending."""
    return stem(path) or path.name


def case_name(path: Path) -> str:
    """The file's name without its ending and without nnU-Net's _0000."""
    return name_of(path).removesuffix("_0000")


def label_name(path: Path, known: Collection[str]) -> str:
    """The case that a label map belongs to: its own name, or that name without a suffix such as _seg."""
    own = name_of(path)
    bare = _LABEL_SUFFIX.sub("", own)
    return next((name for name in (own, bare, case_name(path)) if name in known), bare)


def volume_files(folder: Path) -> list[Path]:
    """The volumes in a folder, a .hdr/.img pair once. Hidden and stray files are passed over."""
    if not folder.is_dir():
        raise InputError(f"{folder}: no such folder")
    files = [path for path in sorted(folder.iterdir()) if stem(path) and path.name[0] != "." and not path.is_dir()]
    headers = {stem(path) for path in files if kind(path) == "hdr"}
    return [path for path in files if kind(path) != "img" or stem(path) not in headers]


def _holds_all(path: Path, channels: int) -> bool:
    try:
        with silenced():
            return channels == 1 or open_volume(path).channels > 1
    except InputError:
        return False  # the fault is reported when the scan is read


def group_modalities(files: Iterable[Path], channels: int | None, whole: Collection[str] = ()) -> list[Case]:
    """Join the files <case>_0000, <case>_0001, ... into scans. A missing modality is listed by the name it would have.

    Args:
        files: the volumes.
        channels: how many a scan must have, if that is known.
        whole: names that are whole cases, although they may end in four digits.
    """
    cases, groups = [], defaultdict[str, dict[int, Path]](dict)
    for path in files:
        match = _MODALITY.fullmatch(name_of(path))
        if match is None or match[0] in whole:
            cases.append(Case(name_of(path), (path,)))
        elif groups[match[1]].setdefault(int(match[2]), path) != path:
            cases.append(Case(match[1], (path,)))  # the same modality twice, which shows as a clash of names
    for name, numbered in groups.items():
        first = next(iter(numbered.values()))
        if channels and 0 not in numbered and _holds_all(first, channels):
            cases += [Case(name_of(path), (path,)) for path in numbered.values()]  # the digits are part of the name
        elif list(numbered) == [0] and _holds_all(first, channels or 1):
            cases.append(Case(name, (first,)))
        else:
            ending = first.name[len(name_of(first)) :]
            wanted = sorted({*numbered, *range(channels or len(numbered))})
            cases.append(Case(name, tuple(numbered.get(i, first.with_name(f"{name}_{i:04d}{ending}")) for i in wanted)))
    return sorted(cases, key=lambda case: case.name)


def name_clashes(cases: Iterable[Case]) -> list[str]:
    """Cases that share a name, also on a file system that ignores upper and lower case."""
    seen: dict[str, Case] = {}
    return [
        f"{other.images[0]} and {case.images[0]} would both be the case {case.name!r}; rename one"
        for case in cases
        if (other := seen.setdefault(unicodedata.normalize("NFC", case.name).casefold(), case)) is not case
    ]


def find_scans(path: Path, channels: int) -> list[Case]:
    """The scans to segment: one file, with its other modalities if it is a <case>_0000, or all those in a folder."""
    if path.is_dir():
        cases = group_modalities(volume_files(path), channels)
        results = {case.name + RESULT_SUFFIX for case in cases if (path / f"{case.name}{RESULT_SUFFIX}.ctbl").exists()}
        cases = [case for case in cases if case.name not in results]  # left by an earlier run into this same folder
        if not cases:
            hint = "; for a data set, name its folder of images" if any(path.glob("images*")) else ""
            raise InputError(f"{path}: no scans in this folder (.nii, .nii.gz, .hdr/.img, .mgz){hint}")
    elif not path.exists():
        raise InputError(f"{path}: no such file or folder")
    else:
        cases = []
        if kind(path) and not _holds_all(path, channels):
            cases = [case for case in group_modalities(volume_files(path.parent), channels) if path in case.images]
        cases = cases or [Case(case_name(path), (path,))]
    raise_faults(f"{path}: results would overwrite each other", name_clashes(cases))
    return cases
