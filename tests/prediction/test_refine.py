"""The second stage."""

import pickle

import numpy as np
import pandas as pd
import pytest
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.metrics import concordance_index_censored
from sksurv.util import Surv

import qascreen as qa
from qascreen.prediction.second_stage.scad import scad_slope
from tests import oracle
from tests.oracle import SURV


def truth(data):
    return 2 * data.x0 + 3 * data.x1.abs() - 2 * data.x2.clip(0)


def draw(seed, n=300):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, 60))).add_prefix("x")
    life = truth(data) + 0.5 * rng.standard_t(3, n)
    end = rng.uniform(-2, 16, n)
    return data.assign(time=np.minimum(life, end), status=life <= end), life


@pytest.mark.parametrize("censored", [False, True])
def test_a_sparse_additive_truth_is_recovered(censored):
    data, life = draw(0)
    data = data if censored else data.assign(time=life, status=True)
    fit = qa.screen(SURV, data, size=15, knots=3)
    model = fit.refine()
    assert sorted(model.features) == sorted(fit.refine(size=3).features) == ["x0", "x1", "x2"]
    new = draw(1)[0]
    assert (model.predict(new) - truth(new)).abs().median() < 0.3


@pytest.mark.parametrize(
    "options", [{}, {"method": "cox"}, {"method": "cox", "given": "x9"}], ids=str
)
def test_size_keeps_the_features_that_add_most(rng, options):
    data = pd.DataFrame(rng.normal(size=(500, 10))).add_prefix("x")
    life = 10 + 2 * data.x0 + data.x1 + 0.5 * data.x2 + 0.3 * rng.normal(size=500)
    data = data.assign(echo=data.x0 + 0.5 * rng.normal(size=500), time=life, status=True)
    fit = qa.screen(SURV, data, **options)
    assert fit.ranking[:2] == ["x0", "echo"]  # so the screen's own order would be wrong
    for size in (1, 2, 3):
        assert sorted(fit.refine(size).features) == ["x0", "x1", "x2"][:size]
    assert len(fit.refine(5).features) == 5
    assert fit.refine(50).features == fit.ranking


def test_with_no_penalty_it_is_the_plain_fit(censored):
    fit = qa.screen(SURV, censored, 0.25, size=3)
    y = np.minimum(censored.time, fit.horizon).to_numpy()
    w = fit.weights.to_numpy()
    design = np.hstack([oracle.basis(censored[name].to_numpy()) for name in fit.predict_set()])
    expected = oracle.highs_fit(design, y, w, 0.25 - 1e-7).clip(0, fit.horizon)
    for penalty in (0, 1e-9):
        np.testing.assert_allclose(
            fit.refine(penalty=penalty).predict(censored), expected, atol=1e-6
        )


def test_the_scad_derivative():
    slopes = scad_slope(np.array([0, 1, 2, 2.35 * 2, 3.7 * 2, 9]), 2.0)
    np.testing.assert_allclose(slopes, [2, 2, 2, 1, 0, 0], atol=1e-12)


def test_the_cox_model(rng):
    data = pd.DataFrame(rng.normal(size=(300, 50))).add_prefix("x")
    life = rng.exponential(np.exp(data.x1 - data.x0))
    end = rng.exponential(3, 300)
    data = data.assign(time=np.minimum(life, end).round(1), status=life <= end)
    model = qa.screen(SURV, data, method="cox").refine()
    assert sorted(model.features) == ["x0", "x1"]
    x = data[model.features]
    y = Surv.from_arrays(data.status, data.time)
    direct = CoxPHSurvivalAnalysis(ties="efron").fit(x, y)
    np.testing.assert_allclose(model.summary().table["log hazard ratio"], direct.coef_, rtol=1e-5)
    with pytest.warns(qa.ScreenWarning, match="300 of these 300 rows were in the screen"):
        figures = model.validate(data, tau=0.3, n_bootstrap=20)
    assert figures["concordance"] == pytest.approx(direct.score(x, y))
    assert figures["slope"] > 0
    assert figures["loss"] < figures["constant_loss"]


def test_validate():
    fit = qa.screen(SURV, draw(0)[0], size=10)
    new = draw(1)[0]
    model = pickle.loads(pickle.dumps(fit.refine(size=3)))
    figures = model.validate(new, n_bootstrap=None)
    values, _ = model._read(new)
    score = pd.Series(model._fitted(values))  # before it is capped
    slope = qa.crq("Surv(time, status) ~ score", new.assign(score=score), n_bootstrap=None)
    assert figures["slope"] == pytest.approx(slope.params["score"])
    assert figures["slope"] == pytest.approx(1, abs=0.2)
    assert figures["p_value"] < 1e-6
    w = oracle.km_weights(new.time.to_numpy(), new.status.to_numpy(), fit.horizon)
    y = new.time.clip(upper=fit.horizon)
    for name, fitted in (("loss", score.clip(upper=fit.horizon)), ("constant_loss", fit.centre)):
        assert figures[name] == pytest.approx(oracle.check_loss(y - fitted, w, 0.5) / w.sum())
    assert figures["concordance"] == concordance_index_censored(new.status, new.time, -score)[0]


def test_noise_leaves_an_empty_model(rng):
    x = rng.normal(size=(150, 200))
    y = rng.normal(size=150)
    model = qa.screen_matrix(x, y, size=10).refine()
    assert model.features == []
    assert "nothing" in str(model.summary())
    np.testing.assert_allclose(model.predict(x), oracle.lower_quantile(y, 0.5))
    with pytest.warns(qa.ScreenWarning, match="it is constant"):
        assert np.isnan(model.validate(x, y + 1, n_bootstrap=None)["slope"])


def test_levels_missing_values_and_covariates(small):
    data = small.assign(b=small.b.mask(small.index < 9), arm=["u", "v", "w"] * 40)
    data["y"] += 5 * (data.arm == "v")
    model = qa.screen("y ~ .", data, given="c").refine(size=3)
    assert sorted(model.features) == ["a", "arm", "b"]
    assert model.predict(data).notna().all()
    assert [ax.get_xlabel() for ax in model.plot()] == ["c", *model.features]
