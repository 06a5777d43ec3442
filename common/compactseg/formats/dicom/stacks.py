"""Which frames make up a volume."""

from __future__ import annotations

import hashlib
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from compactseg.errors import InputError
from compactseg.formats.dicom.frames import Frame
from compactseg.formats.dicom.pixels import stored_planes

_SAME_PLACE = 1e-3  # mm


@dataclass(frozen=True)
class Stack:
    """The slices of one volume, in order along their normal, or all the frames of a segmentation."""

    frames: list[Frame]
    copies: list[Frame] = field(default_factory=list)  # slices that were exported twice, and are left out
    fault: str | None = None

    @property
    def first(self) -> Frame:
        return self.frames[0]

    @property
    def files(self) -> list[Path]:
        return list(dict.fromkeys(frame.header.source.path for frame in self.frames))

    @property
    def is_volume(self) -> bool:
        header = self.first.header
        return len(self.frames) > 1 or header.is_segmentation or header.fault is not None


def normal_of(frame: Frame) -> np.ndarray:
    """A unit vector, or zeros where the frame's axes give none."""
    normal = np.cross(frame.axes[:3], frame.axes[3:]) if frame.axes else np.zeros(3)
    length = np.linalg.norm(normal)
    return normal / length if 0.9 < length < 1.1 else np.zeros(3)


def heights(frames: Sequence[Frame]) -> np.ndarray:
    """How far along their normal the frames lie."""
    return np.array([frame.position for frame in frames]) @ normal_of(frames[0])


def stands_alone(frames: Sequence[Frame]) -> bool:
    """Whether a file's frames are volumes without those of any other file."""
    header = frames[0].header
    has_depth = len({frame.position for frame in frames}) > 1 or (len(frames) > 1 and frames[0].position is None)
    return (header.is_segmentation or has_depth) and not header.concatenation


def stacks_of(frames: Iterable[Frame]) -> list[Stack]:
    """In the order in which their first frames come."""
    groups = defaultdict[object, list[Frame]](list)
    facings = defaultdict[object, list[tuple[float, ...]]](list)
    for frame in frames:
        header = frame.header
        if header.is_segmentation:
            groups[header.concatenation or header.source].append(frame)
            continue
        series = (header.series, header.concatenation, header.size, frame.kind)
        groups[series, _facing(frame, facings[series])].append(frame)
    return [stack for group in groups.values() for stack in _parted(group)]


def _facing(frame: Frame, known: list[tuple[float, ...]]) -> int:
    """The number of the frame's orientation and pixel size among the known ones, to which a new one is added."""
    own = (*(frame.axes or (0,) * 6), *(frame.spacing or (0, 0)))
    for number, other in enumerate(known):
        if all(abs(first - second) < 5e-3 for first, second in zip(own, other, strict=True)):
            return number
    known.append(own)
    return len(known) - 1


def _parted(frames: list[Frame]) -> list[Stack]:
    if fault := frames[0].header.fault or _lacking_geometry(frames):
        return [Stack(frames, fault=fault)]
    if frames[0].header.is_segmentation:
        return [Stack(frames)]
    return _without_repeats(frames)


def _lacking_geometry(frames: list[Frame]) -> str | None:
    if any(frame.position is None for frame in frames):
        return "its DICOM images have no positions, so they can't be stacked"
    if max(abs(each) for frame in frames for each in frame.position or ()) > 1e7:
        return "its DICOM images have positions that no scanner has"
    if not normal_of(frames[0]).any():
        return "its DICOM images have no orientation, so they have no place in space"
    if frames[0].spacing is None or not 1e-7 < min(frames[0].spacing) <= max(frames[0].spacing) < 1e5:
        return "its DICOM images have no pixel spacing, so they have no size"
    return None


def _places(frames: list[Frame]) -> list[list[Frame]]:
    """The frames at each place along the normal, each in their order in time."""
    along = heights(frames)
    order = np.argsort(along, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(along[order]) > _SAME_PLACE) + 1)
    return [sorted((frames[at] for at in group), key=lambda frame: frame.order) for group in groups]


def _without_repeats(frames: list[Frame]) -> list[Stack]:
    """Stacks with one frame at each place."""
    places = _places(frames)
    if len(places) == len(frames):
        return [Stack([frame for (frame,) in places])]
    if len(places) == 1:  # one slice, again and again
        return [Stack(places[0][:1])]
    for parts in _partitions(frames):
        if _are_repeats(parts, len(places)):
            return _with_faults_of_short_ones([stack for part in parts for stack in _without_repeats(part)])
    copies = _copies(places)
    left_out = set(map(id, copies))
    originals = [[frame for frame in place if id(frame) not in left_out] for place in places]
    if _is_even(originals):
        return [Stack(list(each), copies) for each in zip(*originals, strict=True)]
    if _is_even(places):  # the copies are blank slices of a time series
        return [Stack(list(each)) for each in zip(*places, strict=True)]
    first, second, *_ = max(originals, key=len)
    names = f"{first.header.source.name} and {second.header.source.name}"
    fault = f"{names} have one position, and the series doesn't part into whole volumes; keep one volume"
    return [Stack([frame for place in places for frame in place], fault=fault)]


def _is_even(places: list[list[Frame]]) -> bool:
    """Whether each place has as many frames as the others, in a known order."""
    return all(len({frame.order for frame in place}) == len(place) == len(places[0]) for place in places)


def _partitions(frames: list[Frame]) -> Iterator[list[list[Frame]]]:
    """By echo time, by time, and so on."""
    for tag in range(len(frames[0].acquisition)):
        parts = defaultdict(list)
        for frame in sorted(frames, key=lambda frame: frame.order):
            parts[frame.acquisition[tag]].append(frame)
        if len(parts) > 1:
            yield list(parts.values())


def _are_repeats(parts: list[list[Frame]], places: int) -> bool:
    """Whether the parts are scans of the same places, and not pieces of one scan. One may have been cut short."""
    lengths = sorted(len(_places(part)) for part in parts)
    is_complete = [length > max(0.5 * places, 1) for length in lengths]
    return all(is_complete[1:]) and (is_complete[0] or len(parts) > 2)


def _with_faults_of_short_ones(stacks: list[Stack]) -> list[Stack]:
    most = max(len(stack.frames) for stack in stacks)
    return [
        stack
        if len(stack.frames) == most or stack.fault
        else replace(stack, fault=f"slices are missing: it has {len(stack.frames)}, and its repeats have {most}")
        for stack in stacks
    ]


def _copies(places: list[list[Frame]]) -> list[Frame]:
    """The frames that have the place and the pixels of an earlier one."""
    even = _is_even(places)  # then only a frame with another's identity is suspect, which spares decoding them all
    suspects = [
        (number, frame)
        for number, place in enumerate(places)
        if len(place) > 1 and not (even and len({(each.header.instance, each.number) for each in place}) == len(place))
        for frame in sorted(place, key=lambda each: len(each.header.source.name))
    ]
    if not suspects:
        return []
    try:
        sums = {at: hashlib.sha256(plane.tobytes()).digest() for at, plane in stored_planes([f for _, f in suspects])}
    except InputError:  # the volume's own reading names the fault
        return []
    firsts: dict[object, Frame] = {}
    return [
        frame
        for at, (place, frame) in enumerate(suspects)
        if firsts.setdefault((place, frame.scaling, sums[at]), frame) is not frame
    ]
