"""The weights that undo censoring, and the horizon, against direct formulas."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import qascreen as qa
from tests import oracle
from tests.oracle import SURV, assert_same_utility, scores


@pytest.mark.filterwarnings("ignore:Every utility is 0")
@given(st.integers(0, 10**6), st.sampled_from([0.1, 0.25, 0.4]))
@pytest.mark.filterwarnings(
    "ignore:(Follow-up depends|Too little|.*wild fit|.*is negative in):qascreen.ScreenWarning"
)
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*The quantile at tau")  # the outcome has heavy ties
def test_weights_add_up_to_n_and_the_constant_fit_is_the_centre(seed, tau):
    rng = np.random.default_rng(seed)
    life = rng.integers(-3, 15, 150)
    end = rng.integers(0, 12, 150)
    time = np.minimum(life, end)
    status = life <= end
    fit = qa.screen_matrix(rng.normal(size=(150, 1)), qa.Surv(time, status), tau)
    w = fit.weights.to_numpy()
    np.testing.assert_allclose(w, oracle.km_weights(time, status, fit.horizon))
    assert w.sum() == pytest.approx(150)
    assert oracle.lower_quantile(np.minimum(time, fit.horizon), tau, w) == fit.centre


def test_no_censoring_is_the_complete_screen(small):
    expected = qa.screen("y ~ .", small)
    for censor in ("km", "beran"):
        assert_same_utility(qa.screen("Surv(y) ~ .", small, censor=censor), expected)


def test_naive_screen_ignores_the_status(censored):
    fit = qa.screen(SURV, censored, censor="none")
    assert_same_utility(fit, qa.screen("time ~ . - status", censored))
    assert "treated as events" in str(fit.summary())


def test_a_wide_bandwidth_is_kaplan_meier(censored):
    wide = qa.screen(SURV, censored, censor="beran", bandwidth=1e6)
    assert_same_utility(wide, qa.screen(SURV, censored), rtol=1e-6)


def test_beran_within_levels_is_kaplan_meier(censored):
    data = censored[["time", "status"]].assign(group=censored.x4 + censored.x1 > 0)
    fit = qa.screen(SURV, data, 0.25, "beran")
    loss = 0
    for _, rows in data.groupby("group"):
        w = oracle.km_weights(rows.time.to_numpy(), rows.status.to_numpy(), fit.horizon)
        y = np.minimum(rows.time.to_numpy(), fit.horizon)
        loss += oracle.check_loss(y - oracle.lower_quantile(y, 0.25, w), w, 0.25)
    assert scores(fit)["loss"].item() == pytest.approx(loss)


@pytest.mark.parametrize("censor", ["km", "beran"])
def test_a_feature_with_missing_values_has_its_own_weights_and_centre(censored, censor):
    incomplete = censored.assign(x1=censored.x1.mask(censored.index % 4 == 0))
    fit = qa.screen(SURV, incomplete, 0.25, censor)
    alone = qa.screen(SURV, incomplete.dropna(), 0.25, censor, horizon=fit.horizon)
    columns = ["norm", "r1", "loss", "n"]
    np.testing.assert_allclose(scores(fit)[columns].loc["x1"], scores(alone)[columns].loc["x1"])
    assert fit.horizon == qa.screen(SURV, censored, 0.25).horizon


def test_a_horizon_as_a_number(censored):
    fit = qa.screen(SURV, censored, 0.25, horizon=10.5)
    time = censored.time.to_numpy()
    w = oracle.km_weights(time, censored.status.to_numpy(), 10.5)
    design = oracle.basis(censored.x1.to_numpy())
    expected = oracle.highs_loss(design, np.minimum(time, 10.5), w, 0.25)
    assert scores(fit).loc["x1", "loss"] == pytest.approx(expected)
    with pytest.raises(qa.ScreenError, match=r"must lie above the 0\.25-quantile"):
        qa.screen(SURV, censored, 0.25, horizon=3)


@pytest.mark.filterwarnings("ignore:The ranking at:qascreen.ScreenWarning")
def test_no_horizon_warns_of_missing_weight():
    train = qa.datasets.load_dlbcl("train")
    share = oracle.km_weights(train.time.to_numpy(), train.status.to_numpy()).mean()
    with pytest.warns(qa.ScreenWarning, match=f"only {share:.0%} of n"):
        qa.screen(SURV, train, 0.4, horizon=None)


def test_a_level_past_follow_up_names_the_largest(rng):
    time = np.arange(100.0)
    with pytest.raises(qa.ScreenError, match=r"largest level that can be estimated is 0\.3;"):
        qa.screen_matrix(rng.normal(size=(100, 2)), qa.Surv(time, time < 30), 0.5)


def test_times_may_be_zero_or_negative(censored):
    shifted = qa.screen(SURV, censored.assign(time=censored.time - 7))
    assert_same_utility(shifted, qa.screen(SURV, censored))
