"""The layout of a BIDS data set whose label maps lie in its derivatives."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from compactseg.datasets.bids import (
    NO_SCANS,
    bids_scans,
    bids_volumes,
    entities_of,
    is_bids,
    read_description,
    warn_unused,
)
from compactseg.datasets.cases import Case
from compactseg.datasets.joining import joined_table, onto_table
from compactseg.datasets.layout import Layout
from compactseg.datasets.structures import plain_name
from compactseg.errors import InputError
from compactseg.formats.tables import read_label_table
from compactseg.formats.volumes import subfolders

_OF_DERIVATIVES = ("desc", "seg", "atlas", "label", "res")
_OWN_SPACES = ("orig", "T1w")
_NONE = "none"  # as an entity's value, it picks the files without that entity


def read_bids(layout: Layout) -> bool:
    """The root of a data set, or one folder of its derivatives."""
    if layout.root.absolute().parent.name == "derivatives" and is_bids(root := layout.root.absolute().parents[1]):
        folders = [layout.root]
    elif is_bids(root := layout.root):
        folders = subfolders(root / "derivatives") if (root / "derivatives").is_dir() else []
        folders = [each for each in folders if read_description(each).get("Name") != "compactseg"]  # our own results
    else:
        return False
    picks = dict(entity.split("-") for entity in layout.entities)
    derivative, maps = _label_maps(root, folders, picks)
    space = picks.get("space", _NONE)
    images = root if space in (_NONE, *_OWN_SPACES) else derivative  # only a derivative has scans in a template's space
    if layout.modalities is None:
        layout.modalities = [_commonest_modality(images, maps)]
    scans = [scan for scan in bids_scans(images, layout.modalities) if _is_picked(scan.name, picks, of_scan=True)]
    layout.cases = _paired(scans, maps, layout, images)
    paired = {case.name for case in layout.cases}
    warn_unused([scan.images[0] for scan in scans if scan.name not in paired], f"it has no dseg in {derivative}")
    layout.has_entities = True
    _read_tables(layout, derivative)
    layout.name, layout.licence = (str(read_description(root).get(key) or "") or None for key in ("Name", "License"))
    return True


def _read_tables(layout: Layout, derivative: Path) -> None:
    """Where label maps have tables that differ, each one's ids are mapped by their names."""
    files = {case: _table_of(case.volumes[-1], derivative) for case in layout.cases}
    if layout.table and len({file.read_bytes() for file in set(files.values()) if file}) < 2:
        return
    tables = {file: read_label_table(file) for file in dict.fromkeys(files.values()) if file}
    if len({(*table.ids, *map(plain_name, table.names)) for table in tables.values()}) < 2:
        layout.table = layout.table or next(iter(tables.values()), None)
        return
    table = layout.table = joined_table(list(tables.values()), layout)
    layout.cases = []
    for case, file in files.items():
        if file is None or len(set(map(plain_name, tables[file].names))) < len(tables[file]):
            raise InputError(f"{case.volumes[-1]}: the tables differ, so it needs one that has a name for each id")
        case = onto_table(case, tables[file], table)
        is_whole = len(tables[file]) == len(table)
        layout.cases.append(replace(case, annotation=replace(case.annotation, annotated=None)) if is_whole else case)


def _is_picked(name: str, picks: Mapping[str, str], *, of_scan: bool = False) -> bool:
    """A file needn't repeat an entity of the other one of its pair: a scan has no `desc`, and its labels no `acq`."""
    own = entities_of(name)
    space = picks.get("space", _NONE)
    if space in (_NONE, *_OWN_SPACES) and own.get("space", "orig") not in _OWN_SPACES:
        return False
    for key, value in picks.items():
        is_of_labels = key in _OF_DERIVATIVES or (key == "space" and space in (_NONE, *_OWN_SPACES))
        if is_of_labels and of_scan:
            continue
        may_lack = not is_of_labels and key != "space"
        if own.get(key, value if may_lack else _NONE) != value:
            return False
    return True


