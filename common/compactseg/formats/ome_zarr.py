"""OME-Zarr: reading images of its versions 0.4 and 0.5, and writing label images of 0.5."""

from __future__ import annotations

import itertools
import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from nibabel.affines import from_matvec, voxel_sizes

from compactseg.errors import InputError
from compactseg.formats.microscopy import SPACE, import_zarr, volume_of_array
from compactseg.formats.units import millimetres
from compactseg.formats.volume import Volume, parsing
from compactseg.imaging.geometry import Box
from compactseg.imaging.labels import LabelTable
from compactseg.imaging.lazy import boxes
from compactseg.options.units import LONG_NAMES, unit_name

ENDING = re.compile(r"(\.ome)?\.zarr$", re.IGNORECASE)
CHUNK = 64  # voxels along each side of the chunks that we write
_AFFINE = "compactseg_affine"  # of a label image whose scan is turned or mirrored, which OME-Zarr can't say


def parts(path: Path) -> list[Path]:
    """Without the label images that it holds."""
    files = (each for each in sorted(path.rglob("*")) if each.is_file())
    return [each for each in files if "labels" not in each.relative_to(path).parts]


def _image_group(path: Path) -> tuple[Any, Mapping[str, Any]]:
    """The group, and its pyramid's description. bioformats2raw puts each image into a numbered group."""
    group = import_zarr(path).open_group(path, mode="r")
    attributes: Any = group.attrs.get("ome", group.attrs)
    if "bioformats2raw.layout" in attributes and "1" not in group:
        return _image_group(path / "0")
    if not attributes.get("multiscales") or "axes" not in attributes["multiscales"][0]:
        raise InputError(f"{path}: it is not one image in OME-Zarr 0.4 or 0.5")
    return group, attributes["multiscales"][0]


def _affine(transformations: list[Mapping[str, Any]], count: int) -> np.ndarray:
    """Over all the array's axes."""
    affine = np.eye(count + 1)
    for each in transformations:
        scale = np.diag(np.asarray(each.get("scale", [1] * count), float))
        affine = from_matvec(scale, each[each["type"]] if each["type"] == "translation" else [0] * count) @ affine
    return affine


def open_volume(path: Path) -> Volume:
    with parsing(path):
        group, pyramid = _image_group(path)
        names = [each["name"].upper() for each in pyramid["axes"]]
        axes = "".join(name if name in [*SPACE] else "C" for name in names)
        in_space = [axes.index(name) if name in axes else axes.index("X") for name in SPACE]
        units = [millimetres(pyramid["axes"][axis].get("unit"), path) for axis in in_space]
        if None in units and any(units):
            raise InputError(f"{path}: only some of its axes in space have a unit")
        to_one_unit = np.diag([(each or 1) / (units[0] or 1) for each in units] + [1])
        levels = []
        for level in pyramid["datasets"]:
            array = group[level["path"]]
            whole = _affine(
                level["coordinateTransformations"] + pyramid.get("coordinateTransformations", []), len(axes)
            )
            affine = to_one_unit @ from_matvec(np.diag(whole.diagonal()[in_space]), whole[in_space, -1])
            levels.append(volume_of_array(path, axes, array.shape, array.dtype, array.__getitem__, affine, units[0]))
        if _AFFINE in group.attrs:
            return replace(levels[0], affine=np.reshape(group.attrs[_AFFINE], (4, 4)))
    return replace(levels[0], levels=tuple(levels[1:]))


class LabelImage:
    """A label image that is being written. It is an OME-Zarr image only once it is finished.

    Its boxes and arrays have the scan's axes, which the file has in reverse. Several processes may write at once,
    if each chunk is one's alone.
    """

    def __init__(self, folder: Path, scan: Volume, table: LabelTable) -> None:
        self.folder = folder
        self.scan = scan
        self.table = table
        self._zarr = import_zarr(scan.path)

    def _level(self, number: int) -> Any:
        return self._zarr.open_array(self.folder / str(number), mode="r+")

    def _create_level(self, number: int) -> Any:
        return self._zarr.create_array(
            self.folder / str(number),
            shape=[-(-size // 2**number) for size in self.scan.shape[::-1]],
            dtype=self.table.dtype,
            chunks=[CHUNK] * 3,
            dimension_names=list("zyx"),
            overwrite=True,
        )

    def begin(self) -> None:
        """With nothing but background."""
        self._create_level(0)

    def write(self, box: Box, ids: np.ndarray) -> None:
        self._level(0)[box[::-1]] = ids.T

    def read_level(self, number: int) -> np.ndarray:
        return self._level(number)[...].T

    def finish(self) -> None:
        """Add the pyramid, in which each level has every second voxel of the last, and the names and colours."""
        count = 1 + next(each for each in itertools.count() if max(self.scan.shape) <= CHUNK << each)
        for number in range(1, count):
            fine = self._level(number - 1)
            coarse = self._create_level(number)
            for box in boxes(coarse.shape, [2 * CHUNK] * 3):
                coarse[box] = fine[tuple(slice(2 * side.start, 2 * side.stop, 2) for side in box)]
        self._zarr.open_group(self.folder, mode="a").attrs.update(self._attributes(count))

    def _attributes(self, count: int) -> dict[str, Any]:
        scan = self.scan
        spacing = voxel_sizes(scan.affine)
        is_plain = np.allclose(scan.affine[:3, :3], np.diag(spacing))
        origin = {"type": "translation", "translation": (scan.affine[2::-1, 3] * is_plain).tolist()}
        scales = [{"type": "scale", "scale": (spacing[::-1] * 2**number).tolist()} for number in range(count)]
        unit = LONG_NAMES[unit_name(scan.unit)]
        pyramid = {
            "name": "labels",
            "axes": [{"name": name, "type": "space", "unit": unit} for name in "zyx"],
            "datasets": [
                {"path": str(number), "coordinateTransformations": [scale, origin]}
                for number, scale in enumerate(scales)
            ],
        }
        labels = list(zip(self.table.labels, self.table.colours, strict=True))[1:]
        legend = {
            "colors": [{"label-value": label.id, "rgba": [*colour, 255]} for label, colour in labels],
            "properties": [{"label-value": label.id, "name": label.name} for label, _ in labels],
        }
        described = {"ome": {"version": "0.5", "multiscales": [pyramid], "image-label": legend}}
        return described if is_plain else described | {_AFFINE: scan.affine.tolist()}


def write_label_image(ids: np.ndarray, scan: Volume, table: LabelTable, folder: Path) -> None:
    image = LabelImage(folder, scan, table)
    image.begin()
    image.write((slice(None),) * 3, ids)
    image.finish()
