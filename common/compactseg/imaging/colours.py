"""Colours that tell touching structures apart."""

from __future__ import annotations

import colorsys
from dataclasses import replace

import numpy as np
from scipy import sparse

from compactseg.imaging.labels import LabelTable

_SHADES = ((0.9, 0.95), (0.45, 1.0), (0.9, 0.62), (0.45, 0.7))  # saturation and value
_PALETTE = np.round([255 * np.array(colorsys.hsv_to_rgb(hue / 18, *shade)) for shade in _SHADES for hue in range(18)])
_CLEARLY_APART = 60.0  # a distance in CIELAB, beyond which more is no better


def to_lab(colours: np.ndarray) -> np.ndarray:
    """From sRGB (..., 3) to CIELAB, where distances are about those that people see."""
    shares = np.asarray(colours) / 255
    linear = np.where(shares > 0.04045, ((shares + 0.055) / 1.055) ** 2.4, shares / 12.92)
    to_xyz = np.array([[0.4339, 0.3762, 0.1899], [0.2126, 0.7152, 0.0722], [0.0178, 0.1095, 0.8728]])  # over D65's
    xyz = linear @ to_xyz.T
    x, y, z = np.moveaxis(np.where(xyz > 0.008856, np.cbrt(xyz), 7.787 * xyz + 16 / 116), -1, 0)
    return np.stack([116 * y - 16, 500 * (x - y), 200 * (y - z)], -1)


def with_distinct_colours(table: LabelTable, adjacency: sparse.csr_array) -> LabelTable:
    """Give each label without a colour the one that differs most from its neighbours', by the faces that they share.

    Labels with the most neighbours choose first. Among equally good colours, the one that is used least wins.
    """
    palette = to_lab(_PALETTE)
    colours = [label.colour for label in table.labels]
    seen = np.full((len(table), 3), np.nan)
    for index, colour in enumerate(colours[1:], 1):
        seen[index] = to_lab(np.array(colour)) if colour else np.nan
    uses = np.zeros(len(palette))
    for index in np.argsort(-np.diff(adjacency.indptr), kind="stable"):
        if not index or colours[index]:
            continue
        row = slice(*adjacency.indptr[index : index + 2])
        coloured = ~np.isnan(seen[adjacency.indices[row], 0])
        distances = np.linalg.norm(palette[:, None] - seen[adjacency.indices[row][coloured]], axis=2)
        likeness = (1 - distances / _CLEARLY_APART).clip(0) ** 3 @ np.sqrt(adjacency.data[row][coloured])
        choice = np.lexsort((uses, likeness))[0]
        uses[choice] += 1
        seen[index] = palette[choice]
        red, green, blue = map(int, _PALETTE[choice])
        colours[index] = (red, green, blue)
    labels = (label._replace(colour=colour) for label, colour in zip(table.labels, colours, strict=True))
    return replace(table, labels=tuple(labels))
