"""A result over its scan: several slices in three views, with outlines and a legend."""

from __future__ import annotations

import importlib.util
import io
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
from nibabel.affines import apply_affine
from PIL import Image, ImageDraw, ImageFont
from scipy import sparse

from compactseg.encoding.adjacency import class_adjacency
from compactseg.formats.volume import Volume
from compactseg.imaging.colours import with_distinct_colours
from compactseg.imaging.labels import Colour, LabelTable
from compactseg.imaging.padding import box_of
from compactseg.reports.views import VIEWS, around_labels

# Of the slices, across the labelled part. They avoid the midline, which shows little.
_PLACES = (0.25, 0.42, 0.58, 0.75)
_WIDTH = 1200
_HIGHEST_ROW = 340
_MARGIN = 0.16
_OPACITY = 0.38
_LEGEND_COLUMNS = 4
_LEGEND_LINE = 16
_LONGEST_LEGEND = 160


@dataclass(frozen=True)
class Overlay:
    """The slices, and the name and the colour of each structure in them."""

    slices: Image.Image
    legend: list[tuple[str, Colour]]

    def png(self) -> bytes:
        """With the legend."""
        entries = self.legend[:_LONGEST_LEGEND]
        if len(self.legend) > len(entries):
            entries[-1] = (f"and {len(self.legend) - len(entries) + 1:,} more", (0, 0, 0))
        lines = -(-len(entries) // _LEGEND_COLUMNS)
        page = Image.new("RGB", (_WIDTH, self.slices.height + (lines + 1) * _LEGEND_LINE))
        page.paste(self.slices)
        draw = ImageDraw.Draw(page)
        for number, (name, colour) in enumerate(entries):
            column, line = divmod(number, lines)
            x = 8 + column * _WIDTH // _LEGEND_COLUMNS
            y = self.slices.height + 8 + line * _LEGEND_LINE
            draw.rectangle((x, y + 1, x + 11, y + 12), colour)
            draw.text((x + 16, y), name if len(name) <= 46 else f"{name[:45]}…", "white", _font(11))
        return _encoded(page, "PNG", compress_level=1)

    def thumbnail(self) -> bytes:
        """A small JPEG file of the slices, for a page with many."""
        return _encoded(self.slices.reduce(2), "JPEG", quality=70)


def draw_overlay(scan: Volume, ids: np.ndarray, table: LabelTable, marked: np.ndarray | None = None) -> Overlay:
    """The subject's left is on the left. Labels without a colour get one that differs from their neighbours' here.

    A place that is `marked`, in RAS millimetres, gets a slice in each view, and a ring.
    """
    grey, (ids,), crop = around_labels(scan, [ids], image=True, margin=_MARGIN)
    labelled = box_of(ids > 0)
    mark = None
    if marked is not None:
        mark = apply_affine(np.linalg.inv(crop.resampled_affine(crop.shape)), marked).clip(0, np.subtract(ids.shape, 1))
    planes = {}
    rings = {}
    for view, (axis, _) in VIEWS.items():
        side = labelled[axis]
        indices = (side.start + np.multiply(_PLACES, side.stop - side.start)).astype(int)
        if mark is not None:
            nearest = int(np.abs(indices - mark[axis]).argmin())
            indices[nearest] = round(mark[axis])
            rings[view] = {nearest: np.delete((mark + 0.5) / ids.shape, axis)}
        shown_planes = (*[slice(None)] * axis, indices)  # `take` would first copy the whole volume
        planes[view] = (grey[shown_planes], table.classes(ids[shown_planes]).clip(0))
    if not has_colours(table):
        adjacency = sum(class_adjacency(classes, len(table)) for _, classes in planes.values())
        table = with_distinct_colours(table, sparse.csr_array(adjacency))
    colours = np.array(table.colours, np.float32)
    rows = [_row(*planes[view], colours, crop.spacing, view, rings.get(view, {})) for view in VIEWS]
    slices = Image.new("RGB", (_WIDTH, sum(row.height for row in rows)))
    for number, row in enumerate(rows):
        slices.paste(row, (0, sum(above.height for above in rows[:number])))
    shown = np.unique(np.concatenate([classes.ravel() for _, classes in planes.values()]))
    entries = list(zip(table.names, table.colours, strict=True))
    return Overlay(slices, [entries[index] for index in shown if index])


def has_colours(table: LabelTable) -> bool:
    return all(label.colour for label in table.labels[1:])


def _row(
    grey: np.ndarray,
    classes: np.ndarray,
    colours: np.ndarray,
    spacing: np.ndarray,
    view: str,
    rings: dict[int, np.ndarray],
) -> Image.Image:
    """`rings` has the centre of each marked slice's ring, as shares of the slice's sides."""
    axis, sides = VIEWS[view]
    extent = np.delete(spacing * grey.shape, axis)
    cell = _WIDTH // len(_PLACES)
    width, height = np.maximum(extent * min(cell / extent[0], _HIGHEST_ROW / extent[1]), 1).astype(int).tolist()
    row = Image.new("RGB", (_WIDTH, max(height, 40)))
    for number in range(len(_PLACES)):
        own_grey, own_classes = (np.take(each, number, axis).T[::-1] for each in (grey, classes))
        tile = _tile(own_grey, own_classes, colours, (width, height))
        if number in rings:
            across, up = rings[number]
            ImageDraw.Draw(tile).circle((across * width, (1 - up) * height), cell / 7, outline="yellow", width=5)
        row.paste(tile, (number * cell + (cell - width) // 2, 0))
    marks = ((10, row.height // 2), (cell - 10, row.height // 2), (cell // 2, 10))
    for side, place in zip(sides, marks, strict=True):
        ImageDraw.Draw(row).text(place, side, "white", _font(16), anchor="mm", stroke_width=2, stroke_fill="black")
    return row


def _tile(grey: np.ndarray, classes: np.ndarray, colours: np.ndarray, size: tuple[int, int]) -> Image.Image:
    light = np.asarray(Image.fromarray(grey.astype(np.float32)).resize(size, Image.Resampling.BILINEAR)).clip(0, 1)
    owners = np.asarray(Image.fromarray(classes.astype(np.int32)).resize(size, Image.Resampling.NEAREST))
    outline = np.zeros(owners.shape, bool)
    for along, marked in ((owners, outline), (owners.T, outline.T)):
        differs = along[1:] != along[:-1]
        marked[1:] |= differs
        marked[:-1] |= differs & (along[1:] == 0)  # between two structures, one line is enough
    opacity = (np.where(outline, 1, _OPACITY) * (owners > 0)).astype(np.float32)[..., None]
    return Image.fromarray((255 * light[..., None] * (1 - opacity) + colours[owners] * opacity).astype(np.uint8))


@cache
def _font(size: int) -> ImageFont.FreeTypeFont:
    """Matplotlib's, which has most scripts. Importing that package would take longer than drawing."""
    spec = importlib.util.find_spec("matplotlib")
    assert spec and spec.origin
    file = Path(spec.origin).parent / "mpl-data" / "fonts" / "ttf" / "DejaVuSans.ttf"
    font = (
        ImageFont.truetype(file, size, layout_engine=ImageFont.Layout.BASIC)
        if file.is_file()
        else ImageFont.load_default(size)
    )
    assert isinstance(font, ImageFont.FreeTypeFont)
    return font


def _encoded(image: Image.Image, format: str, **options: int) -> bytes:
    buffer = io.BytesIO()
    image.save(buffer, format, **options)
    return buffer.getvalue()
