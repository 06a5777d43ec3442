"""What is written beside a result may be shared, and so names nothing on the user's disk but the case."""

from __future__ import annotations

import re
import zipfile
from pathlib import Path

from compactseg.datasets.cases import Case

_REST_OF_A_PATH = r"[/\\].*?(?=: |, | and |; |$)"


def _names_inside(image: Path) -> set[str]:
    """Of the files that a DICOM series may be made of."""
    holder = image if image.is_dir() or zipfile.is_zipfile(image) else image.parent
    if zipfile.is_zipfile(holder):
        with zipfile.ZipFile(holder) as archive:
            return set(archive.namelist())
    return {each.name for each in holder.iterdir()} if holder.is_dir() else set()


def without_paths(message: str, case: Case, output: Path) -> str:
    """A warning or a fault, with words in the place of the case's files and of the results'."""
    message = message.removeprefix(f"{case.images[0]}: ")
    places = {each.parent: "a file of it" for each in case.volumes} | {output: "its result"}
    for name in sorted(set().union(*map(_names_inside, case.images)), key=len, reverse=True):
        if name in message and not name.isdecimal() and not (name.isalpha() and name.islower()):
            message = re.sub(rf"(?<!\w){re.escape(name)}(?!\w)", "\0", message)
    for place, words in sorted(places.items(), key=lambda each: -len(str(each[0].absolute()))):
        for spelling in {str(place.absolute()), str(place)} - {"."}:
            message = re.sub(rf"(?<!\S){re.escape(spelling)}{_REST_OF_A_PATH}", words, message)
    return re.sub(r"[^\s]*\0[^\s:,;]*", "a file of it", message)
