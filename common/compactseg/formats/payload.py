"""The voxels behind a text header, as NRRD and MetaImage store them.

ITK's readers stop before a stream's checksum, and take the memory that a header claims. Here memory grows only with
what the files really hold.
"""

from __future__ import annotations

import bz2
import math
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO, cast

import numpy as np
from zlib_ng import zlib_ng

from compactseg.errors import InputError, warn
from compactseg.formats.volume import damaged, require_size

_LONGEST_LINE = 2**20
_PIECE = 2**20
_NUMBERED = re.compile(r"([^%]*%0?\d{0,2}[diu][^%]*?) (-?\d{1,9})(?: (-?\d{1,9}))?(?: (-?\d{1,9}))?(?: \d)?")
_ZLIB_ERROR = cast(type[Exception], zlib_ng.error)
_ZLIB_OR_GZIP = 47  # zlib's code for "tell them by their header"


def header_lines(file: BinaryIO) -> Iterator[str]:
    """Without their ends. A file that is no text gives pieces of it."""
    while line := file.readline(_LONGEST_LINE):
        yield line.rstrip(b"\r\n").decode("utf-8", "replace")


def data_files(path: Path, entry: str, following: Iterable[str]) -> list[Path]:
    """The files that a detached header names: one, a numbered series, or those on the lines that follow."""
    names: Iterable[str] = [entry]
    if entry.split()[:1] == ["LIST"]:
        names = filter(None, (line.strip() for line in following))
    elif "%" in entry and not _is_file(path.parent / entry):
        match = _NUMBERED.fullmatch(" ".join(entry.split()))
        if match is None or match[3] is None:
            raise damaged(path, f"{entry[:60]!r} is no file, and no pattern for numbered files")
        step = int(match[4] or 1) or 1
        numbers = range(int(match[2]), int(match[3]) + (1 if step > 0 else -1), step)
        names = (match[1] % number for number in numbers)
    files = []
    for name in names:
        if not _is_file(path.parent / name):
            raise InputError(f"{path}: its data file {name[:100]} is missing")
        files.append(path.parent / name)
    if not files:
        raise damaged(path, "its header names no data")
    return files


def _is_file(path: Path) -> bool:
    return os.path.isfile(path)  # which, unlike pathlib, takes any name


@dataclass(frozen=True)
class Payload:
    """Where a volume's values lie, and how they are encoded. Each file holds an equal share of them.

    Attributes:
        path: the header.
        files: those with the values.
        encoding: raw, deflate (with zlib's or gzip's frame), bzip2, text or hex.
        dtype: of a value, with its byte order.
        shape: the sizes of all the axes, the fastest first.
        start: the bytes before the data in each file.
        skipped_lines: the lines after those.
        skipped_bytes: the bytes after those, once they are decompressed. With -1, the values end where the data does.
    """

    path: Path
    files: list[Path]
    encoding: str
    dtype: np.dtype
    shape: Sequence[int]
    start: int = 0
    skipped_lines: int = 0
    skipped_bytes: int = 0

    def __post_init__(self) -> None:
        stored = sum(file.stat().st_size - self.start for file in self.files)
        itemsize = 1 if self.encoding == "text" else self.dtype.itemsize
        limit = None if self.encoding == "bzip2" else stored
        require_size(self.path, self.shape, itemsize, limit, compressed=self.encoding == "deflate")
        if math.prod(self.shape) % len(self.files):
            raise damaged(self.path, f"its voxels can't be shared among {len(self.files)} data files")
        if min(self.start, self.skipped_lines, self.skipped_bytes + 1) < 0 or self.skipped_bytes > 2**26:
            raise damaged(self.path, "its data begins in no place")

    def read(self) -> np.ndarray:
        count = math.prod(self.shape) // len(self.files)
        parts = []
        for path in self.files:
            try:
                with open(path, "rb") as file:
                    parts.append(self._values(file, count))
            except (OSError, EOFError, ValueError, OverflowError, _ZLIB_ERROR) as error:
                raise damaged(self.path, str(error)[:160]) from None
        values = parts[0] if len(parts) == 1 else np.concatenate(parts)
        return values.astype(self.dtype.newbyteorder("="), copy=False).reshape(self.shape, order="F")

    def _values(self, file: BinaryIO, count: int) -> np.ndarray:
        file.seek(self.start)
        for _ in range(self.skipped_lines):
            if not file.readline(_LONGEST_LINE):
                raise EOFError("it ends before its voxels")
        if self.encoding == "text":
            words = file.read()[max(self.skipped_bytes, 0) :].replace(b",", b" ").split()
            _require_count(len(words), count)
            number = float if self.dtype.kind == "f" else int
            with np.errstate(over="ignore"):
                return np.array([number(word) for word in words], self.dtype)
        size = count * self.dtype.itemsize
        if self.encoding == "raw":
            return self._raw(file, size)
        skipped = max(self.skipped_bytes, 0)
        if self.encoding == "hex":
            content = bytearray.fromhex("".join(file.read()[skipped:].decode().split()))
            skipped = 0
        else:
            content = _decompressed(file, self.encoding, size + (2**20 if self.skipped_bytes < 0 else skipped))
        if self.skipped_bytes < 0:
            skipped = max(len(content) - size, 0)
        _require_count(len(content) - skipped, size)
        return np.frombuffer(content, self.dtype, count, skipped)

    def _raw(self, file: BinaryIO, size: int) -> np.ndarray:
        here = file.tell()
        end = file.seek(0, os.SEEK_END)
        first = max(end - size, here) if self.skipped_bytes < 0 else here + self.skipped_bytes
        spare = end - first - size
        if spare < 0:
            raise EOFError("it ends inside its voxels")
        if spare > 2:  # more than the end of a line
            warn(f"{self.path}: {spare:,} bytes follow its voxels; check the size and the type in its header")
        file.seek(first)
        return np.fromfile(file, self.dtype, size // self.dtype.itemsize)


def _require_count(found: int, expected: int) -> None:
    if found != expected:
        raise ValueError("it ends inside its voxels" if found < expected else "it holds more than its header says")


def _decompressed(file: BinaryIO, encoding: str, most: int) -> bytearray:
    """All that a file holds, each stream to its checksum. It stops just beyond `most` bytes."""
    content = bytearray()
    packed = file.read(_PIECE)
    while packed.strip(b"\0\r\n") and len(content) <= most:
        stream: Any = bz2.BZ2Decompressor() if encoding == "bzip2" else zlib_ng.decompressobj(_ZLIB_OR_GZIP)
        while not stream.eof and len(content) <= most:
            if not packed:
                raise EOFError("it ends inside its voxels")
            content += stream.decompress(packed, most + 1 - len(content))
            packed = stream.unused_data + file.read(_PIECE)
    return content


def whole_numbers(path: Path, text: str, what: str) -> list[int]:
    words = text.split()
    if not words or not all(re.fullmatch(r"[+-]?[0-9]{1,18}", word) for word in words):
        raise damaged(path, f"its {what} must be whole numbers, and not {text[:60]!r}")
    return list(map(int, words))


def real_numbers(path: Path, text: str, what: str, count: int) -> np.ndarray:
    try:
        values = np.array([float(word) for word in text.replace(",", " ").split()])
    except ValueError:
        values = np.zeros(0)
    if len(values) < count:
        raise damaged(path, f"its {what} must be {count} numbers, and not {text[:60]!r}")
    return values[:count]
