"""Where ITK, and so 3D Slicer, ANTs and nnU-Net, place a file. ITK's world is LPS, and ours is RAS."""

from __future__ import annotations

from typing import Any

import nibabel as nib
import numpy as np
from nibabel.spatialimages import HeaderDataError

LPS = np.diag([-1.0, -1.0, 1.0, 1.0])
_SCANNER = 1  # the code of a form in the scanner's space


def nifti_place(header: Any) -> np.ndarray | None:
    """The affine that ITK gives a NIfTI-1 or Analyze header, in its own unit. None if ITK refuses it.

    ITK takes only directions and an origin from a form, and never a shear. The spacing is always that of `pixdim`.
    """
    if not isinstance(header, nib.AnalyzeHeader) or isinstance(header, nib.Nifti2Header):
        return None
    spacing = np.diag([*header["pixdim"][1:4], 1.0])
    if not isinstance(header, nib.Nifti1Header) or not (header["qform_code"] or header["sform_code"]):
        return LPS @ spacing
    try:
        qform, sform = (_rigid(form(coded=True)[0]) for form in (header.get_qform, header.get_sform))
    except (ValueError, HeaderDataError):
        return None
    if qform is None or sform is None:
        chosen = sform if qform is None else qform
    else:
        is_alike = np.allclose(abs(sform[:3, :3].T @ qform[:3, :3]), np.eye(3), atol=1e-4)
        is_alike &= np.allclose(sform[:3, 3], qform[:3, 3], rtol=0, atol=1e-4)
        chosen = sform if is_alike or header["sform_code"] == _SCANNER else qform
    return None if chosen is None else chosen @ spacing


def _rigid(form: np.ndarray | None) -> np.ndarray | None:
    """The form without its spacing. None if its axes aren't perpendicular."""
    if form is None or not nib.affines.voxel_sizes(form).all():
        return None
    rigid = form / [*nib.affines.voxel_sizes(form), 1]
    return rigid if np.allclose(rigid[:3, :3].T @ rigid[:3, :3], np.eye(3), atol=1e-4) else None
