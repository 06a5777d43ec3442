"""Reading through SimpleITK, which is imported only when a file needs it. ITK's world is LPS, and ours is RAS."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from compactseg.errors import InputError
from compactseg.formats.volume import Volume, damaged, require_3d, require_size

LPS = np.diag([-1.0, -1.0, 1.0, 1.0])


@contextmanager
def reading(path: Path) -> Iterator[Any]:
    """SimpleITK, with its errors turned into one line about this file, and without its own warnings."""
    import SimpleITK as sitk

    shown = sitk.ProcessObject.GetGlobalWarningDisplay()
    sitk.ProcessObject.SetGlobalWarningDisplay(False)
    try:
        yield sitk
    except (RuntimeError, TypeError) as error:
        raise damaged(path, str(error).strip().splitlines()[-1].split("): ")[-1][:160]) from None
    finally:
        sitk.ProcessObject.SetGlobalWarningDisplay(shown)


def read_header(path: Path, kind: str) -> Any:
    """A reader that knows the file's header. `kind` names one of ITK's ImageIO classes."""
    with reading(path) as sitk:
        reader = sitk.ImageFileReader()
        reader.SetImageIO(kind)
        reader.SetFileName(str(path))
        reader.ReadImageInformation()
    return reader


def read_voxels(path: Path, reader: Any) -> np.ndarray:
    """(x, y, z, channels)."""
    with reading(path) as sitk:
        array = sitk.GetArrayFromImage(reader.Execute())
    x, y, z = reader.GetSize()[:3]
    if reader.GetNumberOfComponents() > 1:
        return array.reshape(z, y, x, -1).transpose(2, 1, 0, 3)
    return array.reshape(-1, z, y, x).T


def affine_of(reader: Any) -> np.ndarray:
    size = reader.GetDimension()
    affine = np.eye(4)
    affine[:3, :3] = (np.reshape(reader.GetDirection(), (size, size)) * reader.GetSpacing())[:3, :3]
    affine[:3, 3] = reader.GetOrigin()[:3]
    return LPS @ affine


def nifti_place(path: Path) -> np.ndarray | None:
    """Where ITK places a NIfTI or Analyze file, or None if it can't read it."""
    try:
        return affine_of(read_header(path, "NiftiImageIO"))
    except (InputError, ValueError):
        return None


def open_with(path: Path, kind: str, data: Sequence[Path], *, compressed: bool | None, **more: Any) -> Volume:
    """`data` are the files that hold the voxels. `compressed` is None if no size can be told from theirs."""
    reader = read_header(path, kind)
    shape = (*reader.GetSize(), reader.GetNumberOfComponents())
    with reading(path) as sitk:
        kind_name = sitk.GetPixelIDValueAsString(reader.GetPixelID())
        itemsize = next((bits // 8 for bits in (64, 32, 16) if f"{bits}-bit" in kind_name), 1)
    require_3d(path, shape[: len(shape) - (len(shape) == 3)], np.dtype(complex if "complex" in kind_name else float))
    stored = None if compressed is None else sum(file.stat().st_size for file in data)
    require_size(path, shape[: len(shape) - (shape[-1] == 1)], itemsize, stored, compressed=bool(compressed))
    return Volume(path, shape[:3], math.prod(shape[3:]), affine_of(reader), lambda: read_voxels(path, reader), **more)


def data_files(path: Path, entry: str, listed: Sequence[str]) -> list[Path]:
    """The files that a detached header names: one, a numbered series, or the `listed` lines that follow it."""
    words = entry.split()
    if words[:1] == ["LIST"]:
        names = list(listed)
    elif len(words) >= 4 and "%" in words[0] and all(word.lstrip("-").isdecimal() for word in words[1:4]):
        first, last, step = map(int, words[1:4])
        names = [words[0] % number for number in range(first, last + (1 if step > 0 else -1), step or 1)]
    else:
        names = [entry]
    for name in names:
        if not (path.parent / name).is_file():
            raise InputError(f"{path}: its data file {name} is missing")
    return [path.parent / name for name in names]
