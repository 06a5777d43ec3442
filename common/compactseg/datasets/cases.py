"""A case, and which files make one up."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from monai.utils import ensure_tuple

from compactseg.datasets.annotation import Annotation
from compactseg.errors import InputError, held_warnings
from compactseg.formats.volumes import name_of, open_volume, parts

_MODALITY = re.compile(r"(.+)_(\d{4})")
LABEL_SUFFIX = re.compile(r"[_.-](seg|dseg|labels?|mask|pred)$")

Labels = Path | tuple[Path, ...]  # one label map, or a mask for each structure


@dataclass(frozen=True)
class Case:
    """A scan's name, its image files in the order of the modalities, and its labels if it has any.

    A scan in a subfolder has that folder in its name, as in `site/a`.
    """

    name: str
    images: tuple[Path, ...]
    label: Labels | None = None
    annotation: Annotation = Annotation()

    @property
    def volumes(self) -> tuple[Path, ...]:
        return self.images + (self.label if isinstance(self.label, tuple) else (self.label,) if self.label else ())

    def files(self) -> list[Path]:
        return [part for volume in self.volumes for part in parts(volume)]

    def as_item(self) -> dict[str, Any]:
        """The entry of a MONAI dataset."""
        label = list(map(str, self.label)) if isinstance(self.label, tuple) else self.label and str(self.label)
        return {"name": self.name, "image": list(map(str, self.images)), "label": label, **self.annotation.as_item()}

    @classmethod
    def of_item(cls, item: Mapping[str, Any]) -> Case:
        images = tuple(map(Path, ensure_tuple(item["image"])))
        label = item.get("label")
        label = tuple(map(Path, label)) if isinstance(label, list | tuple) else label and Path(label)
        return cls(item.get("name") or case_name(images[0]), images, label, Annotation.of_item(item))


def case_name(path: Path) -> str:
    """The file's name without its ending and without nnU-Net's _0000."""
    return name_of(path).removesuffix("_0000")


def label_name(own: str, known: Collection[str]) -> str:
    """The case that a label map called `own` belongs to: that name, or that name without a suffix such as _seg."""
    bare = LABEL_SUFFIX.sub("", own)
    return next((name for name in (own, bare, own.removesuffix("_0000")) if name in known), bare)


def holds_all(path: Path, channels: int) -> bool:
    """Whether one file is a whole scan of so many channels."""
    try:
        with held_warnings():
            return channels == 1 or open_volume(path).channels > 1
    except InputError:
        return False  # the fault is reported when the scan is read


def group_modalities(files: Mapping[Path, str], channels: int | None, whole: Collection[str] = ()) -> list[Case]:
    """Join the files <case>_0000, <case>_0001, ... into scans. A missing modality is listed by the name it would have.

    Args:
        files: the volumes, each with its name.
        channels: how many a scan must have, if that is known.
        whole: names that are whole cases, although they may end in four digits.
    """
    cases = []
    groups = defaultdict[str, dict[int, Path]](dict)
    for path, name in files.items():
        match = _MODALITY.fullmatch(name)
        if match is None or name in whole:
            cases.append(Case(name, (path,)))
        elif groups[match[1]].setdefault(int(match[2]), path) != path:
            cases.append(Case(match[1], (path,)))  # the same modality twice, which shows as a clash of names
    alike = Counter(tuple(sorted(numbered)) for numbered in groups.values())  # modalities repeat from scan to scan
    for name, numbered in groups.items():
        first = next(iter(numbered.values()))
        if list(numbered) == [0] and holds_all(first, channels or 1):
            cases.append(Case(name, (first,)))
        elif channels and holds_all(first, channels) and not (0 in numbered and alike[tuple(sorted(numbered))] > 1):
            cases += [Case(files[path], (path,)) for path in numbered.values()]  # the digits are part of the name
        else:
            wanted = sorted({*numbered, *range(channels or len(numbered))})
            pattern = re.compile(r"_\d{4}(?!.*_\d{4})")
            images = (numbered.get(i) or first.with_name(pattern.sub(f"_{i:04d}", first.name)) for i in wanted)
            cases.append(Case(name, tuple(images)))
    return sorted(cases, key=lambda case: case.name)


def name_clashes(cases: Iterable[Case]) -> list[str]:
    """Cases that share a name, also on a file system that ignores upper and lower case."""
    seen: dict[str, Case] = {}
    return [
        f"{other.volumes[0]} and {case.volumes[0]} would both be the case {case.name!r}; rename one"
        for case in cases
        if (other := seen.setdefault(unicodedata.normalize("NFC", case.name).casefold(), case)) is not case
    ]
