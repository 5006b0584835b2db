import pickle
import re

import numpy as np
import pandas as pd
import pytest

import qascreen as qa
from tests import oracle
from tests.oracle import SURV, scores


@pytest.fixture
def wide():
    return qa.simulate.example("1b", n=100, p=300, seed=0).data


def test_the_kept_set(wide):
    fit = qa.screen("y ~ .", wide)
    assert fit.utility.index.tolist() == wide.columns[1:].tolist()
    assert fit.ranking == fit.utility.sort_values(ascending=False).index.tolist()
    assert fit.predict_set() == fit.ranking[: int(100 / np.log(100))]
    assert fit.predict_set(size=999) == fit.ranking
    fifth = fit.utility[fit.ranking[4]]
    assert fit.predict_set(threshold=fifth) == fit.ranking[:5]
    assert qa.screen("y ~ .", wide, threshold=fifth).predict_set() == fit.ranking[:5]
    pd.testing.assert_frame_equal(fit.transform(wide), wide[fit.predict_set()], check_names=False)


def test_an_empty_kept_set(small):
    fit = qa.screen("y ~ .", small, threshold=1e9)
    assert fit.predict_set() == []
    assert fit.predict(small).shape == fit.transform(small).shape == (120, 0)
    assert "0 kept" in str(fit.summary())


def test_ties_keep_column_order(small):
    data = small.assign(z=small.a, m=small.a)
    assert qa.screen("y ~ z + c + a + m", data).ranking == ["z", "a", "m", "c"]


def test_several_levels(wide):
    taus = [0.25, 0.5, 0.75]
    fit = qa.screen("y ~ .", wide, taus)
    table = fit.to_frame()
    assert list(table) == [
        "feature",
        "tau",
        "utility",
        "rank",
        "selected",
        "norm",
        "r1",
        "loss",
        "n",
    ]
    for tau in taus:
        alone = qa.screen("y ~ .", wide, tau)
        np.testing.assert_array_equal(fit.utility[tau], alone.utility)
        assert fit.predict_set(tau=tau) == alone.predict_set()
        assert table.query("tau == @tau and selected").feature.tolist() == alone.predict_set()
    r1 = table.pivot(index="feature", columns="tau", values="r1")
    assert fit.ranking == (r1 / r1.median()).sum(axis=1).sort_values().index[::-1].tolist()
    assert fit.predict(wide, "x1").columns.tolist() == [("x1", tau) for tau in taus]
    with pytest.raises(qa.ScreenError, match="one of the screened levels"):
        fit.predict_set(tau=0.4)


def test_the_summary_tells_tails_from_every_level(rng):
    x = rng.normal(size=(1500, 30))
    y = x[:, 0] + np.exp(x[:, 1] / 2) * rng.normal(size=1500)
    y += 3 * (x[:, 2] > 0) * (y > 1)
    fit = qa.screen_matrix(x, y, [0.1, 0.5, 0.9], threshold=0.08)
    kept_at = fit.summary(top=3).table.set_index("feature")["kept at"].to_dict()
    assert kept_at == {"x1": "every level", "x2": "tails only", "x3": "upper tail only"}


@pytest.mark.parametrize("options", [{}, {"degree": 3, "knots": 1}, {"scale": "rank"}])
def test_predictions_give_back_the_utility(censored, uncapped, options):
    fit = qa.screen(SURV, censored, 0.25, "beran", **options)
    fitted = pd.DataFrame({name: uncapped(fit, censored, name) for name in fit.ranking})
    norms = ((fitted - fit.centre) ** 2).mean()
    np.testing.assert_allclose(norms, fit.utility[fit.ranking], rtol=1e-8)
    np.testing.assert_allclose(fit.predict(censored), fitted.clip(0, fit.horizon))


