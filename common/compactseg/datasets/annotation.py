"""What the labels of one case say, and what they leave unknown."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from compactseg.imaging.labels import Label, LabelTable
from compactseg.imaging.overlaps import LabelMap


class CoarseLabel(NamedTuple):
    """An id in a label map that stands for any of several classes."""

    id: int
    name: str
    members: tuple[int, ...]


@dataclass(frozen=True)
class Annotation:
    """All ids are those of the data set's table.

    Attributes:
        annotated: the ids that were looked for. The others are unknown in this case. None stands for all.
        coarse: the coarse labels that its map may hold.
        own_ids: for a map that is numbered by another table: each id in it, and the id that this stands for.
    """

    annotated: tuple[int, ...] | None = None
    coarse: tuple[CoarseLabel, ...] = ()
    own_ids: tuple[tuple[int, int], ...] | None = None

    @classmethod
    def of_item(cls, stored: Mapping[str, Any]) -> Annotation:
        annotated = stored.get("annotated")
        own_ids = stored.get("own_ids")
        return cls(
            annotated=None if annotated is None else tuple(annotated),
            coarse=tuple(CoarseLabel(id_, name, tuple(members)) for id_, name, members in stored.get("coarse", ())),
            own_ids=None if own_ids is None else tuple((own, new) for own, new in own_ids),
        )

    def as_item(self) -> dict[str, Any]:
        """The fields that aren't the default."""
        return {name: value for name, value in vars(self).items() if value != getattr(Annotation(), name)}

    def with_coarse(self, table: LabelTable) -> LabelTable:
        """The table of all that this case's map may hold."""
        coarse = [Label(each.id, each.name) for each in self.coarse if each.id not in table.ids]
        return table.with_labels(coarse, "the coarse labels") if coarse else table

    def known(self) -> set[int] | None:
        """The ids that lie nowhere but where the map has them, or a coarse label of theirs. None stands for all."""
        if self.annotated is None:
            return None
        members = (member for each in self.coarse if each.id in self.annotated for member in each.members)
        return {*self.annotated, *members}

    def renumbered(self, new_ids: Mapping[int, int], *, by_name: bool) -> Annotation:
        """For another table. `new_ids` has every id of the old one. Labels that go `by_name` have no own ids."""
        own_ids = dict(self.own_ids) if self.own_ids is not None else {each: each for each in new_ids}
        return replace(
            self,
            annotated=None if self.annotated is None else tuple(new_ids[each] for each in self.annotated),
            coarse=tuple(
                CoarseLabel(new_ids[id_], name, tuple(new_ids[each] for each in members))
                for id_, name, members in self.coarse
            ),
            own_ids=None if by_name else tuple((own, new_ids[old]) for own, old in own_ids.items()),
        )

    def relabelled(self, new_ids: Mapping[int, int]) -> Annotation:
        """For scoring a map in which these ids have been replaced."""
        ids = [*(self.annotated or ()), *(each for label in self.coarse for each in (label.id, *label.members))]
        return self.renumbered({each: new_ids.get(each, each) for each in ids}, by_name=True)

    def comparable(self, prediction: LabelMap, reference: LabelMap) -> LabelMap:
        """A prediction in the terms of this case's reference: without unknown classes, and as coarse as it is."""
        known = self.known()
        if known is None and not self.coarse:
            return prediction
        predicted = prediction.structures()
        labelled = reference.structures()
        coarse = sorted((each for each in self.coarse if each.id in labelled), key=lambda each: len(each.members))
        changes = dict.fromkeys(predicted - known, 0) if known is not None else {}
        for label in reversed(coarse):
            changes |= {each: label.id for each in label.members if each not in labelled}
        prediction = prediction.relabelled(changes)
        ids = prediction.ids
        for label in coarse:  # where the reference has both a coarse label and some of its classes
            ids = np.where(reference.mask(label.id) & np.isin(ids, label.members), np.uint32(label.id), ids)
        return replace(prediction, ids=ids)
