"""The one way in for label tables: dataset.json, YAML, CSV, TSV, and those of FreeSurfer, FSL and the viewers."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from compactseg.errors import InputError
from compactseg.files import FORMULA_STARTS
from compactseg.formats.delimited import is_number, plain_title, require_one_row, split_rows
from compactseg.formats.table_columns import groups_in, terminology_in
from compactseg.formats.text import STRUCTURED, read_structured, read_text
from compactseg.imaging.labels import Colour, Label, LabelTable, Region

_LONGEST_LINE = 5000
# Column titles in order of preference, without case, spaces or punctuation.
_VAGUE_ID_TITLES = ("index", "value", "idx", "no", "number", "label")
_ID_TITLES = ("labelid", "labelvalue", "labelindex", "id", "classid", *_VAGUE_ID_TITLES)
_NAME_TITLES = ("name", "labelname", "structurename", "classname", "structure", "region", "label", "description")
_ITKSNAP = re.compile(r'(?P<id>\S+)\s+(?P<r>\d+)\s+(?P<g>\d+)\s+(?P<b>\d+)\s+[\d.,]+\s+[01]\s+[01]\s+"(?P<name>.*)"')
_FREESURFER = re.compile(r"(?P<id>\S+)\s+(?P<name>\S.*?)\s+(?P<r>\d+)\s+(?P<g>\d+)\s+(?P<b>\d+)\s+\d+(\s+\d)?(\s*#.*)?")
_MRICRON = re.compile(r"(?P<id>\d+)\s+(?P<name>\S*[^\d\s]\S*)\s+\d+")  # the last number is a code, and no id


def read_label_table(path: str | Path) -> LabelTable:
    """Read a label table in any of the formats that docs/data.md lists."""
    path = Path(path)
    if path.suffix.lower() in STRUCTURED:
        return table_from_content(read_structured(path), path)
    if path.suffix.lower() in (".xlsx", ".xls", ".ods"):
        raise InputError(f"{path}: a workbook can't be read; save the sheet as CSV (UTF-8)")
    if path.suffix.lower() == ".xml":
        return LabelTable.of(_fsl_atlas(path), path)
    text = read_text(path)
    lines = [(number, line.strip()) for number, line in enumerate(text.split("\n"), 1)]
    lines = [(number, line) for number, line in lines if line and not line.startswith("#")]
    if long := next((number for number, line in lines if len(line) > _LONGEST_LINE), None):
        raise InputError(f"{path}, line {long}: it has over {_LONGEST_LINE:,} characters, so this is no label table")
    if path.suffix.lower() not in (".csv", ".tsv") and lines and is_number(lines[0][1].split()[0]):
        for pattern, form in ((_ITKSNAP, 'id R G B A visible mesh "name"'), (_FREESURFER, "id name R G B A")):
            if any(pattern.fullmatch(line) for _, line in lines):
                return LabelTable.of(_colour_table(lines, pattern, form, path), path)
        if all(_MRICRON.fullmatch(line) for _, line in lines):
            return LabelTable.of(_colour_table(lines, _MRICRON, "id name code", path), path)
    return _table_of_rows(list(_delimited(text, path)), path)


def _fsl_atlas(path: Path) -> list[Label]:
    """A probabilistic atlas counts its maps from 0, so its label maps hold each index plus 1."""
    try:
        try:
            atlas = ElementTree.fromstring(read_text(path).lstrip())
        except InputError:  # not Unicode, so its declaration must name the encoding
            atlas = ElementTree.fromstring(path.read_bytes())
    except (ElementTree.ParseError, LookupError, ValueError) as error:
        raise InputError(f"{path}: not valid XML: {error}") from None
    entries = [(each.get("index", ""), each.text) for each in atlas.iterfind("data/label")]
    if not entries:
        raise InputError(f"{path}: not an FSL atlas, as it has no <label> inside <data>")
    shift = atlas.findtext("header/type", "").strip().lower().startswith("prob")
    labels = [_label(["id", "name"], entry, f"{path}, label {at}") for at, entry in enumerate(entries, 1)]
    return [label._replace(id=label.id + shift) for label in labels]


def _niivue_map(content: dict[str, Any], source: Path) -> list[Label]:
    columns = [content.get("I") or range(len(content["labels"])), content["labels"], *(content[key] for key in "RGB")]
    if not all(isinstance(each, list | range) and len(each) == len(columns[1]) for each in columns):
        raise InputError(f"{source}: its lists I, labels, R, G and B must be equally long")
    rows = enumerate(zip(*columns, strict=True), 1)
    return [_label(["id", "name", "r", "g", "b"], row, f"{source}, entry {at}") for at, row in rows]


def _with_regions(content: dict[str, Any], source: Path) -> LabelTable:
    """nnU-Net's names to ids, where a name may stand for several. An id without a name is called after a region."""
    groups = {name: value if isinstance(value, list) else [value] for name, value in content.items()}
    named = [[_record(v, {"name": name}, f"{source}, label {name!r}") for v in each] for name, each in groups.items()]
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
    if isinstance(content, list):
        labels = [_record(each, {"id": index}, f"{source}, entry {index + 1}") for index, each in enumerate(content)]
        if content and not isinstance(content[0], dict) and labels[0].name.lower() != "background":
            raise InputError(f"{source}: a plain list of names must start with 'background'; or give each name its id")
    elif not isinstance(content, dict):
        raise InputError(f"{source}: expected a mapping of names to ids, or of ids to names")
    elif all(map(is_number, content)) and not all(isinstance(value, int) for value in content.values()):
        labels = [_record(value, {"id": key}, f"{source}, id {key}") for key, value in content.items()]
    else:
        return _with_regions(content, source)
    return LabelTable.of(labels, source)


