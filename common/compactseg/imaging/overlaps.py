"""Structures that overlap, in one array: each combination of them has an id of its own."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from compactseg.imaging.labels import MAX_ID, Combination, Label, LabelTable, distinct_ids, renumbered
from compactseg.imaging.runs import counts_of


@dataclass(frozen=True)
class LabelMap:
    """Label ids, and for each id that stands for several structures their ids, the smallest first."""

    ids: np.ndarray
    combinations: Mapping[int, tuple[int, ...]] = field(default_factory=dict)

    def flat(self) -> np.ndarray:
        """One structure for each voxel: where they overlap, the smallest."""
        if not self.combinations:
            return self.ids
        return renumbered(self.ids, {id_: members[0] for id_, members in self.combinations.items()})

    def overlapping(self) -> set[int]:
        """The structures that share voxels with another."""
        present = distinct_ids(self.ids).tolist() if self.combinations else []
        return {each for id_ in present for each in self.combinations.get(id_, ())}

    def structures(self) -> set[int]:
        """The ids of all the structures in it."""
        return {each for id_ in distinct_ids(self.ids).tolist() for each in self.combinations.get(id_, [id_])} - {0}

    def counts_by_id(self) -> Counter[int]:
        return counts_of(self.ids.ravel("K"))

    def voxel_counts(self, table: LabelTable) -> tuple[list[int], list[int]]:
        """The voxels of each of a table's structures, and of each of its regions."""
        counts = self.counts_by_id()

        def voxels(structures: Collection[int]) -> int:
            return sum(counts[each] for each in self.holders(structures))

        return [voxels([each]) for each in table.ids[1:]], [voxels(region.ids) for region in table.regions]

    def holders(self, structures: Collection[int]) -> list[int]:
        """The ids of the voxels that lie in any of these structures."""
        shared = [id_ for id_, members in self.combinations.items() if set(members) & set(structures)]
        return [*structures, *shared]

    def mask(self, *structures: int) -> np.ndarray:
        """The whole of one structure, or of several together."""
        holders = self.holders(structures)
        return self.ids == holders[0] if len(holders) == 1 else np.isin(self.ids, holders)

    def relabelled(self, new_ids: Mapping[int, int]) -> LabelMap:
        """With other ids for some structures. Those that get one id merge, and one that gets 0 is dropped."""
        changes = dict(new_ids)
        combinations: dict[int, tuple[int, ...]] = {}
        for id_, members in self.combinations.items():
            kept = tuple(each for each in dict.fromkeys(new_ids.get(member, member) for member in members) if each)
            changes[id_] = MAX_ID - len(combinations) if len(kept) > 1 else max(kept, default=0)
            if len(kept) > 1:
                combinations[changes[id_]] = kept
        return LabelMap(renumbered(self.ids, changes), combinations)

    def layers(self) -> list[np.ndarray]:
        """A few label maps in which every structure is whole, as 3D Slicer stores them."""
        present = [self.combinations[id_] for id_ in distinct_ids(self.ids).tolist() if id_ in self.combinations]
        layer_of: dict[int, int] = {}
        for structure in sorted(self.overlapping()):
            taken = {layer_of.get(other) for members in present if structure in members for other in members}
            layer_of[structure] = min(set(range(len(taken) + 1)) - taken)
        layers = []
        for layer in range(max(layer_of.values(), default=0) + 1):
            own = {each: each if layer_of.get(each, 0) == layer else 0 for each in distinct_ids(self.ids).tolist()}
            for id_, members in self.combinations.items():
                own[id_] = next((each for each in members if layer_of.get(each) == layer), 0)
            layers.append(renumbered(self.ids, own))
        return layers


def merge_masks(masks: Iterable[tuple[int, np.ndarray]], shape: tuple[int, ...]) -> LabelMap:
    """One map from each id's mask, with one of them in memory at a time."""
    owners = np.zeros(int(np.prod(shape)), np.uint32)
    contents: list[list[tuple[int, int]]] = [[]]  # for each value in `owners`, the size and the id of its masks
    for id_, mask in masks:
        inside = np.flatnonzero(mask.ravel("F")) if id_ else np.zeros(0, int)
        earlier, which = np.unique(owners[inside], return_inverse=True)
        owners[inside] = len(contents) + which
        contents += [[*contents[each], (len(inside), id_)] for each in earlier]
    numbers: dict[tuple[int, ...], int] = {}
    ids = []
    for content in contents:
        members = tuple(dict.fromkeys(id_ for _, id_ in sorted(content, key=lambda each: each[0])))
        ids.append(numbers.setdefault(members, MAX_ID - len(numbers)) if len(members) > 1 else max(members, default=0))
    merged = np.array(ids, np.min_scalar_type(max(ids)))[owners].reshape(shape, order="F")
    return LabelMap(merged, {id_: members for members, id_ in numbers.items()})


def with_combinations(table: LabelTable, wanted: Iterable[tuple[int, ...]], first_id: int) -> LabelTable:
    """The table with a class for each of these combinations, named after its members."""
    names = dict(zip(table.ids, table.names, strict=True))
    combinations = tuple(Combination(first_id + number, members) for number, members in enumerate(wanted))
    labels = [Label(id_, " + ".join(names[each] for each in members)) for id_, members in combinations]
    return replace(table.with_labels(labels, "the overlapping structures"), combinations=combinations)
