"""The simplex against HiGHS and against sorting, on awkward problems."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import qascreen as qa
from qascreen.methods.quantile import fitter as quantile
from qascreen.numerics.bases.splines import lay_out
from qascreen.numerics.quantile import single
from tests import oracle
from tests.oracle import assert_same_utility, scores

SHAPES = {
    "normal": lambda rng, n: rng.normal(size=n),
    "heavy": lambda rng, n: rng.standard_cauchy(n),
    "tied": lambda rng, n: rng.integers(0, 9, n).astype(float),
    "capped": lambda rng, n: np.minimum(rng.normal(size=n), 0.0),
    "skewed": lambda rng, n: np.exp(2 * rng.normal(size=n)),
}
seeds = st.integers(0, 2**32 - 1)
shapes = st.sampled_from(sorted(SHAPES))
levels = st.sampled_from([0.05, 0.25, 1 / 3, 0.5, 0.9])


@settings(max_examples=150)
@given(seeds, st.integers(30, 150), shapes, shapes, levels, st.integers(1, 3), st.integers(0, 4))
def test_loss_is_that_of_highs(seed, n, x_shape, y_shape, tau, degree, knots):
    rng = np.random.default_rng(seed)
    x = SHAPES[x_shape](rng, n)
    y = SHAPES[y_shape](rng, n)
    w = rng.choice([0.0, 1.0, 1.0, 2.0, 37.5], n)
    design = oracle.basis(x, degree, knots)
    centred = y - np.median(y)
    fit = single.fit_design(design.T, centred, w, tau)
    loss = oracle.check_loss(centred - fit.coefficients @ design.T, w, tau)
    assert loss <= oracle.highs_loss(design, y, w, tau) * (1 + 1e-7) + 1e-9


@pytest.mark.filterwarnings("ignore:Every utility is 0")
@settings(max_examples=150)
@given(seeds, st.integers(60, 300), shapes, shapes, levels, st.booleans(), st.integers(-12, 12))
@pytest.mark.filterwarnings(
    "ignore:(Too little|Follow-up depends|Rare levels|.*wild fit):qascreen.ScreenWarning"
)
@pytest.mark.filterwarnings("ignore:(No time in|.*is negative in|.*calendar|.*codes for missing)")
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*The quantile at tau")  # the outcome has heavy ties
def test_screen_reaches_the_loss_of_highs(seed, n, x_shape, y_shape, tau, censored, exponent):
    rng = np.random.default_rng(seed)
    x = SHAPES[x_shape](rng, n)
    unit = 10.0**exponent
    y = SHAPES[y_shape](rng, n) + rng.choice([0, 1]) * np.round(np.tanh(x), 1)
    y = np.round(y, 12)  # times that differ only by round-off would tie in some units alone
    censored_fraction = 0.3 if censored else 0.0
    status = (rng.random(n) > censored_fraction) | (y == y.max())
    fit = qa.screen_matrix(x[:, None] / unit, qa.Surv(y * unit, status), tau)
    horizon = y[np.argmax(y * unit == fit.horizon)]
    w = oracle.km_weights(y, status, horizon)
    expected = oracle.highs_loss(oracle.basis(x), np.minimum(y, horizon), w, tau)
    assert scores(fit)["loss"].item() / unit == pytest.approx(expected, rel=1e-7, abs=1e-9)
    assert fit.n_fallbacks == 0


@pytest.mark.filterwarnings("ignore:Every utility is 0")
@settings(max_examples=60)
@given(seeds, shapes, shapes, levels, st.sampled_from([1e-12, -3.0, 1e8]))
@pytest.mark.filterwarnings("ignore:.*wild fit:qascreen.ScreenWarning")
@pytest.mark.filterwarnings("ignore:.*The quantile at tau")  # the outcome has heavy ties
def test_utility_survives_reordering_and_rescaling(seed, x_shape, y_shape, tau, factor):
    rng = np.random.default_rng(seed)
    x = SHAPES[x_shape](rng, 500).reshape(100, 5)
    y = SHAPES[y_shape](rng, 100)
    order = rng.permutation(100)
    plain = scores(qa.screen_matrix(x, y, tau)).sort_index()
    moved = scores(qa.screen_matrix(factor * x[order], y[order], tau)).sort_index()
    np.testing.assert_allclose(moved["r1"], plain["r1"], rtol=1e-7, atol=1e-12)
    if x_shape != "tied" or y_shape != "tied":  # ties in both can leave several fits lowest
        np.testing.assert_allclose(moved["norm"], plain["norm"], rtol=1e-6, atol=1e-12)


@settings(max_examples=300)
@given(
    arrays(float, st.integers(1, 90), elements=st.floats(-1e150, 1e150) | st.just(np.nan)),
    st.integers(0, 6),
)
def test_knots_are_the_sample_quantiles(x, knots):
    seen = x[~np.isnan(x)]
    layout = lay_out(x[None].copy(), np.array([len(seen)]), np.array([False]), 1, knots)
    points = layout.points[0, : layout.counts[0]]
    levels = np.unique(seen)
    assert layout.discrete[0] == (len(levels) <= knots + 2)
    if layout.discrete[0]:
        np.testing.assert_array_equal(points, levels)
        return
    expected = np.quantile(seen - layout.origins[0], np.linspace(0, 1, knots + 2))
    distances = np.abs(points[:, None] - expected)
    assert max(distances.min(axis=0).max(), distances.min(axis=1).max()) <= 1e-13 * np.ptp(seen)
    assert (np.diff(points) > 0).all()


def drop_in_loss(table):
    return table["r1"] * table["loss"] / (1 - table["r1"])


def test_a_response_over_17_orders_of_magnitude(rng):
    x = rng.normal(size=(300, 20))
    y = x[:, 0] ** 2 + np.exp(9 * x[:, 1]) * rng.normal(size=300)
    y[:3] = 1e17, -1e17, 1e15
    fit = qa.screen_matrix(x, y, utility="r1")
    # Pulling in a response that stays on its side of every fit changes no fit.
    tame = qa.screen_matrix(x, np.clip(y, -1e12, 1e12))
    ours = scores(fit).sort_index()
    theirs = scores(tame).sort_index()
    steady = theirs["norm"] < 1e3
    assert steady.sum() >= 17
    np.testing.assert_allclose(ours["norm"][steady], theirs["norm"][steady], rtol=1e-9)
    np.testing.assert_allclose(drop_in_loss(ours)[steady], drop_in_loss(theirs)[steady], rtol=1e-7)
    assert (fit.utility > 0).all()
    assert fit.n_fallbacks == 0


def test_highs_follows_a_fit_out_to_a_response_of_any_size(rng):
    y = np.r_[rng.normal(size=40), [1e30] * 5]
    design = np.array([y < 1e30, y == 1e30], float)
    assert single.solve_lp(design, y, np.ones(45), 0.5)[1] == pytest.approx(1e30)


def test_of_fits_that_tie_the_lowest_is_taken():
    y = np.arange(10.0)  # any constant from 4 to 5 is a median
    for start in range(10):
        fit = single.fit_design(np.ones((1, 10)), y, np.ones(10), 0.5, start=np.array([start]))
        assert fit.coefficients[0] == pytest.approx(4)


def test_a_tie_in_height_too_is_broken_the_same_way_from_any_start(rng):
    rows = np.arange(40)
    design = np.array([np.ones(40), rows % 2, rows // 2 % 2])  # two balanced factors
    w = np.ones(40)
    for _ in range(20):
        y = rng.normal(size=40)
        expected = single.fit_design(design, y, w, 0.5).coefficients
        found = single.fit_design(design, y, w, 0.5, start=rng.integers(40, size=3)).coefficients
        np.testing.assert_allclose(found, expected, atol=1e-12)


def test_an_exact_fit(rng):
    x = rng.normal(size=(200, 1))
    with pytest.warns(qa.ScreenWarning, match="restate the outcome"):
        row = scores(qa.screen_matrix(x, 2 * x[:, 0] + 1)).iloc[0]
    assert row["r1"] == pytest.approx(1)
    assert row["norm"] == pytest.approx(np.mean(4 * (x - oracle.lower_quantile(x, 0.5)) ** 2))


def test_unproven_fits_go_to_highs_and_are_counted(complete, monkeypatch):
    expected = qa.screen("y ~ .", complete, 0.25)
    monkeypatch.setattr(single, "fit_by_simplex", lambda *_: None)
    monkeypatch.setattr(
        quantile, "fit_block", lambda features, *_: np.full((len(features.x), 1, 4), np.nan)
    )
    fit = qa.screen("y ~ .", complete, 0.25)
    assert_same_utility(fit, expected, rtol=1e-7)
    assert fit.n_fallbacks == 8
    assert "Solved by HiGHS" in str(fit.summary())


@pytest.mark.filterwarnings("ignore:Follow-up depends:qascreen.ScreenWarning")
def test_knots_are_dropped_until_the_events_identify_the_fit(rng):
    x = np.arange(90.0)
    time = rng.uniform(1, 2, 90)
    status = x > 45  # no event lies under the first tent
    time[~status] = 0.5
    fit = qa.screen_matrix(x[:, None], qa.Surv(time, status), horizon=None)
    w = oracle.km_weights(time, status)
    expected = oracle.highs_loss(oracle.basis(x), time, w, 0.5)
    assert scores(fit)["loss"].item() == pytest.approx(expected)
    assert len(fit.marginal("x1").params) == 3


def test_statsmodels_fits_that_stall_are_named_once(small, monkeypatch):
    real = single.fit_quantreg
    monkeypatch.setattr(single, "fit_quantreg", lambda *a: (real(*a)[0], False))
    with pytest.warns(qa.ScreenWarning, match="converge for 'a', 'b', 'c'") as caught:
        fit = qa.screen("y ~ .", small, solver="statsmodels")
    assert len(caught) == 1
    assert fit.not_converged == ["a", "b", "c"]
