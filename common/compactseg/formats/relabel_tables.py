"""The tables that `--relabel` takes, and the one for FreeSurfer's ids."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path

from compactseg.errors import InputError
from compactseg.files import user_path
from compactseg.formats.delimited import Row, is_number, plain_title, split_rows
from compactseg.formats.tables import colour_in, read_label_table, whole_number
from compactseg.formats.text import STRUCTURED, read_structured, read_text
from compactseg.imaging.labels import MAX_ID, Label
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


def _read(path: Path) -> Relabelling:
    new_ids: dict[int, int] = {}
    labels: dict[int, Label] = {}
    old_names = {}
    for where, cells in _structured(path) if path.suffix.lower() in STRUCTURED else _delimited(path):
        old, new = (whole_number(_first(cells, titles), where) for titles in (_FROM_TITLES, _TO_TITLES))
        if not (0 <= old <= MAX_ID and 0 <= new <= MAX_ID) or (new and not old):
            raise InputError(f"{where}: ids lie between 0 and {MAX_ID}, and the background stays 0")
        if new_ids.setdefault(old, new) != new:
            raise InputError(f"{where}: id {old} is to become both {new_ids[old]} and {new}")
        name = " ".join(str(_first(cells, _NAME_TITLES)).split())
        if name and new and labels.setdefault(new, Label(new, name, colour_in(dict(cells), where))).name != name:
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


def _is_comment(cells: list[str]) -> bool:
    """A spreadsheet's error, such as #N/A, is none."""
    return cells[0].startswith("#") and not re.fullmatch(r"#[A-Z/0]+[!?]?", cells[0])


def _titles_and_rows(rows: list[Row]) -> tuple[list[str], list[Row]] | None:
    """A table of two or three columns needs no titles."""
    for position, (_, cells) in enumerate(rows[:50]):
        titles = list(map(plain_title, cells))
        if set(titles) & set(_FROM_TITLES) and set(titles) & set(_TO_TITLES):
            return titles, rows[position + 1 :]
    if rows and len(first := rows[0][1]) in (2, 3) and all(map(is_number, first[:2])):
        return ["from", "to", "name"], rows
    return None


def _delimited(path: Path) -> Iterator[Record]:
    text = read_text(path)
    tables = ([row for row in split_rows(text, each, path) if not _is_comment(row[1])] for each in "\t;,| ")
    found = next(filter(None, map(_titles_and_rows, tables)), None)
    if found is None:
        raise InputError(f"{path}: found no table with columns titled 'from' and 'to'")
    titles, rows = found
    for number, cells in rows:
        if any(cells[len(titles) :]):
            raise InputError(f"{path}, line {number}: it has more cells than there are titles")
        yield f"{path}, line {number}", dict(zip(titles, cells, strict=False))
