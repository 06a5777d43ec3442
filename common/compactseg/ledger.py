"""Writing results without ever destroying a file that is someone else's, or that someone has changed.

Each folder of results has a hidden ledger, with a record for each file that compactseg wrote there.
"""

from __future__ import annotations

import contextlib
import gzip
import hashlib
import itertools
import json
import os
import re
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from enum import Enum, auto
from pathlib import Path
from typing import Any

from filelock import FileLock

from compactseg.errors import InputError, warn
from compactseg.files import atomic, is_intact, sha256, with_checksum, write_bytes, write_json

LEDGER = ".compactseg"


class Owner(Enum):
    NOBODY = auto()  # there is no such file
    US = auto()
    CHANGED = auto()  # compactseg wrote it, and it has been changed since
    OTHER = auto()
    UNKNOWN = auto()  # compactseg wrote it, but its record is damaged, so it may have been changed since


def _record_path(path: Path) -> Path:
    return path.parent / LEDGER / f"{hashlib.sha256(os.fsencode(path.name)).hexdigest()[:32]}.json"


def _record(path: Path) -> dict[str, Any] | None:
    """The notes on each content that compactseg may have left at `path`, by its checksum. None if that is damaged."""
    try:
        record = json.loads(_record_path(path).read_bytes())
    except OSError:
        return {}
    except (ValueError, RecursionError):
        return None
    if not isinstance(record, dict) or not is_intact(record):
        return None
    record.pop("checksum", None)
    is_whole = all(
        re.fullmatch("[0-9a-f]{64}", key) and isinstance(each, dict | str | None) for key, each in record.items()
    )
    return record if record and is_whole else None


def _write_record(path: Path, record: dict[str, Any]) -> None:
    write_json(_record_path(path), with_checksum(record))


@contextmanager
def locked(folder: Path, name: str = "lock") -> Iterator[None]:
    """Keep other commands from writing results into the folder during the block. Blocks may be nested.

    A lock of another `name` keeps out only those that ask for the same.
    """
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError, NotImplementedError):  # a read-only folder, or a file system without locks
            (folder / LEDGER).mkdir(parents=True, exist_ok=True)
            stack.enter_context(FileLock(os.path.realpath(folder / LEDGER / name), is_singleton=True))
        yield


def look_up(path: Path) -> tuple[Owner, Any]:
    """Whose file this is, and the notes that were written with it."""
    if not os.path.lexists(path):
        return Owner.NOBODY, None
    record = _record(path)
    if path.is_symlink() or record == {}:
        return Owner.OTHER, None
    if record is None:
        return Owner.UNKNOWN, None
    checksum = sha256(path)
    return (Owner.US, record[checksum]) if checksum in record else (Owner.CHANGED, list(record.values())[-1])


def is_result(path: Path) -> bool:
    """Whether compactseg wrote a file of this name here, corrected since or not."""
    return _record_path(path).exists()


def refusal(path: Path, owner: Owner) -> InputError:
    cause = "it was changed after compactseg wrote it" if owner is Owner.CHANGED else "compactseg has no record of it"
    return InputError(f"{path}: this file is kept, as {cause}; move it away, or choose another output folder")


def taken(path: Path, content: str) -> InputError:
    return InputError(f"{path}: it holds {content}, and is kept; choose another --output_dir, or pass --overwrite")


def set_aside(path: Path) -> None:
    """Rename a file that is in the way, and say so."""
    free = next(p for n in itertools.count(1) if not os.path.lexists(p := path.with_name(f"{path.name}.kept{n}")))
    path.rename(free)
    warn(f"{path}: the file that was here may hold changes of yours, and is kept as {free.name}")


def _resembles(path: Path, content: bytes) -> bool:
    """Whether a file begins as this content does, as a report, export or checksum of ours without its record would."""
    if path.is_symlink() or not path.is_file() or path.name.endswith((".gz", ".nrrd")):
        return False
    with open(path, "rb") as file:
        start = file.read(66)
    return start[:16] == content[:16] or all(re.match(rb"[0-9a-f]{64}  ", each) for each in (start, content))


