"""NRRD, with the segments that 3D Slicer notes in a .seg.nrrd. The tests hold this reader to ITK's."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

import numpy as np
from nibabel.affines import from_matvec

from compactseg.errors import InputError, warn
from compactseg.formats.payload import Payload, data_files, header_lines, real_numbers, whole_numbers
from compactseg.formats.units import millimetres
from compactseg.formats.volume import Segment, Volume, damaged, require_3d

ENDING = re.compile(r"(\.seg)?\.(nrrd|nhdr)$", re.IGNORECASE)
_TYPES = {
    "i1": "signed char, int8, int8_t",
    "u1": "uchar, unsigned char, uint8, uint8_t",
    "i2": "short, short int, signed short, signed short int, int16, int16_t",
    "u2": "ushort, unsigned short, unsigned short int, uint16, uint16_t",
    "i4": "int, signed int, int32, int32_t",
    "u4": "uint, unsigned int, uint32, uint32_t",
    "i8": "longlong, long long, long long int, signed long long, signed long long int, int64, int64_t",
    "u8": "ulonglong, unsigned long long, unsigned long long int, uint64, uint64_t",
    "f4": "float",
    "f8": "double",
}
_ENCODINGS = {
    "raw": "raw",
    "hex": "hex",
    **dict.fromkeys(("gzip", "gz"), "deflate"),
    **dict.fromkeys(("bzip2", "bz2"), "bzip2"),
    **dict.fromkeys(("ascii", "text", "txt"), "text"),
}
# The signs that lead from each anatomical space to RAS.
_SPACES = {
    **dict.fromkeys(("right-anterior-superior", "ras", "rast"), (1, 1, 1)),
    **dict.fromkeys(("left-anterior-superior", "las", "last"), (-1, 1, 1)),
    **dict.fromkeys(("left-posterior-superior", "lps", "lpst"), (-1, -1, 1)),
}
_KINDS_OF_SPACE = ("domain", "space", "time", "???", "none")
_MOST_AXES = 16


class _Header(NamedTuple):
    fields: dict[str, str]  # by their names without spaces and in lower case
    pairs: dict[str, str]  # whatever else the writer has noted
    files: list[Path]  # with the voxels
    start: int  # the bytes of the header in those


def _header(path: Path) -> _Header:
    fields = {}
    pairs = {}
    with open(path, "rb") as file:
        if not file.readline(16).startswith(b"NRRD"):
            raise damaged(path, "it has no NRRD header")
        lines = header_lines(file)
        for line in itertools.takewhile(bool, lines):
            match = re.fullmatch(r"([^#].*?):([= ])(.*)", line, re.DOTALL)
            if match and match[2] == "=":
                pairs[match[1]] = re.sub(r"\\([\\n])", lambda sign: "\\" if sign[1] == "\\" else " ", match[3])
            elif match:
                fields[match[1].replace(" ", "").lower()] = match[3].strip()
            elif not line.startswith("#") and not line.endswith(":"):
                raise damaged(path, f"{line[:60]!r} is no line of a header")
            if fields.get("datafile", "").split()[:1] == ["LIST"]:
                break
        if "datafile" in fields:
            return _Header(fields, pairs, data_files(path, fields["datafile"], lines), 0)
        return _Header(fields, pairs, [path], file.tell())


def parts(path: Path) -> list[Path]:
    return list(dict.fromkeys([path, *_header(path).files]))


def open_volume(path: Path) -> Volume:
    header = _header(path)
    fields = header.fields
    sizes = whole_numbers(path, fields.get("sizes", ""), "sizes")
    if whole_numbers(path, fields.get("dimension", ""), "dimension") != [len(sizes)] or len(sizes) > _MOST_AXES:
        raise damaged(path, f"it has {len(sizes)} sizes for {fields['dimension']} axes, and the limit is {_MOST_AXES}")
    in_space = _axes_in_space(path, fields, len(sizes))[:3]
    order = in_space + [axis for axis in range(len(sizes)) if axis not in in_space]
    shape = [sizes[axis] for axis in order]
    dtype = _dtype(path, fields)
    is_complex = "complex" in fields.get("kinds", "").lower().split()
    require_3d(
        path, shape if len(in_space) == 3 else shape[: len(in_space)], np.dtype(complex) if is_complex else dtype
    )
    payload = _payload(path, header, dtype, sizes)
    volume = Volume(
        path,
        tuple(shape[:3]),
        math.prod(shape[3:]),
        _affine(path, fields, in_space, len(sizes)),
        lambda: payload.read().transpose(order).reshape((*shape[:3], -1), order="F"),
        stated_unit=_unit(path, fields),
        segments=_segments(header.pairs, path),
    )
    if any(not 0 <= segment.layer < volume.channels for segment in volume.segments):
        raise damaged(path, "a segment lies in a layer that it doesn't have")
    if _space(fields) not in _SPACES or "spacedirections" not in fields:
        warn(f"{path}: it has no directions in an anatomical space, so left and right are a guess")
    return volume


def _unit(path: Path, fields: Mapping[str, str]) -> float | None:
    names = re.findall(r'"(.*?)"', fields.get("spaceunits", fields.get("units", "")))
    lengths = {millimetres(name, path) for name in names[:3]} - {None}
    if len(lengths) > 1:
        raise InputError(f"{path}: its axes have different units")
    return next(iter(lengths), None)


def _dtype(path: Path, fields: Mapping[str, str]) -> np.dtype:
    name = fields.get("type", "").lower()
    code = next((code for code, names in _TYPES.items() if name in names.split(", ")), None)
    if code is None:
        raise damaged(path, f"its voxels have the unknown type {name[:60]!r}")
    endian = fields.get("endian", "").lower()
    if endian not in ("little", "big") and code[1] != "1" and _encoding(path, fields) != "text":
        raise damaged(path, "it doesn't give its byte order")
    return np.dtype(code).newbyteorder(">" if endian == "big" else "<")


def _encoding(path: Path, fields: Mapping[str, str]) -> str:
    name = fields.get("encoding", "").lower()
    if name not in _ENCODINGS:
        raise damaged(path, f"it has the unknown encoding {name[:60]!r}")
    return _ENCODINGS[name]


def _payload(path: Path, header: _Header, dtype: np.dtype, sizes: list[int]) -> Payload:
    lines, skipped = (whole_numbers(path, header.fields.get(key, "0"), key)[0] for key in ("lineskip", "byteskip"))
    return Payload(path, header.files, _encoding(path, header.fields), dtype, sizes, header.start, lines, skipped)


def _directions(path: Path, fields: Mapping[str, str], axes: int) -> list[str]:
    """For each axis, its vector's numbers or nothing."""
    found = re.findall(r"\(([^()]*)\)|none", fields["spacedirections"])
    if len(found) != axes:
        raise damaged(path, f"it has {len(found)} directions for {axes} axes")
    return found


