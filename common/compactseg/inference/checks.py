"""The check of a result: whether the scan and its labels are like those of the training."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from compactseg.imaging.edges import SIDES, cut_faces
from compactseg.imaging.gaps import Gap, fitting, largest_gap
from compactseg.imaging.geometry import Crop
from compactseg.imaging.intensity import class_contrast
from compactseg.imaging.volume_units import volume_unit
from compactseg.inference.certainty import Certainty
from compactseg.plan import Plan

_SIZE = 6  # by this factor a scan may be smaller or larger than any in the training. Units differ by 10 or more
_VOLUME = 2  # the same for a structure's volume
_ODD_STRUCTURES = 1 / 6  # a brain in a wrong orientation has over a fifth, and one in 3 mm slices about a tenth
_THICKER = 2.4  # by this factor slices may be thicker than the training's, and than the model's own voxels
_CUT = 0.08  # in the terms of `cut_faces`, on top of twice what the training had: about 2 mm of a brain
_GAP = 0.003  # of the labelled volume, on top of twice what the training had: together about 6 ml of a brain
_LESS_STABLE = 0.1  # by so much the agreement with the mirrored scan may fall short of that in validation
_UNMASKED = 1.6  # a large brain with a loose mask stays below this multiple, and a whole head does not
_LEAST_LIKENESS = 0.5  # the correlation of the structures' brightness with that in the training
_MOST_RANKED = 2**18  # voxels, which are plenty for that correlation


def mask_doubts(filled: np.ndarray, crop: Crop, plan: Plan) -> Iterator[str]:
    """Whether a scan has far more content than the masked ones of the training."""
    ml = np.count_nonzero(filled) * crop.spacing.prod() / 1000
    if plan.masked_ml and not plan.first_stage and ml > _UNMASKED * plan.masked_ml:
        yield (
            f"the scan seems to have its skull, or other tissue around the structures. Its nonzero voxels fill "
            f"{ml:.0f} ml, and the model knows only masked scans of up to {plan.masked_ml:.0f} ml. "
            "Strip or mask it first"
        )


def scan_doubts(image: np.ndarray, crop: Crop, plan: Plan) -> Iterator[str]:
    """What is odd about a scan's own values, (channels, *space), and about the grid of its content."""
    if plan.expected is None:
        return
    extent = max(crop.spacing * crop.shape)
    least, most = plan.expected.extent
    if not least / _SIZE <= extent <= most * _SIZE:
        yield (
            f"by its header the scan is {extent:.3g} mm wide, and those of the training were {least:.3g} to "
            f"{most:.3g} mm; check the header's voxel size and unit"
        )
    elif plan.expected.thickest and max(crop.spacing) > _THICKER * max(plan.expected.thickest, *plan.spacing):
        yield (
            f"its slices are {max(crop.spacing):.3g} mm thick, and those of the training at most "
            f"{plan.expected.thickest:.3g} mm, so its volumes are uncertain, above all those of small structures"
        )
    for channel, window, lowest in zip(image, plan.windows, plan.expected.lowest, strict=True):
        if window is None:
            continue
        low = float(channel.min())
        high = float(channel.max())
        reach = window.high - window.low
        lacks_negatives = lowest < -200 and low > -20
        stretched = high > 100 * max(abs(window.high), reach) > 0 and np.mean(channel > window.high + 10 * reach) > 0.05
        if lacks_negatives or stretched or high - low < reach / 50 or high < window.low or low > window.high:
            yield (
                f"its values, from {low:.4g} to {high:.4g}, are not those of the training, whose structures had "
                f"{window.low:.4g} to {window.high:.4g}; a CT must be in Hounsfield units"
            )


