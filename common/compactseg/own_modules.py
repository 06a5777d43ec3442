"""A bundle's own Python modules. Every bundle calls its package `scripts`, so each is in reach only in its turn."""

from __future__ import annotations

import importlib
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType


class OwnModules:
    def __init__(self, folder: Path) -> None:
        self._folder = str(folder.absolute())
        self._names = {path.relative_to(folder).parts[0].removesuffix(".py") for path in folder.glob("**/*.py")}
        self._modules: dict[str, ModuleType] = {}

    def _take(self) -> dict[str, ModuleType]:
        return {name: sys.modules.pop(name) for name in list(sys.modules) if name.partition(".")[0] in self._names}

    @contextmanager
    def in_reach(self) -> Iterator[None]:
        """Inside the block, these names are the bundle's. Afterwards they are what they were."""
        others = self._take()
        sys.modules.update(self._modules)
        sys.path.insert(0, self._folder)
        importlib.invalidate_caches()
        try:
            yield
        finally:
            sys.path.remove(self._folder)
            self._modules = self._take()
            sys.modules.update(others)
