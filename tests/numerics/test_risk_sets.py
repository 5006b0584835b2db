"""The engine and the optimiser on hard inputs, against dense sums and against R."""

import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize_scalar
from scipy.special import logsumexp

import qascreen as qa
from qascreen.core.response import Response
from qascreen.inputs.outcome.reading import response_from_arrays
from qascreen.numerics.regression import newton
from qascreen.numerics.regression.partial_likelihood import PartialLikelihood
from qascreen.numerics.risk_sets import risk_sets
from qascreen.prediction.concordance import Pairs
from tests.oracle import cohort, followed, scores

pytestmark = pytest.mark.filterwarnings("ignore::qascreen.ScreenWarning")
KINDS = ["heavy tails", "strata on other scales", "near separation"]


def drawn_response(rng, n):
    time, cause = rng.integers(1, 40, n) * 1.0, np.r_[1, rng.integers(0, 3, n - 1)]
    y = qa.Surv(time, cause == 1, time - rng.integers(1, 60, n), cause == 2)
    return response_from_arrays(y, n, strata=rng.integers(0, 3, n), weights=rng.uniform(1, 3, n))


def membership(sets):
    slot = np.arange(len(sets.times))[:, None]
    after = ((sets.stop <= slot) & (slot < sets.end)) * sets.lingering * sets.observed[:, None]
    return ((sets.first <= slot) & (slot < sets.stop)) + after


@given(st.integers(0, 9999), st.integers(5, 120))
def test_sums_lose_nothing_beside_huge_values(seed, n):
    rng = np.random.default_rng(seed)
    sets = risk_sets(drawn_response(rng, n))
    rows, slots = (10.0 ** rng.uniform(-100, 100, size) for size in (n, len(sets.times)))
    np.testing.assert_allclose(sets.at_risk(rows), membership(sets) @ rows, rtol=1e-12)
    np.testing.assert_allclose(sets.exposure(slots), slots @ membership(sets), rtol=1e-12)


@given(st.integers(0, 9999), st.integers(5, 120))
def test_concordance_counts_every_pair(seed, n):
    rng = np.random.default_rng(seed)
    response, risk = drawn_response(rng, n), rng.integers(0, 9, n) * 1.0
    sets = risk_sets(response)
    outlasts = membership(sets)[sets.stop - 1] * ~(sets.event & (sets.stop == sets.stop[:, None]))
    pairs = outlasts * np.outer(sets.event * sets.weights, sets.weights)
    ahead = pairs * (1 + np.sign(risk[:, None] - risk)) / 2
    expected = [each.sum(axis=0) + each.sum(axis=1) for each in (ahead, pairs)]
    np.testing.assert_allclose(Pairs.of(response, risk), expected, atol=1e-7)


