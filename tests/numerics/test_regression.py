"""The likelihoods against their textbook sums, and Newton's method against plainer ways to fit."""

from itertools import combinations

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import logsumexp

import qascreen as qa
from qascreen.inputs.outcome.reading import response_from_arrays
from qascreen.numerics.bases.cells import centred_in_cells
from qascreen.numerics.regression import newton
from qascreen.numerics.regression.adjusted import standardise
from qascreen.numerics.regression.complete import LeastSquares, Logistic, Matched
from qascreen.numerics.regression.likelihood import no_columns
from qascreen.numerics.regression.partial_likelihood import PartialLikelihood
from qascreen.numerics.risk_sets import risk_sets
from tests.oracle import SURV, cohort

pytestmark = pytest.mark.filterwarnings("ignore::qascreen.ScreenWarning")
SEEDS = st.integers(0, 9999)


def drawn_sets(rng, n, tied=True):
    """Draw risk sets with strata, delayed entry, competing events and case weights."""
    time = rng.integers(1, 12, n).astype(float) if tied else rng.uniform(1, 12, n)
    cause = rng.integers(0, 3, n)
    cause[0] = 1
    entry = time - rng.integers(1, 20, n)
    outcome = qa.Surv(time, cause == 1, entry, cause == 2)
    response = response_from_arrays(
        outcome, n, strata=rng.integers(0, 3, n), weights=rng.uniform(1, 3, n)
    )
    return risk_sets(response)


def with_missing_rows(rng, weights, n_fits):
    present = rng.random((n_fits, len(weights))) > 0.2
    return weights * present


def textbook_cox(sets, index, weights, x, efron):
    """Sum the log likelihood, its derivatives and the score residuals, one term at a time."""
    log_likelihood = 0.0
    residuals = weights * sets.event
    curvature = np.zeros(len(x))
    scores = np.zeros(len(x))
    for slot in range(len(sets.times)):
        at_risk = (sets.first <= slot) & (slot < sets.stop)
        lingers = (sets.stop <= slot) & (slot < sets.end)
        membership = np.where(at_risk, 1.0, lingers * sets.lingering * sets.observed[slot])
        dying = sets.event & (sets.stop - 1 == slot) & (weights > 0)
        count = dying.sum()
        log_likelihood += weights[dying] @ index[dying]
        for k in range(count):
            fraction = k / count if efron else 0.0
            multipliers = weights * (membership - fraction * dying)
            counted = multipliers > 0
            log_risks = np.full(len(x), -np.inf)
            log_risks[counted] = index[counted] + np.log(multipliers[counted])
            log_total = logsumexp(log_risks)
            chances = np.exp(log_risks - log_total)
            centred = x - chances @ x
            mean_weight = weights[dying].mean()
            log_likelihood -= mean_weight * log_total
            residuals -= mean_weight * chances
            curvature += mean_weight * chances * centred
            scores += (weights * dying / count - mean_weight * chances) * centred
    return log_likelihood, residuals, curvature, scores


@settings(max_examples=60)
@given(SEEDS, st.integers(5, 50), st.booleans(), st.booleans())
def test_the_partial_likelihood_is_the_textbook_sum_however_steep(seed, n, tied, efron):
    rng = np.random.default_rng(seed)
    sets = drawn_sets(rng, n, tied)
    n = len(sets.event)
    index = rng.normal(size=(4, n)) * np.array([[1], [60], [400], [1e4]])
    weights = with_missing_rows(rng, sets.weights, 4)
    columns = rng.normal(size=(4, 2, n))

    likelihood = PartialLikelihood(sets, efron)
    point = likelihood(index, weights, columns)
    scores = likelihood.influences(index, weights, columns)
    for f in range(4):
        found = point.log_likelihood[f], point.residuals[f], point.curvature[f, 1], scores[f, 1]
        expected = textbook_cox(sets, index[f], weights[f], columns[f, 1], efron)
        for ours, theirs in zip(found, expected, strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-8)


@pytest.mark.parametrize("shift", [0.0, 400.0])
def test_the_baseline_hazard_is_breslows_without_ties(rng, shift):
    sets = drawn_sets(rng, 60, tied=False)
    index = rng.normal(size=len(sets.event))
    hazards = PartialLikelihood(sets).hazards(index + shift)
    np.testing.assert_allclose(hazards * np.exp(shift), sets.hazard(np.exp(index)))


def test_risk_sets_with_no_events_have_a_flat_likelihood(rng):
    sets = drawn_sets(rng, 20)
    sets = sets._replace(event=np.zeros_like(sets.event))
    index = rng.normal(size=(2, len(sets.event)))
    for part in PartialLikelihood(sets)(index, sets.weights[None], index[:, None]):
        assert not part.any()


@pytest.mark.parametrize("model", [LeastSquares, Logistic, Matched])
def test_an_uncensored_likelihood_has_the_derivatives_that_it_reports(rng, model):
    n = 40
    likelihood = model(rng.integers(0, 2, n).astype(float), np.ones(n), np.arange(n) % 8)
    weights = with_missing_rows(rng, likelihood.weights, 3)
    index = rng.normal(size=(3, n))
    x = rng.normal(size=(3, n))
    step = 1e-4

    point = likelihood(index, weights, x[:, None])
    above = likelihood(index + step * x, weights, no_columns(index))
    below = likelihood(index - step * x, weights, no_columns(index))
    slope = (above.log_likelihood - below.log_likelihood) / (2 * step)
    curvature = (below.residuals - above.residuals) / (2 * step)
    np.testing.assert_allclose((point.residuals * x).sum(axis=1), slope, atol=1e-5)
    np.testing.assert_allclose(point.curvature[:, 0], curvature, atol=1e-4)


