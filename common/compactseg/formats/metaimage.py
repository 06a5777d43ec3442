"""MetaImage: .mha, and .mhd with its data beside it."""

from __future__ import annotations

import re
from pathlib import Path

from compactseg.errors import warn
from compactseg.formats.itk import data_files, open_with
from compactseg.formats.volume import Volume, damaged

ENDING = re.compile(r"\.mh[ad]$", re.IGNORECASE)


def _header(path: Path) -> tuple[dict[str, str], list[Path], int]:
    """The fields, the files with the voxels, and how many of their bytes are the header's."""
    fields = {}
    with open(path, "rb") as file:
        while line := file.readline(2**16):
            key, _, value = (part.strip() for part in line.decode("utf-8", "replace").partition("="))
            fields[key] = value
            if key == "ElementDataFile" and value.upper() == "LOCAL":
                return fields, [path], file.tell()
            if key == "ElementDataFile":
                return fields, data_files(path, value, file.read().decode("utf-8", "replace").split()), 0
    raise damaged(path, "its header names no data")


def parts(path: Path) -> list[Path]:
    return list(dict.fromkeys([path, *_header(path)[1]]))


def open_volume(path: Path) -> Volume:
    fields, data, start = _header(path)
    claimed = fields.get("CompressedDataSize", "")
    if claimed.isdecimal() and start + int(claimed) > sum(file.stat().st_size for file in data):
        raise damaged(path, "it ends inside its voxels")
    compressed = fields.get("CompressedData", "").lower() == "true"
    volume = open_with(path, "MetaImageIO", data, compressed=compressed)
    if not fields.keys() & {"TransformMatrix", "Orientation", "Rotation"}:
        warn(f"{path}: it has no TransformMatrix, so left and right are a guess")
    return volume
