"""Label tables for other programs: 3D Slicer, ITK-SNAP and BIDS."""

from __future__ import annotations

import re

from compactseg.errors import warn
from compactseg.files import FORMULA_STARTS
from compactseg.imaging.labels import Colour, Label, LabelTable, id_list

_SLICER_LIMIT = 1_000_000
_SNAP_LIMIT = 65_535  # each rejects a whole file that has a larger id


def _shown(table: LabelTable, limit: int) -> tuple[list[tuple[Label, Colour]], list[str]]:
    """The entries up to the limit, and a comment on the others."""
    beyond = [each for each in table.ids if each > limit]
    entries = [each for each in zip(table.labels, table.colours, strict=True) if each[0].id <= limit]
    return entries, [f"# Left out, as they are above {limit}: {', '.join(map(str, beyond))}"] if beyond else []


def warn_of_large_ids(table: LabelTable, where: object) -> None:
    for viewer, ending, limit in (("ITK-SNAP", "label", _SNAP_LIMIT), ("3D Slicer", "ctbl", _SLICER_LIMIT)):
        if beyond := [each for each in table.ids if each > limit]:
            warn(f"{where}: {viewer} takes no id above {limit:,}, so the .{ending} tables leave out {id_list(beyond)}")


def slicer_table(table: LabelTable) -> str:
    entries, comment = _shown(table, _SLICER_LIMIT)
    lines = ["# Color table file: id name R G B A", *(line[:200] for line in comment)]
    for label, (red, green, blue) in entries:
        one_word = re.sub(r"\s", "_", label.name)
        lines.append(f"{label.id} {one_word} {red} {green} {blue} {255 * (label.id > 0)}")
    return "\n".join(lines) + "\n"


def snap_table(table: LabelTable) -> str:
    """ITK-SNAP looks for its title on the second line."""
    entries, comment = _shown(table, _SNAP_LIMIT)
    lines = ["#" * 48, "# ITK-SnAP Label Description File", *(line[:200] for line in comment), "#" * 48]
    for label, (red, green, blue) in entries:
        shown = int(label.id > 0)
        unquoted = label.name.replace('"', "'")
        lines.append(f'{label.id} {red} {green} {blue} {shown} {shown} {shown} "{unquoted}"')
    return "\n".join(lines) + "\n"


def bids_table(table: LabelTable) -> str:
    """dseg.tsv."""
    lines = ["index\tname\tcolor"]
    for label, colour in zip(table.labels, table.colours, strict=True):
        name = " ".join(label.name.split()).replace('"', "'")
        if label.name.startswith(FORMULA_STARTS):
            name = f"'{name}"
        lines.append(f"{label.id}\t{name}\t#{bytes(colour).hex()}")
    return "\n".join(lines) + "\n"
