"""Progress bars. They show on a terminal alone, so that they stay out of log files."""

from __future__ import annotations

import logging
from collections.abc import Iterable
from typing import Any, TypeVar

from tqdm import tqdm

from compactseg import processes

T = TypeVar("T")


def progress_bar(
    title: str, total: int, unit: str, items: Iterable[T] | None = None, *, shown: bool = True, **options: Any
) -> tqdm:
    """A bar on the first rank, unless the package's logger was set to be quiet. `options` are tqdm's."""
    quiet = logging.getLogger("compactseg").level > logging.INFO
    hidden = quiet or not shown or processes.rank() > 0
    return tqdm(items, title, total, unit=unit, leave=False, disable=True if hidden else None, **options)
