"""The quantile fits that follow a screen: marginal, refined, and predicted."""

import pickle
from unittest.mock import Mock

import dask.array as da
import numpy as np
import pytest

import qascreen as qa
from qascreen.numerics.quantile import lasso, portnoy
from qascreen.run import store
from tests import oracle
from tests.oracle import SURV, scores


@pytest.mark.parametrize("shift", [0, 100])
def test_marginals_r_squared_is_r1(censored, shift):
    fit = qa.screen(SURV, censored.assign(time=censored.time + shift))
    results = pickle.loads(pickle.dumps(fit.marginal("x8")))
    assert results.prsquared == pytest.approx(scores(fit).r1["x8"])


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_marginal_is_the_same_in_any_units(complete, unit):
    plain = qa.screen("y ~ x1", complete).marginal("x1")
    scaled = qa.screen(f"I(y * {unit}) ~ x1", complete).marginal("x1")
    np.testing.assert_allclose(scaled.params, unit * plain.params.to_numpy(), rtol=1e-4)
    np.testing.assert_allclose(scaled.bse, unit * plain.bse.to_numpy(), rtol=1e-4)


def test_a_lasso_on_the_rows_near_its_fit_is_that_on_all_rows(monkeypatch):
    data = qa.simulate.example("study_end", n=3000, p=6, seed=0).data
    fit = qa.screen(SURV, data, 0.3)
    shares_of_rows = []
    fit_near = lasso.QuantileLasso._fit_near

    def recording_fit_near(solver, near, weights):
        shares_of_rows.append(near.mean())
        return fit_near(solver, near, weights)

    monkeypatch.setattr(lasso.QuantileLasso, "_fit_near", recording_fit_near)
    predictions = fit.refine().predict(data)
    penalty = fit.refine(2).penalty
    assert min(shares_of_rows) < 1

    shares_of_rows.clear()
    monkeypatch.setattr(lasso, "FEWEST_NEAR_ROWS", 10**6)
    np.testing.assert_allclose(predictions, fit.refine().predict(data), rtol=1e-7)
    np.testing.assert_allclose(penalty, fit.refine(2).penalty, rtol=1e-7)
    assert min(shares_of_rows) == 1


@pytest.mark.slow
def test_crq_on_the_rows_near_its_fit_is_that_on_all_rows(monkeypatch):
    """In a tall study the compiled twin fits a band of rows, and the definition fits them all."""
    data = qa.simulate.example("study_end", n=3000, p=6, seed=0).data
    fit_grid = portnoy.fit_grid

    def coefficients_by(routine):
        spy = Mock(wraps=routine)
        monkeypatch.setattr(portnoy, "fit_grid", spy)
        fit = qa.crq("Surv(time, status) ~ x1 + x2", data, [0.1, 0.3], n_bootstrap=10)
        assert spy.called
        return fit.params

    on_a_band = coefficients_by(fit_grid.twin)
    on_all_rows = coefficients_by(fit_grid.definition)
    np.testing.assert_allclose(on_a_band, on_all_rows, rtol=1e-7)


@pytest.mark.parametrize("n", [100, 4000])
@pytest.mark.slow
def test_the_lasso_is_that_of_highs(rng, n):
    design = np.vstack([np.ones(n), rng.normal(size=(3, n))])
    y = design[1] + rng.standard_t(3, n)
    weights = rng.uniform(0.5, 2, n)
    solver = lasso.QuantileLasso(design, y, weights, 0.3)

    # A coefficient's penalty is the check loss of two more rows, each with a response of 0.
    all_rows = np.vstack([design.T, np.eye(4), -np.eye(4)])
    all_y = np.concatenate([y, np.zeros(8)])
    for penalty_per_row in (0.2, 0.02):
        penalties = np.array([0, 1, 1, 1]) * penalty_per_row * n
        all_weights = np.concatenate([weights, penalties, penalties])
        residuals = all_y - all_rows @ solver.fit(penalties)
        loss = oracle.check_loss(residuals, all_weights, 0.3)
        assert loss == pytest.approx(oracle.highs_loss(all_rows, all_y, all_weights, 0.3))


def test_refine_shows_progress(censored, capsys):
    qa.screen(SURV, censored, progress=True).refine()
    assert "refining" in capsys.readouterr().err


@pytest.mark.slow
def test_crq_shows_progress(censored, capsys):
    qa.crq("Surv(time, status) ~ x1", censored, n_bootstrap=10, progress=True)
    assert "bootstrapping" in capsys.readouterr().err


def test_predict_computes_a_chunk_once_and_a_pickle_not_at_all(rng, monkeypatch):
    x = rng.normal(size=(300, 100))
    y = x[:, 0] + rng.normal(size=300)
    computed = []

    def recording(chunk):
        computed.append(chunk.shape)
        return chunk

    # The result can copy only 10 of its kept features, and must read the rest again.
    monkeypatch.setattr(store, "MOST_COPIED_CELLS", 10 * 300)
    lazy = da.from_array(x).map_blocks(recording, meta=x[:0])
    fit = qa.screen_matrix(lazy, y)
    stored = pickle.loads(pickle.dumps(fit))

    computed.clear()
    predicted = fit.predict(x)
    assert len(computed) == 1
    assert stored.predict(x).equals(predicted)
    assert len(computed) == 1
