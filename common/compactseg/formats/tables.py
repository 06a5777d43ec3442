"""The one way in for label tables: dataset.json, YAML, CSV, TSV, and those of FreeSurfer, FSL and the viewers."""

from __future__ import annotations

import itertools
import re
import unicodedata
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from decimal import Decimal
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from compactseg.errors import InputError
from compactseg.formats.delimited import Record, by_plain_titles, is_number, plain_title, read_records
from compactseg.formats.label_lists import Lines, listed_records
from compactseg.formats.table_columns import colours_in, groups_in, terminology_in, tree_in
from compactseg.formats.text import STRUCTURED, read_structured, read_text
from compactseg.imaging.hierarchy import with_tree
from compactseg.imaging.labels import Label, LabelTable, Region

_LONGEST_LINE = 5000
# Column titles in order of preference, without case, spaces or punctuation.
_KINDS = ("label", "class", "roi", "structure", "region", "segment", "parcel")
_MAY_COUNT_ROWS = ("idx", "no", "nr", "number")
_VAGUE_ID_TITLES = ("index", "value", *_MAY_COUNT_ROWS, "label")
_OF_A_LABEL = [f"label{word}" for word in ("id", "value", "index", "number", "no")]
_OF_A_KIND = [kind + word for kind in _KINDS[1:] for word in ("id", "value", "index", "number", "no", "label")]
_ID_TITLES = (*_OF_A_LABEL, "id", *_OF_A_KIND, *_VAGUE_ID_TITLES)
_NAME_TITLES = ("name", *(f"{kind}name" for kind in _KINDS), "structure", "region", "label", "description")

Fields = tuple[str, Mapping[str, Any]]  # where a label stands, and its fields by their plain titles


def read_label_table(path: str | Path) -> LabelTable:
    """Read a label table in any of the formats that docs/data.md lists."""
    path = Path(path)
    if path.suffix.lower() in STRUCTURED:
        return table_from_content(read_structured(path), path)
    if path.suffix.lower() in (".xlsx", ".xls", ".ods"):
        raise InputError(f"{path}: a workbook can't be read; save the sheet as CSV (UTF-8)")
    if path.suffix.lower() == ".xml":
        return LabelTable.of(_fsl_atlas(path), path)
    lines = _lines(path)
    has_titles = any(
        _columns(list(map(plain_title, re.split(each, line)))) for _, line in lines[:50] for each in (r"[\t;,|]", " ")
    )
    is_list = not has_titles and path.suffix.lower() not in (".csv", ".tsv")
    records = (is_list and listed_records(lines, path)) or _delimited(path)
    _refuse_row_numbers(records, path)
    if not has_titles:
        _refuse_numbered_title(records)
    table, rows = _table_and_rows(records, path)
    return replace(table, regions=(*groups_in(rows), *table.regions), terminology=terminology_in(rows, path))


def _table_and_rows(
    records: Sequence[Fields], source: Path
) -> tuple[LabelTable, list[tuple[Label, Mapping[str, Any]]]]:
    """With its tree, if it has one. The rows are those of its structures."""
    labels = _labels(records)
    table = LabelTable.of(labels, source)
    rows = [
        (label, cells) for label, (_, cells) in zip(labels, records, strict=True) if label.id not in (0, table.ignore)
    ]
    return with_tree(table, tree_in(rows, source), source), rows


def _unnested(nodes: list[Any], parent: object = None) -> Iterator[Any]:
    """Allen's structure graph has each node's children inside it."""
    for node in nodes:
        yield node | {"parent": parent} if isinstance(node, dict) and parent is not None else node
        if isinstance(node, dict) and isinstance(node.get("children"), list):
            yield from _unnested(node["children"], node.get("id"))


def _lines(path: Path) -> Lines:
    """Without comments and empty ones."""
    lines = [(number, line.strip()) for number, line in enumerate(read_text(path).split("\n"), 1)]
    lines = [(number, line) for number, line in lines if line and not line.startswith("#")]
    if long := next((number for number, line in lines if len(line) > _LONGEST_LINE), None):
        raise InputError(f"{path}, line {long}: it has over {_LONGEST_LINE:,} characters, so this is no label table")
    return lines


