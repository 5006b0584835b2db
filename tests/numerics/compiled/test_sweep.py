"""Sums over risk sets are the same in numpy and compiled, however far apart the values are."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from qascreen.numerics.risk_sets import risk_sets
from qascreen.numerics.sweep import MANY_VECTORS, sum_over_rows, sum_over_slots
from tests.numerics.test_risk_sets import drawn_response


@given(seed=st.integers(0, 9999), n=st.integers(5, 120), m=st.sampled_from([3, MANY_VECTORS]))
def test_sums_over_rows_and_slots(seed, n, m):
    """For many vectors, numpy writes the sweep out as a matrix."""
    rng = np.random.default_rng(seed)
    sets = risk_sets(drawn_response(rng, n))
    slots = len(sets.times)
    for routine, given_size, wanted_size in (sum_over_rows, n, slots), (sum_over_slots, slots, n):
        values = 10.0 ** rng.uniform(-100, 100, (m, given_size))
        expected = routine.definition(sets.sweep, values, wanted_size)
        np.testing.assert_allclose(routine.twin(sets.sweep, values, wanted_size), expected, 1e-13)
