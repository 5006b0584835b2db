"""Kaplan-Meier weights and their quantiles are the same in numpy and compiled."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from qascreen.numerics.censoring.kaplan_meier import (
    Periods,
    fill_kaplan_meier_weights,
    lower_quantiles,
)

HORIZONS = np.array([6.0, 14.5, np.inf])


def drawn_periods(rng, n, delayed=False, weighted=False):
    time = np.sort(rng.integers(1, 20, n)).astype(float)
    entry = time - rng.integers(1, 9, n) if delayed else np.full(n, -np.inf)
    return Periods(
        time=time,
        ended=rng.random(n) < 0.6,
        case_weights=rng.uniform(0.2, 3, n) if weighted else np.ones(n),
        entry=entry,
        arrivals=np.argsort(entry, kind="stable"),
    )


def drawn_features(rng, n):
    """Return five tied features, which run from complete to wholly missing."""
    x = rng.integers(0, 12, (5, n)).astype(float)
    x[rng.random(x.shape) < np.linspace(0, 1, 5)[:, None]] = np.nan
    return x


@given(st.integers(0, 9999), st.integers(1, 80), st.booleans(), st.booleans())
def test_weights(seed, n, delayed, weighted):
    rng = np.random.default_rng(seed)
    periods = drawn_periods(rng, n, delayed, weighted)
    x = drawn_features(rng, n)
    expected, found = np.empty((2, len(x), len(HORIZONS), n))
    fill_kaplan_meier_weights.definition(x, periods, HORIZONS, expected)
    fill_kaplan_meier_weights.twin(x, periods, HORIZONS, found)
    np.testing.assert_allclose(found, expected, rtol=1e-13 if delayed and weighted else 0)


def test_weights_are_exactly_one_with_no_censoring(rng):
    periods = drawn_periods(rng, 500)._replace(ended=np.ones(500, bool))
    x = drawn_features(rng, 500)
    weights = np.empty((len(x), 1, 500))
    fill_kaplan_meier_weights.definition(x, periods, np.array([np.inf]), weights)
    np.testing.assert_array_equal(weights[:, 0], ~np.isnan(x))


@given(st.integers(0, 9999), st.integers(1, 80))
def test_lower_quantiles(seed, n):
    rng = np.random.default_rng(seed)
    y = rng.integers(0, 9, (2, n)).astype(float)
    orders = np.argsort(y, axis=1)
    weights = rng.choice([0.0, 0.1, 1.0], (6, 2, n))
    wanted = weights.sum(axis=2) * rng.choice([0.0, 0.5, 1.0, 1.1], (6, 2))
    expected, found = np.empty((2, 6, 2))
    lower_quantiles.definition(y, orders, weights, wanted, expected)
    lower_quantiles.twin(y, orders, weights, wanted, found)
    np.testing.assert_array_equal(found, expected)
