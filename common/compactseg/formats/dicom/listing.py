"""The stacks in a folder, in a multi-frame file or in a zip file."""

from __future__ import annotations

import functools
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from compactseg.errors import InputError
from compactseg.formats.dicom.frames import Frame, read_frames
from compactseg.formats.dicom.sources import Source, is_dicom, is_zip, opened, zip_members
from compactseg.formats.dicom.stacks import Stack, stacks_of, stands_alone


class Content(NamedTuple):
    """What one file holds."""

    slices: Sequence[Frame] = ()  # which make a volume with those of other files
    stacks: Sequence[Stack] = ()  # which need no other file
    fault: str | None = None
    is_dicom: bool = True


def content_of(path: Path) -> Content:
    """It is remembered until the file changes. A copy can keep a file's time of writing, but not its time of change."""
    status = path.stat()
    tick = 2 * 10**9 if status.st_ctime_ns % 10**9 == 0 else 2 * 10**7  # of the file system's clock
    if abs(time.time_ns() - status.st_ctime_ns) < tick:  # another change could still get the same time
        return _read(path)
    return _remembered(path, (status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns))


@functools.lru_cache(maxsize=2**14)
def _remembered(path: Path, stamp: object) -> Content:
    return _read(path)


def _read(path: Path) -> Content:
    try:
        if is_zip(path):
            files = [frames for source, file in zip_members(path) if (frames := read_frames(source, file))]
            alone = [stack for frames in files if stands_alone(frames) for stack in stacks_of(frames)]
            slices = [frame for frames in files if not stands_alone(frames) for frame in frames]
            return Content(stacks=stacks_of(slices) + alone, is_dicom=bool(files))
        if not is_dicom(path):
            return Content(is_dicom=False)
        (frames,) = (read_frames(Source(path), file) for file in opened([Source(path)]))
    except InputError as error:
        return Content(fault=str(error))
    return Content(stacks=stacks_of(frames)) if frames and stands_alone(frames) else Content(frames)


def contents_in(folder: Path) -> dict[Path, Content]:
    """Of the folder's DICOM files."""
    found = {path: content_of(path) for path in sorted(folder.iterdir()) if path.is_file() and not is_zip(path)}
    return {path: content for path, content in found.items() if content.is_dicom}


def joined_stacks(contents: Mapping[Path, Content]) -> list[Stack]:
    """Those that the files make together."""
    return stacks_of(frame for content in contents.values() for frame in content.slices)


def reason_to_pass_over(stack: Stack, others: Sequence[Stack]) -> str | None:
    """Why a stack is no scan to use, unless it is asked for by name."""
    kind = stack.first.kind
    if stack.first.header.is_segmentation:
        return None
    if kind.is_localiser:
        return "this DICOM series is a localiser"
    if not stack.is_volume:
        return "this DICOM image is a single slice"
    if kind.component == "phase":
        return "this DICOM series is a phase image"
    if kind.component != "magnitude":
        series = [each for each in others if each.first.header.series == stack.first.header.series]
        if any(each.first.kind.component == "magnitude" for each in series):
            return f"this DICOM series is the {kind.component} part of an image"
    return None


def used(stacks: Sequence[Stack]) -> list[Stack]:
    return [stack for stack in stacks if reason_to_pass_over(stack, stacks) is None]
