"""A block's knots and levels are the same in numpy and compiled."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from qascreen.numerics.bases.splines import lay_out
from tests.numerics.compiled.test_quantile import drawn_block


def assert_same_layout(x, categorical, degree, knots):
    present = np.count_nonzero(~np.isnan(x), axis=1)
    expected = lay_out.definition(x, present, categorical, degree, knots)
    found = lay_out.twin(x, present, categorical, degree, knots)
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_array_equal(ours, theirs)


@given(st.integers(0, 9999), st.integers(1, 90), st.integers(1, 3), st.integers(0, 6))
def test_everyday_features(seed, n, degree, knots):
    x, categorical = drawn_block(np.random.default_rng(seed), n)
    assert_same_layout(x, categorical, degree, knots)


@given(
    arrays(float, st.integers(1, 60), elements=st.floats(-1e150, 1e150) | st.just(np.nan)),
    st.integers(0, 6),
)
def test_values_of_any_size(x, knots):
    assert_same_layout(x[None], np.array([False]), 1, knots)
