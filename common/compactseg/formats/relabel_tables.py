"""The tables that `--relabel` takes, and the one for FreeSurfer's ids."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from compactseg.errors import InputError
from compactseg.files import user_path
from compactseg.formats.delimited import by_plain_titles, is_number, read_records
from compactseg.formats.table_columns import colours_in
from compactseg.formats.tables import read_label_table, whole_number
from compactseg.formats.text import STRUCTURED, read_structured
from compactseg.imaging.hierarchy import at_level, merged_into
from compactseg.imaging.labels import MAX_ID, Label, LabelTable
from compactseg.imaging.relabelling import Relabelling

FREESURFER = "freesurfer"

_OF_FREESURFER = Path(__file__).with_name("tables_of_freesurfer")
_CORTEX = {3: tuple(range(1000, 1036)), 42: tuple(range(2000, 2036))}  # aseg.mgz has no parcels
_FROM_TITLES = ("from", "fromid", "old", "oldid", "source", "sourceid", "id")
_TO_TITLES = ("to", "toid", "new", "newid", "target", "targetid")
_NAME_TITLES = ("toname", "newname", "targetname", "name")

Record = tuple[str, Mapping[str, object]]  # where it stands, and its cells by their plain titles


def freesurfer_labels() -> dict[int, Label]:
    return {label.id: label for label in read_label_table(_OF_FREESURFER / "labels.csv").labels}


def read_relabelling(given: object) -> Relabelling | None:
    """What `--relabel` names: "freesurfer", or a table's file."""
    if given is None:
        return None
    if str(given).lower() != FREESURFER:
        return _read(user_path(given, "relabel"))
    own = _read(_OF_FREESURFER / "from_brain_model.csv")
    return replace(own, source=f"--relabel {FREESURFER}", labels=freesurfer_labels(), coarse=_CORTEX)


def relabelling_of(table: LabelTable, relabel: object, level: int | None) -> Relabelling | None:
    """For a model's results. There `--relabel` may also list nodes of its tree."""
    if level is not None and relabel is not None:
        raise InputError("--level and --relabel each choose the ids of the results; give one of them")
    if level is not None:
        return at_level(level, table)
    if re.fullmatch(r"\d[\d, ]*", str(relabel)):
        return merged_into(set(map(int, re.findall(r"\d+", str(relabel)))), table, f"--relabel {relabel}")
    return read_relabelling(relabel)


def _read(path: Path) -> Relabelling:
    new_ids: dict[int, int] = {}
    labels: dict[int, Label] = {}
    old_names = {}
    records = list(_structured(path) if path.suffix.lower() in STRUCTURED else _delimited(path))
    for (where, cells), colour in zip(records, colours_in(records), strict=True):
        old, new = (whole_number(_first(cells, titles), where) for titles in (_FROM_TITLES, _TO_TITLES))
        if not (0 <= old <= MAX_ID and 0 <= new <= MAX_ID) or (new and not old):
            raise InputError(f"{where}: ids lie between 0 and {MAX_ID}, and the background stays 0")
        if new_ids.setdefault(old, new) != new:
            raise InputError(f"{where}: id {old} is to become both {new_ids[old]} and {new}")
        name = " ".join(str(_first(cells, _NAME_TITLES)).split())
        if name not in ("", "n/a") and new and labels.setdefault(new, Label(new, name, colour)).name != name:
            raise InputError(f"{where}: the new id {new} is both {labels[new].name!r} and {name!r}")
        if old_name := cells.get("fromname"):
            old_names[old] = str(old_name)
    if not new_ids:
        raise InputError(f"{path}: it lists no id")
    return Relabelling(str(path), new_ids, labels, old_names)


def _first(cells: Mapping[str, object], titles: tuple[str, ...]) -> object:
    return next((cells[title] for title in titles if title in cells), "")


def _structured(path: Path) -> Iterator[Record]:
    content = read_structured(path)
    if not isinstance(content, dict):
        raise InputError(f'{path}: expected a mapping of old ids to new ones, as in {{"47": 53}}')
    for old, new in content.items():
        yield f"{path}, id {old}", {"from": old, "to": new}


def _delimited(path: Path) -> Sequence[Record]:
    """A table of two or three columns needs no titles."""
    records = read_records(
        path,
        lambda titles: set(titles) & set(_FROM_TITLES) and set(titles) & set(_TO_TITLES),
        lambda row: ["from", "to", "name"] if len(row) in (2, 3) and all(map(is_number, row[:2])) else None,
    )
    if records is None:
        raise InputError(f"{path}: found no table with columns titled 'from' and 'to'")
    return by_plain_titles(records)