def test_a_matched_set_is_compared_with_every_choice_of_its_cases(rng):
    y = np.array([1.0, 0, 1, 0, 0, 1])
    index = rng.normal(size=(1, 6))
    likelihood = Matched(y, np.ones(6), np.zeros(6, int))
    point = likelihood(index, np.ones((1, 6)), no_columns(index))
    choices = [sum(chosen) for chosen in combinations(index[0], 3)]
    assert point.log_likelihood[0] == pytest.approx(index[0] @ y - logsumexp(choices))


def cox_study(rng, n, n_columns):
    """Draw standard columns, of which the first matters, and their partial likelihood."""
    columns = rng.normal(size=(n_columns, n))
    time = rng.exponential(np.exp(-columns[0]))
    response = response_from_arrays(qa.Surv(time, rng.random(n) < 0.7), n)
    return PartialLikelihood(risk_sets(response)), columns[:, response.rows]


@pytest.mark.parametrize("n_shared", [2, 6])
def test_a_fit_beside_shared_columns_is_the_whole_fit(rng, n_shared):
    likelihood, columns = cox_study(rng, 300, n_shared + 3)
    shared = newton.Shared.of(likelihood, columns[3:])
    weights = with_missing_rows(rng, likelihood.weights, 3)
    start = np.tile(shared.fitted, (3, 1))
    fits = newton.maximise(likelihood, columns[:3, None], weights, start, shared)

    for f in range(3):
        design = np.vstack([columns[f], columns[3:]])
        whole = newton.maximise(likelihood, design[None], weights[f, None], np.zeros((1, 300)))
        assert fits.log_likelihood[f] == pytest.approx(whole.log_likelihood[0], abs=1e-6)
        assert fits.coefficients[f, 0] == pytest.approx(whole.coefficients[0, 0], abs=1e-4)
        assert fits.covariance[f, 0, 0] == pytest.approx(whole.covariance[0, 0, 0], rel=1e-3)


def test_updating_the_information_finds_the_same_maximum(rng, monkeypatch):
    likelihood, columns = cox_study(rng, 10_000, newton.BFGS_FROM_COLUMNS)
    updated = newton.fit_one(likelihood, columns)
    monkeypatch.setattr(newton, "BFGS_FROM_COLUMNS", np.inf)
    computed = newton.fit_one(likelihood, columns)
    np.testing.assert_allclose(updated.coefficients, computed.coefficients, atol=1e-6)
    np.testing.assert_allclose(updated.covariance, computed.covariance, atol=1e-8)


def test_a_step_that_overshoots_is_halved(rng):
    likelihood, columns = cox_study(rng, 200, 1)
    best = newton.fit_one(likelihood, columns)
    from_afar = newton.fit_one(likelihood, columns, offset=30 * columns[0])
    assert 30 + from_afar.coefficients[0] == pytest.approx(best.coefficients[0])


def test_a_column_that_orders_the_deaths_diverges_and_a_copy_is_unidentified(rng):
    time = rng.permutation(80).astype(float) + 1
    response = response_from_arrays(qa.Surv(time, np.ones(80, bool)), 80)
    likelihood = PartialLikelihood(risk_sets(response))
    separating = newton.fit_one(likelihood, -response.time[None] / 20)
    assert separating.diverged.all()
    assert separating.log_likelihood == pytest.approx(0, abs=1e-6)

    x = rng.normal(size=80)
    copied = newton.fit_one(likelihood, np.array([x, x]))
    np.testing.assert_allclose(copied.unidentified, [[0.5, -0.5], [-0.5, 0.5]], atol=1e-9)


def test_columns_are_standardised_within_strata_on_their_own_rows(rng):
    strata = np.arange(30) % 3
    present = rng.random((1, 30)) > 0.2
    noise = rng.normal(size=30)
    columns = np.where(present, [1e200 * noise, noise + 100 * strata, strata], np.nan)
    standard, units = standardise(columns[None], present, strata)

    means = np.bincount(strata, noise * present[0]) / np.bincount(strata, present[0])
    centred = (noise - means[strata]) * present[0]
    deviation = centred[present[0]].std()
    np.testing.assert_allclose(standard[0], [centred / deviation] * 2 + [np.zeros(30)], atol=1e-9)
    np.testing.assert_allclose(units[0], [1e200 * deviation, deviation, 1.0])


@pytest.mark.parametrize("n_cells", [1, 4, 25])
def test_products_within_cells_are_weighted_covariances(rng, n_cells):
    cells = np.sort(rng.integers(0, n_cells, 50))
    bounds = np.searchsorted(cells, np.arange(n_cells + 1))
    weights = with_missing_rows(rng, rng.uniform(1, 2, 50), 2)
    columns = rng.normal(size=(2, 3, 50))

    centred = centred_in_cells(columns, weights, bounds)
    found = (centred * weights[:, None]) @ centred.mT
    for f in range(2):
        roots = np.sqrt(weights[f])[:, None]
        constants = np.eye(n_cells)[cells] * roots
        scaled = columns[f].T * roots
        left = scaled - constants @ np.linalg.lstsq(constants, scaled)[0]
        np.testing.assert_allclose(found[f], left.T @ left, atol=1e-10)


def test_a_fit_that_runs_out_of_steps_says_so(monkeypatch):
    monkeypatch.setattr("qascreen.numerics.regression.iteration.MOST_STEPS", 1)
    with pytest.warns(qa.ScreenWarning, match="had not converged"):
        qa.screen(SURV, cohort(0, width=3), method="cox")
