"""What nibabel reads: NIfTI-1 and -2, Analyze pairs and FreeSurfer's .mgz, and images in memory. Results are NIfTI."""

from __future__ import annotations

import copy
import gzip
import io
import logging
import math
import re
import struct
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from nibabel.fileholders import FileHolder
from nibabel.freesurfer.mghformat import MGHError, MGHHeader
from nibabel.spatialimages import HeaderDataError
from nibabel.wrapstruct import WrapStructError
from scipy.io import loadmat

from compactseg.errors import InputError, warn
from compactseg.formats.itk import nifti_place
from compactseg.formats.units import with_unit
from compactseg.formats.volume import Volume, damaged, require_3d, require_size
from compactseg.imaging.grids import same_place

ENDING = re.compile(r"\.(nii|hdr|img)(\.gz)?$|\.mg[zh]$", re.IGNORECASE)
_MILLIMETRES = {1: 1000.0, 2: 1.0, 3: 0.001}  # by NIfTI's codes for units
_UNIT_CODES = {length: code for code, length in _MILLIMETRES.items()}
_DAMAGE = (OSError, EOFError, ValueError, KeyError, OverflowError, zlib.error, struct.error)
_USUAL_COMPRESSION = 8  # a file that claims more is counted before its memory is taken
_GEOMETRY = (
    "qform_code sform_code quatern_b quatern_c quatern_d qoffset_x qoffset_y qoffset_z srow_x srow_y srow_z xyzt_units"
).split()


def _stem(path: Path) -> str:
    return ENDING.sub("", path.name)


def _kind(path: Path) -> str:
    """'nii', 'hdr', 'img' or 'mgh'."""
    ending = ENDING.search(path.name)
    return (ending and ending[1] or "mgh").lower()


def _data_files(path: Path) -> list[Path]:
    """The file itself, or the header and the data of a pair."""
    if _kind(path) in ("nii", "mgh"):
        return [path]
    found = []
    for needed in ("hdr", "img"):
        spellings = [case(f".{needed}{packed}") for packed in (".gz", "") for case in (str.lower, str.upper, str.title)]
        options = [path] if _kind(path) == needed else [path.with_name(_stem(path) + each) for each in spellings]
        if not (existing := [each for each in options if each.is_file()]):
            raise InputError(f"{path}: its .{needed} file is missing")
        found.append(existing[0])
    return found


def _matrix_file(path: Path) -> Path:
    """SPM keeps the orientation of an Analyze pair beside it."""
    return path.with_name(f"{_stem(path)}.mat")


def parts(path: Path) -> list[Path]:
    """All the files that make up a volume."""
    files = _data_files(path)
    return [*files, _matrix_file(path)] if len(files) > 1 and _matrix_file(path).is_file() else files


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (*_DAMAGE, HeaderDataError, WrapStructError, MGHError, TypeError) as error:
        raise damaged(path, str(error).split("\n")[0]) from None
    except MemoryError:
        raise InputError(f"{path}: too large for this machine's memory") from None


def _is_compressed(path: Path) -> bool:
    with open(path, "rb") as file:
        return file.read(3) == b"\x1f\x8b\x08"


def _image_class(path: Path, start: bytes) -> Any:
    if _kind(path) == "mgh":
        return nib.MGHImage
    single = _kind(path) == "nii"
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
    logging.getLogger("nibabel.global").setLevel(logging.CRITICAL)  # its notes on headers don't name the file
    with _reading(path), ExitStack() as stack:
        streams = [stack.enter_context((gzip.open if _is_compressed(f) else open)(f, "rb")) for f in _data_files(path)]
        image_class = _image_class(path, streams[0].read(348))
        streams[0].seek(0)
        holders = {"header": FileHolder(fileobj=streams[0]), "image": FileHolder(fileobj=streams[-1])}
        holders["mat"] = FileHolder(filename=str(_matrix_file(path)))
        if image_class is nib.Spm2AnalyzeImage and _matrix_file(path).is_file():
            _require_matrix(_matrix_file(path))
        yield image_class.from_file_map(holders, mmap=False), streams


def _require_matrix(path: Path) -> None:
    """nibabel passes over an empty file."""
    try:
        content = loadmat(io.BytesIO(path.read_bytes()), variable_names=("mat", "M"))
    except Exception as error:  # SciPy's reader raises all kinds
        raise damaged(path, error) from None
    matrix = content.get("mat", content.get("M"))
    if not isinstance(matrix, np.ndarray) or matrix.shape[:2] != (4, 4) or matrix.dtype.kind not in "fiu":
        raise damaged(path, "it holds no 4 x 4 matrix")


def _read_to_end(stream: Any) -> int:
    """gzip tests its checksum only there. Returns the stream's length."""
    while stream.read(2**20):
        pass
    return stream.tell()


def _require_voxels(path: Path, image: Any, stream: Any) -> None:
    """What `require_size` can't tell from the file's size."""
    data = _data_files(path)[-1]
    size = data.stat().st_size
    claimed = image.dataobj.offset + math.prod(map(int, image.shape)) * image.get_data_dtype().itemsize
    if not isinstance(stream, gzip.GzipFile):
        if _kind(path) in ("hdr", "img") and data.suffix.lower() == ".gz" and size != claimed:  # it has no other mark
            raise ValueError(f"{data.name} is neither compressed, nor of the size in its header")
    elif claimed > max(_USUAL_COMPRESSION * size, 2**28) and _read_to_end(stream) < claimed:
        raise EOFError("it ends inside its voxels")


