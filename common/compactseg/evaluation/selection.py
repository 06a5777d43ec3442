"""Which structures are scored."""

from __future__ import annotations

import re

from compactseg.files import user_path
from compactseg.formats.tables import read_label_table


def chosen_structures(labels: object) -> dict[int, str] | None:
    """Ids with their names, from a label table's path or a list of ids (whose names are then empty). None means all."""
    if labels is None:
        return None
    text = ",".join(map(str, labels)) if isinstance(labels, list | tuple) else str(labels)
    if re.fullmatch(r"[\d, ]+", text):
        return dict.fromkeys(map(int, re.findall(r"\d+", text)), "")
    return {label.id: label.name for label in read_label_table(user_path(text, "labels")).labels}
