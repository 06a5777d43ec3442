"""The further columns of a label table: colours, groups of structures, parents, and standard codes."""

from __future__ import annotations

import re
import unicodedata
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path

from compactseg.errors import InputError
from compactseg.formats.delimited import is_missing
from compactseg.imaging.labels import Code, Colour, Label, Node, Region, Terminology

Rows = Sequence[tuple[Label, Mapping[str, str]]]  # each label, and its cells by their plain titles


def _colour_parts(cells: Mapping[str, object], where: str) -> list[float] | None:
    given = next((cells[key] for key in ("color", "colour", "colorhextriplet", "rgbtriplet") if key in cells), None)
    if isinstance(given, str) and len(numbers := re.findall(r"[\d.]+", given)) in (3, 4) and given[0] in "[(":
        given = numbers
    for keys in (("r", "g", "b"), ("red", "green", "blue"), ("colorr", "colorg", "colorb")):
        if all(key in cells for key in keys):
            given = [cells[key] for key in keys]
    if isinstance(given, str) and re.fullmatch(r"#?[0-9a-fA-F]{6}([0-9a-fA-F]{2})?", given):
        return list(map(float, bytes.fromhex(given.lstrip("#"))[:3]))
    if not isinstance(given, list) or all(is_missing(str(part)) for part in given):
        return None  # no colour, or one by name: the label gets a generated one
    parts = [str(part).replace(",", ".") for part in given[:3]]
    if len(parts) < 3 or not all(re.fullmatch(r"\d{0,8}\.?\d+([eE][+-]?0\d?)?", part) for part in parts):
        raise InputError(f"{where}: the colour {given} is not three numbers from 0 to 255, or from 0 to 1")
    return list(map(float, parts))


def colours_in(records: Sequence[tuple[str, Mapping[str, object]]]) -> list[Colour | None]:
    """Each row's. They run from 0 to 1 if none in the table is larger, and else from 0 to 255."""
    found = [_colour_parts(cells, where) for where, cells in records]
    are_shares = all(max(parts) <= 1 for parts in found if parts)
    colours: list[Colour | None] = []
    for (where, _), parts in zip(records, found, strict=True):
        if parts and not are_shares and not all(each.is_integer() and each < 256 for each in parts):
            raise InputError(f"{where}: the colour {parts} is not three whole numbers from 0 to 255")
        red, green, blue = (round(each * (255 if are_shares else 1)) for each in parts or (0, 0, 0))
        colours.append((red, green, blue) if parts else None)
    return colours


def groups_in(rows: Rows) -> tuple[Region, ...]:
    """From the column `groups`, which lists the names of the groups that a label belongs to, in any letter case."""
    spellings: dict[str, str] = {}
    members = defaultdict[str, set[int]](set)
    for label, cells in rows:
        for text in re.split(r"[|;]", cells.get("groups") or cells.get("group") or ""):
            if not is_missing(name := " ".join(unicodedata.normalize("NFC", text).split())):
                key = unicodedata.normalize("NFKC", name).casefold().rstrip(".")
                members[spellings.setdefault(key, name)].add(label.id)
    return tuple(Region(name, tuple(sorted(ids))) for name, ids in members.items())


def _parent(cells: Mapping[str, object]) -> str:
    """As a column of its own has it, or as the last but one on Allen's path from the root."""
    for title in ("parent", "parentid", "parentstructureid", "parentindex"):
        if title in cells:
            return "" if is_missing(text := str(cells[title]).strip()) or text == "-1" else text
    return ["", "", *re.findall(r"\d+", str(cells.get("structureidpath", "")))][-2]


def tree_in(rows: Sequence[tuple[Label, Mapping[str, object]]], source: object) -> list[Node]:
    """Empty if no label has a parent. A parent is given by its id, its name or its acronym."""
    by_name = {str(cells.get("acronym", "")).casefold(): label.id for label, cells in rows}
    by_name |= {label.name.casefold(): label.id for label, _ in rows}
    nodes = []
    for label, cells in rows:
        text = _parent(cells)
        parent = (
            int(number[1]) if (number := re.fullmatch(r"(\d{1,10})([.,]0+)?", text)) else by_name.get(text.casefold())
        )
        if text and parent is None:
            raise InputError(f"{source}: {text!r}, the parent of {label.name!r}, is not in the table")
        nodes.append(Node(*label, parent if text and parent not in (0, label.id) else None))
    return nodes if any(node.parent for node in nodes) else []


def terminology_in(rows: Rows, path: Path) -> tuple[Terminology, ...]:
    """From the columns of 3D Slicer's colour tables, such as `Type_CodeValue`, or from `code` and `scheme`."""
    found = []
    for label, cells in rows:
        cells = {title: cell for title, cell in cells.items() if not is_missing(cell)}
        short = {"typecodevalue": cells.get("code", ""), "typecodingscheme": cells.get("scheme", "")}
        own = short | dict(cells) if all(short.values()) else cells
        if kind := _code(own, "type", label, path):
            category = _code(own, "category", label, path)
            found.append(Terminology(label.id, kind, category, _code(own, "typemodifier", label, path)))
    return tuple(found)


def _code(cells: Mapping[str, str], prefix: str, label: Label, path: Path) -> Code | None:
    value = cells.get(f"{prefix}codevalue")
    scheme = cells.get(f"{prefix}codingscheme")
    if value and not scheme:
        raise InputError(f"{path}: the code {value} of {label.name!r} has no coding scheme, such as SCT")
    return Code(value, scheme, cells.get(f"{prefix}codemeaning") or label.name) if value and scheme else None