def test_predictions_at_new_rows(small):
    data = small.assign(arm=np.where(small.a > 0, "new", "old"))
    fit = qa.screen("y ~ a + arm", data, 0.3)
    x, y = data.a.to_numpy(), data.y.to_numpy()
    fitted = oracle.highs_fit(oracle.basis(x), y, np.ones(120), 0.3 - 1e-7)
    new = pd.DataFrame({"arm": ["old", "other", None, "old"], "a": [x[0], 99, -99, np.nan]})
    with pytest.warns(qa.ScreenWarning, match="levels of 'arm' that training did not"):
        predicted = fit.predict(new)
    np.testing.assert_allclose(predicted.a, [*fitted[[0, x.argmax(), x.argmin()]], np.nan])
    old = oracle.lower_quantile(y[x <= 0], 0.3)
    np.testing.assert_allclose(predicted.arm, [old, fit.centre, np.nan, old])
    with pytest.raises(qa.ScreenError, match="no column 'arm'"):
        fit.predict(new[["a"]])


def test_marginal(complete, censored):
    from statsmodels.regression.quantile_regression import QuantReg

    results = qa.screen("y ~ .", complete, 0.25).marginal("x1")
    direct = QuantReg(complete.y, oracle.basis(complete.x1.to_numpy())).fit(q=0.25)
    np.testing.assert_allclose(results.params, direct.params, atol=1e-4)
    np.testing.assert_allclose(results.bse, direct.bse, rtol=1e-3)

    fit = qa.screen(SURV, censored, 0.25)
    weighted = fit.marginal("x1")
    loss = oracle.check_loss(weighted.resid, 1, 0.25)
    assert loss == pytest.approx(scores(fit).loc["x1", "loss"], rel=1e-5)
    assert weighted.bse.isna().all()
    assert weighted.pvalues.isna().all()
    assert "bs(x1)[0]" in str(weighted.summary())
    with pytest.raises(qa.ScreenError, match="Did you mean 'x1'"):
        fit.marginal("X1")


def test_the_summary_in_text_and_html(dlbcl_fit, small):
    summary = dlbcl_fit.summary()
    for fact in ("n = 160", "p = 7,399", "31 kept", "Kaplan-Meier", "7.3006", "gene_1825", "10.76"):
        assert fact in str(summary)
        assert fact in summary._repr_html_()
    html = qa.screen("y ~ .", small.rename(columns={"a": "<b>&"}))._repr_html_()
    assert "&lt;b&gt;&amp;" in html
    assert "<b>" not in html


def test_a_result_is_immutable(small):
    fit = qa.screen("y ~ .", small)
    before = fit.to_frame()
    with pytest.raises(AttributeError):
        fit.ranking = []
    fit.ranking.clear()
    utility, weights = fit.utility, fit.weights
    utility.iloc[:], weights.iloc[:] = 0, 0
    pd.testing.assert_frame_equal(fit.to_frame(), before)
    assert (fit.weights == 1).all()


def test_later_edits_never_change_an_answer(wide):
    x, y = wide.iloc[:, 1:].to_numpy(copy=True), wide.y.to_numpy(copy=True)
    new, fit = x.copy(), qa.screen_matrix(x, y)
    before = fit.predict(new)
    x[:], y[:] = 0, 0
    pd.testing.assert_frame_equal(fit.predict(new), before)
    with pytest.raises(qa.ScreenError, match="have changed since the screen"):
        fit.predict(new, fit.ranking[-1])

    new, fit = wide.copy(), qa.screen("y ~ .", wide)
    wide.iloc[:, :] = 0
    wide.columns = range(301)
    np.testing.assert_array_equal(fit.predict(new), before)


def test_a_pickle_holds_no_copy_of_the_data(dlbcl_fit):
    train, stored = qa.datasets.load_dlbcl("train"), pickle.dumps(dlbcl_fit)
    assert len(stored) < train.memory_usage().sum() / 8
    fit = pickle.loads(stored)
    pd.testing.assert_frame_equal(fit.to_frame(), dlbcl_fit.to_frame())
    pd.testing.assert_frame_equal(fit.predict(train), dlbcl_fit.predict(train))
    last = fit.ranking[-1]
    with pytest.raises(qa.ScreenError, match="with_data"):
        fit.predict(train, last)
    assert fit.with_data(train).predict(train, last).equals(dlbcl_fit.predict(train, last))
    with pytest.raises(qa.ScreenError, match="have changed"):
        fit.with_data(train[::-1])


def test_numbers_in_the_html_summary_do_not_wrap(dlbcl_fit):
    cells = re.findall(r'<td style="([^"]*)">[\d.,]+</td>', dlbcl_fit.summary()._repr_html_())
    assert sum("white-space:nowrap" in style for style in cells) == 30