def _label_maps(root: Path, folders: Sequence[Path], picks: Mapping[str, str]) -> tuple[Path, dict[Path, str]]:
    """The one derivative that has label maps with the picked entities, and each of those with its name."""
    every = {
        folder: {path: name for path, (name, kind) in bids_volumes(folder).items() if kind == "dseg"}
        for folder in folders
    }
    picked = {
        folder: {p: name for p, name in maps.items() if _is_picked(name, picks)} for folder, maps in every.items()
    }
    labelled = {folder: maps for folder, maps in picked.items() if maps}
    if len(labelled) == 1:
        return next(iter(labelled.items()))
    names = [name for maps in every.values() for name in maps.values()]
    if not labelled and names:
        keys = {"space", *picks}
        found = sorted({f"{key}-{entities_of(name).get(key, _NONE)}" for name in names for key in keys})
        raise InputError(
            f"{root}: none of its dseg label maps fits; they have {', '.join(found)}. Pick with --entities"
        )
    having = f"{', '.join(map(str, labelled))} all have" if labelled else "no folder in its derivatives/ has"
    raise InputError(f"{root}: {having} dseg label maps; name the one folder to use as the data set")


def _commonest_modality(images: Path, maps: Mapping[Path, str]) -> str:
    folders = {Path(name).parent for name in maps.values()}
    suffixes = [kind for name, kind in bids_volumes(images).values() if Path(name).parent in folders]
    keys = {_key(name) for name in maps.values()}
    exact = [kind for name, kind in bids_volumes(images).values() if _key(name) in keys]
    counts = Counter(kind for kind in exact or suffixes if kind not in NO_SCANS)
    return max(sorted(counts), key=lambda kind: (counts[kind], kind == "T1w"), default="T1w")


def _key(name: str) -> tuple[Path, frozenset[tuple[str, str]]]:
    """The folder, and the entities that a scan and its labels have in common."""
    entities = entities_of(name)
    ignored = {*_OF_DERIVATIVES, "part", *(["space"] if entities.get("space") in _OWN_SPACES else [])}
    return Path(name).parent, frozenset(item for item in entities.items() if item[0] not in ignored)


def _paired(scans: Sequence[Case], maps: Mapping[Path, str], layout: Layout, images: Path) -> list[Case]:
    """A label map is for the scan with the same entities, else for one with more, else for one without its `acq`."""
    in_folder = defaultdict(list)
    for scan in scans:
        in_folder[Path(scan.name).parent].append(scan)
    labels = defaultdict[Case, list[Path]](list)
    for path, name in maps.items():
        folder, entities = _key(name)
        keys = {scan: _key(scan.name)[1] for scan in in_folder[folder]}
        fitting = [scan for scan, own in keys.items() if own == entities]
        fitting = fitting or [scan for scan, own in keys.items() if own > entities]
        without_acq = {each for each in entities if each[0] != "acq"}
        fitting = fitting or [scan for scan, own in keys.items() if own == without_acq]
        if len(fitting) > 1:
            raise _ambiguous(f"{path} fits several scans", [scan.name for scan in fitting])
        if fitting:
            labels[fitting[0]].append(path)
        else:
            layout.faults.append(f"{path}: it has no image in {images}")
    for scan, paths in labels.items():
        if len(paths) > 1:
            raise _ambiguous(f"{scan.images[0]} has several label maps", [maps[path] for path in paths])
    return [replace(scan, label=paths[0]) for scan, paths in labels.items()]


def _ambiguous(fault: str, names: Sequence[str]) -> InputError:
    entities = [entities_of(name) for name in names]
    keys = [key for key in sorted(set().union(*entities)) if len({each.get(key) for each in entities}) > 1]
    choices = [",".join(f"{key}-{each.get(key, _NONE)}" for key in keys) for each in entities] if keys else names
    return InputError(f"{fault}: {' and '.join(choices)}. Pick one with --entities, as in --entities {choices[0]}")


def _table_of(label_map: Path, derivative: Path) -> Path | None:
    """As BIDS inherits: the nearest table whose entities the label map has."""
    own = entities_of(label_map.name).items()
    for folder in label_map.parents:
        tables = [path for path in sorted(folder.glob("*dseg.tsv")) if entities_of(path.name).items() <= own]
        if tables:
            return max(tables, key=lambda path: len(path.name))
        if folder == derivative:
            break
    return None
