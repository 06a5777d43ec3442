"""Which labels are each other's mirror image, judged by their names."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from compactseg.errors import InputError
from compactseg.imaging.labels import LabelTable

_PAIRS = "left right, l r, lh rh, lt rt, lft rgt, links rechts, gauche droit, sinister dexter, sx dx"
_OTHER = {a: b for pair in _PAIRS.split(", ") for a, b in (pair.split(), pair.split()[::-1])}
_LEFT = {pair.split()[0] for pair in _PAIRS.split(", ")}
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


def _is_no_mirror_image(name: str) -> bool:
    return bool(_UNLIKE.search(name)) and not _OF_THE_BRAIN.search(name)


def has_sides(names: Sequence[str]) -> bool:
    return any(word in _OTHER for name in names for word in _words(name))


def mirrored_classes(names: Sequence[str]) -> list[int] | None:
    """The class that each class becomes in a left-right mirror.

    None where mirroring could teach a wrong label: no name has a side, one with a side has no single partner, or a
    pair is no mirror image, as the heart's ventricles aren't.
    """
    words = list(map(_words, names))
    sided = [" ".join(each) for each in words if _OTHER.keys() & each]
    if any(map(_is_no_mirror_image, sided)):
        return None
    position = {each: index for index, each in enumerate(words)}
    partners = []
    for index, each in enumerate(words):
        flipped = tuple(_OTHER.get(word, word) for word in each)
        partners.append(index if flipped == each else position.get(flipped, -1))
    paired = all(partner >= 0 and partners[partner] == index for index, partner in enumerate(partners))
    return partners if paired and partners != list(range(len(names))) else None


def mirrored_table(table: LabelTable) -> list[int] | None:
    """`mirrored_classes` for a table. A combination becomes that of its members' partners."""
    structures = table.structures
    partners = mirrored_classes(structures.names)
    if partners is None or not table.combinations:
        return partners
    twin = dict(zip(structures.ids, np.take(structures.ids, partners).tolist(), strict=True))
    position = {members: index for index, members in enumerate(table.members())}
    found = [position.get(frozenset(twin[each] for each in members), -1) for members in position]
    return None if -1 in found else found


def mirror_partners(table: LabelTable) -> list[int]:
    """The classes of a mirrored scan, for averaging with it. Without any side in their names they stay the same."""
    partners = mirrored_table(table) if has_sides(table.names) else list(range(len(table)))
    if partners is None:
        raise InputError("--mirror_average needs labels whose left and right all pair up as mirror images")
    return partners


def side_pairs(names: Sequence[str]) -> list[tuple[int, int]]:
    """The positions of each left name and of its right twin. Parts of one organ, as the heart's, are no twins."""
    words = list(map(_words, names))
    repeats = Counter(words)
    position = {each: index for index, each in enumerate(words) if repeats[each] == 1}
    pairs = []
    for own, index in position.items():
        twin = position.get(tuple(_OTHER.get(word, word) for word in own))
        name = " ".join(own)
        is_left = bool(_LEFT & set(own)) and not (_OTHER.keys() - _LEFT) & set(own)
        if is_left and twin is not None and not _is_no_mirror_image(name):
            pairs.append((index, twin))
    return pairs


def without_side(name: str) -> str:
    """A name's other words."""
    kept = [word for word in _WORD.findall(name) if word.lower() not in _OTHER]
    return " ".join(kept if kept != _WORD.findall(name) else [word for word in _words(name) if word not in _OTHER])
