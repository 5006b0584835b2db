"""given= and screen_iterative."""

import pickle

import numpy as np
import pandas as pd
import pytest

import qascreen as qa
from tests import oracle
from tests.oracle import SURV, assert_same_utility, scores


def basis_columns(column):
    if column.nunique() <= 4:
        return pd.get_dummies(column, dtype=float).to_numpy()
    return oracle.basis(column.to_numpy())


@pytest.mark.parametrize("censor", ["none", "km"])
@pytest.mark.parametrize("tau", [0.25, 0.5])
def test_the_joint_fit_is_that_of_highs(censored, uncapped, censor, tau):
    data = censored.assign(stage=pd.qcut(censored.x2, 3, list("ABC")), g=censored.index % 3)
    fit = qa.screen(SURV, data, tau, censor, given=["x1", "stage"])
    assert fit.given == ["x1", "stage"]
    assert not {"x1", "stage"} & set(fit.ranking)
    y = np.minimum(data.time, fit.horizon).to_numpy()
    w = fit.weights.to_numpy()
    given = np.hstack([basis_columns(data.x1), basis_columns(data.stage)])
    base = oracle.highs_loss(given, y, w, tau)
    for name, row in scores(fit).iterrows():
        loss = oracle.highs_loss(np.hstack([given, basis_columns(data[name])]), y, w, tau)
        assert row["loss"] == pytest.approx(loss, rel=1e-7)
        assert row["utility"] == pytest.approx(1 - loss / base, abs=1e-7)
        fitted = uncapped(fit, data, name)
        assert oracle.check_loss(y - fitted, w, tau) == pytest.approx(loss, rel=1e-7)
        np.testing.assert_allclose(fit.predict(data, name)[name], fitted.clip(0, fit.horizon))
    assert fit.n_fallbacks == 0


def test_a_joint_fit_with_missing_values_compares_like_with_like(complete):
    data = complete.assign(x3=complete.x3.mask(complete.index < 30))
    rows = data.dropna()
    y = rows.y.to_numpy()
    w = np.ones(len(rows))
    given = basis_columns(data.x1)[30:]
    base = oracle.highs_loss(given, y, w, 0.5)
    loss = oracle.highs_loss(np.hstack([given, basis_columns(rows.x3)]), y, w, 0.5)
    assert qa.screen("y ~ .", data, given="x1").utility["x3"] == pytest.approx(1 - loss / base)


@pytest.mark.parametrize("censor", ["km", "beran"])
@pytest.mark.filterwarnings("ignore:Follow-up depends:qascreen.ScreenWarning")
def test_a_joint_fit_owes_nothing_to_the_one_before(censored, censor):
    data = censored.assign(x2=censored.x2.mask(censored.index < 30), x3=censored.index % 3)
    together = qa.screen(SURV, data, [0.25, 0.5], censor, given="x1", n_jobs=1)
    for name in together.ranking:
        for tau in (0.25, 0.5):
            alone = qa.screen(f"Surv(time, status) ~ {name}", data, tau, censor, given="x1")
            assert together.utility.loc[name, tau] == pytest.approx(alone.utility[name], abs=1e-12)
    assert together.n_fallbacks == 0


def test_a_copy_of_a_given_feature_adds_nothing(complete):
    fit = qa.screen("y ~ .", complete.assign(copy=2 * complete.x1), given="x1")
    assert fit.utility["copy"] == pytest.approx(0, abs=1e-10)


def test_the_residual_screen(complete):
    y = complete.y.to_numpy()
    residuals = (y - oracle.highs_fit(basis_columns(complete.x1), y, np.ones(len(y)), 0.25)).round(
        11
    )
    expected = qa.screen("y ~ . - x1", complete.assign(y=residuals), 0.25)
    fit = qa.screen("y ~ .", complete, 0.25, given="x1", adjust="residual")
    assert_same_utility(fit, expected, rtol=1e-6)


def test_rows_that_lack_a_given_feature_are_dropped_aloud(complete):
    data = complete.assign(x1=complete.x1.mask(complete.index < 7))
    with pytest.warns(qa.ScreenWarning, match="Dropped 7 rows"):
        fit = qa.screen("y ~ .", data, given="x1")
    assert_same_utility(fit, qa.screen("y ~ .", data[7:], given="x1"))


def test_only_a_joint_screen_finds_the_hidden_feature():
    data = qa.simulate.example("hidden", p=300, seed=1).data
    assert "x4" not in qa.screen("y ~ .", data).predict_set()
    assert qa.screen("y ~ .", data, given=["x1", "x2", "x3"]).ranking[0] == "x4"


@pytest.mark.parametrize("name", ["1a", "1b", "4", "hidden"])
@pytest.mark.slow
@pytest.mark.usefixtures("twins")
def test_iterative_screening_finds_the_active_set(name):
    def iterative(drawn):
        return qa.screen_iterative(drawn.formula, drawn.data, n_jobs=1, progress=False)

    assert qa.simulate.study(name, {"it": iterative}, runs=5, p=100)["R_median"].item() <= 5


def test_iterative_screening_takes_nothing_from_noise(rng):
    taken = 0
    for _ in range(20):
        data = pd.DataFrame(rng.normal(size=(150, 60))).assign(y=rng.standard_cauchy(150))
        if len(qa.screen_iterative("y ~ .", data).path) > 0:
            taken += 1
    assert taken <= 4


def test_the_iterative_result():
    data = qa.simulate.example("1a", p=30, seed=0).data
    fit = qa.screen_iterative("y ~ .", data, steps=2, given="x2")
    assert fit.ranking[:2] == fit.path["feature"].tolist()
    assert len(fit.path) == 2
    assert (fit.path["statistic"] > fit.path["penalty"]).all()
    assert len(fit.ranking) == 29
    assert "screen_iterative" in str(fit.summary())
    assert pickle.loads(pickle.dumps(fit)).predict(data).shape == (400, 29)
    assert set(fit.path["feature"]) <= set(fit.refine(size=3).features)
    with pytest.raises(qa.ScreenError, match="would ignore method"):
        qa.screen_iterative("y ~ .", data, method="nis")


@pytest.mark.slow
def test_a_near_miss_is_kept_only_if_later_steps_repay_it():
    data = qa.simulate.example("hidden", seed=1003).data
    path = qa.screen_iterative("y ~ .", data).path
    gains = (path["statistic"] - path["penalty"]).tolist()
    assert gains[2] < 0 < gains[2] + gains[3]
    assert {"x1", "x2", "x3", "x4"} <= set(path["feature"])

    cut_short = qa.screen_iterative("y ~ .", data, steps=3)
    two_steps = qa.screen_iterative("y ~ .", data, steps=2)
    assert len(cut_short.path) == 2
    pd.testing.assert_frame_equal(cut_short.to_frame(), two_steps.to_frame())
