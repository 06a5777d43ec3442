"""The smooth gain by which a receive coil brightens the part of an MR scan that lies near it."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

_STEP = 4.0  # mm between the voxels that are compared
_LEAST_PAIRS = 1000
_ROUNDS = 15
_OUTLIER = 0.5  # a difference counts little beyond this share of the median one
_NO_SIGNAL = 0.05  # with a greater share of negative voxels, a scan's values are no magnitudes
# Deviations of the logarithm of the gain. Anatomy alone can pass for a gain of up to the first. From the second on,
# all of the fitted gain is removed.
_ORDINARY = 0.12
_STRONG = 0.2


def without_strong_bias(channel: np.ndarray, spacing: Sequence[float] | np.ndarray) -> np.ndarray:
    """A masked scan divided by its coil's gain, or the same array if that is weak or can't be told.

    The gain's logarithm is taken to be a polynomial of the second degree.
    """
    steps = np.maximum(np.round(_STEP / np.asarray(spacing)), 1).astype(int)
    grid = tuple(slice(None, None, step) for step in steps)
    samples = channel[grid]
    if np.count_nonzero(samples < 0) > _NO_SIGNAL * np.count_nonzero(samples):
        return channel
    axes = [np.linspace(-1, 1, size, dtype=np.float32) for size in channel.shape]
    places = np.meshgrid(*(axis[taken] for axis, taken in zip(axes, grid, strict=True)), indexing="ij")
    terms = np.stack(_terms(places), -1)
    rises, differences = _neighbours(terms, samples)
    if len(differences) < _LEAST_PAIRS:
        return channel
    coefficients = _robust_fit(rises, differences)
    strength = (terms[samples > 0] @ coefficients).std()
    if strength <= _ORDINARY:
        return channel
    share = min((strength - _ORDINARY) / (_STRONG - _ORDINARY), 1)
    exponent = np.zeros(channel.shape, np.float32)
    for coefficient, term in zip(coefficients, _terms(np.meshgrid(*axes, indexing="ij", sparse=True)), strict=True):
        exponent -= np.float32(share * coefficient) * term
    return np.where(channel == 0, channel, channel * np.exp(exponent))


def _terms(places: Sequence[np.ndarray]) -> list[np.ndarray]:
    """The three coordinates and their six products."""
    return [*places, *(first * second for first, second in itertools.combinations_with_replacement(places, 2))]


def _neighbours(terms: np.ndarray, samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each pair of neighbours with a signal, the differences of their terms and of their logarithms."""
    logarithms = np.log(np.where(samples > 0, samples, np.nan), dtype=float)
    rises = np.concatenate([np.diff(terms, axis=axis).reshape(-1, terms.shape[-1]) for axis in range(3)])
    differences = np.concatenate([np.diff(logarithms, axis=axis).ravel() for axis in range(3)])
    known = np.isfinite(differences)
    return rises[known], differences[known]


def _robust_fit(rises: np.ndarray, differences: np.ndarray) -> np.ndarray:
    """Reweighted least squares, with Geman and McClure's weights.

    Two neighbours in one tissue differ by the gain alone. Those in two tissues are outliers, in any contrast.
    """
    rises = np.asfortranarray(rises, float)  # once, and not in each product
    coefficients = np.zeros(rises.shape[1])
    for _ in range(_ROUNDS):
        residuals = differences - rises @ coefficients
        scale = _OUTLIER * np.median(np.abs(residuals))
        if scale == 0:
            break
        weighted = rises.T / (1 + (residuals / scale) ** 2) ** 2
        coefficients = np.linalg.lstsq(weighted @ rises, weighted @ differences, rcond=None)[0]
    return coefficients
