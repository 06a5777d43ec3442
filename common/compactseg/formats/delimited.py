"""The rows of a CSV or TSV file, as people and spreadsheets write them."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from compactseg.errors import InputError
from compactseg.formats.text import read_text

Row = tuple[int, list[str]]  # the number of its last line, and its cells
_BEGINS_A_ROW = re.compile(r"\s*\d+[\t;,|]")


def plain_title(text: object) -> str:
    return re.sub(r"[\W_]", "", str(text).lower())


def is_number(text: object) -> bool:
    return re.fullmatch(r"[+-]?\d[\d.,]*", str(text).strip()) is not None


def split_rows(text: str, delimiter: str, path: Path) -> list[Row]:
    """Without the empty ones. A quotation mark that a comment or a title leaves open is dropped."""
    lines = [f"{line}\n" for line in text.split("\n")]
    rows: list[Row] = []
    is_in_body = False
    at = 0
    while at < len(lines):
        line = lines[at]
        following = lines[at + 1] if at + 1 < len(lines) else ""
        try:
            cells, length = _record([line], delimiter)
            if cells and cells[-1].endswith("\n"):
                is_title = not is_in_body and not is_number(cells[0])
                goes_on = following.count('"') % 2 == 1 and not _BEGINS_A_ROW.match(following)
                is_stray = cells[0].startswith("#") or (is_title and not goes_on)
                rest = (lines[number] for number in range(at, len(lines)))
                cells, length = _record([line.replace('"', "")] if is_stray else rest, delimiter)
        except csv.Error as error:
            raise InputError(f"{path}, line {at + 1}: {error}") from None
        at += length
        cells = [cell.strip() for cell in cells]
        is_in_body = is_in_body or (bool(cells) and is_number(cells[0]))
        if any(cells):
            rows.append((at, cells))
    return rows


def _record(lines: Iterable[str], delimiter: str) -> tuple[list[str], int]:
    """The cells of the first row, and how many lines it takes."""
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    return next(reader), reader.line_num


def require_one_row(cells: Sequence[str], where: str) -> None:
    """A cell may have a second line, but not one that looks like a row."""
    for cell in cells:
        _, *others = cell.split("\n")
        if len(others) > 1 or any(map(_BEGINS_A_ROW.match, others)):
            raise InputError(f"{where}: a cell runs over several rows; a quotation mark is not closed")


def read_records(path: Path, required: str) -> list[tuple[str, dict[str, str]]]:
    """The rows of a CSV or TSV file that has a column `required`: where each stands, and its cells by title."""
    text = read_text(path)
    for rows in (split_rows(text, delimiter, path) for delimiter in "\t;,|"):
        for position, (_, row) in enumerate(rows[:50]):
            if len(titles := [plain_title(cell) for cell in row]) > 1 and required in titles:
                body = [(f"{path}, line {n}", row) for n, row in rows[position + 1 :] if not row[0].startswith("#")]
                if wide := [where for where, row in body if any(row[len(titles) :])]:
                    raise InputError(f"{wide[0]}: it has more cells than there are titles")
                for where, row in body:
                    require_one_row(row, where)
                return [(where, dict(zip(titles, row, strict=False))) for where, row in body]
    raise InputError(f"{path}: found no table with a column titled {required!r}")
