"""The table of volume formats, and the one way in through it."""

from __future__ import annotations

import re
from pathlib import Path
from types import ModuleType

from compactseg.errors import InputError, warn
from compactseg.formats import dicom, metaimage, nifti, nrrd
from compactseg.formats.volume import Segment, Volume

# Each has an `ENDING`, `parts(path)` and `open_volume(path)`. DICOM is told by its content, and has its own names.
FORMATS: tuple[ModuleType, ...] = (nifti, nrrd, metaimage)
KNOWN = "NIfTI, Analyze, MGH, NRRD, MetaImage or DICOM"
# Files that are surely volumes count as scans that fail. Those that may be something else are only warned of.
_UNREADABLE = re.compile(
    r"\.(mnc|gipl|mif|par|head|vti|(nii|nrrd|mha|mgh)\.(gz|bz2|xz|zst|zip))(\.gz)?$", re.IGNORECASE
)
_DOUBTFUL = re.compile(r"\.(tiff?|npy|npz|h5|hdf5|vtk|b2nd|zip|tar|tar\.gz|tgz)$", re.IGNORECASE)


def _by_ending(path: Path) -> ModuleType | None:
    return next((each for each in FORMATS if each.ENDING.search(path.name)), None)


def exists(path: Path) -> bool:
    """Whether a path names a file, a folder, or one of several volumes inside a file."""
    return path.exists() or dicom.is_inside_file(path)


def is_dicom(path: Path) -> bool:
    return path.is_dir() or (stem(path) is None and dicom.takes(path))


def _format(path: Path) -> ModuleType:
    if not exists(path):
        raise InputError(f"{path}: no such file")
    if is_dicom(path):
        return dicom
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
    return stem(path) or path.name


def parts(path: Path) -> list[Path]:
    """All the files that make up a volume."""
    return _format(path).parts(path)


def open_volume(path: Path) -> Volume:
    """Read and check a header, without touching the voxels."""
    try:
        return _format(path).open_volume(path)
    except OSError as error:
        raise InputError(f"{path}: can't be read: {error.strerror}") from None


def volume_files(folder: Path) -> list[Path]:
    """The volumes in a folder itself, each once. Whatever else looks like one is named in a warning."""
    if not folder.is_dir():
        raise InputError(f"{folder}: no such folder")
    files = [path for path in sorted(folder.iterdir()) if not path.is_dir() and not path.name.startswith("._")]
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
    return found + (dicom.volumes_in(folder) if any(map(dicom.is_dicom, others)) else [])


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
    found = [path for path in sorted(folder.iterdir()) if path.is_dir() and path.name[0] != "."]
    return [path for path in found if path.resolve() not in above and path.name != "__MACOSX"]
