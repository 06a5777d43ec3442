"""A volume of any format: its grid, the checks that every one must pass, and the way to its voxels."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from nibabel.affines import voxel_sizes
from nibabel.orientations import io_orientation

from compactseg.errors import InputError, warn
from compactseg.imaging.geometry import MAX_VOXELS, Box
from compactseg.imaging.grids import same_place
from compactseg.imaging.labels import MAX_ID, Colour

FOR_PICTURES = "Our bundles are 3D; for 2D pictures, pass your own network and loss to compactseg.convert"
_LABEL_TOLERANCE = 0.05
_BEST_COMPRESSION = 1032  # gzip's


class Segment(NamedTuple):
    """A named structure inside a file: the voxels that have `value` in the channel `layer`."""

    name: str
    value: int
    layer: int
    colour: Colour | None


@dataclass(frozen=True)
class Volume:
    """What a header says. `affine` leads to RAS in the file's own unit."""

    path: Path
    shape: tuple[int, ...]
    channels: int
    affine: np.ndarray
    voxels: Callable[[], np.ndarray]  # (*shape, channels), as they are stored
    stated_unit: float | None = 1.0  # in millimetres
    header: Any = None  # nibabel's, if it read the file
    segments: tuple[Segment, ...] = ()
    masks: Callable[[], Iterator[tuple[Segment, np.ndarray]]] | None = None  # of a file that has no layers for them
    itk_affine: np.ndarray | None = None  # where ITK places a file that nibabel read
    read_box: Callable[[Box], np.ndarray] | None = None  # a part of `voxels`, where the format can read one
    levels: tuple[Volume, ...] = ()  # the coarser copies in a pyramid

    def __post_init__(self) -> None:
        if not np.isfinite(self.affine).all() or np.linalg.matrix_rank(self.affine[:3, :3]) < 3:
            raise InputError(f"{self.path}: its affine is singular or not finite, so the voxels have no place in space")

    @property
    def unit(self) -> float:
        return self.stated_unit or 1.0

    def level_for(self, spacing: Sequence[float]) -> Volume:
        """The coarsest level of its pyramid that loses nothing at this spacing, which is in RAS order."""
        order = io_orientation(self.affine)[:, 0].astype(int)
        most = 1.01 * np.maximum(np.take(spacing, order), voxel_sizes(self.world))
        fitting = [each for each in self.levels if (voxel_sizes(each.world) <= most).all()]
        return min([self, *fitting], key=lambda each: math.prod(each.shape))

    @property
    def world(self) -> np.ndarray:
        """Voxel indices to RAS millimetres."""
        return np.diag([self.unit] * 3 + [1.0]) @ self.affine

    def itk_world(self) -> np.ndarray | None:
        return None if self.itk_affine is None else np.diag([self.unit] * 3 + [1.0]) @ self.itk_affine

    def shares_grid(self, other: Volume) -> bool:
        """Whether the voxels match one for one. ITK and nibabel read some headers differently, and either counts."""
        if self.shape != other.shape:
            return False
        if same_place(self.affine, other.affine, self.shape) or same_place(self.world, other.world, self.shape):
            return True
        first, second = (each.world if (place := each.itk_world()) is None else place for each in (self, other))
        return same_place(first, second, self.shape)

    def read_image(self) -> np.ndarray:
        """float32, (channels, *shape). Voxels that are not finite are read as 0."""
        stored = self.voxels()
        with np.errstate(over="ignore"):
            image = np.moveaxis(stored, 3, 0).astype(np.float32, copy=False)
        image = finite(image, self.path) if stored.dtype.kind == "f" else image
        if any(channel.min() == channel.max() for channel in image):
            warn(f"{self.path}: the image is constant, and carries no information")
        return image

    def read_labels(self) -> np.ndarray:
        """Label ids in the smallest unsigned type that holds them."""
        if self.channels != 1:
            raise InputError(f"{self.path}: a label map has 1 channel, and this has {self.channels}")
        ids = self.voxels()[..., 0]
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


def finite(image: np.ndarray, source: object) -> np.ndarray:
    """The image with 0 in place of NaN and infinity."""
    known = np.isfinite(image)
    if known.all():
        return image
    warn(f"{source}: {known.size - known.sum():,} voxels are NaN or infinite, and are read as 0")
    return np.where(known, image, np.float32(0))


def require_3d(path: Path, shape: Sequence[int], dtype: np.dtype) -> None:
    """Refuse whatever is not a volume of real numbers with at most one axis of channels."""
    causes = []
    if dtype.kind not in "biuf":
        causes.append(f"its voxels are {'complex numbers' if dtype.kind == 'c' else 'colours (RGB)'}, not intensities")
    if len(shape) < 3:
        causes.append(f"it is {len(shape)}D, not 3D. {FOR_PICTURES}")
    if sum(size > 1 for size in shape[3:]) > 1:
        causes.append(f"its shape {tuple(shape)} has more than one axis of channels")
    if causes:
        raise InputError(f"{path}: {', and '.join(causes)}")


def require_size(path: Path, shape: Sequence[int], itemsize: int, stored: int | None, *, compressed: bool) -> None:
    """Refuse a header that claims more than the limit, or than `stored` bytes can hold, before memory is taken."""
    claim = f"{path}: its header claims {' x '.join(map(str, shape))} voxels"
    if min(shape) < 1 or math.prod(shape) > MAX_VOXELS:
        raise InputError(f"{claim}; the limit is from 1 to {MAX_VOXELS:,}")
    if stored is not None and math.prod(shape) * itemsize > stored * (_BEST_COMPRESSION if compressed else 1):
        raise InputError(f"{claim}, more than the file holds; it is truncated or damaged")


def damaged(path: object, cause: object) -> InputError:
    return InputError(f"{path}: can't be read; it may be truncated or damaged ({cause})")


@contextmanager
def parsing(source: object) -> Iterator[None]:
    """Other libraries' parsers and codecs raise any error for a damaged file, some only when a value is first used."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise damaged(source, " ".join(str(error).split())[:160] or type(error).__name__) from None
