"""TIFF: ImageJ's stacks, OME-TIFF with its pyramid, and folders of slices."""

from __future__ import annotations

import logging
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from compactseg.errors import InputError
from compactseg.formats.microscopy import SPACE, import_zarr, volume_of_array
from compactseg.formats.units import millimetres, named
from compactseg.formats.volume import FOR_PICTURES, Volume, damaged, parsing
from compactseg.imaging.geometry import Box, resampling_affine

ENDING = re.compile(r"(\.ome)?\.(tiff?|btf|tf8)$", re.IGNORECASE)
_COMPLAINTS = ContextVar[list[str] | None]("tifffile's complaints", default=None)
_CENTIMETRE = 3  # the code of a resolution's unit. That of an inch is what programs write when they don't know


def _note(record: logging.LogRecord) -> bool:
    """tifffile logs damage, and goes on without the part that it concerns."""
    complaints = _COMPLAINTS.get()
    if complaints is not None and (
        record.levelno >= logging.ERROR or re.search("missing|corrupt", record.getMessage())
    ):
        complaints.append(record.getMessage().rpartition("> ")[2])
    return complaints is None


@contextmanager
def _opened(path: Path, *, alone: bool = False) -> Iterator[Any]:
    """A file that is taken `alone` brings none of the others that its description names."""
    import tifffile

    logging.getLogger("tifffile").addFilter(_note)
    complaints: list[str] = []
    token = _COMPLAINTS.set(complaints)
    try:
        with parsing(path), tifffile.TiffFile(path, is_ome=False if alone else None) as file:
            yield file
    finally:
        _COMPLAINTS.reset(token)
        if complaints:  # any other error follows from that
            raise damaged(path, complaints[0])


def is_slice(path: Path) -> bool:
    """Whether a file is a TIFF with one picture. One that can't be read is refused when its voxels are wanted."""
    try:
        if ENDING.search(path.name) and path.is_file():
            with _opened(path, alone=True) as file:
                return len(file.series) == 1 and not set(file.series[0].axes) - set("YXS")
    except InputError:
        pass
    return False


def _files_in(folder: Path) -> list[Path]:
    return sorted(each for each in folder.iterdir() if ENDING.search(each.name) and each.name[0] != ".")


def holds_slices(folder: Path) -> bool:
    """Some screenshots beside a DICOM series are none."""
    files = _files_in(folder)
    return len(files) > max(1, len(os.listdir(folder)) / 2) and all(map(is_slice, files[:2]))


def _slices(folder: Path) -> list[Path]:
    """In the order of the one number in which their names differ."""
    files = _files_in(folder)
    words = [re.split(r"(\d+)", each.name.casefold()) for each in files]
    differing = [at for at, column in enumerate(zip(*words, strict=False)) if len(set(column)) > 1]
    if len(differing) != 1 or differing[0] % 2 == 0 or len(set(map(len, words))) > 1:
        raise InputError(f"{folder}: its pictures are no slices, whose names differ in one number. {FOR_PICTURES}")
    numbers = [int(each[differing[0]]) for each in words]
    steps = np.diff(sorted(numbers))
    if steps.min() != steps.max():
        raise InputError(f"{folder}: slices are missing after the number {sorted(numbers)[steps.argmax()]}")
    return [files[at] for at in np.argsort(numbers)]


def parts(path: Path) -> list[Path]:
    if path.is_dir():
        return _files_in(path)
    with _opened(path) as file:
        pages = file.series[0].pages if file.is_ome else ()
        return sorted({path.with_name(page.parent.filename) for page in pages if page} or {path})


