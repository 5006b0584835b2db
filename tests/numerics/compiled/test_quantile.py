"""Quantile regressions are the same in numpy and compiled, even where many fits tie."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from qascreen.numerics.bases.basis import orthonormal
from qascreen.numerics.bases.splines import lay_out
from qascreen.numerics.quantile.joint import CovariateFit, fit_jointly
from qascreen.numerics.quantile.marginal import count_rare_levels, fit_levels, fit_splines
from qascreen.numerics.quantile.measures import Features, Targets, Weights
from qascreen.numerics.quantile.portnoy import SplitRows, fit_grid
from qascreen.numerics.quantile.problems import local_spread
from qascreen.numerics.quantile.simplex import LOOSE
from qascreen.numerics.quantile.single import fit_by_simplex

TAUS = np.array([0.25, 0.5])
seeds = st.integers(0, 9999)
sizes = st.sampled_from([40, 61, 100])  # n * tau is whole for two of them


def drawn_block(rng, n):
    """Draw continuous, rounded and counted features, genotypes and a factor, whole and with NaN."""
    complete = np.array(
        [
            rng.normal(size=n),
            rng.normal(size=n).round(1),
            rng.poisson(3, n),
            rng.poisson(8, n) * (rng.random(n) < 0.3),
            rng.binomial(2, 0.3, n),
            rng.integers(0, 7, n),
        ]
    )
    incomplete = np.where(rng.random(complete.shape) < 0.1, np.nan, complete)
    is_factor = np.arange(len(complete)) == len(complete) - 1
    return np.vstack([complete, incomplete]), np.tile(is_factor, 2)


def drawn_response(rng, n, tied):
    y = rng.poisson(4, n).astype(float) if tied else rng.exponential(size=n)
    return y - np.median(y)


def drawn_weights(rng, n, weighted):
    return rng.choice([0.0, 1.0, 1.0, 2.0], n) if weighted else np.ones(n)


def drawn_covariates(rng, n):
    """Draw an intercept and two balanced factors, under which fits tie most often."""
    return np.array([np.ones(n), np.arange(n) % 2, rng.permutation(n) % 2], float)


def drawn_study(rng, n, tied, weighted, degree=1):
    x, categorical = drawn_block(rng, n)
    present = ~np.isnan(x)
    layout = lay_out.definition(x, present.sum(axis=1), categorical, degree, 2)
    w = drawn_weights(rng, n, weighted)
    y = np.tile(drawn_response(rng, n, tied), (len(TAUS), 1))
    spreads = np.full(len(TAUS), local_spread(y[0], w))
    targets = Targets(TAUS, y, np.argsort(y, axis=1), spreads, rng.uniform(1, 2, n))

    sets = np.where(present.all(axis=1), 0, np.arange(len(x)) + 1)
    values = np.vstack([w, w * present])[:, None].repeat(len(TAUS), axis=1)
    weights = Weights(sets, values, centres=rng.normal(size=values.shape[:2]))
    return Features(x, layout, degree), targets, weights


def assert_same(routine, *arguments):
    expected = routine.definition(*arguments)
    np.testing.assert_allclose(routine.twin(*arguments), expected, rtol=1e-7, atol=1e-9)
    return expected


@given(seeds, sizes, st.booleans(), st.booleans(), st.integers(1, 3))
def test_splines(seed, n, tied, weighted, degree):
    features, targets, weights = drawn_study(np.random.default_rng(seed), n, tied, weighted, degree)
    smooth = np.flatnonzero(~features.layout.discrete)
    measures = assert_same(fit_splines, features, smooth, targets, weights)
    assert not np.isnan(measures[0]).any()


@given(seeds, sizes, st.booleans(), st.booleans())
def test_levels(seed, n, tied, weighted):
    features, targets, weights = drawn_study(np.random.default_rng(seed), n, tied, weighted)
    x, layout, _ = features
    discrete = np.flatnonzero(layout.discrete)
    assert_same(fit_levels, features, discrete, targets, weights)
    assert_same(count_rare_levels, x, layout, discrete, weights.sets, weights.values)


@given(seeds, sizes, st.booleans(), st.booleans())
def test_joint_fits(seed, n, tied, weighted):
    rng = np.random.default_rng(seed)
    features, targets, weights = drawn_study(rng, n, tied, weighted)
    design = orthonormal(drawn_covariates(rng, n))
    # Any start must lead to the same fit.
    covariates = CovariateFit(design, anchors=rng.integers(LOOSE, n, (len(TAUS), len(design))))
    chosen = np.arange(len(features.x))
    measures = assert_same(fit_jointly, features, chosen, targets, weights, covariates)
    assert not np.isnan(measures).any()


@given(seeds, sizes, st.booleans(), st.booleans())
def test_a_single_fit_from_any_start(seed, n, tied, weighted):
    rng = np.random.default_rng(seed)
    design = drawn_covariates(rng, n)
    y = drawn_response(rng, n, tied)
    w = drawn_weights(rng, n, weighted)
    expected = fit_by_simplex.definition(design, y, w, 0.5, np.full(len(design), LOOSE))
    found = fit_by_simplex.twin(design, y, w, 0.5, rng.integers(LOOSE, n, len(design)))
    np.testing.assert_allclose(found.coefficients, expected.coefficients, atol=1e-9)


@settings(max_examples=20)
@given(seeds, st.sampled_from([60, 500]), st.booleans(), st.booleans())
def test_portnoy(seed, n, tied, continuous):
    rng = np.random.default_rng(seed)
    design = drawn_covariates(rng, n)
    if continuous:
        design[2] = rng.normal(size=n)
    y = drawn_response(rng, n, tied)
    censored = np.flatnonzero(rng.random(n) < 0.3)
    counts = rng.integers(1, 3, n).astype(float)
    rows = SplitRows(
        design=np.hstack([design, design[:, censored]]),
        y=np.concatenate([y, np.full(len(censored), 1e5)]),
        counts=counts,
        censored=censored,
        spread=local_spread(y, counts),
    )
    path = assert_same(fit_grid, rows, np.arange(0.025, 1, 0.025))
    assert not np.isnan(path[0]).any()