def _record(value: Any, given: dict[str, Any], where: str) -> Label:
    """A label from what its key says, and its value: a record of fields, or else the one field that is missing."""
    if isinstance(value, dict):
        titles = [plain_title(key) for key in value]
        cells = list(value.values())
        if "name" in given or _column(titles, _ID_TITLES[:-1]) is None:
            titles = titles + list(given)
            cells = cells + list(given.values())
    else:
        titles = [*given, "name" if "id" in given else "id"]
        cells = [*given.values(), value]
    if _columns(titles) is None:
        raise InputError(f"{where}: needs an id and a name")
    return _label(titles, cells, where)


def _colour_table(lines: list[tuple[int, str]], pattern: re.Pattern[str], form: str, path: Path) -> Iterator[Label]:
    for number, line in lines:
        match = pattern.fullmatch(line)
        if match is None:
            raise InputError(f"{path}, line {number}: expected `{form}`, got {line[:60]!r}")
        yield _label(list(match.groupdict()), list(match.groupdict().values()), f"{path}, line {number}")


def _find_layout(text: str, path: Path) -> tuple[list[str], list[tuple[int, list[str]]]]:
    """The column titles and the rows below them. Whatever stands above the titles is passed over."""
    candidates = [split_rows(text, delimiter, path) for delimiter in "\t;,| "]
    for rows in candidates:
        for position, (_, row) in enumerate(rows[:50]):
            if is_number(row[0]):
                break
            titles = [plain_title(cell) for cell in row]
            comment = row[0].startswith("#") and (rows is candidates[-1] or len(row) != len(rows[-1][1]))
            if _columns(titles) and not comment:
                return titles, rows[position + 1 :]
    for rows in candidates:
        rows = [(number, row) for number, row in rows if not row[0].startswith("#")]
        if rows and len(first := rows[0][1]) == 2 and is_number(first[0]) != is_number(first[1]):
            return ["id", "name"] if is_number(first[0]) else ["name", "id"], rows
    raise InputError(f"{path}: found no label table; it needs a column titled 'id' or 'index', and one titled 'name'")