def open_volume(path: Path) -> Volume:
    def check_size(shape: tuple[int, ...], itemsize: int) -> None:
        data = _data_files(path)[-1]
        require_size(path, shape, itemsize, data.stat().st_size, compressed=_is_compressed(data))

    def voxels() -> np.ndarray:
        with _opened(path) as (image, streams), np.errstate(all="ignore"):
            _require_voxels(path, image, streams[-1])
            array = np.asanyarray(image.dataobj)
            for stream in streams:
                _read_to_end(stream)
        return array

    if _kind(path) == "mgh":  # nibabel walks past an MGH file's voxels to its footer, so test the claimed size first
        with _reading(path), (gzip.open if _is_compressed(path) else open)(path, "rb") as stream:
            check_size(struct.unpack(">4x4i", stream.read(20)), 1)
    with _opened(path) as (image, _):
        require_3d(path, image.shape, image.get_data_dtype())
        check_size(tuple(map(int, image.shape)), image.get_data_dtype().itemsize)
        return _volume(path, image, voxels, nifti_place(image.header))


def volume_in_memory(image: Any, name: str) -> Volume:
    """A nibabel image. `name` stands for it in messages, unless it came from a file."""
    path = Path(image.get_filename() or name)
    if image.affine is None:
        raise InputError(f"{path}: it has no affine, so its voxels have no size and no place in space")
    require_3d(path, image.shape, image.dataobj.dtype)
    require_size(path, image.shape, 1, None, compressed=False)

    def voxels() -> np.ndarray:
        with _reading(path):
            return image.get_fdata() if image.in_memory and nib.is_proxy(image.dataobj) else np.array(image.dataobj)

    return with_unit(_volume(path, image, voxels, None))


def _volume(path: Path, image: Any, voxels: Callable[[], np.ndarray], itk_affine: np.ndarray | None) -> Volume:
    header = image.header
    x, y, z, *rest = map(int, image.shape)
    unit = _MILLIMETRES.get(int(header["xyzt_units"]) % 8) if isinstance(header, nib.Nifti1Header) else None
    volume = Volume(
        path,
        (x, y, z),
        math.prod(rest),
        np.array(image.affine, dtype=float),
        lambda: voxels().reshape((x, y, z, -1), order="F"),
        1.0 if isinstance(header, MGHHeader) else unit,
        header,
        itk_affine=itk_affine,
    )
    if doubt := _orientation_doubt(header, volume.shape):
        warn(f"{path}: {doubt}")
    return volume


def _orientation_doubt(header: Any, shape: tuple[int, ...]) -> str | None:
    if isinstance(header, MGHHeader):
        return None
    if not isinstance(header, nib.Nifti1Header) or not (header["qform_code"] or header["sform_code"]):
        return "it has neither a qform nor an sform, so left and right are a guess"
    if header["qform_code"] and header["sform_code"]:
        try:
            if same_place(header.get_sform(), header.get_qform(), shape):
                return None
        except (ValueError, HeaderDataError):
            pass  # a qform that is no rotation differs from any sform
        return "its qform and sform differ; the sform is used"
    return None


def label_image(ids: np.ndarray, scan: Volume) -> Any:
    """A NIfTI image that lies on the scan, both where nibabel places the two and where ITK does."""
    ids = ids.astype(np.uint32) if ids.dtype == np.int64 else ids  # many viewers can't read 64-bit integers
    kind = nib.Nifti2Image if isinstance(scan.header, nib.Nifti2Header) or max(ids.shape) >= 2**15 else nib.Nifti1Image
    header = kind(ids, None).header
    if scan.unit not in _UNIT_CODES:
        scan = replace(scan, affine=scan.world, stated_unit=1.0, header=None)
    if isinstance(scan.header, nib.Nifti1Header) and np.allclose(scan.header.get_best_affine(), scan.affine, atol=1e-4):
        for field in _GEOMETRY:
            header[field] = scan.header[field]
        header["pixdim"][:4] = scan.header["pixdim"][:4]
    else:
        # nibabel always takes the sform, and ITK takes the qform if the sform's code is not "scanner".
        elsewhere = copy.copy(scan.itk_affine) if isinstance(scan.header, nib.AnalyzeHeader) else None
        if elsewhere is not None and np.allclose(elsewhere[:3, 3], scan.affine[:3, 3], atol=1e-4):
            elsewhere[0, 3] += 3e-4  # or ITK would take two forms that differ only by a flip for the same
        header.set_qform(scan.affine if elsewhere is None else elsewhere, "scanner")
        header.set_sform(scan.affine, "scanner" if elsewhere is None else "aligned")
    if scan.stated_unit or not isinstance(scan.header, nib.Nifti1Header):
        header["xyzt_units"] = header["xyzt_units"] // 8 * 8 + _UNIT_CODES[scan.unit]
    header.set_intent("label")
    return kind(ids, header.get_best_affine(), header)


def label_map_bytes(ids: np.ndarray, scan: Volume) -> bytes:
    """The content of a .nii.gz file."""
    return gzip.compress(label_image(ids, scan).to_bytes(), compresslevel=2, mtime=0)


def probability_image(values: np.ndarray, scan: Volume) -> Any:
    """From one byte a voxel, where 255 is certain, to a NIfTI image of floats that lies on the scan."""
    image = label_image(values, scan)
    image.header.set_intent("none")
    image.header.set_data_dtype(np.float32)
    return type(image)(values / np.float32(255), image.affine, image.header)


def probability_map_bytes(values: np.ndarray, scan: Volume) -> bytes:
    """The content of a .nii.gz file that keeps those bytes, and has the slope that makes them probabilities."""
    image = label_image(values, scan)
    image.header.set_intent("none")
    slope = np.nextafter(np.float32(1 / 255), np.float32(0))  # rounded up, it would give over 1
    image.header.set_slope_inter(slope, 0)
    image.header["cal_max"] = 1
    return gzip.compress(image.to_bytes(), compresslevel=1, mtime=0)
