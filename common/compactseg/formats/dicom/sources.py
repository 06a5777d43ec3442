"""Where DICOM data lies: in a file, or in a member of a zip file."""

from __future__ import annotations

import io
import lzma
import os
import re
import struct
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, NamedTuple

from compactseg.errors import InputError
from compactseg.formats.volume import damaged

ENDING = re.compile(r"\.(dcm|dicom|ima)$", re.IGNORECASE)
_WITHOUT_PREAMBLE = re.compile(rb"[\x02\x08]\0[\0-\x20]\0(UL|CS|UI|.\0\0\0)", re.DOTALL)
_ZIP_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    lzma.LZMAError,
    EOFError,
    OSError,
    ValueError,
    RuntimeError,
    struct.error,
)
_BEST_COMPRESSION = 2**12


class Source(NamedTuple):
    path: Path
    member: str | None = None  # its name inside the zip file at `path`

    def __str__(self) -> str:
        return str(self.path / self.member.lstrip("/") if self.member else self.path)

    @property
    def name(self) -> str:
        return self.member or self.path.name


class _File(io.BufferedReader):
    """Reads at most what the file holds. Python would first reserve all the bytes that a damaged header asks for."""

    def __init__(self, path: Path) -> None:
        super().__init__(io.FileIO(os.fspath(path)))
        self.size = os.fstat(self.fileno()).st_size

    def read(self, size: int | None = -1) -> bytes:
        return super().read(size if size is None else min(size, self.size))


def looks_like_dicom(name: str, start: bytes) -> bool:
    """By a file's name and its first 132 bytes."""
    path = Path(name)
    if path.name.startswith(".") or path.name.upper().startswith("DICOMDIR"):
        return False
    has_no_ending = path.suffix.strip(".0123456789") == ""
    return bool(start[128:132] == b"DICM" or ENDING.search(name) or (has_no_ending and _WITHOUT_PREAMBLE.match(start)))


def is_dicom(path: Path) -> bool:
    if not path.is_file():
        return False
    with open(path, "rb") as file:
        return looks_like_dicom(path.name, file.read(132))


def is_zip(path: Path) -> bool:
    return path.suffix.lower() == ".zip" and not path.name.startswith(".") and path.is_file()


@contextmanager
def _unzipping(path: Path) -> Iterator[zipfile.ZipFile]:
    try:
        with _File(path) as file, zipfile.ZipFile(file) as archive:
            yield archive
    except InputError:
        raise
    except _ZIP_DAMAGE as error:
        raise damaged(path, error) from None


def _content(path: Path, archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> bytes:
    """Reading a member to its end tests its checksum."""
    if entry.file_size > _BEST_COMPRESSION * min(entry.compress_size, path.stat().st_size) + 2**20:
        raise damaged(path, f"{entry.filename} claims more bytes than the file can hold")
    return archive.read(entry)


def _stated_member_count(path: Path) -> int | None:
    """A damaged entry can swallow those after it, and `zipfile` doesn't compare their number with the stated one."""
    with open(path, "rb") as file:
        file.seek(max(path.stat().st_size - 2**16 - 22, 0))
        end = file.read().rpartition(b"PK\x05\x06")[2]
    count = int.from_bytes(end[6:8], "little")
    return None if count == 0xFFFF else count


def zip_members(path: Path) -> Iterator[tuple[Source, BinaryIO]]:
    """The DICOM files in a zip file."""
    with _unzipping(path) as archive:
        entries = archive.infolist()
        if _stated_member_count(path) not in (None, len(entries)):
            raise damaged(path, "it lists fewer files than it holds")
        for entry in sorted(entries, key=lambda each: each.filename):
            with archive.open(entry) as member:
                start = member.read(132)
            if looks_like_dicom(entry.filename, start):
                yield Source(path, entry.filename), io.BytesIO(_content(path, archive, entry))


def opened(sources: Sequence[Source]) -> Iterator[BinaryIO]:
    """Each source in turn. They are all files, or all members of one zip file."""
    if sources[0].member is None:
        for source in sources:
            with _File(source.path) as file:
                yield file
        return
    path = sources[0].path
    with _unzipping(path) as archive:
        for source in sources:
            yield io.BytesIO(_content(path, archive, archive.getinfo(source.member or "")))
