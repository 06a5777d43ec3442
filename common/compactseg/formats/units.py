"""The unit of a volume's voxel size: the one that its file states, or else the one that the user has named."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from pathlib import Path

import numpy as np
from nibabel.affines import voxel_sizes

from compactseg.errors import InputError, warn
from compactseg.formats.volume import Volume
from compactseg.options.units import UNITS, UnitOptions, short_unit

_NAMED = ContextVar("units", default=UnitOptions())  # noqa: B039, as it is frozen
_NO_UNIT = ("", "none", "pixel", "px", "voxel", "unknown")
_WIDEST = (3000, 1000)  # no scanner's field of view is so many millimetres long, or also wide


@contextmanager
def assumed(options: UnitOptions) -> Iterator[None]:
    """Inside the block, files that state no unit or no voxel size have these."""
    token = _NAMED.set(options.units)
    try:
        yield
    finally:
        _NAMED.reset(token)


def named() -> UnitOptions:
    return _NAMED.get()


def millimetres(name: object, path: Path) -> float | None:
    """The length of a unit that a file states, or None if that is no unit."""
    short = short_unit(name)
    if short not in (*UNITS, *_NO_UNIT):
        raise InputError(f"{path}: its unit {str(name)[:30]!r} is none of {', '.join(UNITS)}")
    return UNITS.get(short)


def with_unit(volume: Volume) -> Volume:
    name = named().unit
    if volume.stated_unit is not None:
        if name and UNITS[name] != volume.unit:
            warn(f"{volume.path}: it states a unit of its own, which counts in place of --unit {name}")
        return volume
    if name:
        levels = tuple(replace(each, stated_unit=UNITS[name]) for each in volume.levels)
        return replace(volume, stated_unit=UNITS[name], levels=levels)
    sides = np.sort(voxel_sizes(volume.affine) * volume.shape)[::-1]
    if (sides[:2] > _WIDEST).any():
        raise InputError(
            f"{volume.path}: it states no unit, and in millimetres it would be {sides[0] / 1000:.3g} metres wide; "
            "name its unit with --unit, such as --unit um"
        )
    return volume
