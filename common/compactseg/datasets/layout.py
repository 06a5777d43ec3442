"""What a data set's folders and description say, before any voxel is read."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from compactseg.datasets.cases import Case
from compactseg.imaging.labels import Label, LabelTable


@dataclass
class Layout:
    """A layout's module fills in the cases, and whatever else it knows. None means not stated."""

    root: Path
    file: Path | None = None  # the description, such as dataset.json
    content: dict[str, Any] = field(default_factory=dict)
    wants_test: bool = False
    fold: int = 0
    entities: Sequence[str] = ()  # those that pick among the files of a BIDS data set
    has_entities: bool = False
    name: str | None = None
    licence: str | None = None
    modalities: list[str] | None = None
    table: LabelTable | None = None
    table_is_partial: bool = False  # it has the structures that files name, and label maps may hold further ids
    usual_labels: dict[int, Label] = field(default_factory=dict)  # without a table: the names of ids that may occur
    cases: list[Case] = field(default_factory=list)
    validation: set[str] | None = None
    parts: dict[str, Layout] = field(default_factory=dict)  # of joined data sets, by their cases' prefix
    is_test: bool = False
    faults: list[str] = field(default_factory=list)

    @property
    def channels(self) -> int | None:
        return len(self.modalities) if self.modalities else None
