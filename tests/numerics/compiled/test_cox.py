"""The twin of Cox's partial likelihood, against its definition."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from qascreen.numerics.compiled.choice import load
from qascreen.numerics.regression.partial_likelihood import MANY_FITS, PartialLikelihood, cox_point
from tests.numerics.test_regression import drawn_sets, with_missing_rows


@settings(max_examples=150)
@given(
    seed=st.integers(0, 9999),
    n=st.integers(5, 80),
    n_fits=st.sampled_from([1, 3, MANY_FITS]),
    n_columns=st.integers(0, 3),
    options=st.sets(st.sampled_from(["ties", "efron", "missing", "spans", "influences", "period"])),
)
def test_the_twin_is_the_definition(seed, n, n_fits, n_columns, options):
    rng = np.random.default_rng(seed)
    sets = drawn_sets(rng, n, tied="ties" in options)
    n = len(sets.event)
    if "period" in options:  # some slots then have no event
        sets = sets._replace(event=sets.event & (rng.random(n) < 0.5))
    spans = rng.normal(size=len(sets.times)) if "spans" in options else None
    weights = sets.weights[None]
    if "missing" in options:
        weights = with_missing_rows(rng, sets.weights, n_fits)
    index = rng.normal(size=(n_fits, n)) * rng.choice([1, 50])
    columns = rng.normal(size=(n_fits, n_columns, n))

    cox = PartialLikelihood(sets, "efron" in options, spans)
    arguments = (cox, index, weights, columns, "influences" in options)
    for found, expected in zip(
        cox_point.twin(*arguments), cox_point.definition(*arguments), strict=True
    ):
        np.testing.assert_allclose(found, expected, rtol=1e-10, atol=1e-9)


def test_no_form_of_array_compiles_anew(rng):
    cox = PartialLikelihood(drawn_sets(rng, 20))
    index = np.broadcast_to(np.float32(0), (2, len(cox.weights)))
    cox_point.twin(cox, index, cox.weights[None], index[:, None], np.True_)
    assert len(load("cox")._evaluate.signatures) == 1
