"""Writing files so that none is ever half written."""

from __future__ import annotations

import csv
import hashlib
import io
import json
import os
import re
import time
import uuid
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from zlib_ng import zlib_ng

from compactseg.errors import InputError

FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_UNLIMITED = "\\\\?\\"  # on Windows, a path that begins so may have any length
_LONG = 120  # characters
WINDOWS_DEVICE = r"(con|prn|aux|nul|(com|lpt)[\d¹²³])"  # no file there may have such a name


def user_path(value: Any, option: str) -> Path:
    """The path that the user typed, before MONAI's parser turned '#' into '::', or Fire digits into a number."""
    if value is None or isinstance(value, bool) or value == "":
        raise InputError(f"--{option} is needed")
    path = long_path(str(value))
    return path if path.exists() else long_path(str(path).replace("::", "#"))


def long_path(text: str | os.PathLike[str]) -> Path:
    """The path, in a form that leaves room for our files below it. Windows allows a plain one 259 characters."""
    path = Path(text).expanduser()
    whole = os.path.abspath(path)
    if os.name != "nt" or len(whole) < _LONG or whole.startswith(_UNLIMITED):
        return path
    return Path(_UNLIMITED + re.sub(r"^\\\\", r"UNC\\", whole))


def file_name(name: str) -> str:
    """A case's name as this system's files can have it. On Windows, what it forbids is written as in a URL."""
    forbidden = rf'[<>:"\\|?*\x00-\x1f]|[. ](?=/)|(?<![^/])(?={WINDOWS_DEVICE}[./]).'
    return re.sub(forbidden, lambda found: f"%{ord(found[0]):02X}", name, flags=re.I) if os.name == "nt" else name


def real_path(path: Path) -> str:
    """The same for all paths of one file."""
    return os.path.normcase(long_path(os.path.realpath(path)))


def _replace(partial: Path, path: Path) -> None:
    """Windows keeps a file in place while it is open, which a virus scanner or a preview does for a moment."""
    for pause in (0.1, 0.2, 0.5, 1, 0):
        try:
            return os.replace(partial, path)
        except PermissionError as error:
            if path.is_file() and sha256(path) == sha256(partial):
                return None
            if not pause:
                raise OSError(error.errno, f"{error.strerror}; close any program that has it open") from None
            time.sleep(pause)
    return None


@contextmanager
def atomic(path: Path, *, shared: bool = False) -> Iterator[IO[bytes]]:
    """A binary file that replaces `path` only once it is whole and on the disk.

    `shared` is for a file that several processes may write at once, each with the same content.
    """
    writer = f".{uuid.uuid4().hex}" if shared else ""
    partial = path.with_name(f".{path.name[-100:]}{writer}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        partial.unlink(missing_ok=True)  # opening it would write through a link
        with open(partial, "xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        _replace(partial, path)
    except OSError as error:
        raise InputError(f"{path}: can't be written: {error.strerror or error}") from None
    finally:
        if os.path.lexists(partial):
            partial.unlink()


def write_bytes(path: Path, content: bytes | memoryview) -> None:
    with atomic(path) as file:
        file.write(content)


def write_text(path: Path, text: str) -> None:
    write_bytes(path, text.encode("utf-8", "replace"))


def json_text(content: Any) -> str:
    return json.dumps(content, indent=2, allow_nan=False) + "\n"


def write_json(path: Path, content: Any) -> None:
    write_text(path, json_text(content))


def cell_text(text: str) -> str:
    """Text that a spreadsheet would take for a formula gets a leading apostrophe. A plain number is none."""
    return f"'{text}" if text.startswith(FORMULA_STARTS) and not re.fullmatch(r"-\d+(\.\d+)?", text) else text


def csv_text(rows: Iterable[Sequence[Any]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(
        [cell_text(cell) if isinstance(cell, str) else cell for cell in row] for row in rows
    )
    return text.getvalue()


def sha256(path: Path) -> str:
    """Of a file, or of the names and the contents of all the files in a folder but for a file manager's own."""
    if path.is_dir():
        files = (each for each in path.rglob("*") if each.is_file() and each.name not in (".DS_Store", "Thumbs.db"))
        return checksum_of(sorted((each.relative_to(path).as_posix(), sha256(each)) for each in files))
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def with_checksum(content: Mapping[str, Any]) -> dict[str, Any]:
    """A record of ours with the checksum of its content, which any layout of its JSON leaves as it is."""
    plain = {key: value for key, value in content.items() if key != "checksum"}
    text = json.dumps(json.loads(json.dumps(plain)), sort_keys=True)
    return plain | {"checksum": hashlib.sha256(text.encode()).hexdigest()[:16]}


def is_intact(content: Mapping[str, Any]) -> bool:
    """Whether a record matches its checksum. One without any does."""
    return "checksum" not in content or with_checksum(content)["checksum"] == content["checksum"]


def crc32(path: Path) -> int:
    """A checksum against damage, which is several times faster than `sha256`."""
    checksum = 0
    with open(path, "rb") as file:
        while piece := file.read(2**20):
            checksum = zlib_ng.crc32(piece, checksum)
    return checksum


def checksum_of(*values: object) -> str:
    """Of plain values, whose `repr` says all about them."""
    return hashlib.sha256(ascii(values).encode()).hexdigest()


def cache_folder() -> Path:
    """For what can be made again."""
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "compactseg"
