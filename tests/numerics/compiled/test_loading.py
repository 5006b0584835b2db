"""Loading a block gives the same values, counts and fingerprints in numpy and compiled."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qascreen.core.arrays import SAS_ZERO
from qascreen.numerics.loading import copy_rows, measure_closely, value_ranges

BOTH_FORMS = pytest.mark.parametrize("form", ["definition", "twin"])
ODD_VALUES = [np.nan, np.inf, -np.inf, SAS_ZERO, 0.0, -0.0]


@given(
    seed=st.integers(0, 9999),
    n=st.integers(1, 70),
    dtype=st.sampled_from(["f8", "f4", "f2", "i1", "i8", "?"]),
    order=st.sampled_from("CF"),
)
def test_copying_rows(seed, n, dtype, order):
    rng = np.random.default_rng(seed)
    stored = rng.normal(0, 9, (4, n))
    if dtype.startswith("f"):
        stored[1:] = np.where(rng.random((3, n)) < 0.3, rng.choice(ODD_VALUES, (3, n)), stored[1:])
    stored = stored.astype(dtype, order=order)
    rows = rng.permutation(n)[: max(n - 2, 1)]
    np.testing.assert_equal(copy_rows.twin(stored, rows), copy_rows.definition(stored, rows))


@BOTH_FORMS
def test_fingerprints_are_those_that_stored_results_hold(form):
    stored = np.array([[1.5, np.nan, -2.25, np.inf, SAS_ZERO]])
    x, inventory = getattr(copy_rows, form)(stored, np.arange(5))
    np.testing.assert_equal(x, [[1.5, np.nan, -2.25, np.nan, 0.0]])
    assert inventory.present == 3
    assert inventory.infinite == 1
    assert inventory.fingerprints == 3251035983913811968
    assert inventory.missing_fingerprints == -7820877044970865250


@BOTH_FORMS
def test_the_second_fingerprint_tells_which_rows_are_missing(form):
    stored = np.zeros((3, 6))
    stored[1, [1, 4]] = np.nan
    stored[2, [2, 3]] = np.nan
    _, inventory = getattr(copy_rows, form)(stored, np.arange(6))
    assert len(set(inventory.fingerprints)) == 1
    assert len(set(inventory.missing_fingerprints)) == 3
    assert inventory.missing_fingerprints[0] == 0


@given(seed=st.integers(0, 9999), n=st.integers(1, 70))
def test_extents(seed, n):
    rng = np.random.default_rng(seed)
    x = rng.integers(-9, 9, (5, n)) / rng.choice([1, 4], (5, 1))
    x[rng.random(x.shape) < 0.2] = np.nan
    x[0] = np.nan
    x[1] = 3.0
    least, most = value_ranges.definition(x)
    np.testing.assert_array_equal(value_ranges.twin(x), (least, most))
    expected = measure_closely.definition(x, least, most)
    np.testing.assert_allclose(measure_closely.twin(x, least, most), expected, atol=1e-12)
