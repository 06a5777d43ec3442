"""A case's image and labels, all on the grid of its first image."""

from __future__ import annotations

import hashlib
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from nibabel.orientations import apply_orientation, io_orientation

from compactseg.datasets.cases import Case, Labels
from compactseg.datasets.structures import ids_by_name, plain_name, segment_masks
from compactseg.errors import InputError, counted, warn
from compactseg.formats.volume import Volume
from compactseg.formats.volumes import exists, name_of, open_volume
from compactseg.imaging.grids import lies_inside, onto_grid, shared_part
from compactseg.imaging.labels import LabelTable, distinct_ids, id_list, renumbered
from compactseg.imaging.overlaps import LabelMap, merge_masks


def _apart(grid: Volume, other: Volume) -> InputError:
    return InputError(f"{grid.path} and {other.path} lie on different grids that hardly overlap, or not at all")


def _moved(array: np.ndarray, own: Volume, grid: Volume) -> np.ndarray:
    warn(f"{own.path}: it lies on another grid, and is resampled onto that of {grid.path.name}")
    return onto_grid(array, own.world, grid.shape, grid.world)


def open_scan(paths: Sequence[Path], channels: int | None) -> list[Volume]:
    """The files of one scan's modalities."""
    missing = [path for path in paths if not exists(path)]
    if 0 < len(missing) < len(paths):
        present = next(path for path in paths if path not in missing)
        raise InputError(f"{present}: a modality is missing: there is no {', '.join(map(str, missing))}")
    return checked_scan([open_volume(path) for path in paths], channels)


def checked_scan(volumes: list[Volume], channels: int | None) -> list[Volume]:
    """The volumes, if they overlap the first one and add up to `channels`."""
    grid = volumes[0]
    if segmentation := next((volume for volume in volumes if volume.masks), None):
        raise InputError(f"{segmentation.path}: it is a DICOM segmentation, and no scan")
    found = sum(volume.channels for volume in volumes)
    for other in volumes[1:]:
        boxes = (grid.shape, grid.world), (other.shape, other.world)
        if not grid.shares_grid(other) and max(shared_part(*a, *b) for a, b in (boxes, boxes[::-1])) < 0.1:
            raise _apart(grid, other)
    if channels is not None and found != channels:
        names = ", ".join(str(volume.path) for volume in volumes)
        raise InputError(f"{names}: {counted(found, 'channel')}, {channels} expected")
    return volumes


def read_scan(volumes: Sequence[Volume]) -> np.ndarray:
    """float32, (channels, *shape)."""
    grid = volumes[0]
    channels = []
    if len(volumes) == 1:
        return grid.read_image()
    for volume in volumes:
        image = volume.read_image()
        channels += list(image) if grid.shares_grid(volume) else [_moved(each, volume, grid) for each in image]
    return np.stack([each.T for each in channels]).transpose(0, 3, 2, 1)  # in the files' own memory order


