"""Beran's weights, and the rows that they strand, are the same in numpy and compiled."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from qascreen.numerics.censoring.beran import Neighbourhoods, fill_beran_weights, has_stranded_rows
from qascreen.numerics.ranks import midranks
from tests.numerics.compiled.test_kaplan_meier import HORIZONS, drawn_features, drawn_periods


def drawn_neighbourhoods(rng, n):
    u = midranks(drawn_features(rng, n))
    return Neighbourhoods(u, bandwidths=rng.choice([0.5 / n, 0.1, 0.4, 1e6], len(u)))


@given(st.integers(0, 9999), st.integers(1, 60), st.booleans())
def test_weights(seed, n, weighted):
    rng = np.random.default_rng(seed)
    periods = drawn_periods(rng, n, weighted=weighted)
    neighbourhoods = drawn_neighbourhoods(rng, n)
    expected, found = np.empty((2, len(neighbourhoods.u), len(HORIZONS), n))
    fill_beran_weights.definition(neighbourhoods, periods, HORIZONS, expected)
    fill_beran_weights.twin(neighbourhoods, periods, HORIZONS, found)
    np.testing.assert_allclose(found, expected, rtol=1e-12)


@given(st.integers(0, 9999), st.integers(1, 60))
def test_stranded_rows(seed, n):
    rng = np.random.default_rng(seed)
    neighbourhoods = drawn_neighbourhoods(rng, n)
    first_survivor = rng.integers(n)
    lost = (rng.random(n) < 0.3) & (np.arange(n) < first_survivor)
    expected = has_stranded_rows.definition(neighbourhoods, lost, first_survivor)
    found = has_stranded_rows.twin(neighbourhoods, lost, first_survivor)
    np.testing.assert_array_equal(found, expected)
