import numpy as np
import pytest
from scipy import ndimage

from compactseg.imaging.bias import without_strong_bias

SPACING = (2.0, 2.0, 2.0)
X, Y, Z = np.meshgrid(*[np.linspace(-1, 1, 64)] * 3, indexing="ij")
BALL = X**2 + Y**2 + Z**2 < 0.9
GAINS = {"bright rim": X**2 + Y**2 + Z**2, "slope": 0.7 * Z - 0.3 * Y, "saddle": 1.5 * X * Y + 0.5 * Z}


def tissues(levels=(30, 70, 100)):
    """A masked scan of three intertwined tissues, with 2% of noise."""
    rng = np.random.default_rng(0)
    pattern = ndimage.gaussian_filter(rng.normal(size=BALL.shape), 3)
    tissue = np.digitize(pattern, np.quantile(pattern, [0.2, 0.6]))
    return (np.take(levels, tissue) * rng.normal(1, 0.02, BALL.shape) * BALL).astype(np.float32)


def remaining_gain(corrected, plain):
    return np.log(corrected[BALL] / plain[BALL]).std()


@pytest.mark.parametrize("levels", [(30, 70, 100), (200, 100, 70)])
@pytest.mark.parametrize("gain", GAINS)
def test_most_of_a_strong_gain_is_divided_out_in_any_contrast(gain, levels):
    plain = tissues(levels)
    biased = plain * np.exp(GAINS[gain], dtype=np.float32)
    corrected = without_strong_bias(biased, SPACING)
    assert remaining_gain(biased, plain) > 0.2
    assert remaining_gain(corrected, plain) < 0.05
    assert corrected.dtype == np.float32
    assert not corrected[~BALL].any()


def test_the_correction_sets_in_without_a_jump():
    plain = tissues()
    unit = Z / Z[BALL].std()
    scans = [plain * np.exp(strength * unit, dtype=np.float32) for strength in np.arange(0.1, 0.3, 0.01)]
    remaining = [remaining_gain(without_strong_bias(scan, SPACING), plain) for scan in scans]
    assert remaining[0] == pytest.approx(0.1, abs=1e-3)
    assert remaining[-1] < 0.05
    assert np.abs(np.diff(remaining)).max() < 0.035


UNTOUCHED = {
    "no gain": tissues,
    "a weak gain": lambda: tissues() * np.exp(0.2 * Z),
    "z-scored": lambda: (tissues() * np.exp(Z) - 80) * BALL,
    "tiny": lambda: (tissues() * np.exp(3 * Z))[26:38, 26:38, 26:38],
    "one slice": lambda: (tissues() * np.exp(X))[22:42, 22:42, 32:33],
    "constant": lambda: BALL.astype(np.float32),
    "empty": lambda: np.zeros(BALL.shape, np.float32),
}


@pytest.mark.parametrize("kind", UNTOUCHED)
def test_a_scan_whose_gain_is_weak_or_unknown_stays_as_it_is(kind):
    scan = UNTOUCHED[kind]()
    assert without_strong_bias(scan, SPACING) is scan
