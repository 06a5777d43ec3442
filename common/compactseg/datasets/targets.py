"""What the loss is told of each voxel: its class, or the set of classes that its label leaves open."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from compactseg.datasets.annotation import Annotation
from compactseg.datasets.cases import Case
from compactseg.imaging.labels import IGNORED, LabelTable
from compactseg.imaging.sides import mirrored_table


def never_annotated(cases: Sequence[Case], table: LabelTable) -> list[int]:
    """The ids that are unknown in every case."""
    unknown = set(table.structures.ids[1:])
    for case in cases:
        known = case.annotation.known()
        unknown = set() if known is None else unknown - known
    return sorted(unknown)


def stored_classes(ids: np.ndarray, table: LabelTable, annotation: Annotation) -> np.ndarray:
    """Each voxel's class. With C classes, a case's coarse label k has C + k."""
    classes = table.classes(ids)
    classes = classes.astype(np.int32) if len(table) + len(annotation.coarse) >= 2**15 else classes
    for number, label in enumerate(annotation.coarse):
        classes[ids == label.id] = len(table) + number
    return classes


class Targets:
    """The sets that some cases' labels stand for. With C classes, set k is the label C + k.

    A label stands for all the classes that differ from it only in structures which are unknown in that case. So the
    background stands for those structures too. One that no case annotates is taken to be absent.
    """

    def __init__(self, table: LabelTable, cases: Sequence[Case]) -> None:
        self._table = table
        self._absent = set(never_annotated(cases, table))
        self._numbers: dict[tuple[int, ...], int] = {}
        annotations = dict.fromkeys(case.annotation for case in cases)
        self._lookups = {each: self._lookup(self._meanings(each)) for each in annotations}
        self.mirrored: list[int] | None = None  # what each label becomes in a mirror, and last an ignored voxel
        if (partners := mirrored_table(table)) is not None:
            self._lookup([[partners[each] for each in members] for members in self._numbers])  # which numbers these too
            meanings = [*([each] for each in range(len(table))), *self._numbers]
            self.mirrored = self._lookup([[partners[each] for each in members] for members in meanings]).tolist()
        self.sets = tuple(self._numbers)

    def lookup(self, annotation: Annotation) -> np.ndarray:
        """The label for each of `stored_classes`. Its last entry is that of ignored voxels."""
        return self._lookups[annotation]

    def _meanings(self, annotation: Annotation) -> list[list[int]]:
        """The classes that each stored class may be."""
        known = annotation.known()
        members = self._table.members()
        seen = members if known is None else [each & (known | self._absent) for each in members]
        alike = defaultdict(list)
        for index, structures in enumerate(seen):
            alike[structures].append(index)
        meanings = [alike.get(structures, [index]) for index, structures in enumerate(members)]
        for label in annotation.coarse:
            inside = set(label.members)
            classes = [index for index, own in enumerate(members) if own & inside and seen[index] <= inside]
            meanings.append([0, *classes] if 0 in inside else classes)
        return meanings

    def _lookup(self, meanings: list[list[int]]) -> np.ndarray:
        labels = []
        for classes in meanings:
            if len(classes) == 1:
                labels.append(classes[0])
            else:
                labels.append(len(self._table) + self._numbers.setdefault(tuple(sorted(classes)), len(self._numbers)))
        return np.array([*labels, IGNORED], np.int32)
