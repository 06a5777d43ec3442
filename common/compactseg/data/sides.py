"""Which labels are each other's mirror image, judged by their names."""

from __future__ import annotations

import re
from collections.abc import Sequence

_OTHER = {"left": "right", "right": "left", "l": "r", "r": "l", "lh": "rh", "rh": "lh"}


def mirrored_classes(names: Sequence[str]) -> list[int] | None:
    """The class that each class becomes in a left-right mirror.

    None where mirroring could teach a wrong label: no name has a side, or one with a side has no single partner.
    """
    words = [tuple(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())) for name in names]
    position = {each: index for index, each in enumerate(words)}
    partners = []
    for index, each in enumerate(words):
        flipped = tuple(_OTHER.get(word, word) for word in each)
        partners.append(index if flipped == each else position.get(flipped, -1))
    paired = all(partner >= 0 and partners[partner] == index for index, partner in enumerate(partners))
    return partners if paired and partners != list(range(len(names))) else None
