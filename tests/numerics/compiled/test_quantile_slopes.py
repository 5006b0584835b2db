"""A batch of linear quantile fits, and the sums of their scores, are the same on either path."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from qascreen.numerics.quantile.batch import solve_batch
from qascreen.numerics.quantile.inversion import Bisection, bracket, ramp_sums
from qascreen.numerics.quantile.problems import Designs, Problems, local_spread


@settings(max_examples=60)
@given(st.integers(0, 9999), st.integers(8, 90), st.sampled_from([0.1, 0.5, 0.75]), st.booleans())
def test_fits(seed, n, tau, tied):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(8, n))
    if tied:
        values = values.round()
    y = values[0]
    designs = Designs(shared=np.vstack([np.ones(n), values[1]]), own=values[2:].reshape(3, 2, n))
    weights = rng.choice([0.0, 1.0, 1.0, 1.0, 2.5], (3, n))
    weights[:, 0] = 1.0
    problems = Problems(designs, y, weights, tau, local_spread(y, np.ones(n)))
    start = np.empty((3, 0), int)

    expected = solve_batch.definition(problems, start)
    found = solve_batch.twin(problems, start)
    assert expected.proven.all()
    assert found.proven.all()
    gaps = designs.fitted(found.coefficients - expected.coefficients)
    np.testing.assert_allclose(gaps[weights > 0], 0, atol=1e-8)


@given(st.integers(0, 9999), st.integers(1, 70))
def test_ramp_sums(seed, n):
    rng = np.random.default_rng(seed)
    rises = rng.random((4, n))
    starts = rng.normal(size=(4, n)).round(1)
    steepness = rng.choice([0.5, 3.0, 1e9], (4, n))
    places = rng.normal(size=(4, 3)).round(1)
    expected = ramp_sums.definition(rises, starts, steepness, places)
    np.testing.assert_allclose(ramp_sums.twin(rises, starts, steepness, places), expected)


@given(st.integers(0, 9999), st.integers(1, 70), st.booleans())
def test_brackets(seed, n, is_unbounded):
    rng = np.random.default_rng(seed)
    ramps = (rng.random((4, n)), rng.normal(size=(4, n)).round(1), rng.choice([0.5, 1e9], (4, n)))
    wanted = rng.uniform(-0.1, 0.6, 4) * n
    search = Bisection(rng.uniform(1, 3, 4), 12, is_unbounded)
    expected = bracket.definition(*ramps, wanted, search)
    np.testing.assert_allclose(bracket.twin(*ramps, wanted, search), expected)
