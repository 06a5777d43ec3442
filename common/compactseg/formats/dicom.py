"""DICOM series. A series goes by its folder if it is alone there, and else by any one of its files."""

from __future__ import annotations

import functools
import re
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

import numpy as np

from compactseg.errors import InputError, warn
from compactseg.formats.itk import affine_of, read_header, read_voxels
from compactseg.formats.volume import Volume, require_size

ENDING = re.compile(r"\.(dcm|dicom|ima)$", re.IGNORECASE)
_SERIES = "0020|000e"
_NUMBER = "0020|0011"
_DESCRIPTION = "0008|103e"
_ECHO = "0018|0086"
_POSITION = "0020|0032"


class Series(NamedTuple):
    title: str  # its number and description, fit for a file name
    files: list[Path]  # in the order of the slices
    affines: list[np.ndarray]
    size: tuple[int, ...]  # of one file, with its components
    placed: bool


def is_dicom(path: Path) -> bool:
    if not path.is_file() or path.name.startswith(".") or path.name.upper() == "DICOMDIR":
        return False
    with open(path, "rb") as file:
        start = file.read(132)
    bare = path.suffix.strip(".0123456789") == "" and re.match(
        rb"[\x02\x08]\0[\0-\x20]\0(UL|CS|UI|.\0\0\0)", start, re.S
    )
    return bool(start[128:] == b"DICM" or ENDING.search(path.name) or bare)


def _find(folder: Path) -> tuple[list[Series], list[Path]]:
    return _grouped(tuple((path, path.stat().st_mtime_ns) for path in sorted(folder.iterdir()) if is_dicom(path)))


@functools.lru_cache(maxsize=4)
def _grouped(files: tuple[tuple[Path, int], ...]) -> tuple[list[Series], list[Path]]:
    """The series among some files, and the files that hold no image. Their times keep the cache fresh."""
    groups = defaultdict(list)
    unread = []
    for path, _ in files:
        try:
            reader = read_header(path, "GDCMImageIO")
        except InputError:
            unread.append(path)
            continue
        tags = {key: reader.GetMetaData(key).strip() for key in reader.GetMetaDataKeys()}
        size = (*reader.GetSize(), reader.GetNumberOfComponents())
        affine = affine_of(reader)
        title = re.sub(r"[^A-Za-z0-9]+", "_", f"{tags.get(_NUMBER, '')} {tags.get(_DESCRIPTION, '')}").strip("_")
        facing = tuple(np.round(np.array(reader.GetDirection()) + 1e-4, 2))
        key = tags.get(_SERIES), tags.get(_ECHO), size, facing, path if size[2] > 1 else None
        groups[key].append((affine[:3, 2] @ affine[:3, 3], path, affine, title, _POSITION in tags or size[2] > 1))
    found = []
    for key, members in groups.items():
        _, paths, affines, titles, placed = zip(*sorted(members, key=lambda each: each[:2]), strict=True)
        found.append(Series(titles[0], list(paths), list(affines), key[2], all(placed)))
    return found, unread


def _is_volume(series: Series) -> bool:
    return len(series.files) * series.size[2] > 1


def series_in(folder: Path) -> list[Path]:
    """A path for each series of a folder. Files that are part of none are named in a warning."""
    found, unread = _find(folder)
    for path in unread:
        warn(f"{path}: this DICOM file is damaged or holds no image, and is not used")
    volumes = list(filter(_is_volume, found))
    for series in found:
        if not _is_volume(series):
            warn(f"{series.files[0]}: this DICOM image is a single slice, and is not used")
    return [folder] if len(volumes) == 1 and volumes[0].size[2] == 1 else [series.files[0] for series in volumes]


def _series(path: Path) -> Series:
    found = _find(path if path.is_dir() else path.parent)[0]
    own = [each for each in found if (_is_volume(each) if path.is_dir() else path in each.files)]
    if len(own) > 1:
        raise InputError(f"{path}: it holds {len(own)} DICOM series; name a file of the one that is meant")
    if not own:
        raise InputError(f"{path}: it holds no DICOM series that can be read; it may be truncated or damaged")
    return own[0]


def name(path: Path) -> str:
    """The folder's name, with the series' number and description where the folder holds several."""
    if path.is_dir():
        return path.resolve().name if path.name in ("", "..") else path.name
    series = _series(path)
    volumes = list(filter(_is_volume, _find(path.parent)[0]))
    if series.size[2] > 1:
        return ENDING.sub("", path.name)
    twins = [each.files for each in volumes if each.title == series.title]
    count = f"{twins.index(series.files) + 1}" if len(twins) > 1 and series.files in twins else ""
    return "_".join(filter(None, [name(path.parent), *([series.title, count] if len(volumes) > 1 else [])]))


def parts(path: Path) -> list[Path]:
    return _series(path).files


def _stacked_affine(path: Path, series: Series) -> np.ndarray:
    affine = series.affines[0].copy()
    positions = np.array([each[:3, 3] for each in series.affines])
    normal = affine[:3, 2] / np.linalg.norm(affine[:3, 2])
    gaps = np.diff(positions @ normal)
    mend = "A converter such as dcm2niix can resample it"
    usual = float(np.sort(gaps)[(len(gaps) - 1) // 2])
    if gaps.min() < 1e-3:
        twin = series.files[gaps.argmin() + 1].name
        raise InputError(f"{path}: {twin} and another file have one position, as in a time series; keep one volume")
    affine[:3, 2] = (positions[-1] - positions[0]) / len(gaps)
    if np.abs(np.cumsum(gaps - gaps.mean())).max() > 0.1 * usual:
        at = int(np.abs(gaps - usual).argmax())
        missing = np.allclose(gaps / usual, np.round(gaps / usual), atol=0.05) and (gaps > 1.5 * usual).mean() <= 0.25
        raise InputError(
            f"{path}: {'slices are missing' if missing else 'its slice gaps are uneven'}: {series.files[at].name} and "
            f"{series.files[at + 1].name} are {gaps[at]:.3g} mm apart, and most are {usual:.3g} mm. "
            + ("Copy the whole series" if missing else mend)
        )
    sideways = (positions - positions[0]) - np.outer((positions - positions[0]) @ normal, normal)
    if np.linalg.norm(sideways, axis=1).max() > 0.25 * np.linalg.norm(affine[:3, 0]):
        tilt = np.degrees(np.arctan2(np.linalg.norm(sideways[-1]), gaps.sum()))
        raise InputError(f"{path}: its slices are sheared by a gantry tilt of {tilt:.1f} degrees. {mend}")
    affine[:3, 2] = normal * gaps.mean()
    return affine


def open_volume(path: Path) -> Volume:
    series = _series(path)
    shape = (*series.size[:2], series.size[2] * len(series.files))
    if not _is_volume(series):
        raise InputError(f"{path}: it is 2D, not 3D: no other slice of its series lies beside it")
    if not series.placed:
        raise InputError(f"{path}: its DICOM images have no position, so they can't be stacked")
    require_size(path, shape, 1, None, compressed=True)

    def voxels() -> np.ndarray:
        slices = [read_voxels(file, read_header(file, "GDCMImageIO")).T for file in series.files]
        return np.concatenate(slices, 1).T

    affine = _stacked_affine(path, series) if len(series.files) > 1 else series.affines[0]
    return Volume(path, shape, series.size[3], affine, voxels)