def _on_grid(ids: np.ndarray, own: Volume, grid: Volume) -> np.ndarray:
    if grid.shares_grid(own):
        return ids
    labelled = np.flatnonzero(ids.ravel("F"))
    sample = np.array(np.unravel_index(labelled[:: len(labelled) // 2**18 + 1], ids.shape, order="F"))
    lost = 1 - lies_inside(sample, own.world, grid.shape, grid.world).mean() if len(labelled) else 0
    boxes = (grid.shape, grid.world), (own.shape, own.world)
    if lost > 0.9 or (lost > 0.5 and shared_part(*boxes[0], *boxes[1]) < 0.9):
        raise _apart(grid, own)
    if lost:
        warn(f"{own.path}: {lost:.1%} of its labelled voxels lie outside {grid.path.name}, and are left out")
    if own.masks and not lost:  # a DICOM SEG leaves its empty slices out, so its grid is seldom the scan's
        return onto_grid(ids, own.world, grid.shape, grid.world)
    return _moved(ids, own, grid)


def label_grid(label: Labels) -> Volume:
    return open_volume(label[0] if isinstance(label, tuple) else label)


def read_structures(label: Labels, grid: Volume | None, table: LabelTable | None, *, strict: bool = True) -> LabelMap:
    """Labels on `grid`, or else on their own, with every structure whole.

    Masks and segments get the ids that `table` has for their names. A segment that it doesn't name keeps its value.
    Any other unknown structure is refused if `strict`, and else left as background.
    """
    first = label_grid(label)
    names = ids_by_name(table)
    target = grid or first
    taken = {names.get(plain_name(each.name)) for each in first.segments}

    def id_of(name: str, source: Path, value: int | None = None) -> int:
        found = names.get(plain_name(name), None if value in taken else value)
        if found is None and strict:
            raise InputError(f"{source}: the label table lacks {name!r}. Add it, or pass --unknown_labels background")
        return found or 0

    def masks(paths: tuple[Path, ...]) -> Iterator[tuple[int, np.ndarray]]:
        for path in paths:
            volume = open_volume(path)
            mask = volume.read_labels()
            if ((mask != 0) & (mask != mask.max())).any():
                raise InputError(f"{path}: a mask has one value beside 0, and this has several; is it a label map?")
            yield id_of(name_of(path), path), _on_grid(mask, volume, target) != 0

    if isinstance(label, tuple):
        return merge_masks(masks(label), target.shape)
    if not first.segments:
        return LabelMap(_on_grid(_unrounded(first.read_labels(), table, first.path), first, target))
    values = [each.value for each in first.segments]
    taken |= {value for value in values if values.count(value) > 1}
    segments = ((id_of(each.name, label, each.value), mask) for each, mask in segment_masks(first))
    merged = merge_masks(segments, first.shape)
    return replace(merged, ids=_on_grid(merged.ids, first, target))


def _unrounded(ids: np.ndarray, table: LabelTable | None, source: Path) -> np.ndarray:
    """float32 rounds an id above 2^24, and a map keeps that even after it has been stored as integers again."""
    if table is None or ids.itemsize < 4:
        return ids
    present = set(distinct_ids(ids).tolist())
    meant = defaultdict(list)
    for id_ in table.ids:
        meant[int(np.float32(id_))].append(id_)
    are_rounded = all(int(np.float32(each)) == each for each in present)
    found = {each: meant[each] for each in present if are_rounded and meant[each] and meant[each] != [each]}
    for value, own in found.items():
        if len(own) > 1 and (value not in own or open_volume(source).voxels().dtype == np.float32):
            raise InputError(
                f"{source}: its value {value} could be any of the ids {id_list(own)}, as float32 has rounded it; "
                "get this map with whole numbers"
            )
    return renumbered(ids, {value: own[0] for value, own in found.items() if len(own) == 1}) if found else ids


def read_case_structures(case: Case, grid: Volume | None, table: LabelTable | None, *, strict: bool = True) -> LabelMap:
    """`read_structures` for a case, whose map may hold coarse labels, or be numbered by another table."""
    assert case.label is not None
    annotation = case.annotation
    found = read_structures(case.label, grid, table and annotation.with_coarse(table), strict=strict)
    if annotation.own_ids is None:
        return found
    new_ids = dict(annotation.own_ids)
    unknown = [each for each in distinct_ids(found.ids).tolist() if each not in new_ids]
    if unknown and strict:
        raise unknown_ids(case, unknown)
    return found.relabelled(new_ids | dict.fromkeys(unknown, 0))


def unknown_ids(case: Case, ids: list[int]) -> InputError:
    return InputError(
        f"{case.volumes[len(case.images)]}: case {case.name} has ids that the label table lacks: {id_list(ids)}. Add "
        "them, or pass --unknown_labels background"
    )


def one_label_a_voxel(found: LabelMap, table: LabelTable | None, label: Labels) -> np.ndarray:
    """The ids, with the table's own for its combinations. Any other overlap goes to the smallest structure."""
    own = {frozenset(members): id_ for id_, members in table.combinations} if table else {}
    lost = [id_ for id_, members in found.combinations.items() if frozenset(members) not in own]
    if lost and (count := np.count_nonzero(np.isin(found.ids, lost))):
        source = label[0].parent if isinstance(label, tuple) else label
        warn(f"{source}: {count:,} voxels lie in several structures, and go to the smallest of them")
    new_ids = {id_: own.get(frozenset(members), members[0]) for id_, members in found.combinations.items()}
    return renumbered(found.ids, new_ids) if new_ids else found.ids


def read_labels(label: Labels, grid: Volume | None, table: LabelTable | None, *, strict: bool = True) -> np.ndarray:
    """`read_structures`, with one of the table's ids for each voxel."""
    return one_label_a_voxel(read_structures(label, grid, table, strict=strict), table, label)


def fingerprint(image: np.ndarray, affine: np.ndarray) -> str:
    """Of a scan's voxels, (channels, *space). It is the same in any format, voxel order and order of the channels."""
    channels = []
    for channel in image:
        checksum = hashlib.sha256()
        for plane in apply_orientation(channel, io_orientation(affine)).T:
            checksum.update(np.ascontiguousarray(plane, np.float32).data)
        channels.append(checksum.digest())
    return hashlib.sha256(b"".join(sorted(channels))).hexdigest()[:16]
