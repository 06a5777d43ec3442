"""Label tables without titles, parted by spaces: FreeSurfer's, ITK-SNAP's, MRIcron's, and plain lists."""

from __future__ import annotations

import itertools
import re
from pathlib import Path

from compactseg.errors import InputError
from compactseg.formats.delimited import Record, is_number

_COLOUR = r"(?P<r>\d[\d.]*)\s+(?P<g>\d[\d.]*)\s+(?P<b>\d[\d.]*)"
_ITKSNAP = re.compile(rf'(?P<id>\S+)\s+{_COLOUR}\s+[\d.,]+\s+[01]\s+[01]\s+"(?P<name>.*)"')
_FREESURFER = re.compile(rf"(?P<id>\S+)\s+(?P<name>\S.*?)\s+{_COLOUR}\s+\d[\d.]*(\s*#.*)?")
_WITH_TISSUE = re.compile(rf"(?P<id>\S+)\s+(?P<name>\S.*?)\s+{_COLOUR}\s+(\d+)\s+(\d)(\s*#.*)?")  # FreeSurfer's too
_MRICRON = re.compile(r"(?P<id>\d+)\s+(?P<name>\S*[^\d\s]\S*)\s+(?P<code>\d+)")  # the code is no id
_PLAIN = re.compile(r"(?P<id>\d+)\s+(?P<name>[^\t;,|][^\t]*)")

Lines = list[tuple[int, str]]


def _matches(lines: Lines, pattern: re.Pattern[str]) -> list[re.Match[str]]:
    return [match for _, line in lines if (match := pattern.fullmatch(line))]


def _has_distinct_names(matches: list[re.Match[str]]) -> bool:
    """If names repeat, the number behind them belongs to them, as in `Rib 1`."""
    return len({each["name"] for each in matches}) == len(matches)


def _form(lines: Lines, path: Path) -> tuple[re.Pattern[str], str] | None:
    if _matches(lines, _ITKSNAP):
        return _ITKSNAP, 'id R G B A visible mesh "name"'
    with_tissue = _matches(lines, _WITH_TISSUE)
    if len(with_tissue) == len(lines) and _has_distinct_names(with_tissue):
        alphas, tissues = ({each[column] for each in with_tissue} for column in (6, 7))
        if len(alphas) == 1 and len(tissues) > 1:  # a table gives all its classes the same alpha
            return _WITH_TISSUE, "id name R G B A tissue"
        if len(alphas) == 1 or len(tissues) > 1:
            raise InputError(
                f"{path}, line {lines[0][0]}: {lines[0][1]!r} could be `id name R G B A`, with a name that ends in a "
                "number, or `id name R G B A tissue`; save it as CSV, with the titles id, name, R, G and B"
            )
    if _matches(lines, _FREESURFER):
        return _FREESURFER, "id name R G B A"
    coded = _matches(lines, _MRICRON)
    if len(coded) == len(lines) and _has_distinct_names(coded):
        if path.name.lower().endswith(".nii.txt") or all(len(each["code"]) > 2 for each in coded if int(each["id"])):
            return _MRICRON, "id name code"
        raise InputError(
            f"{path}, line {lines[0][0]}: {lines[0][1]!r} could be `id name`, or MRIcron's `id name code`; "
            "save it as CSV, with the titles id and name"
        )
    if not _PLAIN.fullmatch(lines[0][1]) or '"' in lines[0][1]:
        return None
    for number, line in lines:
        if re.search(r"(\s+-?[\d.]+){2}$", line):
            raise InputError(f"{path}, line {number}: its last numbers could be part of the name, or further columns")
    return _PLAIN, "id name"


def listed_records(lines: Lines, path: Path) -> list[Record] | None:
    """From numbered lines, none of which is empty or a comment. None for any other kind of table."""
    lines = list(itertools.dropwhile(lambda each: not is_number(each[1].split()[0]), lines))
    if not lines or not (found := _form(lines, path)):
        return None
    pattern, form = found
    records = []
    for number, line in lines:
        if not (match := pattern.fullmatch(line)):
            raise InputError(f"{path}, line {number}: expected `{form}`, got {line[:60]!r}")
        records.append(
            (f"{path}, line {number}", {key: each for key, each in match.groupdict().items() if key != "code"})
        )
    return records
