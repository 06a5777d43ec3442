"""All the volumes below a folder."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

from compactseg.formats.volumes import name_of, stem, subfolders, volume_files


def volumes_below(root: Path, enter: Callable[[Path], bool] = lambda folder: True) -> dict[Path, str]:
    """Each volume with its name, which starts with its subfolders. A DICOM series is named after its own folder."""
    found = {}
    pending = [root]
    while pending:
        folder = pending.pop(0)
        for path in volume_files(folder):
            name = name_of(path)
            is_series = folder != root and (path == folder or (stem(path) is None and name.startswith(folder.name)))
            found[path] = ((folder.parent if is_series else folder).relative_to(root) / name).as_posix()
        pending += filter(enter, subfolders(folder))
    return found
