"""BIDS: the anatomical scans of a data set, and their label maps in its derivatives."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from compactseg.datasets.cases import Case
from compactseg.datasets.layout import Layout
from compactseg.datasets.walk import volumes_below
from compactseg.errors import InputError, warn
from compactseg.formats.tables import read_label_table
from compactseg.formats.text import read_structured
from compactseg.formats.volumes import subfolders
from compactseg.version import __version__

DESCRIPTION = "dataset_description.json"
_NO_SCANS = ("dseg", "probseg", "mask", "defacemask")
_OF_DERIVATIVES = re.compile(r"_(desc|seg|atlas|label)-[^_]+|_space-(orig|T1w)")


def is_bids(root: Path) -> bool:
    return (root / DESCRIPTION).is_file() and any(path.is_dir() for path in root.glob("sub-*"))


def _volumes(root: Path) -> dict[Path, tuple[str, str]]:
    """Each subject's volumes, with their name up to the suffix, and that suffix."""
    found = volumes_below(root, lambda folder: folder.parent != root or folder.name.startswith("sub-"))
    return {path: (name.rpartition("_")[0], name.rpartition("_")[2]) for path, name in found.items()}


def _plain(modality: str) -> str:
    return re.sub(r"(?<=t[12]|pd)w$|^t2-?(?=flair)", "", modality.lower())


def _warn_unused(paths: Sequence[Path], reason: str) -> None:
    for path in paths:
        warn(f"{path}: not used, as {reason}")


def bids_scans(root: Path, modalities: Sequence[str]) -> list[Case]:
    """The scans whose suffixes are a model's modalities. If none are, a one-channel model gets every anatomical one."""
    volumes = _volumes(root)
    wanted = list(map(_plain, modalities))
    scans = {path: each for path, each in volumes.items() if each[1] not in _NO_SCANS and each[0]}
    chosen = {path: each for path, each in scans.items() if _plain(each[1]) in wanted}
    if not chosen and len(wanted) == 1:
        chosen = {path: each for path, each in scans.items() if path.parent.name in ("anat", "ct")}
    _warn_unused(
        [path for path in volumes if path not in chosen], f"it is no scan of the kind {' or '.join(modalities)}"
    )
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


def _description(root: Path) -> dict[str, Any]:
    content = read_structured(root / DESCRIPTION) if (root / DESCRIPTION).is_file() else {}
    return content if isinstance(content, dict) else {}


def derivative_description() -> dict[str, Any]:
    made_by = [{"Name": "compactseg", "Version": __version__}]
    return {"Name": "compactseg", "BIDSVersion": "1.10.0", "DatasetType": "derivative", "GeneratedBy": made_by}


def _label_maps(derivative: Path) -> dict[Path, str]:
    """Each dseg in its scan's own space, with the name of that scan."""
    names = {
        path: _OF_DERIVATIVES.sub("", name) for path, (name, kind) in _volumes(derivative).items() if kind == "dseg"
    }
    return {path: re.sub(r"_[A-Za-z0-9]+$", "", name) for path, name in names.items() if "_space-" not in name}


def read_bids(layout: Layout) -> bool:
    """The root of a data set, or one folder of its derivatives."""
    if layout.root.absolute().parent.name == "derivatives" and is_bids(root := layout.root.absolute().parents[1]):
        folders = [layout.root]
    elif is_bids(root := layout.root):
        folders = subfolders(root / "derivatives") if (root / "derivatives").is_dir() else []
        folders = [each for each in folders if _description(each).get("Name") != "compactseg"]  # our own results
    else:
        return False
    labelled = {folder: maps for folder in folders if (maps := _label_maps(folder))}
    if len(labelled) != 1:
        found = f"{', '.join(map(str, labelled))} all have" if labelled else "no folder in its derivatives/ has"
        raise InputError(f"{root}: {found} dseg label maps; name the one folder to use as the data set")
    ((derivative, maps),) = labelled.items()
    if layout.modalities is None:
        suffixes = Counter(kind for name, kind in _volumes(root).values() if name in maps.values())
        layout.modalities = [max(sorted(suffixes), key=lambda kind: (suffixes[kind], kind == "T1w"), default="T1w")]
    scans = {scan.name: scan for scan in bids_scans(root, layout.modalities)}
    layout.faults += [f"{path}: it has no image in {root}" for path, name in maps.items() if name not in scans]
    layout.cases = [replace(scans[name], label=path) for path, name in maps.items() if name in scans]
    paired = set(maps.values())
    _warn_unused([s.images[0] for name, s in scans.items() if name not in paired], f"it has no dseg in {derivative}")
    tables = [*derivative.glob("*dseg.tsv"), *derivative.glob("sub-*/**/*_dseg.tsv")]
    if layout.table is None and tables:
        layout.table = read_label_table(tables[0])
    layout.name, layout.licence = (str(_description(root).get(key) or "") or None for key in ("Name", "License"))
    return True
