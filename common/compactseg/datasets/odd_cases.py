"""Cases that are unlike the others in a way that a mistake would explain. Each is held against the median case."""

from __future__ import annotations

import itertools
import warnings
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from compactseg.imaging.labels import LabelTable, id_list

_FEWEST_CASES = 4
_MOST_CLASSES = 256  # the largest are enough to tell
_FEWEST_VOXELS = 200  # the size of a smaller structure says little
_DIRECTIONS = ("left and right", "front and back", "top and bottom")

Doubts = Iterator[tuple[Any, str]]  # a case's number, and what stands out


class Profile(NamedTuple):
    """A case's figures."""

    classes: dict[int, np.ndarray]  # by id: its mm^3, its centre, and its brightness in each channel
    voxel: float  # in mm^3
    levels: np.ndarray  # (channels, 3): the least value, and the labelled voxels' median and spread

    @classmethod
    def of(cls, figures: Mapping[str, Any]) -> Profile:
        samples = figures["samples"]
        brightness = dict(zip(figures["sampled_ids"], figures["contrast"], strict=True))
        classes = {
            int(figures["ids"][at]): np.array(
                [figures["volumes"][at], *figures["places"][at], *brightness[figures["ids"][at]]]
            )
            for at in np.argsort(-figures["volumes"])[:_MOST_CLASSES]
            if figures["ids"][at] in brightness
        }
        low, middle, high = (
            np.percentile(samples, [1, 50, 99], 1) if samples.size else np.full((3, len(samples)), np.nan)
        )
        return cls(
            classes, float(np.prod(figures["spacing"])), np.stack([figures["ranges"][:, 0], middle, high - low], 1)
        )


def odd_cases(profiles: Mapping[str, Profile], modalities: Sequence[str], table: LabelTable) -> list[tuple[str, str]]:
    """Each odd case's name, and what stands out."""
    cases = list(profiles.values())
    seen = Counter(id_ for case in cases for id_ in case.classes)
    ids = [id_ for id_, count in seen.most_common(_MOST_CLASSES) if count >= _FEWEST_CASES]
    if not ids:
        return []
    levels = np.array([case.levels for case in cases])
    absent = np.full(4 + levels.shape[1], np.nan)
    figures = np.array([[case.classes.get(id_, absent) for id_ in ids] for case in cases])
    names = dict(zip(table.ids, table.names, strict=True))
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # a case may have none of these classes
        doubts = [
            *_swapped_channels(figures[..., 4:], levels, modalities),
            *_other_units(levels, modalities),
            *_mirrored(figures[..., 1:4], figures[..., 0]),
            *_other_sizes(
                figures[..., 0], np.array([case.voxel for case in cases]), [names.get(id_, "") for id_ in ids]
            ),
        ]
    return [(list(profiles)[number], doubt) for number, doubt in dict.fromkeys(doubts)]


def _swapped_channels(brightness: np.ndarray, levels: np.ndarray, modalities: Sequence[str]) -> Doubts:
    """`brightness` is (cases, classes, channels). A channel is known by its classes' ranks, and by its level."""
    level = np.arcsinh(levels[..., 1:]).transpose(0, 2, 1)
    for looks in (brightness, level):
        usual = np.nanmedian(looks, 0)
        for pair in map(list, itertools.combinations(range(levels.shape[1]), 2)):
            own, swapped = (
                np.nanmean(np.abs(looks[..., each] - usual[:, pair]), (1, 2)) for each in (pair, pair[::-1])
            )
            is_telling = np.nanmedian(swapped) > 5 * np.nanmedian(own)
            for number in np.flatnonzero(is_telling & (own > 3 * swapped)):
                yield number, f"its {modalities[pair[0]]} and {modalities[pair[1]]} look as if they were swapped"


def _other_units(levels: np.ndarray, modalities: Sequence[str]) -> Doubts:
    """Only a CT's values mean the same in every scan."""
    for channel in (at for at in range(levels.shape[1]) if modalities[at].upper() == "CT"):
        lowest, _, spread = levels[:, channel].T
        usual = np.median(lowest)
        lacks_air = (usual < -100) & (lowest >= 0)
        for number in np.flatnonzero(lacks_air | (spread < np.nanmedian(spread) / 30)):
            yield (
                number,
                (
                    f"its CT begins at {lowest[number]:g} and its labelled values span {spread[number]:g}, against "
                    f"{usual:g} and {np.nanmedian(spread):g} elsewhere; it may be windowed, or not in Hounsfield units"
                ),
            )


def _mirrored(places: np.ndarray, volumes: np.ndarray) -> Doubts:
    """`places` is (cases, classes, 3). Along each axis, the classes come in about the same order in every case."""
    for axis, direction in enumerate(_DIRECTIONS):
        own = places[..., axis]
        usual = np.where(np.isnan(own), np.nan, np.nanmedian(own, 0))
        own, usual = (each - np.nanmean(each, 1, keepdims=True) for each in (own, usual))
        alike = np.nansum(own * usual, 1) / np.sqrt(np.nansum(own**2, 1) * np.nansum(usual**2, 1))
        are_apart = np.minimum(np.nanstd(own, 1), np.nanstd(usual, 1)) > 0.2 * np.cbrt(np.nanmedian(volumes))
        if np.mean(alike[are_apart] > 0.8) >= 0.75:
            for number in np.flatnonzero(are_apart & (alike < -0.8)):
                yield number, f"{direction} are swapped in its labels; check their ids, and the header's orientation"


def _other_sizes(volumes: np.ndarray, voxels: np.ndarray, names: Sequence[str]) -> Doubts:
    """`volumes` is (cases, classes). A structure that is too small may just be cut off, and so says nothing alone."""
    usual = np.nanmedian(volumes, 0)
    excess = np.log(volumes / usual)
    overall = np.nanmedian(excess, 1)
    by_voxels = np.log(voxels / np.median(voxels))
    is_scaled = (np.abs(overall) > max(np.log(2.5), 5 * np.nanmedian(np.abs(overall)))) & (
        np.abs(overall - by_voxels) < np.abs(overall) / 2
    )
    for number in np.flatnonzero(is_scaled):
        yield (
            number,
            (
                f"its structures have {np.exp(overall[number]):.2g} times the usual volume, and its voxels "
                f"{np.exp(by_voxels[number]):.2g} times; check the spacing in its header"
            ),
        )
    limits = np.maximum(np.log(5), 10 * np.nanmedian(np.abs(excess), 0))
    is_large = (excess > limits) & (usual > _FEWEST_VOXELS * np.median(voxels)) & ~is_scaled[:, None]
    for number in np.flatnonzero(is_large.any(1)):
        yield (
            number,
            f"it has over 5 times the usual volume of {id_list(np.array(names)[is_large[number]].tolist(), 3)}",
        )
