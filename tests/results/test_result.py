"""What a result of the paper's screen offers, and that it never changes."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
from statsmodels.regression.quantile_regression import QuantReg

import qascreen as qa
from tests import oracle
from tests.oracle import SURV, scores


@pytest.fixture
def wide():
    return qa.simulate.example("1b", n=100, p=300, seed=0).data


def test_the_utility_is_in_column_order_and_the_ranking_sorts_it(wide):
    fit = qa.screen("y ~ .", wide)
    assert fit.utility.index.tolist() == wide.columns[1:].tolist()
    assert fit.ranking == fit.utility.sort_values(ascending=False).index.tolist()


def test_the_kept_set_is_the_top_of_the_ranking(wide):
    fit = qa.screen("y ~ .", wide)
    assert fit.predict_set() == fit.ranking[: int(100 / np.log(100))]
    assert fit.predict_set(size=999) == fit.ranking
    pd.testing.assert_frame_equal(fit.transform(wide), wide[fit.predict_set()], check_names=False)


def test_a_threshold_keeps_the_features_that_reach_it(wide):
    fit = qa.screen("y ~ .", wide)
    fifth_utility = fit.utility[fit.ranking[4]]
    assert fit.predict_set(threshold=fifth_utility) == fit.ranking[:5]
    assert qa.screen("y ~ .", wide, threshold=fifth_utility).predict_set() == fit.ranking[:5]


def test_an_empty_kept_set(small):
    fit = qa.screen("y ~ .", small, threshold=1e9)
    assert fit.predict_set() == []
    assert fit.predict(small).shape == (120, 0)
    assert fit.transform(small).shape == (120, 0)
    assert "0 kept" in str(fit.summary())


def test_ties_keep_column_order(small):
    data = small.assign(z=small.a, m=small.a)
    assert qa.screen("y ~ z + c + a + m", data).ranking == ["z", "a", "m", "c"]


QUARTILES = [0.25, 0.5, 0.75]


@pytest.fixture
def at_quartiles(wide):
    return qa.screen("y ~ .", wide, QUARTILES)


def test_the_columns_of_several_levels(at_quartiles, wide):
    columns = ["feature", "tau", "utility", "rank", "selected", "norm", "r1", "loss", "n"]
    assert list(at_quartiles.to_frame()) == [*columns, "p_value", "q_value"]
    predicted = at_quartiles.predict(wide, "x1")
    assert predicted.columns.tolist() == [("x1", tau) for tau in QUARTILES]


def test_each_of_several_levels_is_its_own_screen(at_quartiles, wide):
    table = at_quartiles.to_frame()
    for tau in QUARTILES:
        alone = qa.screen("y ~ .", wide, tau)
        np.testing.assert_array_equal(at_quartiles.utility[tau], alone.utility)
        assert at_quartiles.predict_set(tau=tau) == alone.predict_set()
        selected = table[(table.tau == tau) & table.selected]
        assert selected.feature.tolist() == alone.predict_set()
    with pytest.raises(qa.ScreenError, match="one of the screened levels"):
        at_quartiles.predict_set(tau=0.4)


def test_several_levels_are_ranked_by_the_sum_of_r1_over_its_median(at_quartiles):
    r1 = at_quartiles.to_frame().pivot(index="feature", columns="tau", values="r1")
    combined = (r1 / r1.median()).sum(axis=1)
    assert at_quartiles.ranking == combined.sort_values(ascending=False).index.tolist()


def test_the_summary_tells_tails_from_every_level(rng):
    """The first feature shifts the response, the second widens it, and the third lifts its top."""
    x = rng.normal(size=(1500, 30))
    y = x[:, 0] + np.exp(x[:, 1] / 2) * rng.normal(size=1500)
    y[(x[:, 2] > 0) & (y > 1)] += 3
    fit = qa.screen_matrix(x, y, [0.1, 0.5, 0.9], threshold=0.08)
    kept_at = fit.summary(top=3).table.set_index("feature")["kept at"].to_dict()
    assert kept_at == {"x1": "every level", "x2": "tails only", "x3": "upper tail only"}


@pytest.mark.parametrize("options", [{}, {"degree": 3, "knots": 1}, {"scale": "rank"}], ids=str)
def test_predictions_give_back_the_utility(censored, uncapped, options):
    fit = qa.screen(SURV, censored, 0.25, "beran", **options)
    fitted = pd.DataFrame({name: uncapped(fit, censored, name) for name in fit.ranking})
    norms = ((fitted - fit.centre) ** 2).mean()
    np.testing.assert_allclose(norms, fit.utility[fit.ranking], rtol=1e-8)
    np.testing.assert_allclose(fit.predict(censored), fitted.clip(0, fit.horizon))


def test_predictions_at_new_rows(small):
    data = small.assign(arm=np.where(small.a > 0, "new", "old"))
    fit = qa.screen("y ~ a + arm", data, 0.3)
    x = data.a.to_numpy()
    y = data.y.to_numpy()
    new = pd.DataFrame({"arm": ["old", "other", None, "old"], "a": [x[0], 99, -99, np.nan]})
    with pytest.warns(qa.ScreenWarning, match="levels of 'arm' that training did not"):
        predicted = fit.predict(new)

    # A number beyond the range gets the fit at its end. A level just below 0.3 picks the lowest
    # of the fits that tie.
    fitted = oracle.highs_fit(oracle.basis(x), y, np.ones(120), 0.3 - 1e-7)
    expected = [fitted[0], fitted[x.argmax()], fitted[x.argmin()], np.nan]
    np.testing.assert_allclose(predicted.a, expected)

    # An unknown level of a factor gets the centre.
    of_old_arm = oracle.lower_quantile(y[x <= 0], 0.3)
    np.testing.assert_allclose(predicted.arm, [of_old_arm, fit.centre, np.nan, of_old_arm])

    with pytest.raises(qa.ScreenError, match="no column 'arm'"):
        fit.predict(new[["a"]])


def test_a_marginal_fit_is_that_of_statsmodels(complete):
    results = qa.screen("y ~ .", complete, 0.25).marginal("x1")
    direct = QuantReg(complete.y, oracle.basis(complete.x1.to_numpy())).fit(q=0.25)
    np.testing.assert_allclose(results.params, direct.params, atol=1e-4)
    np.testing.assert_allclose(results.bse, direct.bse, rtol=1e-3)


def test_a_censored_marginal_fit_has_the_screens_loss_and_no_errors(censored):
    fit = qa.screen(SURV, censored, 0.25)
    results = fit.marginal("x1")
    loss = oracle.check_loss(results.resid, w=1, tau=0.25)  # the residuals hold their weights
    assert loss == pytest.approx(scores(fit).loc["x1", "loss"], rel=1e-5)
    assert results.bse.isna().all()
    assert results.pvalues.isna().all()
    assert "bs(x1)[0]" in str(results.summary())


def test_a_misspelt_feature_gets_a_suggestion(censored):
    with pytest.raises(qa.ScreenError, match="Did you mean 'x1'"):
        qa.screen(SURV, censored, 0.25).marginal("X1")


def test_the_summary_has_the_same_facts_in_text_and_html(dlbcl_fit):
    summary = dlbcl_fit.summary()
    for fact in ("n = 160", "p = 7,399", "31 kept", "Kaplan-Meier", "7.3006", "gene_1825", "10.76"):
        assert fact in str(summary)
        assert fact in summary._repr_html_()


def test_names_are_escaped_in_html(small):
    html = qa.screen("y ~ .", small.rename(columns={"a": "<b>&"}))._repr_html_()
    assert "&lt;b&gt;&amp;" in html
    assert "<b>" not in html


def test_a_result_is_immutable(small):
    fit = qa.screen("y ~ .", small)
    before = fit.to_frame()
    with pytest.raises(AttributeError):
        fit.ranking = []
    # Each of these edits reaches only a copy.
    fit.ranking.clear()
    for series in (fit.utility, fit.weights):
        series.iloc[:] = 0
    pd.testing.assert_frame_equal(fit.to_frame(), before)
    assert (fit.weights == 1).all()


def test_later_edits_of_a_matrix_never_change_an_answer(wide):
    x = wide.iloc[:, 1:].to_numpy(copy=True)
    y = wide.y.to_numpy(copy=True)
    new = x.copy()
    fit = qa.screen_matrix(x, y)
    before = fit.predict(new)

    x[:] = 0
    y[:] = 0
    pd.testing.assert_frame_equal(fit.predict(new), before)
    # Only the top features were copied.
    with pytest.raises(qa.ScreenError, match="have changed since the screen"):
        fit.predict(new, fit.ranking[-1])


def test_later_edits_of_a_frame_never_change_an_answer(wide):
    new = wide.copy()
    x = new.iloc[:, 1:].to_numpy()
    expected = qa.screen_matrix(x, new.y.to_numpy()).predict(x)
    fit = qa.screen("y ~ .", wide)

    wide.iloc[:, :] = 0
    wide.columns = range(301)
    np.testing.assert_array_equal(fit.predict(new), expected)


def test_a_pickle_holds_no_copy_of_the_data(dlbcl_fit):
    train = qa.datasets.load_dlbcl("train")
    pickled = pickle.dumps(dlbcl_fit)
    assert len(pickled) < train.memory_usage().sum() / 3
    stored = pickle.loads(pickled)
    pd.testing.assert_frame_equal(stored.to_frame(), dlbcl_fit.to_frame())
    pd.testing.assert_frame_equal(stored.predict(train), dlbcl_fit.predict(train))


def test_a_stored_result_needs_the_same_data_for_its_other_features(dlbcl_fit):
    train = qa.datasets.load_dlbcl("train")
    stored = pickle.loads(pickle.dumps(dlbcl_fit))
    last = stored.ranking[-1]
    with pytest.raises(qa.ScreenError, match="with_data"):
        stored.predict(train, last)
    assert stored.with_data(train).predict(train, last).equals(dlbcl_fit.predict(train, last))
    with pytest.raises(qa.ScreenError, match="have changed"):
        stored.with_data(train[::-1])


def test_numbers_in_the_html_summary_do_not_wrap(dlbcl_fit):
    html = dlbcl_fit.summary()._repr_html_()
    styles_of_numbers = re.findall(r'<td style="([^"]*)">[\d.,]+</td>', html)
    unwrapped = [style for style in styles_of_numbers if "white-space:nowrap" in style]
    assert len(unwrapped) == len(styles_of_numbers) >= 30
