"""Pictures, as PNG files in memory: the paper's two figures, and a result over its scan."""

from __future__ import annotations

import io
import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from compactseg.datasets.pairs import Pair
from compactseg.errors import held_warnings
from compactseg.imaging.labels import LabelTable, distinct_ids
from compactseg.reports.views import VIEWS, around_labels


def png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=100, metadata={"Software": None})
    return buffer.getvalue()


def _colours(ids: np.ndarray) -> np.ndarray:
    """RGBA, with a clear background."""
    table = LabelTable.unnamed([1, *distinct_ids(ids)], "a slice")
    return np.dstack([np.array(table.colours)[table.classes(ids)] / 255, 0.6 * (ids > 0)])


def _slice(array: np.ndarray, view: str) -> np.ndarray:
    axis = VIEWS[view][0]
    place = 0.4 if view == "sagittal" else 0.5  # beside the midline, which shows little
    return np.take(array, int(array.shape[axis] * place), axis).T


def _panel(axes: Axes, grey: np.ndarray, overlay: np.ndarray, spacing: np.ndarray, view: str) -> None:
    axis, sides = VIEWS[view]
    across, up = np.delete(spacing, axis)
    axes.imshow(_slice(grey, view), cmap="gray", vmin=0, vmax=1, origin="lower", aspect=up / across)
    axes.imshow(overlay, origin="lower", aspect=up / across, interpolation="nearest")
    style: dict[str, Any] = {"color": "white", "weight": "bold", "ha": "center", "va": "center"}
    for side, (x, y) in zip(sides, ((0.05, 0.5), (0.95, 0.5), (0.5, 0.95)), strict=True):
        axes.text(x, y, side, transform=axes.transAxes, bbox={"color": "black", "alpha": 0.6, "pad": 1}, **style)
    axes.set(xticks=[], yticks=[])


def slices_figure(pair: Pair, views: Sequence[str] = tuple(VIEWS)) -> bytes:
    """Reference, prediction and errors side by side, a row for each view, with the subject's left on the left."""
    with held_warnings():
        grid = pair.grid()
        maps = [each.flat() for each in pair.read(grid, strict=False)]
    grey, maps, crop = around_labels(grid, maps, image=bool(pair.case.images))
    figure = Figure(figsize=(9, 3.1 * len(views)), layout="constrained")
    for row, view in zip(figure.subplots(len(views), 3, squeeze=False), views, strict=True):
        true, predicted = (_slice(each, view) for each in maps)
        wrong = ((true != predicted) & (true != pair.ignore))[..., None] * np.array([1.0, 0.15, 0.1, 1.0])
        overlays = {"reference": _colours(true), "prediction": _colours(predicted), "errors": wrong}
        for axes, (title, overlay) in zip(row, overlays.items(), strict=True):
            _panel(axes, grey, overlay, crop.spacing, view)
            axes.set_title(f"{title}, {view}", fontsize=10)
    return png(figure)


def volume_figure(series: Mapping[str, Sequence[tuple[float, float]]], label: str, unit: str = "ml") -> bytes:
    """A panel for each series of (volume, value) points, on shared axes."""
    columns = min(len(series), 4)
    rows = -(-len(series) // columns)
    figure = Figure(figsize=(max(7, 2.6 * columns), 4 if len(series) == 1 else 2.8 * rows), layout="constrained")
    panels = figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False).ravel()
    for axes, (name, points) in zip(panels, series.items(), strict=False):
        axes.scatter(*np.array([point for point in points if point[0] > 0] or [(1, np.nan)]).T, s=12, alpha=0.7)
        axes.axhline(0, color="grey", linewidth=0.8)
        axes.set(xscale="log", title=name)
        axes.grid(alpha=0.3)
    for axes in panels[len(series) :]:
        axes.remove()
    figure.supxlabel(f"mean volume of the structure in the reference ({unit})", fontsize=10)
    figure.supylabel(label, fontsize=10)
    return png(figure)


def curves_figure(curves: Mapping[str, Sequence[tuple[int, float]]], every_name: Iterable[str]) -> bytes:
    """Each bundle's validation Dice against its steps. Its place in `every_name` gives it a colour and a marker."""
    figure = Figure(figsize=(8, 4.5), layout="constrained")
    axes = figure.subplots()
    for place, (name, marker) in enumerate(zip(every_name, itertools.cycle("os^vDPX<>"))):
        if name in curves:
            steps = [step for step, _ in curves[name]]
            dice = [100 * value for _, value in curves[name]]
            axes.plot(steps, dice, color=f"C{place}", marker=marker, markersize=4, label=name)
    axes.set(xlabel="steps", ylabel="validation Dice", xlim=(0, None))
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right upper")
    return png(figure)