def _delimited(path: Path) -> list[Record]:
    def titles_for(row: list[str]) -> list[str] | None:
        is_pair = len(row) >= 2 and not any(row[2:]) and is_number(row[0]) != is_number(row[1])
        return (["id", "name"] if is_number(row[0]) else ["name", "id"]) if is_pair else None

    records = read_records(path, _columns, titles_for)
    if records is None:
        raise InputError(
            f"{path}: found no label table; it needs a column titled 'id' or 'index', and one titled 'name'"
        )
    return by_plain_titles(records)


def _refuse_row_numbers(records: list[Record], path: Path) -> None:
    """A column such as `No` that counts the rows may not be the id, if another one has a number for each row too."""
    titles = list(records[0][1]) if records else []
    id_title, _ = _columns(titles) or ("", "")
    columns = {title: [cells[title] for _, cells in records] for title in titles}
    counts = [list(map(str, range(first, first + len(records)))) for first in (0, 1)]
    if id_title in _MAY_COUNT_ROWS and columns[id_title] in counts:
        for title in sorted(set(titles) - {"", "r", "g", "b", "red", "green", "blue"}):
            cells = columns[title]
            if cells != columns[id_title] and len(set(cells)) == len(cells) and all(map(str.isdecimal, cells)):
                raise InputError(f"{path}: both {id_title!r} and {title!r} could be the id; title the right one 'id'")


def _refuse_numbered_title(records: list[Record]) -> None:
    """In a table without column titles, a first line such as `2024 Atlas` looks like one of its rows."""
    if len(records) < 2 or not {"id", "name"} >= records[0][1].keys():
        return
    (first, name), *others = (_id_and_name(*record) for record in records)
    ids = [id_ for id_, _ in others]
    if ids == sorted(ids) and first > ids[-1] + 1 and name.casefold() != "ignore":
        raise InputError(
            f"{records[0][0]}: this could be a title, or the class {name!r} with the id {first}; "
            "put # before a title, or give the columns the titles id and name"
        )


def _fsl_atlas(path: Path) -> list[Label]:
    """A probabilistic atlas counts its maps from 0, so its label maps hold each index plus 1."""
    try:
        atlas = ElementTree.fromstring(read_text(path).lstrip())
    except (ElementTree.ParseError, LookupError, ValueError) as error:
        raise InputError(f"{path}: not valid XML: {error}") from None
    entries = [(each.get("index", ""), each.text) for each in atlas.iterfind("data/label")]
    if not entries:
        raise InputError(f"{path}: not an FSL atlas, as it has no <label> inside <data>")
    shift = atlas.findtext("header/type", "").strip().lower().startswith("prob")
    labels = _labels([(f"{path}, label {at}", {"id": id_, "name": name}) for at, (id_, name) in enumerate(entries, 1)])
    return [label._replace(id=label.id + shift) for label in labels]


def _niivue_map(content: dict[str, Any], source: Path) -> list[Label]:
    columns = [content.get("I") or range(len(content["labels"])), content["labels"], *(content[key] for key in "RGB")]
    if not all(isinstance(each, list | range) and len(each) == len(columns[1]) for each in columns):
        raise InputError(f"{source}: its lists I, labels, R, G and B must be equally long")
    rows = enumerate(zip(*columns, strict=True), 1)
    return _labels([(f"{source}, entry {at}", dict(zip(["id", "name", *"rgb"], row, strict=True))) for at, row in rows])


def _with_regions(content: dict[str, Any], source: Path) -> LabelTable:
    """nnU-Net's names to ids, where a name may stand for several. An id without a name is called after a region."""
    groups = {name: value if isinstance(value, list) else [value] for name, value in content.items()}
    found = iter(
        _labels(
            [_record(v, {"name": name}, f"{source}, label {name!r}") for name, each in groups.items() for v in each]
        )
    )
    named = [list(itertools.islice(found, len(each))) for each in groups.values()]
    labels = [each[0] for each in named if len(each) == 1]
    regions = [Region(each[0].name, tuple(sorted({label.id for label in each}))) for each in named if len(each) > 1]
    known = {label.id for label in labels}
    for region in sorted(regions, key=lambda region: len(region.ids)):
        labels += [Label(i, f"{region.name} ({i})") for i in set(region.ids) - known]
        known.update(region.ids)
    return replace(LabelTable.of(labels, source), regions=tuple(regions))


