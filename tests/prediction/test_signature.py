"""effects() and signature(). R's answers for the first are in test_designs.py."""

import pickle

import numpy as np
import pandas as pd
import pytest
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.metrics import concordance_index_censored
from sksurv.util import Surv
from threadpoolctl import threadpool_info, threadpool_limits

import qascreen as qa
from qascreen.inputs.outcome.reading import response_from_arrays
from qascreen.numerics.regression.partial_likelihood import fit_cox
from qascreen.numerics.risk_sets import risk_sets
from qascreen.prediction.signature import index
from qascreen.run.execution.threads import one_blas_thread
from tests.oracle import SURV


def draws(design, **size):
    return [qa.simulate.example(design, seed=seed, **size).data for seed in (0, 1)]


@pytest.mark.parametrize("options", [{"tau": "all"}, {"tau": 0.3}, {"method": "cox"}], ids=str)
def test_effects_after_any_method(censored, options):
    fit = qa.screen(SURV, censored, size=2, **options)
    table = fit.effects()
    assert table.feature.tolist() == np.repeat(fit.predict_set(), 3).tolist()
    assert table.tau.nunique() == 1
    assert table["quantile"].notna().all()
    assert table.groupby("feature").events.sum().tolist() == [censored.status.sum()] * 2


def test_groups_of_levels_ties_and_missing_values(small):
    data = small.assign(
        arm=np.where(small.a > 0, "new", "old"),
        count=np.maximum(small.b - 0.8, 0).mask(small.index < 9),
    )
    table = qa.screen("y ~ arm + count", data, "all").effects(["arm", "count"], 0.37)
    assert table.group.tolist() == ["new", "old", "low (<= 0)", "high (> 0)"]
    assert table.n[2:].sum() == 111
    assert table["quantile"][0] == np.quantile(
        data.y[data.a > 0], 0.37, method="averaged_inverted_cdf"
    )
    assert table.hazard_ratio.isna().all()


def test_a_group_with_no_events(censored):
    data = censored.assign(safe=(censored.status == 0) & (censored.index < 60))
    row = qa.screen(SURV, data, "all").effects("safe").iloc[1]
    assert (row.events, row.hazard_ratio) == (0, 0)
    assert row[["quantile", "hr_upper"]].isna().all()


def test_the_summary_gives_directions_and_discoveries(censored):
    for options in ({"tau": "all"}, {"method": "cox"}, {}):
        fit = qa.screen(SURV, censored, **options)
        top = fit.summary().table.iloc[0]
        assert top.get("pattern", top.get("direction")) == "rising"
        if options:
            assert f"{len(fit.predict_set(fdr=0.1))} at a 10% false discovery rate" in str(
                fit.summary()
            )


def test_the_ridge_cox_model_is_scikit_survivals(censored):
    x = censored.iloc[:, 2:].to_numpy()
    response = response_from_arrays(qa.Surv(censored.time, censored.status), len(x))
    expected = CoxPHSurvivalAnalysis(alpha=30, ties="efron").fit(
        x, Surv.from_arrays(censored.status, censored.time)
    )
    ours = fit_cox(x[response.rows].T, risk_sets(response), 30).coefficients
    np.testing.assert_allclose(ours, expected.coef_, atol=1e-5)


@pytest.mark.slow
def test_a_signature_predicts_and_knows_how_well():
    train, new = draws("hazards", n=1000, p=100)
    model = pickle.loads(pickle.dumps(qa.screen(SURV, train, "all").signature()))
    figures = model.validate(new, n_bootstrap=20)
    risk = model.risk(new)
    assert figures["concordance"] == pytest.approx(
        concordance_index_censored(new.status == 1, new.time, risk)[0]
    )
    assert figures["concordance"] == pytest.approx(model.cross_validated["concordance"], abs=0.04)
    assert figures["loss"] < 0.9 * figures["constant_loss"]
    index = 0.42 * new.iloc[:, 2:6].sum(axis=1)
    assert np.corrcoef(risk, index)[0, 1] > 0.9
    quantiles = model.predict(new, [0.5, 0.1, 0.25])
    assert (np.diff(quantiles.sort_index(axis=1), axis=1) >= 0).all()
    # The true chance of an event by the predicted quantile is that quantile's level.
    reached = 1 - np.exp(-quantiles.mul(np.exp(index), axis=0))
    np.testing.assert_allclose(reached.mean(), quantiles.columns, atol=0.04)
    assert model.predict(new[:1], 0.25).item() == quantiles[0.25][0]
    with pytest.raises(qa.ScreenError, match="past what follow-up"):
        model.predict(new, 0.99)


