"""The figures of one case, and its faults."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from compactseg.datasets.cases import Case
from compactseg.datasets.reading import (
    fingerprint,
    label_grid,
    one_label_a_voxel,
    open_scan,
    read_case_structures,
    read_scan,
    unknown_ids,
)
from compactseg.encoding.adjacency import class_adjacency
from compactseg.errors import InputError, held_warnings, warn
from compactseg.files import sha256
from compactseg.formats.tissues import Tissue, trained_ids
from compactseg.imaging.edges import cut_faces
from compactseg.imaging.gaps import largest_gap
from compactseg.imaging.geometry import Crop, memory_order
from compactseg.imaging.intensity import class_contrast
from compactseg.imaging.labels import MAX_CLASSES, LabelTable, distinct_ids, id_list, renumbered
from compactseg.imaging.overlaps import LabelMap
from compactseg.imaging.padding import filled_voxels
from compactseg.imaging.runs import runs_of, voxels_at

T = TypeVar("T")
_SLIVER = 0.01  # masks that were drawn or resampled one by one share such parts by mistake
_FAR_BELOW_AIR = -10_000  # converters pad a CT's round field of view with such values


@dataclass(frozen=True)
class Rules:
    """How cases are read."""

    channels: int | None
    table: LabelTable | None
    table_is_partial: bool
    strict: bool  # unknown labels are faults
    samples: int
    tissues: dict[int, Tissue]


@dataclass
class Measured:
    """`figures` is empty if there are faults. Its entries by class follow its entry `ids`."""

    faults: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    figures: dict[str, Any] = field(default_factory=dict)

    def attempt(self, step: Callable[[], T]) -> T | None:
        try:
            return step()
        except InputError as error:
            self.faults.append(str(error))
            return None


def measure(case: Case, rules: Rules) -> Measured:
    result = Measured()
    with held_warnings() as result.warnings:
        _read(case, rules, result)
    return result


def _read(case: Case, rules: Rules, result: Measured) -> None:
    label = case.label
    assert label is not None
    scan = result.attempt(lambda: open_scan(case.images, rules.channels)) if case.images else None
    image = result.attempt(lambda: read_scan(scan)) if scan else None
    # Labels that don't fit their image are still read, for their own faults.
    found = result.attempt(
        lambda: read_case_structures(case, scan[0] if scan else None, rules.table, strict=rules.strict)
    )
    if found is None and scan:
        with held_warnings():
            fault = Measured()
            found = fault.attempt(lambda: read_case_structures(case, None, rules.table, strict=rules.strict))
            result.faults += [each for each in fault.faults if each not in result.faults]
    if found is None:
        return
    result.faults += _outside_annotated(case, found, rules.table)
    ids = one_label_a_voxel(found, rules.table, label)
    if case.annotation.coarse:  # they say nothing of any one class's size or brightness
        ids = renumbered(ids, {each.id: 0 for each in case.annotation.coarse})
    source = case.volumes[len(case.images)]
    trained = trained_ids(ids, rules.tissues)
    present = distinct_ids(trained)
    known = None if rules.table_is_partial else rules.table
    if known is None and len(present) > MAX_CLASSES:
        result.faults.append(f"{source}: {len(present):,} classes, and the limit is {MAX_CLASSES:,}")
    elif known and rules.strict and (unknown := known.unknown(present)):
        result.faults.append(str(unknown_ids(case, unknown)))
    if not case.images and _is_noisy(ids):
        result.faults.append(f"{source}: it looks like a scan, and a data set without images holds label maps")
    if not present.any() and not (case.annotation.coarse and found.ids.any()):
        warn(f"{source}: case {case.name} is all background")
    if result.faults:
        return
    if scan and image is not None:
        filled = filled_voxels(image, any_value=True)
        pads = bool(np.count_nonzero((trained != 0) & ~filled & (image[0] != 0)) <= 0.01 * np.count_nonzero(trained))
        filled = filled if pads else filled_voxels(image, any_value=False)
        moved = [not scan[0].shares_grid(each) for each in scan for _ in range(each.channels)]
        grid = scan[0]
        ranges = [_range(channel, rules) for channel in image]
    else:
        grid = label_grid(label)
        image = np.empty((0, *ids.shape))
        filled = found.ids != 0 if case.annotation.coarse else ids != 0
        pads = True
        moved = []
        ranges = []
    crop = Crop.around(filled, grid.world)
    inside = np.count_nonzero(filled)
    is_masked = bool(scan) and inside < 2 * np.count_nonzero(ids)
    files = case.files()
    result.figures = {
        "checksums": [sha256(file) for file in files],
        "fingerprint": fingerprint(image if case.images else ids[None], grid.world),
        "present": present,
        "overlaps": _overlaps(found),
        "spacing": crop.spacing,
        "shape": crop.shape,
        "filled_ml": inside * crop.spacing.prod() / 1000,
        "ranges": np.reshape(ranges, (-1, 2)),
        "cut": cut_faces(crop.cut(found.ids), crop.spacing).max(),
        "gap": largest_gap(crop.cut(found.ids), crop.spacing).volume if is_masked else 0.0,
        "pads": pads,
        "moved": np.array(moved, bool),
        **_by_class(image, crop.cut(trained), crop, known or LabelTable.unnamed([1, *present], source), rules),
    }


def _outside_annotated(case: Case, found: LabelMap, table: LabelTable | None) -> list[str]:
    known = case.annotation.known()
    if known is None:
        return []
    labelled = found.structures()
    classes = set(case.annotation.with_coarse(table).ids) if table else labelled
    outside = sorted(labelled & classes - known)
    source = case.volumes[len(case.images)]
    return (
        [f"{source}: case {case.name} has voxels of {id_list(outside)}, which its 'annotated' lacks"] if outside else []
    )


def _overlaps(found: LabelMap) -> np.ndarray:
    """A row of ids, filled up with 0, for each combination that is more than a sliver of its smallest structure."""
    if not found.combinations:
        return np.zeros((0, 0), np.int64)
    present, counts = np.unique(found.ids[found.ids > 0], return_counts=True)
    voxels = dict(zip(present, counts, strict=True))
    kept = [
        members
        for id_, members in found.combinations.items()
        if voxels.get(id_, 0) > _SLIVER * sum(voxels.get(each, 0) for each in found.holders(members[:1]))
    ]
    width = max(map(len, kept), default=0)
    return np.array([members + (0,) * (width - len(members)) for members in kept], np.int64).reshape(len(kept), width)


def _is_noisy(ids: np.ndarray) -> bool:
    """Whether most labelled voxels differ from their neighbour, as those of a scan do."""
    flat = ids.ravel("K")
    return bool(np.count_nonzero(flat[1:] != flat[:-1]) > 0.7 * np.count_nonzero(flat)) and len(distinct_ids(ids)) > 30


def _range(channel: np.ndarray, rules: Rules) -> tuple[float, float]:
    low = float(channel.min())
    high = float(channel.max())
    if low < _FAR_BELOW_AIR and high > low:
        low = float(channel.min(initial=high, where=channel > low))
    return low, high


def _by_class(image: np.ndarray, ids: np.ndarray, crop: Crop, table: LabelTable, rules: Rules) -> dict[str, Any]:
    """Volumes, shared faces, and intensities of labelled voxels."""
    order = memory_order(ids)
    classes = table.classes(np.ascontiguousarray(ids.transpose(order)))
    flat = classes.ravel()
    starts, lengths = runs_of(flat)
    owners = flat[starts]
    counts = np.bincount(owners[owners >= 0], lengths[owners >= 0], len(table))
    starts = starts[owners > 0]
    lengths = lengths[owners > 0]
    drawn = np.random.default_rng(0).integers(lengths.sum(), size=rules.samples) if len(starts) else np.zeros(0, int)
    voxels = np.unravel_index(voxels_at(drawn, starts, lengths), classes.shape)
    samples = np.array([crop.cut(channel).transpose(order)[voxels] for channel in image], np.float32)
    samples = samples.reshape(len(image), len(drawn))
    sampled, contrast = class_contrast(samples, classes[voxels])
    places = np.array(voxels)[np.argsort(order)] * crop.spacing[:, None]
    faces = class_adjacency(classes, len(table)).tocoo()
    all_ids = np.array(table.ids)
    return {
        "ids": all_ids[counts > 0],
        "volumes": counts[counts > 0] * crop.spacing.prod(),
        "faces": np.stack([all_ids[faces.row], all_ids[faces.col], faces.data]),
        "samples": samples,
        "places": _places(classes[voxels], places, len(table))[counts > 0],
        "sampled_ids": all_ids[sampled],
        "contrast": contrast,
    }


def _places(classes: np.ndarray, places: np.ndarray, count: int) -> np.ndarray:
    """Each class's centre, (classes, 3), from that of all the voxels that were drawn. NaN where none of its own was."""
    offsets = places - places.sum(1, keepdims=True) / max(len(classes), 1)
    with np.errstate(invalid="ignore"):
        return np.transpose([np.bincount(classes, each, count) / np.bincount(classes, None, count) for each in offsets])
