"""The count behind the concordance is the same in numpy, compiled, and pair by pair."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from qascreen.prediction.concordance import weight_of_lower_ranks


@given(st.integers(0, 9999), st.integers(0, 70), st.integers(0, 30))
def test_weight_of_lower_ranks(seed, n, m):
    rng = np.random.default_rng(seed)
    ranks = rng.integers(0, 9, n)
    weights = rng.uniform(0, 3, n)
    counts = rng.integers(0, n + 1, m)
    limits = rng.integers(0, 11, m)

    is_counted = np.arange(n) < counts[:, None]
    credit = (1 + np.sign(limits[:, None] - ranks)) / 2
    expected = (is_counted * credit) @ weights
    for form in (weight_of_lower_ranks.definition, weight_of_lower_ranks.twin):
        np.testing.assert_allclose(form(ranks, weights, counts, limits), expected, atol=1e-12)
