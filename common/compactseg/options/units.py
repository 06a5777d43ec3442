"""The options that say what a file leaves out about the size of its voxels."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

from compactseg.options.declaration import OptionGroup, option
from compactseg.values import choice, for_each_axis, real

# In millimetres, by their short names and by those of OME-Zarr.
UNITS = {"m": 1000.0, "cm": 10.0, "mm": 1.0, "um": 1e-3, "nm": 1e-6}
LONG_NAMES = {"m": "meter", "cm": "centimeter", "mm": "millimeter", "um": "micrometer", "nm": "nanometer"}


def unit_name(millimetres: float) -> str:
    return next(name for name, length in UNITS.items() if length == millimetres)


def short_unit(name: object) -> str:
    """Such as "um" for µm, Microns and micrometre. Any other text stays as it is."""
    plain = str(name).strip().casefold().replace("metre", "meter").removesuffix("s")
    others = {"μm": "um", "\\u00b5m": "um", "micron": "um"}  # the second is how ImageJ stores the first
    return (others | {long: short for short, long in LONG_NAMES.items()}).get(plain, plain)


def _unit(name: str, value: Any) -> str:
    return choice(name, short_unit(value), UNITS)


@dataclass(frozen=True, kw_only=True)
class UnitOptions(OptionGroup):
    """For files that don't state them."""

    unit: str | None = option(_unit, f"of the voxel size, where a file states none: {', '.join(UNITS)}; by default mm")
    voxel_size: tuple[float, ...] | None = option(
        partial(for_each_axis, each=partial(real, least=1e-9)),
        "in that unit, where a TIFF states none: one number, or three for x, y and z",
    )

    @property
    def units(self) -> UnitOptions:
        """These alone, of a group that has more options."""
        return UnitOptions(unit=self.unit, voxel_size=self.voxel_size)

    def named_units(self) -> dict[str, Any]:
        return {name: value for name, value in self.units.values().items() if value is not None}
