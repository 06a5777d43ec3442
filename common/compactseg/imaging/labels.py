"""The label table: ids as files hold them, and classes as the network counts them."""

from __future__ import annotations

import colorsys
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from compactseg.errors import InputError
from compactseg.imaging.runs import runs_of

MAX_CLASSES = 2**16
MAX_ID = 2**32 - 1
IGNORED = -1  # the class of voxels that carry the ignore label

Colour = tuple[int, int, int]


class Label(NamedTuple):
    id: int
    name: str
    colour: Colour | None = None


class Region(NamedTuple):
    name: str
    ids: tuple[int, ...]


class Node(NamedTuple):
    """A structure in an atlas's tree. It need not be a label."""

    id: int
    name: str
    colour: Colour | None
    parent: int | None


class Combination(NamedTuple):
    """The class of the voxels that lie in several structures. Its `members` are their ids, the smallest first."""

    id: int
    members: tuple[int, ...]


class Code(NamedTuple):
    """A term of a standard vocabulary, such as SNOMED CT."""

    value: str
    scheme: str
    meaning: str


class Terminology(NamedTuple):
    """What DICOM calls a label."""

    id: int
    type: Code
    category: Code | None = None
    modifier: Code | None = None


@dataclass(frozen=True)
class LabelTable:
    """The labels in order of id. A label's position is its class, and the first is the background, id 0."""

    labels: tuple[Label, ...]
    ignore: int | None = None
    # These stay out of the repr, which is part of a training's identity.
    regions: tuple[Region, ...] = field(default=(), repr=False)  # groups of ids, which are measured and scored too
    combinations: tuple[Combination, ...] = field(default=(), repr=False)  # the labels that are no structures
    terminology: tuple[Terminology, ...] = field(default=(), repr=False)
    tree: tuple[Node, ...] = field(default=(), repr=False)  # each inner node is also one of the `regions`

    @classmethod
    def of(cls, labels: Iterable[Label], source: object) -> LabelTable:
        """Check and sort the labels. A missing background is added, and one named `ignore` is set apart."""
        by_id: dict[int, Label] = {}
        for label in labels:
            if not 0 <= label.id <= MAX_ID:
                raise InputError(f"{source}: the id {label.id} of {label.name!r} is not between 0 and {MAX_ID}")
            if by_id.setdefault(label.id, label) != label:
                raise InputError(f"{source}: id {label.id} is both {by_id[label.id].name!r} and {label.name!r}")
        by_id.setdefault(0, Label(0, "background"))
        ignore = next((label.id for label in by_id.values() if label.name == "ignore" and label.id), None)
        kept = tuple(by_id[key] for key in sorted(by_id) if key != ignore)
        if len(kept) > MAX_CLASSES:
            raise InputError(f"{source}: {len(kept):,} classes, and the limit is {MAX_CLASSES:,}")
        if len(kept) < 2:
            raise InputError(f"{source}: there is no label beside the background")
        return cls(kept, ignore)

    @classmethod
    def unnamed(cls, ids: Iterable[int], source: object) -> LabelTable:
        return cls.of((Label(int(each), f"label {each}") for each in ids if each), source)

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def ids(self) -> list[int]:
        return [label.id for label in self.labels]

    @property
    def names(self) -> list[str]:
        return [label.name for label in self.labels]

    @property
    def dtype(self) -> type[np.integer]:
        """The smallest type that holds every id, among those that all viewers read."""
        return next(
            each for each in (np.uint8, np.int16, np.int32, np.uint32) if self.labels[-1].id <= np.iinfo(each).max
        )

    @property
    def colours(self) -> list[Colour]:
        """The table's own colours, or else well-spread ones that depend only on the id."""
        return [label.colour or _colour_of(label.id) for label in self.labels]

    @property
    def structures(self) -> LabelTable:
        """The table without its combinations."""
        return self.without([each.id for each in self.combinations]) if self.combinations else self

    def without(self, ids: Collection[int]) -> LabelTable:
        dropped = set(ids)
        regions = (Region(name, tuple(each for each in own if each not in dropped)) for name, own in self.regions)
        return replace(
            self,
            labels=tuple(label for label in self.labels if label.id not in dropped),
            regions=tuple(region for region in regions if region.ids),
            combinations=tuple(each for each in self.combinations if each.id not in dropped),
        )

    def with_labels(self, further: Iterable[Label], source: object) -> LabelTable:
        return replace(self, labels=LabelTable.of([*self.labels, *further], source).labels)

    def members(self) -> list[frozenset[int]]:
        """The ids of the structures that each class's voxels lie in. The background lies in none."""
        combined = dict(self.combinations)
        return [frozenset(combined.get(id_, [id_] if id_ else [])) for id_ in self.ids]

    def voxel_counts(self, ids: np.ndarray) -> np.ndarray:
        """How many voxels of a label map each class has."""
        flat = ids.ravel("K")
        starts, lengths = runs_of(flat)
        return np.bincount(self.classes(flat[starts]) + 1, lengths, len(self) + 1)[1:].astype(int)

    def unknown(self, ids: Iterable[int]) -> list[int]:
        return sorted(set(map(int, ids)) - {*self.ids, self.ignore})

    def classes(self, ids: np.ndarray) -> np.ndarray:
        """The class of each id. The ignore label gives `IGNORED`, and an unknown id the background."""
        dtype = np.int16 if len(self) < 2**15 else np.int32
        if ids.size > 2**16 and (largest := int(ids.max())) < 2**16:
            return self.classes(np.arange(largest + 1))[ids]
        known = np.array(self.ids)
        position: np.ndarray = np.minimum(np.searchsorted(known, ids), len(known) - 1).astype(dtype)
        position[known[position] != ids] = 0
        if self.ignore is not None:
            position[ids == self.ignore] = IGNORED
        return position


def _colour_of(label_id: int) -> Colour:
    if label_id == 0:
        return 0, 0, 0
    hue, saturation, value = (label_id * step % 1 for step in (0.6180339887, 0.7548776662, 0.5698402910))
    red, green, blue = (round(255 * part) for part in colorsys.hsv_to_rgb(hue, 0.45 + saturation / 2, 0.65 + value / 3))
    return red, green, blue


def distinct_ids(ids: np.ndarray) -> np.ndarray:
    """The sorted ids in a label map. Only the first voxel of each run is sorted."""
    flat = ids.ravel(order="K")
    return np.unique(np.append(flat[1:][flat[1:] != flat[:-1]], flat[:1]))


def id_list(ids: Sequence[object], most: int = 10) -> str:
    """A list of ids, short enough for a message."""
    return ", ".join(map(str, ids[:most])) + (f" and {len(ids) - most:,} more" if len(ids) > most else "")


def renumbered(ids: np.ndarray, new_ids: Mapping[int, int]) -> np.ndarray:
    """A label map with these ids replaced, and all others as they are."""
    present = distinct_ids(ids)
    new = np.array([new_ids.get(each, each) for each in present.tolist()])
    if np.array_equal(new, present):
        return ids
    new = new.astype(np.min_scalar_type(int(new.max())))
    if present[-1] >= 2**16:
        return new[np.searchsorted(present, ids)]
    lookup = np.zeros(int(present[-1]) + 1, new.dtype)
    lookup[present] = new
    return lookup[ids]
