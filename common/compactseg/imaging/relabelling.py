"""Other ids for a model's structures. Structures that get the same id merge."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

from compactseg.errors import InputError
from compactseg.imaging.labels import Label, LabelTable, Region, id_list


@dataclass(frozen=True)
class Relabelling:
    """An id that isn't listed stays as it is, and one that becomes 0 is dropped.

    Attributes:
        source: where it comes from, for messages.
        new_ids: each new id, by the old one.
        labels: the names and colours of new ids, where they are given.
        old_names: the names that the old ids must have, where they are given.
        coarse: new ids that may stand for several other new ids in a reference.
        by_sums: a voxel gets the new id whose structures are together the likeliest.
    """

    source: str
    new_ids: Mapping[int, int]
    labels: Mapping[int, Label] = field(default_factory=dict)
    old_names: Mapping[int, str] = field(default_factory=dict)
    coarse: Mapping[int, tuple[int, ...]] = field(default_factory=dict)
    by_sums: bool = False

    def require_apart(self, ids: Collection[int]) -> None:
        """Refuse to merge a structure that isn't listed with one that is given its id."""
        taken = {self.new_ids[each] for each in ids if each in self.new_ids} - {0}
        if clashes := sorted(taken & set(ids) - set(self.new_ids)):
            raise InputError(
                f"{self.source}: it gives other structures the ids {id_list(clashes)}, and doesn't list the structures "
                "that have those now. List them, with the same id to merge them or with another"
            )

    def table(self, old: LabelTable) -> LabelTable:
        """The table of the results. It keeps the groups that no merged structure straddles."""
        self._require_fit(old)
        sources = defaultdict[int, list[Label]](list)
        for label in old.labels[1:]:
            sources[self.new_ids.get(label.id, label.id)].append(label)
        sources.pop(0, None)
        labels = [self._label(id_, members) for id_, members in sources.items()]
        regions = []
        for name, ids in old.regions:
            new = sorted({self.new_ids.get(each, each) for each in ids} - {0})
            is_label = self.by_sums and len(new) == 1 and self.labels[new[0]].name == name
            if new and not is_label and {label.id for each in new for label in sources[each]} == set(ids):
                regions.append(Region(name, tuple(new)))
        alone = {members[0].id: id_ for id_, members in sources.items() if len(members) == 1}
        terminology = tuple(each._replace(id=alone[each.id]) for each in old.terminology if each.id in alone)
        table = LabelTable.of([self.labels.get(0, old.labels[0]), *labels], self.source)
        return LabelTable(table.labels, regions=tuple(regions), terminology=terminology)

    def _label(self, id_: int, members: list[Label]) -> Label:
        inherited = Label(id_, " + ".join(each.name for each in members), members[0].colour)
        given = self.labels.get(id_, inherited)
        return given._replace(colour=given.colour or inherited.colour)

    def _require_fit(self, old: LabelTable) -> None:
        self.require_apart(old.ids)
        if not self.new_ids.keys() & old.ids[1:]:
            raise InputError(f"{self.source}: it lists none of the model's ids")
        for label in old.labels[1:] if self.old_names else ():
            if self.old_names.get(label.id, "").casefold() != label.name.casefold():
                raise InputError(f"{self.source}: it is for other labels; this model's id {label.id} is {label.name!r}")

    def has_old_ids(self, ids: Collection[int], *, in_doubt: bool) -> bool:
        """Whether a label map with these ids is still to be relabelled, judged by the ids that only one side has."""
        old = set(self.new_ids)
        new = {*self.new_ids.values(), *self.labels}
        lead = len(old.difference(new).intersection(ids)) - len(new.difference(old).intersection(ids))
        return lead > 0 if lead else in_doubt
