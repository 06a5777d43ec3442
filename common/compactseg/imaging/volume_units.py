"""The unit in which tables and pages give the volumes of structures."""

from __future__ import annotations

from typing import NamedTuple


class VolumeUnit(NamedTuple):
    symbol: str
    suffix: str  # of a column's title
    in_one_ml: float

    def of(self, ml: float) -> float:
        return ml if self.in_one_ml == 1 else float(f"{ml * self.in_one_ml:.7g}")


MILLILITRE = VolumeUnit("ml", "ml", 1)


def volume_unit(voxel: float) -> VolumeUnit:
    """For voxels of so many cubic millimetres: ml for a person's scan, mm³ for a mouse's, and µm³ for cells."""
    if voxel > 0.16**3:
        return MILLILITRE
    return VolumeUnit("mm³", "mm3", 1e3) if voxel > 0.004**3 else VolumeUnit("µm³", "um3", 1e12)
