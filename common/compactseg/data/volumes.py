"""The one way in for volumes: NIfTI-1 and -2, .hdr/.img pairs and FreeSurfer's .mgz."""

from __future__ import annotations

import gzip
import itertools
import logging
import math
import re
import struct
import zlib
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from nibabel.fileholders import FileHolder
from nibabel.freesurfer.mghformat import MGHError
from nibabel.spatialimages import HeaderDataError
from nibabel.wrapstruct import WrapStructError

from compactseg.data.labels import MAX_ID
from compactseg.errors import InputError, warn

MAX_VOXELS = 2**32
_LABEL_TOLERANCE = 0.05
_ENDING = re.compile(r"\.(nii|hdr|img)(\.gz)?$|\.mg[zh]$", re.IGNORECASE)
_MILLIMETRES = {1: 1000.0, 3: 0.001}  # NIfTI's codes for metres and microns
_DAMAGE = (OSError, EOFError, ValueError, KeyError, OverflowError, zlib.error, struct.error)


def stem(path: Path) -> str | None:
    """The file's name without its ending, or None if it isn't named like a volume."""
    ending = _ENDING.search(path.name)
    return path.name[: ending.start()] if ending else None


def kind(path: Path) -> str:
    """'nii', 'hdr', 'img' or 'mgh'."""
    ending = _ENDING.search(path.name)
    if ending is None:
        raise InputError(f"{path}: not a volume; the endings are .nii, .nii.gz, .hdr/.img, .mgz and .mgh")
    return (ending[1] or "mgh").lower()


def parts(path: Path) -> list[Path]:
    """The files that make up a volume: itself, or the header and the data of a pair."""
    if not path.is_file():
        raise InputError(f"{path}: no such file")
    if kind(path) in ("nii", "mgh"):
        return [path]
    siblings = {kind(other): other for other in sorted(path.parent.iterdir()) if stem(other) == stem(path)}
    siblings[kind(path)] = path
    for needed in ("hdr", "img"):
        if needed not in siblings:
            raise InputError(f"{path}: its .{needed} file is missing")
    return [siblings["hdr"], siblings["img"]]


def _is_compressed(path: Path) -> bool:
    with open(path, "rb") as file:
        return file.read(3) == b"\x1f\x8b\x08"


def _image_class(path: Path, start: bytes) -> Any:
    if kind(path) == "mgh":
        return nib.MGHImage
    single = kind(path) == "nii"
    if start[4:7] in (b"n+2", b"ni2"):
        return nib.Nifti2Image if single else nib.Nifti2Pair
    if start[344:347] in (b"n+1", b"ni1"):
        return nib.Nifti1Image if single else nib.Nifti1Pair
    if single or 348 not in (int.from_bytes(start[:4], "little"), int.from_bytes(start[:4], "big")):
        raise ValueError("it has no NIfTI header")
    return nib.Spm2AnalyzeImage


@contextmanager
def _opened(path: Path) -> Iterator[tuple[Any, Any]]:
    """nibabel's image and the stream of its voxels. Content decides the compression, as endings are often wrong."""
    files = parts(path)
    logging.getLogger("nibabel.global").setLevel(logging.CRITICAL)  # its notes on headers don't name the file
    try:
        with ExitStack() as stack:
            streams = [stack.enter_context((gzip.open if _is_compressed(f) else open)(f, "rb")) for f in files]
            image_class = _image_class(path, streams[0].read(348))
            streams[0].seek(0)
            holders = {"header": FileHolder(fileobj=streams[0]), "image": FileHolder(fileobj=streams[-1])}
            holders["mat"] = FileHolder(filename=str(path.with_name(f"{stem(path)}.mat")))  # SPM's orientation
            yield image_class.from_file_map(holders, mmap=False), streams[-1]
    except InputError:
        raise
    except (*_DAMAGE, HeaderDataError, WrapStructError, MGHError, TypeError) as error:
        cause = str(error).split("\n")[0]
        raise InputError(f"{path}: can't be read; it may be truncated or damaged ({cause})") from None
    except MemoryError:
        raise InputError(f"{path}: too large for this machine's memory") from None


@dataclass(frozen=True)
class Volume:
    """What a file's header says. `affine` is in the file's own unit, and `unit` is that unit in millimetres."""

    path: Path
    header: Any
    shape: tuple[int, ...]
    channels: int
    affine: np.ndarray
    unit: float

    @property
    def world(self) -> np.ndarray:
        """Voxel indices to RAS millimetres."""
        return np.diag([self.unit] * 3 + [1.0]) @ self.affine

    def _voxels(self) -> np.ndarray:
        with _opened(self.path) as (image, stream):
            array = np.asanyarray(image.dataobj)
            while stream.read(2**20):  # gzip tests its checksum only at the end
                pass
        return array.reshape((*self.shape, self.channels), order="F")

    def read_image(self) -> np.ndarray:
        """float32, (channels, *shape). Voxels that are not finite are read as 0."""
        with np.errstate(over="ignore"):
            image = np.moveaxis(self._voxels(), 3, 0).astype(np.float32, copy=False)
        finite = np.isfinite(image)
        if not finite.all():
            warn(f"{self.path}: {finite.size - finite.sum():,} voxels are NaN or infinite, and are read as 0")
            image = np.where(finite, image, np.float32(0))
        if any(channel.min() == channel.max() for channel in image):
            warn(f"{self.path}: the image is constant, and carries no information")
        return image

    def read_labels(self) -> np.ndarray:
        """Label ids in the smallest unsigned type that holds them."""
        if self.channels != 1:
            raise InputError(f"{self.path}: a label map has 1 channel, and this has {self.channels}")
        ids = self._voxels()[..., 0]
        if ids.dtype.kind == "f":
            rounded = np.rint(ids)
            with np.errstate(invalid="ignore"):
                off = ~(np.abs(ids - rounded) <= _LABEL_TOLERANCE)
            if off.any():
                raise InputError(
                    f"{self.path}: the label value {ids[off][0]:g} is no whole number; the map seems to have been "
                    "interpolated. Resample labels with nearest neighbours"
                )
            ids = rounded
        for extreme in (int(ids.min()), int(ids.max())):
            if not 0 <= extreme <= MAX_ID:
                raise InputError(f"{self.path}: the label id {extreme} is not between 0 and {MAX_ID}")
        return ids.astype(np.min_scalar_type(int(ids.max())), copy=False)


