"""The rows of a CSV or TSV file, as people and spreadsheets write them."""

from __future__ import annotations

import csv
import itertools
import re
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

from compactseg.errors import InputError
from compactseg.files import FORMULA_STARTS
from compactseg.formats.text import read_text

Row = tuple[int, list[str]]  # the number of its last line, and its cells
Record = tuple[str, dict[str, str]]  # where a row stands, and its cells by their titles
SEPARATORS = "\t;,| "
_MOST_ABOVE = 50  # rows above the titles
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


def is_missing(cell: str) -> bool:
    """As BIDS, R, pandas and spreadsheets write it."""
    return cell.casefold() in ("", "n/a", "na", "nan", "#n/a", "none", "null", "-")


def _is_marked(cells: Sequence[str]) -> bool:
    """As a comment. A spreadsheet's error, such as #N/A, is none."""
    return cells[0].startswith("#") and not re.fullmatch(r"#[A-Z/0]+[!?]?", cells[0])


def _records(titles: list[str], rows: list[Row], path: Path) -> list[Record]:
    named = [title.casefold() for title in titles if plain_title(title)]
    if repeated := [title for title in dict.fromkeys(named) if named.count(title) > 1]:
        raise InputError(f"{path}: it has several columns titled {' and '.join(map(repr, repeated))}; keep one of each")
    rows = [
        (number, cells) for number, cells in rows if list(map(plain_title, cells)) != list(map(plain_title, titles))
    ]
    begins_with_ids = all(is_number(cells[0]) for _, cells in rows if not _is_marked(cells))
    records = []
    for number, cells in rows:
        where = f"{path}, line {number}"
        if _is_marked(cells) and (begins_with_ids or not any(cells[1:])):
            continue
        if any(cells[len(titles) :]):
            raise InputError(
                f"{where}: {len(cells)} cells under {len(titles)} titles; put names with a separator in quotes"
            )
        for _, *others in (cell.split("\n") for cell in cells):
            if len(others) > 1 or any(map(_BEGINS_A_ROW.match, others)):
                raise InputError(f"{where}: a cell runs over several rows; a quotation mark is not closed")
        cells = [cell[1:] if cell[:1] == "'" and cell[1:].startswith(FORMULA_STARTS) else cell for cell in cells]
        records.append((where, dict(zip(titles, cells + [""] * len(titles), strict=False))))
    return records


def read_records(
    path: Path,
    are_titles: Callable[[list[str]], object],
    titles_for: Callable[[list[str]], list[str] | None] = lambda _: None,
) -> list[Record] | None:
    """The one reader of tables. It passes over comments, and over whatever stands above the titles.

    Args:
        path: its columns are parted by any one of `SEPARATORS`.
        are_titles: tells the row of titles, from its cells as `plain_title` gives them.
        titles_for: gives the titles for the first row of a table that needs none.

    Returns:
        None if the file holds no such table.
    """
    text = read_text(path)
    readings = [split_rows(text, each, path) for each in SEPARATORS]
    for rows in readings:
        for position, (number, cells) in enumerate(rows[:_MOST_ABOVE]):
            is_comment = _is_marked(cells) and (rows is readings[-1] or len(cells) != len(rows[-1][1]))
            is_one_of_several = len(cells) == 1 and re.search(f"[{SEPARATORS}]", cells[0] + rows[-1][1][0])
            if are_titles(list(map(plain_title, cells))) and not is_comment and not is_one_of_several:
                if sum(is_number(row[0]) and len(row) == len(cells) > 1 and all(row) for _, row in rows[:position]) > 1:
                    raise InputError(f"{path}, line {number}: rows of the table stand above these titles")
                return _records(cells, rows[position + 1 :], path)
    for rows in readings:
        rows = [row for row in rows if not _is_marked(row[1])]
        rows = list(itertools.dropwhile(lambda row: not any(map(is_number, row[1])) and not any(row[1][1:]), rows))
        if rows and (titles := titles_for(rows[0][1])):
            return _records(titles, rows, path)
    return None


def by_plain_titles(records: list[Record]) -> list[Record]:
    """Of two titles that become the same, the first counts."""
    return [(where, {plain_title(title): cell for title, cell in reversed(cells.items())}) for where, cells in records]
