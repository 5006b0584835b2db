"""One feature's fit by statsmodels, for a factor and beside a covariate."""

import numpy as np
import pandas as pd
import pytest

import qascreen as qa
from tests import oracle


def test_a_factor_has_each_levels_median_under_its_name(rng):
    data = pd.DataFrame({"site": np.repeat(list("abc"), 41), "y": rng.normal(size=123)})
    params = qa.screen("y ~ site", data).marginal("site").params
    assert list(params.index) == ["site[a]", "site[b]", "site[c]"]
    np.testing.assert_allclose(params, data.groupby("site").y.median(), atol=1e-4)


def test_a_joint_fit_reaches_the_loss_of_highs(small):
    results = qa.screen("y ~ a", small, given="b").marginal("a")
    design = np.hstack([oracle.basis(small.a), oracle.basis(small.b)])
    weights = np.ones(len(small))
    expected = oracle.highs_loss(design, small.y, weights, 0.5)
    assert results.params.index[0] == "Intercept"
    assert oracle.check_loss(results.resid, weights, 0.5) == pytest.approx(expected, rel=1e-4)
