"""Remembering each case's figures, so that a restart, another fold or another encoding doesn't read it again."""

from __future__ import annotations

import hashlib
import io
import os
import threading
import zipfile
from pathlib import Path

import numpy as np

from compactseg.datasets.cases import Case
from compactseg.datasets.measure import Measured, Rules, measure
from compactseg.errors import InputError
from compactseg.files import atomic
from compactseg.version import __version__

_LOADING = threading.Lock()  # NumPy reads headers by `ast`, which in Python 3.11 fails if two threads are in it


class FigureCache:
    """A case is known by its files' paths, sizes and times. The figures lie in the user's cache folder."""

    def __init__(self, rules: Rules) -> None:
        home = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "compactseg"
        self.folder = home / "survey"
        self.rules = rules
        self.setting = hashlib.sha256(repr((__version__, rules)).encode("utf-8", "replace")).hexdigest()

    def _path(self, case: Case) -> Path:
        files = [(file.absolute(), file.stat()) for file in case.files()]
        stamps = [(file, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns) for file, stat in files]
        key = ascii((self.setting, case.name, len(case.images), stamps))
        return self.folder / f"{hashlib.sha256(key.encode()).hexdigest()}.npz"

    def measure(self, case: Case) -> Measured:
        try:
            path = self._path(case)
        except (InputError, OSError):  # measuring names the missing file
            return measure(case, self.rules)
        try:
            with _LOADING, np.load(path) as stored:
                figures = dict(stored)
            return Measured([], figures.pop("warnings").tolist(), figures)
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            result = measure(case, self.rules)
        if not result.faults:
            content = io.BytesIO()
            np.savez(content, warnings=np.array(result.warnings, str), **result.figures)
            try:
                with atomic(path, shared=True) as file:
                    file.write(content.getbuffer())
            except InputError:
                pass  # a home that is full or read-only costs time, and nothing else
        return result
