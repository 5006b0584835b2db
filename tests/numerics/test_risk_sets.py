"""Sums over risk sets and Cox fits on hard inputs, against dense sums and against R."""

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
    """Draw a response with ties, delayed entry, competing events, strata and case weights."""
    time = rng.integers(1, 40, n).astype(float)
    cause = np.append(1, rng.integers(0, 3, n - 1))
    entry = time - rng.integers(1, 60, n)
    y = qa.Surv(time, cause == 1, entry, cause == 2)
    return response_from_arrays(y, n, strata=rng.integers(0, 3, n), weights=rng.uniform(1, 3, n))


def membership(sets):
    """Write out the (s, n) matrix of how much each row counts at each slot."""
    slot = np.arange(len(sets.times))[:, None]
    is_followed = (sets.first <= slot) & (slot < sets.stop)
    has_left = (sets.stop <= slot) & (slot < sets.end)
    lingering = np.where(has_left, np.outer(sets.observed, sets.lingering), 0.0)
    return np.where(is_followed, 1.0, lingering)


@given(st.integers(0, 9999), st.integers(5, 120))
def test_sums_lose_nothing_beside_huge_values(seed, n):
    rng = np.random.default_rng(seed)
    sets = risk_sets(drawn_response(rng, n))
    by_row = 10.0 ** rng.uniform(-100, 100, n)
    by_slot = 10.0 ** rng.uniform(-100, 100, len(sets.times))
    np.testing.assert_allclose(sets.at_risk(by_row), membership(sets) @ by_row, rtol=1e-12)
    np.testing.assert_allclose(sets.exposure(by_slot), by_slot @ membership(sets), rtol=1e-12)


@given(st.integers(0, 9999), st.integers(5, 120))
def test_running_sums_and_products_keep_to_their_strata(seed, n):
    rng = np.random.default_rng(seed)
    sets = risk_sets(drawn_response(rng, n))
    values = 10.0 ** rng.uniform(-9, 9, len(sets.times))
    earlier = [values[start:slot] for slot, start in enumerate(sets.origin)]
    np.testing.assert_allclose(sets.earlier(values), [each.sum() for each in earlier], rtol=1e-12)
    np.testing.assert_allclose(sets.product(values), [each.prod() for each in earlier], rtol=1e-12)


@given(st.integers(0, 9999), st.integers(5, 120))
def test_concordance_counts_every_pair(seed, n):
    rng = np.random.default_rng(seed)
    response = drawn_response(rng, n)
    risk = rng.integers(0, 9, n).astype(float)
    sets = risk_sets(response)

    # Entry (i, j) of each matrix is for the event of row i, and a row j that may outlast it.
    is_tied_event = sets.event & (sets.stop == sets.stop[:, None])
    outlasts = np.where(is_tied_event, 0.0, membership(sets)[sets.stop - 1])
    event_weights = np.where(sets.event, sets.weights, 0.0)
    comparable = outlasts * np.outer(event_weights, sets.weights)
    concordant = comparable * (1 + np.sign(risk[:, None] - risk)) / 2
    expected = [pairs.sum(axis=0) + pairs.sum(axis=1) for pairs in (concordant, comparable)]
    np.testing.assert_allclose(Pairs.of(response, risk), expected, atol=1e-7)


def hard_study(seed, kind, n=200):
    """Draw a study with delayed entry, whose relative risks lie very far apart."""
    rng = np.random.default_rng(seed)
    site = rng.integers(0, 4, n)
    x = rng.normal(size=n)
    if kind == "heavy tails":
        x = np.exp(1.2 * x)
    effect = {"heavy tails": 0.8, "near separation": 12}.get(kind, 1)
    life = rng.exponential(np.exp(-effect * x))
    data = followed(life, rng.uniform(0, 2, n), x=x, site=site)
    if kind == "strata on other scales":
        data["x"] += 15 * site
    data["time"] = data.time.rank()
    return data.assign(entry=np.where(rng.random(n) < 0.3, data.time // 2, 0))


def fitted(data):
    fit = qa.screen("Surv(entry, time, status) ~ x + strata(site)", data, method="cox")
    return scores(fit).loc["x"]


@settings(max_examples=30)
@given(st.integers(0, 9999), st.sampled_from(KINDS))
def test_hard_fits_reach_the_maximum(seed, kind):
    data = hard_study(seed, kind)
    x, site, time, entry = data[["x", "site", "time", "entry"]].to_numpy().T
    died = data.status.to_numpy() > 0
    at_risk = (site == site[died, None]) & (entry < time[died, None]) & (time[died, None] <= time)

    def log_likelihood(beta):
        log_totals = logsumexp(np.where(at_risk, beta * x, -np.inf), axis=1)
        return (beta * x[died] - log_totals).sum()

    best = minimize_scalar(lambda beta: -log_likelihood(beta), (0, 1), tol=1e-12)
    ours = fitted(data)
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
    beta, variance = map(float, said.split())
    ours = fitted(data)
    np.testing.assert_allclose(
        [np.log(ours.hazard_ratio), -ours.z], [beta, beta / variance**0.5], 1e-4
    )


@pytest.mark.parametrize("shift", [60, 6e6])
def test_a_given_feature_may_have_another_origin_in_one_stratum(shift):
    data = cohort(0, 600).assign(site=np.arange(600) % 2)
    shifted = data.assign(g1=data.g1 + shift * data.site)
    formula = "Surv(time, status) ~ g0 + strata(site)"
    plain = qa.screen(formula, data, method="cox", given="g1").to_frame()
    moved = qa.screen(formula, shifted, method="cox", given="g1").to_frame()
    pd.testing.assert_frame_equal(moved, plain, rtol=1e-4)


def test_rare_variants_rank_by_a_valid_p_value_under_an_interaction(rng):
    x = (rng.random((300, 1500)) < 0.015).astype(float)
    outcome = followed(rng.exponential(size=300), rng.uniform(0, 2, 300))
    y = qa.Surv(outcome.time.to_numpy(), outcome.status.to_numpy())
    fit = qa.screen_matrix(x, y, method="cox", interaction=rng.integers(0, 2, 300))
    table = fit.to_frame()
    assert len(fit.not_converged) > 100
    assert (table.p_value < 0.01).mean() < 0.015
    assert table.p_value[:10].max() < 0.05
    assert table.hazard_ratio.max() < 1e6


def test_cox_says_when_straight_lines_clearly_misfit():
    data = cohort(0, 1500, 3)
    formula = "Surv(time, status) ~ g2"
    straight = {"method": "cox", "given": "g0"}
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
    likelihood = PartialLikelihood(risk_sets(response))
    x = x[:, order].copy()
    updated = newton.fit_one(likelihood, x, ridge)
    index = newton.fitted_index(likelihood, x, 1e-3)
    monkeypatch.setattr(newton, "BFGS_FROM_COLUMNS", 100)
    computed = newton.fit_one(likelihood, x, ridge)
    np.testing.assert_allclose(updated.coefficients, computed.coefficients, atol=1e-6)
    np.testing.assert_allclose(updated.covariance, computed.covariance, atol=1e-8)
    np.testing.assert_allclose(index, computed.fitted, atol=1e-3)
