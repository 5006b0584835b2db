"""The sums behind NIS, SIRS and DC-SIS are the same in numpy and compiled."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from qascreen.methods.comparison import sums
from qascreen.numerics.bases.splines import lay_out

SEEDS = st.integers(0, 9999)
SIZES = st.integers(40, 90)


def drawn_study(seed, n):
    """Return features with offsets, ties, few values and missing values, and a tied response."""
    rng = np.random.default_rng(seed)
    noise = rng.normal(size=(4, n))
    x = np.array([noise[0], 1e6 + noise[1], (3 * noise[2]).round(), noise[3].round().clip(-1, 1)])
    x = np.vstack([x, np.where(rng.random(x.shape) < 0.2, np.nan, x)])
    return x, np.sort(rng.exponential(size=n).round(1))


def assert_twin_agrees(routine, *arguments):
    expected = routine.definition(*arguments)
    np.testing.assert_allclose(routine.twin(*arguments), expected, rtol=1e-8, atol=1e-13)


@given(SEEDS, SIZES, st.integers(1, 3), st.integers(0, 3))
def test_least_squares(seed, n, degree, knots):
    x, y = drawn_study(seed, n)
    present = np.count_nonzero(~np.isnan(x), axis=1)
    categorical = np.arange(len(x)) == len(x) - 1
    x[categorical] += 1  # levels are numbered from 0
    layout = lay_out(x, present, categorical, degree, knots)
    discrete = np.flatnonzero(layout.discrete)
    smooth = np.flatnonzero(~layout.discrete)
    assert_twin_agrees(sums.variance_of_level_means, x[discrete], layout.take(discrete), y)
    assert_twin_agrees(sums.variance_of_spline_fit, x[smooth], layout.take(smooth), degree, y)


@given(SEEDS, SIZES)
def test_sirs(seed, n):
    assert_twin_agrees(sums.sirs_utilities, *drawn_study(seed, n))


@given(SEEDS, SIZES)
def test_distance_covariances(seed, n):
    x, y = drawn_study(seed, n)
    assert_twin_agrees(sums.distance_covariances, x, y, False)
    assert_twin_agrees(sums.distance_covariances, x.round(), y, True)
    assert_twin_agrees(sums.distance_covariances, x.round() / 8, y, True)  # codes under 1 apart
