"""What is written beside a result may be shared, and so names nothing on the user's disk but the case."""

from __future__ import annotations

import re
import zipfile
from contextlib import suppress
from pathlib import Path

from compactseg.datasets.cases import Case

_REST_OF_A_PATH = r"[/\\].*?(?=: |, | and |; |$)"
_MARK = "\0"  # which no path holds


def _names_inside(image: Path) -> set[str]:
    """Of the files that a DICOM series may be made of."""
    holder = image if image.is_dir() or zipfile.is_zipfile(image) else image.parent
    with suppress(OSError, zipfile.BadZipFile):  # then no message can name them either
        if holder.is_dir():
            return {each.name for each in holder.iterdir()}
        with zipfile.ZipFile(holder) as archive:
            return set(archive.namelist())
    return set()


def without_paths(message: str, case: Case, output: Path) -> str:
    """A warning or a fault, with words in the place of the case's files and of the results'."""
    message = message.removeprefix(f"{case.images[0]}: ")
    for name in sorted(set().union(*map(_names_inside, case.images)), key=len, reverse=True):
        could_be_a_word = name.isdecimal() or (name.isalpha() and name.islower())
        if name in message and not could_be_a_word:
            message = re.sub(rf"(?<!\w){re.escape(name)}(?!\w)", _MARK, message)
    folders = {output, *(each.parent for each in case.volumes)}
    spellings = {str(each) for folder in folders for each in (folder, folder.absolute())} - {"."}
    for spelling in sorted(spellings, key=len, reverse=True):
        message = re.sub(rf"(?<!\S){re.escape(spelling)}{_REST_OF_A_PATH}", _MARK, message)
    return re.sub(rf"\S*{_MARK}[^\s:,;]*", "one of its files", message)