def open_volume(path: Path) -> Volume:
    """Read and check a header, without touching the voxels."""
    if kind(path) == "mgh":  # nibabel walks past an MGH file's voxels to its footer, so test the claimed size first
        _check_size(path, _mgh_shape(path), 1)
    with _opened(path) as (image, _):
        header, shape, affine = image.header, tuple(map(int, image.shape)), np.array(image.affine, dtype=float)
        dtype = header.get_data_dtype()
        doubt = _orientation_doubt(header, shape)
    causes = []
    if dtype.kind not in "iuf":
        causes.append(f"its voxels are {'complex numbers' if dtype.kind == 'c' else 'colours (RGB)'}, not intensities")
    if len(shape) < 3:
        causes.append(f"it is {len(shape)}D, not 3D")
    if sum(size > 1 for size in shape[3:]) > 1:
        causes.append(f"its shape {shape} has more than one axis of channels")
    if causes:
        raise InputError(f"{path}: {', and '.join(causes)}")
    _check_size(path, shape, dtype.itemsize)
    if not np.isfinite(affine).all() or np.linalg.matrix_rank(affine[:3, :3]) < 3:
        raise InputError(f"{path}: its affine is singular or not finite, so the voxels have no place in space")
    if doubt:
        warn(f"{path}: {doubt}")
    unit = _MILLIMETRES.get(int(header["xyzt_units"]) % 8, 1.0) if isinstance(header, nib.Nifti1Header) else 1.0
    return Volume(path, header, shape[:3], math.prod(shape[3:]), affine, unit)


def _mgh_shape(path: Path) -> tuple[int, ...]:
    try:
        with (gzip.open if _is_compressed(parts(path)[0]) else open)(path, "rb") as stream:
            return struct.unpack(">4x4i", stream.read(20))
    except _DAMAGE as error:
        raise InputError(f"{path}: can't be read; it may be truncated or damaged ({error})") from None


def _check_size(path: Path, shape: tuple[int, ...], itemsize: int) -> None:
    claim, data = f"{path}: its header claims {' x '.join(map(str, shape))} voxels", parts(path)[-1]
    if min(shape) < 1 or math.prod(shape) > MAX_VOXELS:
        raise InputError(f"{claim}; the limit is from 1 to {MAX_VOXELS:,}")
    if math.prod(shape) * itemsize > data.stat().st_size * (1032 if _is_compressed(data) else 1):  # gzip's best ratio
        raise InputError(f"{claim}, more than the file holds; it is truncated or damaged")


def _orientation_doubt(header: Any, shape: tuple[int, ...]) -> str | None:
    if isinstance(header, nib.freesurfer.mghformat.MGHHeader):
        return None
    if not isinstance(header, nib.Nifti1Header) or not (header["qform_code"] or header["sform_code"]):
        return "it has neither a qform nor an sform, so left and right are a guess"
    if header["qform_code"] and header["sform_code"]:
        try:
            if _same_place(header.get_sform(), header.get_qform(), (*shape, 1, 1)[:3]):
                return None
        except (ValueError, HeaderDataError):
            pass  # a qform that is no rotation differs from any sform
        return "its qform and sform differ; the sform is used"
    return None


def _same_place(first: np.ndarray, second: np.ndarray, shape: Sequence[int]) -> bool:
    """Whether no corner of the volume moves by more than a tenth of a voxel."""
    corners = np.array([(*corner, 1) for corner in itertools.product(*((0, size) for size in shape))])
    return bool(
        np.linalg.norm(corners @ (first - second).T, axis=1).max() <= 0.1 * nib.affines.voxel_sizes(first).min()
    )


def require_same_grid(first: Volume, second: Volume) -> None:
    if first.shape != second.shape:
        cause = f"shapes {first.shape} and {second.shape}"
    elif not _same_place(first.affine, second.affine, first.shape):
        cause = "their affines differ"
    else:
        return
    raise InputError(f"{first.path} and {second.path} lie on different grids ({cause}); resample one onto the other")


def open_scan(paths: Sequence[Path], channels: int | None) -> list[Volume]:
    """The files of one scan's modalities, checked to share a grid and to add up to `channels`."""
    missing = [path for path in paths if not path.exists()]
    if 0 < len(missing) < len(paths):
        present = next(path for path in paths if path not in missing)
        raise InputError(f"{present}: a modality is missing: there is no {', '.join(map(str, missing))}")
    volumes = [open_volume(path) for path in paths]
    for other in volumes[1:]:
        require_same_grid(volumes[0], other)
    found = sum(volume.channels for volume in volumes)
    if channels is not None and found != channels:
        raise InputError(f"{', '.join(map(str, paths))}: {found} channel{'s' * (found > 1)}, {channels} expected")
    return volumes


def read_scan(volumes: Sequence[Volume]) -> np.ndarray:
    """float32, (channels, *shape)."""
    images = [volume.read_image() for volume in volumes]
    return images[0] if len(images) == 1 else np.concatenate(images)
