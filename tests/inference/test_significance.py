"""Permutation error rates, and stability."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import qascreen as qa


def mixed_features(rng, n, of_each_kind):
    """Draw normal features, then very skewed ones, then genotypes."""
    shape = (n, of_each_kind)
    normal = rng.normal(size=shape)
    skewed = np.exp(2 * rng.normal(size=shape))
    genotypes = rng.binomial(2, 0.2, shape)
    return np.hstack([normal, skewed, genotypes])


@pytest.mark.parametrize("share_censored", [0.0, 0.3])
@pytest.mark.filterwarnings("ignore:(Rare levels|.*wild fit):qascreen.ScreenWarning")
def test_null_p_values_are_uniform_for_every_kind_of_feature(rng, share_censored):
    time = rng.exponential(size=120)
    event = rng.random(120) > share_censored
    fit = qa.screen_matrix(mixed_features(rng, 120, 300), qa.Surv(time, event))
    in_column_order = fit.significance(99).loc[fit.utility.index]
    for of_one_kind in in_column_order["p_value"].to_numpy().reshape(3, 300):
        assert 0.04 < np.mean(of_one_kind <= 0.1) < 0.16
        assert 0.38 < np.mean(of_one_kind <= 0.5) < 0.6


@pytest.mark.filterwarnings("ignore:Rare levels:qascreen.ScreenWarning")
@pytest.mark.slow
@pytest.mark.usefixtures("twins")
def test_the_family_wise_rate_holds(rng):
    studies_with_an_error = 0
    for seed in range(100):
        x = mixed_features(rng, 60, 10)
        y = rng.normal(size=60)
        table = qa.screen_matrix(x, y, n_jobs=1).significance(19, seed)
        if (table["p_fwer"] <= 0.1).any():
            studies_with_an_error += 1
    assert 2 <= studies_with_an_error <= stats.binom.ppf(0.999, 100, 0.1)


@pytest.mark.parametrize("options", [{}, {"tau": [0.25, 0.75]}, {"method": "dcsis"}], ids=str)
@pytest.mark.slow
def test_real_features_are_found_among_more_than_there_are_permutations(rng, options):
    x = rng.normal(size=(150, 1000))
    y = x[:, 0] + x[:, 1] + 0.5 * rng.normal(size=150)
    table = qa.screen_matrix(x, y, **options).significance(39)
    assert set(table.index[:2]) == {"x1", "x2"}
    assert (table["q_value"][:2] < 0.1).all()
    assert (table["p_fwer"][:2] <= 0.05).all()
    assert (table["p_fwer"] >= table["p_value"]).all()
    np.testing.assert_allclose(table["q_value"], stats.false_discovery_control(table["p_value"]))


def test_a_seed_gives_the_same_on_any_number_of_threads(small):
    on_one = qa.screen("y ~ .", small, n_jobs=1)
    on_two = qa.screen("y ~ .", small, n_jobs=2)
    pd.testing.assert_frame_equal(on_one.significance(seed=5), on_two.significance(seed=5))
    pd.testing.assert_frame_equal(on_one.stability(10, seed=5), on_two.stability(10, seed=5))


def test_another_seed_gives_other_permutations(small):
    fit = qa.screen("y ~ .", small, n_jobs=1)
    assert not fit.significance(seed=5).equals(fit.significance(seed=6))


def test_the_papers_screen_with_covariates_has_stability_but_no_permutations(small):
    conditional = qa.screen("y ~ .", small, given="a")
    iterative = qa.screen_iterative("y ~ .", small)
    for fit in (conditional, iterative):
        with pytest.raises(qa.ScreenError, match="cannot follow given"):
            fit.significance()
        assert fit.stability(3)["frequency"]["b"] == 1


@pytest.mark.filterwarnings("ignore:Follow-up depends:qascreen.ScreenWarning")
def test_stability(rng):
    x = rng.normal(size=(200, 100))
    time = x[:, 0] + 0.5 * rng.normal(size=200)
    event = rng.random(200) < 0.8
    table = qa.screen_matrix(x, qa.Surv(time, event), size=5).stability(40)
    # The real feature is always kept, and always ranks first.
    assert table.loc["x1"].tolist() == [1, 1, 1, 1, 1]
    assert table["frequency"].sum() == pytest.approx(5)
    assert table["frequency"][1:].max() < 0.9
    assert (table.rank_low <= table.rank_median).all()
    assert (table.rank_median <= table.rank_high).all()