def result_doubts(volumes: np.ndarray, samples: np.ndarray, classes: np.ndarray, plan: Plan) -> Iterator[str]:
    """What is odd about a result.

    Args:
        volumes: of each class, in mm^3.
        samples: the intensities of some labelled voxels, (channels, voxels).
        classes: their classes.
        plan: holds what is expected.
    """
    if plan.expected is None:
        return
    least, most = np.array(plan.expected.volumes)[1:].T
    usual = least > 0
    odd = usual & ((volumes[1:] < least / _VOLUME) | (volumes[1:] > most * _VOLUME))
    if usual.any() and not volumes[1:].any():
        yield "no structure was found in it"
    elif odd.sum() >= max(2, _ODD_STRUCTURES * usual.sum()):
        names = ", ".join(np.array(plan.table.names[1:])[odd][np.argsort(-least[odd])[:3]])
        more = ", ..." if odd.sum() > 3 else ""
        yield (
            f"{odd.sum()} of the {usual.sum()} structures that every training scan had are missing or have odd volumes "
            f"({names}{more}); check its orientation, its field of view and its modality"
        )
    for name, likeness in zip(plan.modalities, _likeness(samples, classes, plan.expected.contrast), strict=False):
        if likeness < _LEAST_LIKENESS:
            yield f"its structures are not bright and dark as in the training's {name} scans; is it another modality?"


def edge_doubts(ids: np.ndarray, spacing: np.ndarray, plan: Plan) -> Iterator[str]:
    """Whether the edge of the scan's content cuts structures that the training had whole. `ids` is in RAS order."""
    if plan.expected is None or plan.expected.cut is None:
        return
    cut = cut_faces(ids, spacing) > 2 * plan.expected.cut + _CUT
    if cut.any():
        sides = " and the ".join(np.array(SIDES)[cut])
        yield f"the edge of its field of view cuts through structures at the {sides}, so their volumes are too small"


def odd_gap(image: np.ndarray, classes: np.ndarray, spacing: np.ndarray, plan: Plan) -> Gap | None:
    """A far larger area that has no label, or is unlike its class, than the labels of masked training scans left."""
    if plan.expected is None or plan.expected.gap is None:
        return None
    gap = largest_gap(fitting(image, classes), spacing)
    return gap if gap.volume > 2 * plan.expected.gap + _GAP * np.count_nonzero(classes) * spacing.prod() else None


def gap_doubt(gap: Gap, place: np.ndarray, voxel: float) -> str:
    """Its `place` is in RAS millimetres. The mm^3 of a `voxel` decide the unit."""
    unit = volume_unit(voxel)
    return (
        f"an area of about {unit.of(gap.volume / 1000):.3g} {unit.symbol} fits no class, around "
        f"{', '.join(f'{each:.3g}' for each in place)} mm in RAS, so the volumes near it are uncertain; look for a "
        "tumour, a cavity or an artefact"
    )


def certainty_doubts(sure: Certainty | None, plan: Plan) -> Iterator[str]:
    """Whether the model is far less sure than it was in validation."""
    expected = plan.expected
    if sure is None or expected is None:
        return
    if expected.confidence is not None and 1 - sure.confidence > 2 * (1 - expected.confidence) + 0.1:
        yield (
            f"the model is unsure of it ({sure.confidence:.0%}, against {expected.confidence:.0%} in validation); "
            "check its orientation and its modality"
        )
    if expected.agreement and sure.agreement is not None and sure.agreement < expected.agreement - _LESS_STABLE:
        yield (
            f"its result is unstable: that of its mirror image agrees to a Dice of {100 * sure.agreement:.0f}, "
            f"against {100 * expected.agreement:.0f} in validation; look for motion, noise or a large lesion"
        )


def _likeness(samples: np.ndarray, classes: np.ndarray, expected: list[list[float] | None]) -> Iterator[float]:
    """For each channel, the correlation of the classes' brightness with what is expected, by their volumes' roots."""
    step = len(classes) // _MOST_RANKED + 1
    classes = classes[::step]
    present, found = class_contrast(samples[:, ::step], classes)
    counts = np.bincount(classes, minlength=len(expected))[present]
    known = [at for at, each in enumerate(present) if expected[each] and counts[at] >= 8]
    if len(known) < 3:
        return
    for own, usual in zip(found[known].T, np.array([expected[each] for each in present[known]]).T, strict=True):
        spread = np.cov(own, usual, aweights=np.sqrt(counts[known]))
        yield 1.0 if spread[1, 1] < 0.1**2 else float(spread[0, 1] / np.sqrt(spread[0, 0] * spread[1, 1] + 1e-12))
