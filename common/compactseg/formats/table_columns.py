"""The further columns of a label table: groups of structures, and standard codes."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path

from compactseg.errors import InputError
from compactseg.imaging.labels import Code, Label, Region, Terminology

Rows = Sequence[tuple[Label, Mapping[str, str]]]  # each label, and its cells by their plain titles


def groups_in(rows: Rows) -> tuple[Region, ...]:
    """From the column `groups`, which lists the names of the groups that a label belongs to."""
    members = defaultdict[str, set[int]](set)
    for label, cells in rows:
        for name in re.split(r"[|;]", cells.get("groups") or cells.get("group") or ""):
            if name.strip():
                members[" ".join(name.split())].add(label.id)
    return tuple(Region(name, tuple(sorted(ids))) for name, ids in members.items())


def terminology_in(rows: Rows, path: Path) -> tuple[Terminology, ...]:
    """From the columns of 3D Slicer's colour tables, such as `Type_CodeValue`, or from `code` and `scheme`."""
    found = []
    for label, cells in rows:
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