@pytest.mark.slow
def test_it_uses_curves_and_takes_a_complete_response():
    train, new = draws("1b", p=100)
    fit = qa.screen("y ~ .", train, "all")
    model = fit.signature()
    assert model.summary().table.set_index("feature")["shape"]["x2"] == "curved"
    refined = qa.screen("y ~ .", train).refine()
    assert (
        model.validate(new, n_bootstrap=None)["loss"]
        < 1.15 * refined.validate(new, n_bootstrap=None)["loss"]
    )


@pytest.mark.slow
@pytest.mark.usefixtures("twins")
def test_on_noise_it_is_honest(rng):
    estimates = []
    for _ in range(12):
        x = rng.normal(size=(240, 300))
        y = qa.Surv(rng.exponential(size=240), rng.random(240) < 0.7)
        model = qa.screen_matrix(x[:120], y[:120], "all").signature(folds=5)
        figures = model.validate(x[120:], y[120:], tau=0.3, n_bootstrap=30)
        estimates.append(
            [model.cross_validated["concordance"], figures["loss"] / figures["constant_loss"]]
        )
    np.testing.assert_allclose(np.mean(estimates, axis=0), [0.5, 1], atol=0.05)


@pytest.mark.slow
def test_covariates_levels_and_missing_values(censored):
    data = censored.assign(
        arm=pd.qcut(censored.x2, 3, list("abc")), x3=censored.x3.mask(censored.index < 20)
    )
    fit = qa.screen(SURV + " - x2", data, "all", given="x1")
    model = fit.signature(seed=1)
    assert model.risk(data).equals(fit.signature(seed=1).risk(data))
    assert model.risk(data).notna().all()
    assert model.summary().table.feature[0] == "x1"
    assert "x1" not in model.features
    assert len(model.plot().lines) == 3
    with pytest.raises(qa.ScreenError, match="with_data"):
        fit.without_data().signature()


def test_support():
    data = qa.datasets.load_support()
    whole = qa.datasets.load_support(all_columns=True)
    assert (len(data), data.status.sum()) == (9105, 6201)
    assert set(whole) - set(data) == {"dnr", "sfdm2", "sps", "surv2m", "surv6m"}
    assert data[["alb", "income", "race"]].isna().sum().tolist() == [3372, 2982, 42]
    assert list(whole.attrs["descriptions"]) == list(whole)
    table = qa.screen(SURV, data, "all").to_frame().set_index("feature")
    assert table.pattern["meanbp"] == "hump"


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_a_signature_fits_on_one_blas_thread_and_gives_the_rest_back(censored, monkeypatch):
    seen = set()

    def watched(*arguments):
        seen.update(blas_threads())
        return fit_cox(*arguments)

    monkeypatch.setattr(index, "fit_cox", watched)
    with threadpool_limits(2, "blas"):
        qa.screen(SURV, censored, "all").signature(folds=3)
        assert (seen, blas_threads()) == ({1}, {2})


def test_of_overlapping_calls_the_last_lifts_the_blas_limit():
    first = one_blas_thread()
    second = one_blas_thread()
    with threadpool_limits(2, "blas"):
        first.__enter__()
        with second:
            first.__exit__(None, None, None)
            assert blas_threads() == {1}
        assert blas_threads() == {2}
