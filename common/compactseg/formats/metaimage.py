"""MetaImage: .mha, and .mhd with its data beside it. The tests hold this reader to ITK's."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from nibabel.affines import from_matvec

from compactseg.errors import warn
from compactseg.formats.itk import LPS
from compactseg.formats.payload import Payload, data_files, header_lines, real_numbers, whole_numbers
from compactseg.formats.volume import Volume, damaged, require_3d

ENDING = re.compile(r"\.mh[ad]$", re.IGNORECASE)
_TYPES = {
    "CHAR": "i1",
    "UCHAR": "u1",
    "SHORT": "i2",
    "USHORT": "u2",
    "INT": "i4",
    "UINT": "u4",
    "LONG": "i4",
    "ULONG": "u4",
    "LONG_LONG": "i8",
    "ULONG_LONG": "u8",
    "FLOAT": "f4",
    "DOUBLE": "f8",
}
_MOST_AXES = 10
_DIRECTION = ("TransformMatrix", "Orientation", "Rotation")


def _header(path: Path) -> tuple[dict[str, str], list[Path], int]:
    """The fields, the files with the voxels, and how many of their bytes are the header's."""
    fields = {}
    with open(path, "rb") as file:
        lines = header_lines(file)
        for line in lines:
            key, value, *_ = (part.strip() for part in [*re.split("[=:]", line, maxsplit=1), ""])
            fields[key] = value
            if key == "ElementDataFile" and value.upper() == "LOCAL":
                return fields, [path], file.tell()
            if key == "ElementDataFile":
                return fields, data_files(path, value, lines), 0
    raise damaged(path, "its header names no data")


def parts(path: Path) -> list[Path]:
    return list(dict.fromkeys([path, *_header(path)[1]]))


def _first(fields: Mapping[str, str], *names: str, default: str = "") -> str:
    """A field that goes by several names."""
    return next((fields[name] for name in names if name in fields), default)


def _is_true(text: str) -> bool:
    return text[:1] in ("T", "t", "1")


def open_volume(path: Path) -> Volume:
    fields, files, start = _header(path)
    shape = whole_numbers(path, fields.get("DimSize", ""), "sizes")
    if whole_numbers(path, fields.get("NDims", ""), "number of axes") != [len(shape)] or len(shape) > _MOST_AXES:
        raise damaged(path, f"it has {len(shape)} sizes for {fields['NDims']} axes, and the limit is {_MOST_AXES}")
    kind = fields.get("ElementType", "").removeprefix("MET_").removesuffix("_ARRAY")
    if kind not in _TYPES:
        raise damaged(path, f"its voxels have the unknown type {kind[:60]!r}")
    big_endian = _is_true(_first(fields, "BinaryDataByteOrderMSB", "ElementByteOrderMSB"))
    dtype = np.dtype(_TYPES[kind]).newbyteorder(">" if big_endian else "<")
    components = whole_numbers(path, fields.get("ElementNumberOfChannels", "1"), "channels")[0]
    require_3d(path, [*shape, components] if len(shape) > 2 else shape, dtype)
    payload = _payload(path, fields, files, start, dtype, [components, *shape] if components != 1 else shape)
    if not fields.keys() & _DIRECTION:
        warn(f"{path}: it has no TransformMatrix, so left and right are a guess")

    def voxels() -> np.ndarray:
        values = payload.read()
        return (np.moveaxis(values, 0, -1) if components != 1 else values).reshape((*shape[:3], -1), order="F")

    return Volume(
        path, tuple(shape[:3]), components * math.prod(shape[3:]), _affine(path, fields, len(shape)), voxels, None
    )


def _payload(
    path: Path, fields: Mapping[str, str], files: list[Path], start: int, dtype: np.dtype, shape: list[int]
) -> Payload:
    header_size = whole_numbers(path, fields.get("HeaderSize", "0"), "HeaderSize")[0]
    encoding = "deflate" if _is_true(fields.get("CompressedData", "")) else "raw"
    if encoding == "raw" and not _is_true(fields.get("BinaryData", "True")):
        encoding = "text"
    start = header_size if header_size > 0 else start
    return Payload(path, files, encoding, dtype, shape, start, skipped_bytes=min(header_size, 0))


def _affine(path: Path, fields: Mapping[str, str], axes: int) -> np.ndarray:
    spacing = real_numbers(path, _first(fields, "ElementSpacing", "ElementSize", default="1 1 1"), "spacing", 3)
    origin = real_numbers(path, _first(fields, "Origin", "Offset", "Position", default="0 0 0"), "origin", 3)
    directions = np.eye(3)
    if fields.keys() & _DIRECTION:
        directions = real_numbers(path, _first(fields, *_DIRECTION), "matrix", axes**2).reshape(axes, axes)[:3, :3].T
    with np.errstate(all="ignore"):  # `Volume` refuses what is not finite
        return LPS @ from_matvec(directions * spacing, origin)