def hard_study(seed, kind, n=200):
    rng = np.random.default_rng(seed)
    site, x = rng.integers(0, 4, n), rng.normal(size=n)
    if kind == "heavy tails":
        x = np.exp(1.2 * x)
    effect = {"heavy tails": 0.8, "near separation": 12}.get(kind, 1)
    data = followed(rng.exponential(np.exp(-effect * x)), rng.uniform(0, 2, n), x=x, site=site)
    data["x"] += 15 * site * (kind == "strata on other scales")
    data["time"] = data.time.rank()
    return data.assign(entry=np.where(rng.random(n) < 0.3, data.time // 2, 0))


def fitted(data):
    fit = qa.screen("Surv(entry, time, status) ~ x + strata(site)", data, method="cox")
    return scores(fit).loc["x"]


@settings(max_examples=30)
@given(st.integers(0, 9999), st.sampled_from(KINDS))
def test_hard_fits_reach_the_maximum(seed, kind):
    data = hard_study(seed, kind)
    x, site, time, entry = (data[c].to_numpy() for c in ("x", "site", "time", "entry"))
    died = data.status.to_numpy() > 0
    at_risk = (site == site[died, None]) & (entry < time[died, None]) & (time[died, None] <= time)

    def log_likelihood(beta):
        return (beta * x[died] - logsumexp(np.where(at_risk, beta * x, -np.inf), axis=1)).sum()

    best, ours = (
        minimize_scalar(lambda beta: -log_likelihood(beta), (0, 1), tol=1e-12),
        fitted(data),
    )
    assert np.log(ours.hazard_ratio) == pytest.approx(best.x, rel=1e-5)
    assert ours.utility == pytest.approx(log_likelihood(best.x) - log_likelihood(0), rel=1e-9)


@pytest.mark.skipif(not shutil.which("Rscript"), reason="R is not installed")
@settings(max_examples=6)
@given(st.integers(0, 9999), st.sampled_from(KINDS))
@pytest.mark.slow
def test_hard_fits_are_coxphs(seed, kind):
    data = hard_study(seed, kind).assign(entry=0)
    script = (
        'library(survival); d <- read.csv("stdin"); fit <- coxph(Surv(time, status) ~ x + '
        "strata(site), d, iter.max = 200); cat(sprintf('%.12g', c(coef(fit), vcov(fit))))"
    )
    said = subprocess.check_output(["Rscript", "-e", script], input=data.to_csv(), text=True)
    (beta, variance), ours = map(float, said.split()), fitted(data)
    np.testing.assert_allclose(
        [np.log(ours.hazard_ratio), -ours.z], [beta, beta / variance**0.5], 1e-4
    )


@pytest.mark.parametrize("shift", [60, 6e6])
def test_a_given_feature_may_have_another_origin_in_one_stratum(shift):
    data, formula = (
        cohort(0, 600).assign(site=np.arange(600) % 2),
        "Surv(time, status) ~ g0 + strata(site)",
    )
    plain, moved = (
        qa.screen(
            formula, data.assign(g1=data.g1 + by * data.site), method="cox", given="g1"
        ).to_frame()
        for by in (0, shift)
    )
    pd.testing.assert_frame_equal(moved, plain, rtol=1e-4)


def test_rare_variants_rank_by_a_valid_p_value_under_an_interaction(rng):
    x = 1.0 * (rng.random((300, 1500)) < 0.015)
    y = qa.Surv(*followed(rng.exponential(size=300), rng.uniform(0, 2, 300)).to_numpy().T)
    fit = qa.screen_matrix(x, y, method="cox", interaction=rng.integers(0, 2, 300))
    table = fit.to_frame()
    assert len(fit.not_converged) > 100
    assert (table.p_value < 0.01).mean() < 0.015
    assert table.p_value[:10].max() < 0.05
    assert table.hazard_ratio.max() < 1e6


def test_cox_says_when_straight_lines_clearly_misfit():
    data = cohort(0, 1500, 3)
    formula, straight = "Surv(time, status) ~ g2", {"method": "cox", "given": "g0"}
    assert "straight lines" not in str(qa.screen(formula, data, **straight).summary())
    data["time"] *= np.exp(-0.5 * data.g0**2)
    with pytest.warns(qa.ScreenWarning, match='straight lines.*tau="all"'):
        qa.screen(formula, data, **straight)


@pytest.mark.parametrize("ridge", [0.0, 1e-3])
def test_a_large_fit_is_the_same_whether_its_information_is_updated_or_computed(
    rng, monkeypatch, ridge
):
    n = 10_000
    x = np.vstack([rng.standard_normal((18, n)), rng.random((2, n)) < 0.003])
    x = (x - x.mean(axis=1, keepdims=True)) / x.std(axis=1, keepdims=True)
    time = rng.exponential(np.exp(-x[0] - 0.5 * x[1]))
    order = np.argsort(time)
    response = Response(time[order], rng.random(n) < 0.5, order, "time", True)
    likelihood, x = PartialLikelihood(risk_sets(response)), x[:, order].copy()
    updated, index = newton.fit_one(likelihood, x, ridge), newton.fitted_index(likelihood, x, 1e-3)
    monkeypatch.setattr(newton, "BROAD", 100)
    computed = newton.fit_one(likelihood, x, ridge)
    np.testing.assert_allclose(updated.coefficients, computed.coefficients, atol=1e-6)
    np.testing.assert_allclose(updated.covariance, computed.covariance, atol=1e-8)
    np.testing.assert_allclose(index, computed.fitted, atol=1e-3)
