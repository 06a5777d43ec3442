"""DICOM. A volume is a stack of slices, and goes by a path:

- its folder, if it is the only one that the folder's files make together;
- else any one of its files;
- a multi-frame file or a zip file, if it is the only one in there;
- else that file's path and its number, as in `two_echoes.dcm/2`.
"""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from compactseg.errors import InputError, counted, warn
from compactseg.formats.dicom.geometry import grid_of
from compactseg.formats.dicom.listing import content_of, contents_in, joined_stacks, reason_to_pass_over, used
from compactseg.formats.dicom.pixels import scaled_planes
from compactseg.formats.dicom.segmentation import open_segmentation
from compactseg.formats.dicom.sources import ENDING, is_dicom, is_zip
from compactseg.formats.dicom.stacks import Stack
from compactseg.formats.itk import LPS
from compactseg.formats.volume import Segment, Volume, require_size
from compactseg.imaging.labels import id_list


def is_inside_file(path: Path) -> bool:
    return path.name.isdecimal() and path.parent.is_file()


def takes(path: Path) -> bool:
    """Whether a path names DICOM data."""
    if is_zip(path):
        return content_of(path).is_dicom
    return path.is_dir() or is_dicom(path) or (is_inside_file(path) and takes(path.parent))


def _warn_of_unused(stacks: Sequence[Stack]) -> None:
    for stack in stacks:
        if reason := reason_to_pass_over(stack, stacks):
            warn(f"{stack.first.header.source}: {reason}, and is not used")


def volumes_in_file(path: Path) -> list[Path]:
    """A path for each volume that a file holds by itself. A warning names those that are passed over."""
    stacks = content_of(path).stacks
    _warn_of_unused(stacks)
    count = len(used(stacks))
    return [path] if count == 1 else [path / str(number + 1) for number in range(count)]


def volumes_in(folder: Path) -> list[Path]:
    """A path for each volume in a folder's DICOM files. A warning names the files that are part of none."""
    contents = contents_in(folder)
    joined = joined_stacks(contents)
    faults = [content.fault for content in contents.values() if content.fault]
    if len(faults) == len(contents) > 1:
        return [folder]  # a series that fails
    for path, content in contents.items():
        if not content.slices and not content.stacks:
            warn(f"{content.fault or f'{path}: this DICOM file holds no image'}, so it is not used")
    _warn_of_unused(joined)
    series = used(joined)
    paths = [folder] if len(series) == 1 else [_path_among_files(stack, series) for stack in series]
    return paths + [each for path, content in contents.items() if content.stacks for each in volumes_in_file(path)]


def _path_among_files(stack: Stack, series: Sequence[Stack]) -> Path:
    """Its first file. A file with one slice at several times is part of several volumes, and takes a number."""
    file = stack.files[0]
    sharing = [each for each in series if file in each.files]
    return file if len(sharing) == 1 else file / str(1 + [each is stack for each in sharing].index(True))


def _candidates(path: Path) -> list[Stack]:
    """The stacks that a folder or a file may stand for."""
    if path.is_dir():
        contents = contents_in(path)
        stacks = joined_stacks(contents) + [stack for content in contents.values() for stack in content.stacks]
        faults = [content.fault for content in contents.values() if content.fault]
        if faults and not any(stack.is_volume for stack in stacks):
            raise InputError(faults[0])
        return used(joined_stacks(contents)) or used(stacks) or stacks[:1]
    content = content_of(path)
    if content.fault:
        raise InputError(content.fault)
    stacks = list(content.stacks)
    if content.slices:
        joined = joined_stacks(contents_in(path.parent))
        stacks = [each for each in joined if any(f.header.source.path == path for f in (*each.frames, *each.copies))]
    return used(stacks) or stacks


def stack_of(path: Path) -> Stack:
    stacks = _candidates(path.parent if is_inside_file(path) else path)
    if not stacks:
        raise InputError(f"{path}: it holds no DICOM image")
    if is_inside_file(path):
        if not 1 <= int(path.name) <= len(stacks):
            raise InputError(f"{path}: no such volume; its file holds {len(stacks)}, counted from 1")
        return stacks[int(path.name) - 1]
    if len(stacks) > 1:
        hint = "name a file of the one that is meant" if path.is_dir() else f"name one, as in {path / '1'}"
        raise InputError(f"{path}: it holds {len(stacks)} DICOM series; {hint}")
    return stacks[0]


def name(path: Path) -> str:
    """That of the folder or the file, and what tells the volume from others in there."""
    if path.is_dir():
        return path.resolve().name if path.name in ("", "..") else path.name
    file = path.parent if is_inside_file(path) else path
    content = content_of(file)
    if content.slices:
        return _name_among(name(file.parent), stack_of(path), used(joined_stacks(contents_in(file.parent))))
    stem = file.stem if is_zip(file) else ENDING.sub("", file.name)
    if file == path:
        return stem
    return _name_among(stem, stack_of(path), used(content.stacks)) if is_zip(file) else f"{stem}_{path.name}"


def _name_among(start: str, stack: Stack, others: Sequence[Stack]) -> str:
    """With the series' number and description where there are several, and a count where those are the same too."""
    title = stack.first.header.title
    firsts = [(each.first.header.source, each.first.number) for each in others if each.first.header.title == title]
    own = (stack.first.header.source, stack.first.number)
    if own not in firsts:  # it is passed over, and was asked for by name
        return "_".join(filter(None, [start, title, stack.first.kind.component])) if others else start
    count = str(firsts.index(own) + 1) if len(firsts) > 1 else ""
    return "_".join(filter(None, [start, title, count])) if len(others) > 1 else start


def parts(path: Path) -> list[Path]:
    return stack_of(path).files


def segments_of(path: Path) -> tuple[Segment, ...]:
    """Those of a DICOM SEG, and none for a scan."""
    content = content_of(path.parent if is_inside_file(path) else path)
    if not content.stacks and not any(frame.header.is_segmentation for frame in content.slices):
        return ()  # which spares a look at its folder
    return stack_of(path).first.header.segments


def open_volume(path: Path) -> Volume:
    stack = stack_of(path)
    header = stack.first.header
    if not stack.is_volume:
        raise InputError(f"{path}: it is 2D, not 3D: no other slice of its series lies beside it")
    if stack.fault:
        raise InputError(f"{path}: {stack.fault}")
    if header.is_segmentation:
        return open_segmentation(path, stack.frames)
    if stack.copies:
        names = id_list([frame.header.source.name for frame in stack.copies], 3)
        warn(f"{path}: {counted(len(stack.copies), 'slice')} came twice; the copy is not used: {names}")
    grid = grid_of(stack.frames, path)
    require_size(path, (*grid.shape, header.size[2]), 1, None, compressed=True)

    def voxels() -> np.ndarray:
        return grid.filled(scaled_planes(stack.frames)).transpose(2, 1, 0, 3)

    return Volume(path, grid.shape, header.size[2], LPS @ grid.affine, voxels)
