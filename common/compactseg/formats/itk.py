"""Reading through SimpleITK, which is imported only when a file needs it. ITK's world is LPS, and ours is RAS."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from nibabel.affines import from_matvec

LPS = np.diag([-1.0, -1.0, 1.0, 1.0])


@contextmanager
def reading() -> Iterator[Any]:
    """SimpleITK, without its own warnings."""
    import SimpleITK as sitk

    shown = sitk.ProcessObject.GetGlobalWarningDisplay()
    sitk.ProcessObject.SetGlobalWarningDisplay(False)
    try:
        yield sitk
    finally:
        sitk.ProcessObject.SetGlobalWarningDisplay(shown)


def nifti_place(path: Path) -> np.ndarray | None:
    """Where ITK places a NIfTI or Analyze file, or None if it can't read it."""
    with reading() as sitk:
        reader = sitk.ImageFileReader()
        reader.SetImageIO("NiftiImageIO")
        reader.SetFileName(str(path))
        try:
            reader.ReadImageInformation()
            size = reader.GetDimension()
            axes = np.reshape(reader.GetDirection(), (size, size)) * reader.GetSpacing()
            return LPS @ from_matvec(axes[:3, :3], reader.GetOrigin()[:3])
        except (RuntimeError, TypeError, ValueError):
            return None