def table_from_content(content: Any, source: Path) -> LabelTable:
    """A table from parsed JSON or YAML: names to ids, ids to names, a list of records, or a list of names."""
    if isinstance(content, dict) and isinstance(content.get("labels"), list) and {"R", "G", "B"} <= set(content):
        return LabelTable.of(_niivue_map(content, source), source)
    if isinstance(content, dict) and isinstance(content.get("labels"), dict | list):
        content = content["labels"]
    if isinstance(content, dict) and isinstance(content.get("msg", content.get("children")), list):
        content = content.get("msg", [content])
    if isinstance(content, list):
        records = [_record(each, {"id": at}, f"{source}, entry {at + 1}") for at, each in enumerate(_unnested(content))]
        if content and not isinstance(content[0], dict) and str(content[0]).strip().lower() != "background":
            raise InputError(f"{source}: a plain list of names must start with 'background'; or give each name its id")
    elif not isinstance(content, dict):
        raise InputError(f"{source}: expected a mapping of names to ids, or of ids to names")
    elif all(map(is_number, content)) and not all(isinstance(value, int) for value in content.values()):
        records = [_record(value, {"id": key}, f"{source}, id {key}") for key, value in content.items()]
    else:
        return _with_regions(content, source)
    return _table_and_rows(records, source)[0]


def _record(value: Any, given: dict[str, Any], where: str) -> Fields:
    """From what its key says, and its value: a record of fields, or else the one field that is missing."""
    if isinstance(value, dict):
        fields = {plain_title(key): each for key, each in value.items()}
        if "name" in given or fields.keys().isdisjoint(_ID_TITLES[:-1]):
            fields = given | fields
    else:
        fields = given | {"name" if "id" in given else "id": value}
    if _columns(fields) is None:
        raise InputError(f"{where}: needs an id and a name")
    return where, fields


def whole_number(cell: object, where: str) -> int:
    """A spreadsheet may write 3 as 3.0. But 3.000 could be three thousand, and 6.14E+08 has lost digits."""
    text = str(cell).strip()
    if re.fullmatch(r"\d(\.\d+)?[eE]\+?\d\d?", text) and int((exact := Decimal(text)).as_tuple().exponent) <= 0:
        text = f"{exact.normalize():f}"
    match = re.fullmatch(r"'?([+-]?\d{1,20})([.,]00?)?", text)
    if match is None:
        raise InputError(f"{where}: the id {cell!r} is not a whole number written in plain digits")
    return int(match[1])


def _columns(titles: Collection[str]) -> tuple[str, str] | None:
    """The titles of the id and of the name."""
    id_title = next((each for each in _ID_TITLES if each in titles), None)
    name_title = next((each for each in _NAME_TITLES if each in titles and each != id_title), None)
    return (id_title, name_title) if id_title and name_title else None


def _labels(records: Sequence[Fields]) -> list[Label]:
    return [Label(*_id_and_name(*record), colour) for record, colour in zip(records, colours_in(records), strict=True)]


def _id_and_name(where: str, fields: Mapping[str, Any]) -> tuple[int, str]:
    id_title, name_title = _columns(fields) or ("id", "name")
    id_ = whole_number(fields[id_title], where)
    for title in sorted((fields.keys() & _ID_TITLES) - {name_title}) if id_title in _VAGUE_ID_TITLES else ():
        if is_number(fields[title]) and fields[title] != fields[id_title]:
            raise InputError(f"{where}: both {id_title!r} and {title!r} could be the id; title the right one 'id'")
    given = fields[name_title]
    if isinstance(given, dict | list):
        raise InputError(f"{where}: the name must be text")
    name = " ".join(unicodedata.normalize("NFC", "" if given in (None, "n/a") else str(given)).split())
    return id_, name or f"label {id_}"
