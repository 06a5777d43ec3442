"""Which labels are each other's mirror image, judged by their names."""

from __future__ import annotations

import re
from collections.abc import Sequence

from compactseg.errors import InputError
from compactseg.imaging.labels import LabelTable

_PAIRS = "left right, l r, lh rh, lt rt, lft rgt, links rechts, gauche droit, sinister dexter, sx dx"
_OTHER = {a: b for pair in _PAIRS.split(", ") for a, b in (pair.split(), pair.split()[::-1])}
# Parts of one organ that have a side in their name, and are no mirror images: the heart's and the liver's.
_UNLIKE = re.compile(r"ventric|atri(um|al)\b|\b(heart|myocard|cardiac|coronary|liver|hepatic|portal|chamber)")
_WORD = re.compile(r"[^\W_]+")
_OF_THE_BRAIN = re.compile(r"\b(lat|lateral|inf|inferior|temporal|horn|cerebr\w*|brain)\b|periventric")


def _words(name: str) -> tuple[str, ...]:
    """The words of a name in any style. The L of "LHippocampus" is one, but not that of "Left LOrG"."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)
    words = _WORD.findall(spaced.lower())
    if not _OTHER.keys() & words:
        words = _WORD.findall(re.sub(r"(?<=[A-Z])(?=[A-Z][a-z]{2})", " ", spaced).lower())
    return tuple(words)


def has_sides(names: Sequence[str]) -> bool:
    return any(word in _OTHER for name in names for word in _words(name))


def mirrored_classes(names: Sequence[str]) -> list[int] | None:
    """The class that each class becomes in a left-right mirror.

    None where mirroring could teach a wrong label: no name has a side, one with a side has no single partner, or a
    pair is no mirror image, as the heart's ventricles aren't.
    """
    words = list(map(_words, names))
    sided = [" ".join(each) for each in words if _OTHER.keys() & each]
    if any(_UNLIKE.search(name) and not _OF_THE_BRAIN.search(name) for name in sided):
        return None
    position = {each: index for index, each in enumerate(words)}
    partners = []
    for index, each in enumerate(words):
        flipped = tuple(_OTHER.get(word, word) for word in each)
        partners.append(index if flipped == each else position.get(flipped, -1))
    paired = all(partner >= 0 and partners[partner] == index for index, partner in enumerate(partners))
    return partners if paired and partners != list(range(len(names))) else None


def mirror_partners(table: LabelTable) -> list[int]:
    """The classes of a mirrored scan, for averaging with it. Without any side in their names they stay the same."""
    partners = mirrored_classes(table.names) if has_sides(table.names) else list(range(len(table)))
    if partners is None:
        raise InputError("--mirror_average needs labels whose left and right all pair up as mirror images")
    return partners