def _remove(path: Path) -> None:
    """A folder leaves its place at once, so that no part of it stays there."""
    if path.is_dir():
        with tempfile.TemporaryDirectory(dir=path.parent / LEDGER) as bin_:
            path.rename(Path(bin_, "old"))
    path.unlink(missing_ok=True)


def write_result(path: Path, content: bytes | str | Path, notes: Any = None) -> None:
    """Write a file whole, or move a finished folder there, with its record.

    What is there and isn't compactseg's own is kept, and refused by name.
    """
    content = content.encode("utf-8", "replace") if isinstance(content, str) else content
    checksum = sha256(content) if isinstance(content, Path) else hashlib.sha256(content).hexdigest()
    with locked(path.parent):
        owner, earlier = look_up(path)
        present = sha256(path) if path.exists() else ""
        if owner is Owner.UNKNOWN:
            warn(f"{path}: its record in {LEDGER} was damaged, and is made anew")
            if present != checksum:
                set_aside(path)
        elif owner in (Owner.CHANGED, Owner.OTHER):
            if present == checksum:
                return
            if owner is Owner.CHANGED or isinstance(content, Path) or not _resembles(path, content):
                raise refusal(path, owner)
            set_aside(path)
        # Until the file is replaced the record knows both contents, so a crash in between leaves no stranger.
        _write_record(path, ({present: earlier} if owner is Owner.US else {}) | {checksum: notes})
        if present == checksum:
            return
        if isinstance(content, Path):
            _remove(path)
            content.rename(path)
        else:
            write_bytes(path, content)
        if owner is Owner.US:
            _write_record(path, {checksum: notes})


def withdraw(path: Path) -> None:
    """Remove a result that is out of date. One that may hold a user's changes stays, and a warning names it."""
    if not is_result(path):
        return
    with locked(path.parent):
        owner = look_up(path)[0]
        if owner is Owner.CHANGED:
            warn(f"{path}: it is of an earlier result, and is kept only because it has been changed since")
        elif owner is not Owner.OTHER:
            if owner is Owner.UNKNOWN:
                set_aside(path)
            _remove(path)
            _record_path(path).unlink(missing_ok=True)


def write_if_ours(path: Path, content: bytes | str, notes: Any = None) -> None:
    """`write_result` for a file that accompanies a result. Someone else's is kept with a warning."""
    owner = look_up(path)[0]
    try:
        write_result(path, content, notes)
    except InputError as error:
        if owner in (Owner.NOBODY, Owner.US, Owner.UNKNOWN):
            raise
        warn(str(error))


def write_over(root: Path, name: str, content: bytes | str, ledger: Path) -> None:
    """Write a file that must be written, with its record in the folder `ledger`. Someone else's is set aside."""
    content = content.encode("utf-8", "replace") if isinstance(content, str) else content
    path = root / name
    record = ledger / name.replace("/", " ")
    checksum = hashlib.sha256(content).hexdigest()
    present = sha256(path) if path.is_file() else ""
    known = record.read_text("latin-1").split() if record.exists() else []
    if os.path.lexists(path) and present != checksum and (path.is_symlink() or present not in known):
        set_aside(path)
    write_bytes(record, f"{present if present in known else ''} {checksum}".encode())
    if present != checksum:
        write_bytes(path, content)


def write_input(path: Path, content: bytes) -> None:
    """Write a file that is no result, and so gets no record. One with other content is kept, and refused by name."""

    def unpacked(packed: bytes) -> bytes:
        try:
            return gzip.decompress(packed)
        except (OSError, EOFError, zlib.error):
            return packed

    if not os.path.lexists(path):
        with atomic(path, shared=True) as file:
            file.write(content)
    elif unpacked(path.read_bytes()) != unpacked(content):
        raise refusal(path, Owner.OTHER)