def whole_number(cell: object, where: str) -> int:
    # "3.0" is how a spreadsheet may write 3, but "3.000" could be three thousand.
    match = re.fullmatch(r"'?([+-]?\d{1,20})([.,]00?)?", str(cell).strip())
    if match is None:
        raise InputError(f"{where}: the id {cell!r} is not a whole number written in plain digits")
    return int(match[1])


def _delimited(text: str, path: Path) -> Iterator[tuple[Label, dict[str, str]]]:
    """Each label, and its row's cells by title."""
    titles, rows = _find_layout(text, path)
    for number, row in rows:
        where = f"{path}, line {number}"
        if (row[0].startswith("#") and titles[0] in _ID_TITLES) or [plain_title(cell) for cell in row] == titles:
            continue  # a comment, or the titles again
        if any(row[len(titles) :]):
            raise InputError(
                f"{where}: {len(row)} cells under {len(titles)} titles; put names with a separator in quotes"
            )
        require_one_row(row, where)
        cells = [cell[1:] if cell[:1] == "'" and cell[1:].startswith(FORMULA_STARTS) else cell for cell in row]
        yield _label(titles, (cells + [""] * len(titles))[: len(titles)], where), dict(zip(titles, cells, strict=False))


def _table_of_rows(rows: list[tuple[Label, dict[str, str]]], path: Path) -> LabelTable:
    table = LabelTable.of((label for label, _ in rows), path)
    rows = [(label, cells) for label, cells in rows if label.id not in (0, table.ignore)]
    return replace(table, regions=groups_in(rows), terminology=terminology_in(rows, path))


def _column(titles: Sequence[str], wanted: Sequence[str]) -> int | None:
    return next((titles.index(title) for title in wanted if title in titles), None)


def _columns(titles: Sequence[str]) -> tuple[int, int] | None:
    id_at = _column(titles, _ID_TITLES)
    name_at = _column([title if at != id_at else "" for at, title in enumerate(titles)], _NAME_TITLES)
    return None if id_at is None or name_at is None else (id_at, name_at)


def _label(titles: Sequence[str], cells: Sequence[Any], where: str) -> Label:
    id_at, name_at = _columns(titles) or (0, 1)
    id_ = whole_number(cells[id_at], where)
    for at, title in enumerate(titles if titles[id_at] in _VAGUE_ID_TITLES else ()):
        if title in _ID_TITLES and at != name_at and is_number(cells[at]) and cells[at] != cells[id_at]:
            raise InputError(f"{where}: both {titles[id_at]!r} and {title!r} could be the id; title the right one 'id'")
    if isinstance(cells[name_at], dict | list):
        raise InputError(f"{where}: the name must be text")
    name = " ".join(unicodedata.normalize("NFC", "" if cells[name_at] is None else str(cells[name_at])).split())
    return Label(id_, name or f"label {id_}", colour_in(dict(zip(titles, cells, strict=True)), where))


def colour_in(fields: dict[str, Any], where: str) -> Colour | None:
    given = fields.get("color", fields.get("colour"))
    for keys in (("r", "g", "b"), ("red", "green", "blue"), ("colorr", "colorg", "colorb")):
        if all(key in fields for key in keys):
            given = [fields[key] for key in keys]
    if isinstance(given, str) and re.fullmatch(r"#?[0-9a-fA-F]{6}([0-9a-fA-F]{2})?", given):
        given = list(bytes.fromhex(given.lstrip("#")))
    if not isinstance(given, list) or not any(str(part) for part in given):
        return None  # no colour, or one by name: the label gets a generated one
    parts = [re.sub(r"[.,]0+$", "", str(part)) for part in given[:3]]
    if len(parts) < 3 or not all(part.isdecimal() and len(part) < 9 and int(part) < 256 for part in parts):
        raise InputError(f"{where}: the colour {given} is not three whole numbers from 0 to 255")
    return int(parts[0]), int(parts[1]), int(parts[2])
