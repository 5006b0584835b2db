"""Ranks are the same in numpy and compiled, and are scipy's."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import rankdata

from qascreen.numerics.ranks import sorted_rows, weighted_midranks, write_unweighted_scores

SEEDS = st.integers(0, 9999)
SIZES = st.sampled_from([1, 2, 7, 64, 400, 1023, 1024, 2600])


def awkward_features(rng, n):
    """Return features that are hard for keys of few bits, and how many values each has."""
    noise = rng.normal(size=n)
    x = np.array(
        [
            noise,
            noise.round(1),
            np.zeros(n) * noise,
            1e9 + noise,
            1e-200 * noise,
            1e300 * noise,
            np.append(-1e3, 1e-11 * noise[1:]),
            rng.choice([-np.inf, 0.0, 1.0, np.inf, np.nan, -np.nan], n),
            np.where(rng.random(n) < 0.2, np.nan, noise),
            np.full(n, np.nan),
        ]
    )
    return x, np.count_nonzero(~np.isnan(x), axis=1)


@pytest.mark.parametrize("form", ["definition", "twin"])
@given(seed=SEEDS, n=SIZES)
def test_sorting(form, seed, n):
    x, present = awkward_features(np.random.default_rng(seed), n)
    rows, distinct = getattr(sorted_rows, form)(x, present)
    assert (np.sort(rows) == np.arange(n)).all()
    np.testing.assert_array_equal(np.take_along_axis(x, rows, axis=1), np.sort(x))
    assert distinct.tolist() == [len(np.unique(values[~np.isnan(values)])) for values in x]


@given(seed=SEEDS, n=SIZES, n_strata=st.sampled_from([1, 2, 30]))
def test_weighted_midranks(seed, n, n_strata):
    rng = np.random.default_rng(seed)
    x, present = awkward_features(rng, n)
    rows, _ = sorted_rows(x, present)
    strata = np.sort(rng.integers(0, n_strata, n))
    weights = rng.choice([0.0, 0.3, 1.0, 2.7], n)
    expected = weighted_midranks.definition(x, rows, present, strata, weights)
    found = weighted_midranks.twin(x, rows, present, strata, weights)
    np.testing.assert_allclose(found, expected, atol=1e-11)


@given(seed=SEEDS, n=SIZES, n_strata=st.sampled_from([1, 2, 30]))
def test_unweighted_scores(seed, n, n_strata):
    rng = np.random.default_rng(seed)
    x, present = awkward_features(rng, n)
    strata = np.sort(rng.integers(0, n_strata, n))
    expected = np.full((len(x), 3, n), 7.0)
    found = expected.copy()
    write_unweighted_scores.definition(x, sorted_rows(x, present), present, strata, expected)
    write_unweighted_scores.twin(x, sorted_rows(x, present), present, strata, found)
    np.testing.assert_allclose(found, expected, atol=1e-9)

    last = strata == strata[-1]
    np.testing.assert_allclose(found[1, 1, last], (rankdata(x[1, last]) - 0.5) / last.sum())