def _axes_in_space(path: Path, fields: Mapping[str, str], axes: int) -> list[int]:
    """The others hold channels."""
    if "spacedirections" in fields:
        return [axis for axis, vector in enumerate(_directions(path, fields, axes)) if vector]
    kinds = fields.get("kinds", "").lower().split()
    return [axis for axis in range(axes) if axis >= len(kinds) or kinds[axis] in _KINDS_OF_SPACE]


def _space(fields: Mapping[str, str]) -> str:
    return fields.get("space", "").lower().replace(" ", "-").replace("_", "-").removesuffix("-time")


def _affine(path: Path, fields: Mapping[str, str], in_space: list[int], axes: int) -> np.ndarray:
    """As in ITK, a space that is not anatomical is taken for LPS."""
    if "spacedirections" in fields:
        vectors = _directions(path, fields, axes)
        matrix = np.column_stack([real_numbers(path, vectors[axis], "directions", 3) for axis in in_space])
        origin = real_numbers(path, fields.get("spaceorigin", "0,0,0").strip("()"), "origin", 3)
    else:
        spacing = real_numbers(path, fields.get("spacings", "nan " * axes), "spacings", axes)[in_space]
        least = real_numbers(path, fields.get("axismins", "nan " * axes), "axis mins", axes)[in_space]
        matrix = np.diag(np.where(np.isnan(spacing), 1, spacing))
        to_centre = 0 if "node" in fields.get("centerings", fields.get("centers", "")) else matrix.diagonal() / 2
        origin = np.where(np.isnan(least), 0, least + to_centre)
    signs = np.array(_SPACES.get(_space(fields), _SPACES["lps"]))
    return from_matvec(signs[:, None] * matrix, signs * origin)


def segments_of(path: Path) -> tuple[Segment, ...]:
    return _segments(_header(path).pairs, path)


def _segments(fields: dict[str, str], path: Path) -> tuple[Segment, ...]:
    found: list[Segment] = []
    while any(f"Segment{len(found)}_{key}" in fields for key in ("ID", "Name")):
        own = {key: fields.get(f"Segment{len(found)}_{key}") for key in ("ID", "Name", "LabelValue", "Layer", "Color")}
        try:
            parts = [min(255, max(0, round(255 * float(part)))) for part in (own["Color"] or "").split()]
            # Before Slicer 4.11 each segment had a layer of its own, and no value.
            value = int(own["LabelValue"] or 1)
            layer = int(own["Layer"] or (0 if own["LabelValue"] else len(found)))
        except (ValueError, OverflowError):
            raise InputError(f"{path}: the value, layer or colour of its segment {len(found)} is no number") from None
        name = " ".join(unquote(own["Name"] or own["ID"] or "").split()) or f"label {value}"
        found.append(Segment(name, value, layer, (parts[0], parts[1], parts[2]) if len(parts) == 3 else None))
    return tuple(found)
