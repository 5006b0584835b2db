"""Permutation error rates, and stability."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import qascreen as qa


def mixed_features(rng, n, each):
    shape = (n, each)
    kinds = rng.normal(size=shape), np.exp(2 * rng.normal(size=shape)), rng.binomial(2, 0.2, shape)
    return np.hstack(kinds)


@pytest.mark.parametrize("censored", [False, True])
@pytest.mark.filterwarnings("ignore:(Rare levels|.*wild fit):qascreen.ScreenWarning")
def test_null_p_values_are_uniform_for_every_kind_of_feature(rng, censored):
    y = qa.Surv(rng.exponential(size=120), rng.random(120) > 0.3 * censored)
    fit = qa.screen_matrix(mixed_features(rng, 120, 300), y)
    p_values = fit.significance(99)["p_value"][fit.utility.index].to_numpy()
    for kind in p_values.reshape(3, -1):
        assert 0.04 < np.mean(kind <= 0.1) < 0.16
        assert 0.38 < np.mean(kind <= 0.5) < 0.6


@pytest.mark.filterwarnings("ignore:Rare levels:qascreen.ScreenWarning")
@pytest.mark.slow
def test_the_family_wise_rate_holds(rng):
    errors = 0
    for seed in range(100):
        fit = qa.screen_matrix(mixed_features(rng, 60, 10), rng.normal(size=60), n_jobs=1)
        errors += (fit.significance(19, seed)["p_fwer"] <= 0.1).any()
    assert 2 <= errors <= stats.binom.ppf(0.999, 100, 0.1)


@pytest.mark.parametrize("options", [{}, {"tau": [0.25, 0.75]}, {"method": "dcsis"}], ids=str)
@pytest.mark.slow
def test_real_features_are_found_among_more_than_there_are_permutations(rng, options):
    x = rng.normal(size=(150, 1000))
    fit = qa.screen_matrix(x, x[:, 0] + x[:, 1] + 0.5 * rng.normal(size=150), **options)
    table = fit.significance(39)
    assert set(table.index[:2]) == {"x1", "x2"}
    assert (table["q_value"][:2] < 0.1).all()
    assert (table["p_fwer"][:2] <= 0.05).all()
    assert (table["p_fwer"] >= table["p_value"]).all()
    np.testing.assert_allclose(table["q_value"], stats.false_discovery_control(table["p_value"]))


def test_seeds(small):
    one, two = (qa.screen("y ~ .", small, n_jobs=n_jobs) for n_jobs in (1, 2))
    pd.testing.assert_frame_equal(one.significance(seed=5), two.significance(seed=5))
    pd.testing.assert_frame_equal(one.stability(10, seed=5), two.stability(10, seed=5))
    assert not one.significance(seed=5).equals(one.significance(seed=6))


def test_given_is_refused(small):
    for fit in (qa.screen("y ~ .", small, given="a"), qa.screen_iterative("y ~ .", small)):
        with pytest.raises(qa.ScreenError, match="cannot follow given"):
            fit.significance()
        assert fit.stability(3)["frequency"]["b"] == 1


@pytest.mark.filterwarnings("ignore:Follow-up depends:qascreen.ScreenWarning")
def test_stability(rng):
    x = rng.normal(size=(200, 100))
    y = qa.Surv(x[:, 0] + 0.5 * rng.normal(size=200), rng.random(200) < 0.8)
    table = qa.screen_matrix(x, y, size=5).stability(40)
    assert table.loc["x1"].tolist() == [1, 1, 1, 1, 1]
    assert table["frequency"].sum() == pytest.approx(5)
    assert table["frequency"][1:].max() < 0.9
    assert (table.rank_low <= table.rank_median).all()
    assert (table.rank_median <= table.rank_high).all()
