"""The table of volume formats, and the one way in through it."""

from __future__ import annotations

import os
import re
from pathlib import Path
from types import ModuleType

from compactseg.errors import InputError, warn
from compactseg.formats import dicom, metaimage, nifti, nrrd, ome_zarr, tiff
from compactseg.formats.units import with_unit
from compactseg.formats.volume import FOR_PICTURES, Segment, Volume

# Each has an `ENDING`, `parts(path)` and `open_volume(path)`. DICOM is told by its content, and has its own names.
FORMATS: tuple[ModuleType, ...] = (nifti, nrrd, metaimage, tiff, ome_zarr)
KNOWN = "NIfTI, Analyze, MGH, NRRD, MetaImage, DICOM, TIFF or OME-Zarr"
# Files that are surely volumes count as scans that fail. Those that may be something else are only warned of.
_UNREADABLE = re.compile(
    r"\.(mnc|gipl|mif|par|head|vti|(nii|nrrd|mha|mgh)\.(gz|bz2|xz|zst|zip))(\.gz)?$", re.IGNORECASE
)
_DOUBTFUL = re.compile(r"\.(npy|npz|h5|hdf5|vtk|b2nd|zip|tar|tar\.gz|tgz)$", re.IGNORECASE)
_PICTURE = re.compile(r"\.(png|jpe?g|bmp)$", re.IGNORECASE)


def _by_ending(path: Path) -> ModuleType | None:
    return next((each for each in FORMATS if each.ENDING.search(path.name)), None)


def exists(path: Path) -> bool:
    """Whether a path names a file, a folder, or one of several volumes inside a file."""
    return path.exists() or dicom.is_inside_file(path)


def is_microscopy(path: Path) -> bool:
    return _by_ending(path) in (tiff, ome_zarr) or (path.is_dir() and tiff.holds_slices(path))


def is_folder(path: Path) -> bool:
    """Whether volumes are to be looked for in it. One of OME-Zarr is a volume, as a file is."""
    return path.is_dir() and _by_ending(path) is not ome_zarr


def is_dicom(path: Path) -> bool:
    return not is_microscopy(path) and (path.is_dir() or (stem(path) is None and dicom.takes(path)))


def _format(path: Path) -> ModuleType:
    if not exists(path):
        raise InputError(f"{path}: no such file")
    if is_dicom(path):
        return dicom
    if is_folder(path):
        return tiff
    if _PICTURE.search(path.name):
        raise InputError(f"{path}: it is a 2D picture. {FOR_PICTURES}")
    if (found := _by_ending(path)) is None:
        raise InputError(f"{path}: not a volume that compactseg reads; convert it to {KNOWN}")
    return found


def stem(path: Path) -> str | None:
    """The file's name without its ending, or None if it isn't named like a volume."""
    ending = found.ENDING if (found := _by_ending(path)) else _UNREADABLE
    return ending.sub("", path.name) if ending.search(path.name) else None


def name_of(path: Path) -> str:
    """What a volume is called: its file without the ending, or its DICOM series."""
    if is_dicom(path):
        return dicom.name(path)
    return stem(path) or Path(os.path.abspath(path)).name


def parts(path: Path) -> list[Path]:
    """All the files that make up a volume."""
    return _format(path).parts(path)


def open_volume(path: Path) -> Volume:
    """Read and check a header, without touching the voxels."""
    try:
        return with_unit(_format(path).open_volume(path))
    except OSError as error:
        raise InputError(f"{path}: can't be read: {error.strerror}") from None


def volume_files(folder: Path) -> list[Path]:
    """The volumes in a folder itself, each once. Whatever else looks like one is named in a warning."""
    if not folder.is_dir():
        raise InputError(f"{folder}: no such folder")
    files = [path for path in sorted(folder.iterdir()) if not is_folder(path) and not path.name.startswith("._")]
    found: list[Path] = []
    others: list[Path] = []
    for path in files:
        (found if stem(path) and path.name[0] != "." else others).append(path)
    zipped = [path for path in others if dicom.is_zip(path) and dicom.takes(path)]
    for path in (each for each in others if each not in zipped):
        if path.name[0] == "." and stem(path):
            warn(f"{path}: this file is hidden, and is not used")
        elif _DOUBTFUL.search(path.name):
            warn(f"{path}: this file is not used; a volume must be {KNOWN}")
    headers = {stem(path) for path in found if re.search(r"\.(hdr|mhd|nhdr)(\.gz)?$", path.name, re.IGNORECASE)}
    found = [p for p in found if stem(p) not in headers or not re.search(r"\.img(\.gz)?$", p.name, re.IGNORECASE)]
    found += [each for path in zipped for each in volumes_in_file(path)]
    found += dicom.volumes_in(folder) if any(each.is_file() and dicom.is_dicom(each) for each in others) else []
    return _with_whole_tiffs(found, folder)


def _with_whole_tiffs(files: list[Path], folder: Path) -> list[Path]:
    """A folder of slices stands for them, and the first file of an OME-TIFF for all of its files."""
    if files and all(_by_ending(each) is tiff for each in files) and tiff.holds_slices(folder):
        return [folder]
    whole = []
    for path in files:
        if tiff.is_slice(path):
            warn(f"{path}: this is a 2D picture, and is not used")
        elif _by_ending(path) is not tiff or _first_part(path) == path:
            whole.append(path)
    return whole


def _first_part(path: Path) -> Path:
    try:
        return parts(path)[0]
    except InputError:
        return path  # which is refused when it is read


def holds_pictures(folder: Path) -> bool:
    """Whether there are 2D pictures anywhere below it."""
    return any(_PICTURE.search(each.name) or tiff.is_slice(each) for each in folder.rglob("*"))


def volumes_in_file(path: Path) -> list[Path]:
    """The file itself, or each of the volumes that a multi-frame or zip file holds."""
    if is_dicom(path) and path.is_file() and len(dicom.content_of(path).stacks) > 1:
        return dicom.volumes_in_file(path)
    return [path]


def segments_of(path: Path) -> tuple[Segment, ...]:
    """The structures that a file names. A file with a fault names none, and is refused when it is read."""
    try:
        if nrrd.ENDING.search(path.name):
            return nrrd.segments_of(path)
        return dicom.segments_of(path) if is_dicom(path) and not path.is_dir() else ()
    except (InputError, OSError):
        return ()


def subfolders(folder: Path) -> list[Path]:
    """Without hidden ones, and without links that lead back to a folder above."""
    above = {each.resolve() for each in (folder, *folder.absolute().parents)}
    found = [path for path in sorted(folder.iterdir()) if is_folder(path) and path.name[0] != "."]
    return [path for path in found if path.resolve() not in above and path.name != "__MACOSX"]