def _stated_size(file: Any, path: Path, *, is_stack: bool) -> tuple[list[float | None], float | None]:
    """The voxel size along x, y and z as far as the file has it, and its unit in millimetres."""
    page = file.pages.first
    pixels = ElementTree.fromstring(page.description).find(".//{*}Pixels") if page.is_ome else None
    if pixels is not None:
        sizes = [pixels.get(f"PhysicalSize{axis}") for axis in SPACE]
        units = [millimetres(pixels.get(f"PhysicalSize{axis}Unit", "um"), path) for axis in SPACE]
    else:
        imagej = file.imagej_metadata or {}
        own = imagej.get("unit", "cm" if page.resolutionunit == _CENTIMETRE else None)
        units = [millimetres(imagej.get(f"{axis.lower()}unit", own), path) for axis in SPACE]
        if units[0] is None and page.resolution[0] in (1, 72, 96, 300):  # what programs write when they don't know
            return [None] * 3, None
        # ImageJ leaves a spacing of 1 out.
        sizes = [
            1 / page.resolution[0],
            1 / page.resolution[1],
            imagej.get("spacing", 1 if imagej and is_stack else None),
        ]
    lengths = [size and float(size) * (unit or 1) / (units[0] or 1) for size, unit in zip(sizes, units, strict=True)]
    return [each or None for each in lengths], units[0]


def _place(file: Any, path: Path, *, is_stack: bool) -> tuple[np.ndarray, float | None]:
    """The affine and its unit. What the user has named counts where the file lacks any of the three sizes."""
    sizes, unit = _stated_size(file, path, is_stack=is_stack)
    if None not in sizes:
        return np.diag([*sizes, 1.0]), unit
    if named().voxel_size:
        return np.diag([*(named().voxel_size or ()), 1.0]), None
    lacking = "voxel size" if sizes[0] is None else "distance between its slices"
    pictures = "" if is_stack else f". Are these separate pictures? {FOR_PICTURES}"
    raise InputError(f"{path}: it states no {lacking}; pass --voxel_size X,Y,Z with its --unit{pictures}")


def _read(series: Any, path: Path, box: Box) -> np.ndarray:
    if all(side == slice(None) for side in box):
        return series.asarray()
    if series.dataoffset is not None:
        dtype = series.dtype.newbyteorder(series.parent.byteorder)
        return np.array(np.memmap(str(path), dtype, "r", series.dataoffset, series.shape)[box])
    zarr = import_zarr(path)
    with series.aszarr(level=0) as store:
        return zarr.open_array(store, mode="r")[box]


def _read_level(path: Path, level: int, box: Box) -> np.ndarray:
    with _opened(path) as file:
        return _read(file.series[0].levels[level], path, box)


def _read_slices(files: Sequence[Path], like: tuple[Any, ...], box: Box) -> np.ndarray:
    planes = []
    for path in files[box[0]]:
        with _opened(path, alone=True) as file:
            if (file.series[0].shape, file.series[0].dtype) != like:
                raise InputError(f"{path}: its size or its type is not that of the first slice. {FOR_PICTURES}")
            planes.append(_read(file.series[0], path, box[1:]))
    return np.stack(planes)


def _open_slices(folder: Path) -> Volume:
    files = _slices(folder)
    with _opened(files[0], alone=True) as file:
        first = file.series[0]
        read = partial(_read_slices, files, (first.shape, first.dtype))
        place = _place(file, folder, is_stack=False)
        return volume_of_array(folder, f"Z{first.axes}", (len(files), *first.shape), first.dtype, read, *place)


def open_volume(path: Path) -> Volume:
    if path.is_dir():
        return _open_slices(path)
    with _opened(path) as file:
        if len(file.series) != 1:
            raise InputError(f"{path}: it holds {len(file.series)} images; save the one that is meant by itself")
        axes = file.series[0].axes
        axes = axes if "Z" in axes else re.sub("[IQ](?=YX)", "Z", axes)  # pages that have no name
        affine, unit = _place(file, path, is_stack=True) if "Z" in axes else (np.eye(4), None)
        whole, *levels = (
            volume_of_array(path, axes, each.shape, each.dtype, partial(_read_level, path, number), affine, unit)
            for number, each in enumerate(file.series[0].levels)
        )
    levels = [replace(each, affine=affine @ resampling_affine(whole.shape, each.shape)) for each in levels]
    return replace(whole, levels=tuple(levels))
