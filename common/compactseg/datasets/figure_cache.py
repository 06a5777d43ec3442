"""Remembering each case's figures, so that a restart, another fold or another encoding doesn't read it again."""

from __future__ import annotations

import contextlib
import hashlib
import io
import threading
from pathlib import Path

import numpy as np

from compactseg.datasets.cases import Case
from compactseg.datasets.measure import Measured, Rules, measure
from compactseg.errors import InputError
from compactseg.files import atomic, cache_folder
from compactseg.formats.units import named
from compactseg.version import __version__

_DIGEST = 32  # a file begins with the checksum of the rest
_LOADING = threading.Lock()  # NumPy reads headers by `ast`, which in Python 3.11 fails if two threads are in it


class FigureCache:
    """A case is known by its files' paths, sizes and times. The figures lie in the user's cache folder."""

    def __init__(self, rules: Rules) -> None:
        self.folder = cache_folder() / "survey"
        self.rules = rules
        self.setting = hashlib.sha256(
            repr((__version__, named(), rules, rules.table and rules.table.combinations)).encode("utf-8", "replace")
        ).hexdigest()

    def _path(self, case: Case) -> Path:
        files = [(file.absolute(), file.stat()) for file in case.files()]
        stamps = [(file, stat.st_ino, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns) for file, stat in files]
        key = ascii((self.setting, case, stamps))
        return self.folder / f"{hashlib.sha256(key.encode()).hexdigest()}.figures"

    def measure(self, case: Case) -> Measured:
        try:
            path = self._path(case)
        except (InputError, OSError):  # measuring names the missing file
            return measure(case, self.rules)
        try:
            stored = path.read_bytes()
        except OSError:
            stored = None
        if stored and hashlib.sha256(stored[_DIGEST:]).digest() == stored[:_DIGEST]:
            with _LOADING, np.load(io.BytesIO(stored[_DIGEST:])) as arrays:
                figures = dict(arrays)
            return Measured([], figures.pop("warnings").tolist(), figures)
        result = measure(case, self.rules)
        if not result.faults:
            _store(path, result)
        if stored is not None:
            result.warnings.append(f"{path}: the remembered figures of {case.name} were damaged, and are made anew")
        return result


def _store(path: Path, result: Measured) -> None:
    content = io.BytesIO()
    np.savez(content, warnings=np.array(result.warnings, str), **result.figures)
    with contextlib.suppress(InputError), atomic(path, shared=True) as file:  # a full or read-only home costs only time
        file.write(hashlib.sha256(content.getbuffer()).digest())
        file.write(content.getbuffer())
