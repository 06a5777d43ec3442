"""A config's preprocessing, applied to a lazy image. Each of our steps has its equal here."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from nibabel.affines import voxel_sizes

from compactseg.errors import warn
from compactseg.formats.volume import Volume
from compactseg.imaging.geometry import MAX_VOXELS, Box, resampled_shape
from compactseg.imaging.lazy import LazyImage
from compactseg.imaging.lazy_intensity import normalised
from compactseg.imaging.lazy_padding import padding_inside_zeros
from compactseg.inference import preprocessing as ours
from compactseg.inference.evaluator import ScanEvaluator
from compactseg.inference.inferer import StreamedInferer
from compactseg.inference.postprocessing import RestoreLabelsd, ReviewLabelsd
from compactseg.networks.segmenter import Segmenter
from compactseg.plan import TISSUE

_MOST_GROWTH = 64  # a scan that the model would enlarge by more has a wrong voxel size


def lazy_scan(scan: list[Volume]) -> LazyImage:
    """`read_scan`, for volumes on one grid."""

    def read(box: Box) -> np.ndarray:
        parts = [np.moveaxis(each.read_box(box), 3, 0) for each in scan if each.read_box]
        values = (np.concatenate(parts) if len(parts) > 1 else parts[0]).astype(np.float32)
        if any(part.dtype.kind == "f" for part in parts) and not np.isfinite(values).all():
            warn(f"{scan[0].path}: some voxels are NaN or infinite, and are read as 0")
            values[~np.isfinite(values)] = 0
        return values

    return LazyImage(sum(each.channels for each in scan), scan[0].shape, scan[0].world, read)


def _cropped(step: ours.CropToContentd, image: LazyImage, source: object) -> LazyImage:
    image = image.turned()
    found = [step.any_padding and padding_inside_zeros(image.channel(number)) for number in range(image.channels)]
    padding = np.array([each or 0 for each in found], np.float32)[:, None, None, None]

    def filled(values: np.ndarray) -> np.ndarray:
        return ((values != 0) & (values != padding)).any(0)

    crop = image.crop_around(filled) or image.whole()
    if step.around_body:
        crop = step.around(
            image.crop_around(lambda values: filled(values) & (values > TISSUE).any(0)) or image.whole(), crop
        )
    cleared = padding * np.array([scheme == "robust" for scheme in step.schemes])[:, None, None, None]
    image = image.cropped(crop)
    return image.mapped(lambda values, _: np.where(values == cleared, 0, values)) if cleared.any() else image


def _resampled(step: ours.ResampleScand, image: LazyImage, source: object) -> LazyImage:
    most = max(MAX_VOXELS, _MOST_GROWTH * int(np.prod(image.shape)))
    return image.resampled(resampled_shape(image.shape, voxel_sizes(image.affine).round(5), step.pixdim, source, most))


_EQUALS: dict[type, Callable[[Any, LazyImage, object], LazyImage]] = {
    ours.CropToContentd: _cropped,
    ours.NormalizeScand: lambda step, image, _: normalised(image, step.schemes, step.windows),
    ours.ResampleScand: _resampled,
}


def _steps(transform: Any) -> list[Any]:
    return list(getattr(transform, "transforms", [transform]))


def obstacles(engine: ScanEvaluator) -> Iterator[str]:
    """The names of the engine's parts that need a whole volume."""
    for step in _steps(engine.dataset.transform):
        if isinstance(step, ours.KeepRegiond):
            yield from ["the model's first stage"] * bool(step.stage)
        elif type(step) not in (*_EQUALS, ours.LoadScand, ours.CheckScand):
            yield f"the preprocessing's {type(step).__name__}"
    if type(engine.inferer) is not StreamedInferer or not isinstance(engine.network, Segmenter):
        yield f"{type(engine.inferer).__name__} with {type(engine.network).__name__}"
    for step in _steps(engine.postprocessing):
        if type(step) not in (ReviewLabelsd, RestoreLabelsd):
            yield f"the postprocessing's {type(step).__name__}"
        elif getattr(step, "remove_islands", False):
            yield "--remove_islands"


def prepared(engine: ScanEvaluator, scan: list[Volume]) -> LazyImage:
    """The image that the network sees. Making it takes a few passes over the scan."""
    image = lazy_scan(_steps(engine.dataset.transform)[0].levels(scan))
    for step in _steps(engine.dataset.transform):
        if type(step) in _EQUALS:
            image = _EQUALS[type(step)](step, image, scan[0].path)
    return image.turned()
