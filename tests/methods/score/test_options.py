"""The options of the score screen, and what its result offers."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import qascreen as qa
from tests.methods.score.drawing import only_row
from tests.oracle import SURV, cohort


def test_named_levels(rng):
    """The first feature widens the response, so it moves both tails and not the median."""
    x = rng.normal(size=(800, 20))
    y = np.exp(x[:, 0] / 2) * rng.normal(size=800)
    fit = qa.screen_matrix(x, y, [0.1, 0.5, 0.9], utility="score")
    by_level = fit.to_frame().query("feature == 'x1'").set_index("tau")
    assert by_level.z[0.1] < -5
    assert by_level.z[0.9] > 5
    assert by_level.p_value[0.5] > 0.01
    assert by_level.pattern[[0.1, 0.9]].tolist() == ["falling", "rising"]
    assert fit.predict_set(fdr=0.001) == ["x1"]
    assert fit.predict_set(tau=0.9, fdr=0.001) == ["x1"]
    assert fit.predict(x, "x1").shape == (800, 3)


def test_a_level_score_is_the_quantile_rank_score(rng):
    x, y = rng.normal(size=(2, 400))
    as_times = only_row(qa.screen_matrix(x[:, None], qa.Surv(y), 0.3, utility="score"))
    as_numbers = only_row(qa.screen_matrix(x[:, None], y, 0.3, utility="score"))
    # Their variances are estimated apart.
    assert as_times.z == pytest.approx(as_numbers.z, rel=0.03)

    normal_scores = stats.norm.ppf((stats.rankdata(x) - 0.5) / 400)
    is_above = y > np.quantile(y, 0.3)
    rank_score_z = np.corrcoef(normal_scores, is_above)[0, 1] * np.sqrt(399)
    assert 0.9 < as_times.z / rank_score_z < 1.03


@pytest.fixture
def stored(censored):
    return pickle.loads(pickle.dumps(qa.screen(SURV, censored, "all", size=3)))


def test_the_columns_of_the_table(stored):
    assert stored.tau == "all"
    assert list(stored.to_frame()) == [
        "feature",
        "rank",
        "selected",
        "utility",
        "p_value",
        "q_value",
        "z",
        "pattern",
        "n",
        "p_weighted",
    ]


def test_the_papers_fits_describe_what_is_kept(stored, censored):
    paper = qa.screen(SURV, censored, 0.3, scale="rank", utility="r1")
    expected = paper.predict(censored, stored.predict_set())
    pd.testing.assert_frame_equal(stored.predict(censored, tau=0.3), expected)
    pd.testing.assert_series_equal(stored.marginal("x1", 0.3).params, paper.marginal("x1").params)

    at_own_levels = stored.predict(censored, "x1")
    assert at_own_levels.columns.tolist() == [("x1", tau) for tau in stored.centre.index]


def test_a_result_can_be_refined_and_resampled(stored, censored):
    assert stored.refine(1).features == ["x1"]
    assert stored.with_data(censored).stability(5).frequency["x1"] == 1


def test_the_selector_keeps_the_discoveries(stored, censored):
    selector = qa.QuantileScreener("all", fdr=0.001)
    selector.fit(censored.iloc[:, 2:], qa.Surv(censored.time, censored.status))
    assert set(selector.get_feature_names_out()) == set(stored.predict_set(fdr=0.001))


@pytest.mark.parametrize(
    "option",
    [
        {"knots": 3},
        {"scale": "rank"},
        {"censor": "beran"},
        {"censor": "none"},
        {"horizon": 3},
        {"utility": "r1"},
        {"solver": "statsmodels"},
        {"method": "cox"},
        {"given": "x1", "adjust": "residual"},
    ],
    ids=str,
)
def test_an_option_that_it_would_ignore_is_an_error(censored, option):
    with pytest.raises(qa.ScreenError, match="would ignore"):
        qa.screen(SURV, censored, "all", **option)


def test_fdr_needs_p_values(censored):
    with pytest.raises(qa.ScreenError, match=r'would ignore fdr.*tau="all"'):
        qa.screen("x3 ~ x1 + x2", censored, method="sirs", fdr=0.1)
    with pytest.raises(qa.ScreenError, match="needs p-values"):
        qa.screen("x3 ~ x1 + x2", censored, method="sirs").predict_set(fdr=0.1)


def test_fdr_excludes_other_cut_offs(censored):
    with pytest.raises(qa.ScreenError, match="Give only one"):
        qa.screen(SURV, censored, "all", fdr=0.1, size=3)


def test_fdr_is_no_percentage(censored):
    with pytest.raises(qa.ScreenError, match="between 0 and 1"):
        qa.screen(SURV, censored, "all", fdr=10)


def test_an_iterative_screen_needs_a_level(censored):
    with pytest.raises(qa.ScreenError, match="numeric tau"):
        qa.screen_iterative(SURV, censored, "all")


def test_the_progress_bar_covers_the_set_up(capsys):
    qa.screen(SURV, cohort(0), "all", given="g0", progress=True)
    assert "setting up" in capsys.readouterr().err
