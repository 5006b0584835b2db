"""The comparison methods on data that the R reference does not cover."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.duration.hazard_regression import PHReg

import qascreen as qa
from tests.oracle import SURV

IGNORE_CENSORING = pytest.mark.filterwarnings("ignore:.*screened as an uncensored outcome")


@pytest.fixture
def staged(censored):
    return censored.assign(stage=pd.cut(censored.x1, 3, labels=["A", "B", "C"]))


def test_cox_enters_a_factor_as_its_indicators(staged):
    indicators = pd.get_dummies(staged.stage, drop_first=True, dtype=float).to_numpy()
    model = PHReg(staged.time, indicators, staged.status, ties="efron")
    gain = model.loglike(model.fit().params) - model.loglike(np.zeros(2))
    fit = qa.screen("Surv(time, status) ~ stage", staged, method="cox")
    assert fit.utility.item() == pytest.approx(gain)


@IGNORE_CENSORING
def test_nis_fits_a_factor_by_the_means_of_its_levels(staged):
    means = staged.groupby("stage", observed=True).time.transform("mean")
    fit = qa.screen("time ~ stage", staged, method="nis")
    assert fit.utility.item() == pytest.approx(means.var(ddof=0))


def doubly_centred(distances):
    column_means = distances.mean(axis=0)
    row_means = distances.mean(axis=1, keepdims=True)
    return distances - column_means - row_means + distances.mean()


@IGNORE_CENSORING
def test_dcsis_puts_any_two_levels_one_apart(staged):
    codes = staged.stage.cat.codes.to_numpy()
    y = staged.time.to_numpy()
    in_x = doubly_centred(np.where(codes == codes[:, None], 0.0, 1.0))
    in_y = doubly_centred(np.abs(y - y[:, None]))
    squared_correlation = np.sum(in_x * in_y) / np.sqrt(np.sum(in_x**2) * np.sum(in_y**2))
    fit = qa.screen("time ~ stage", staged, method="dcsis")
    assert fit.utility.item() == pytest.approx(squared_correlation)


@IGNORE_CENSORING
def test_sirs_with_a_tied_response(censored):
    x = censored.x1
    standardised = ((x - x.mean()) / x.std()).to_numpy()
    y = censored.time.to_numpy()
    sums_below = standardised @ (y[:, None] < y)
    expected = np.mean((sums_below / len(y)) ** 2)
    fit = qa.screen("time ~ x1", censored, method="sirs")
    assert fit.utility.item() == pytest.approx(expected)


METHODS = [
    {"method": "nis", "censor": "none"},
    {"method": "sirs", "censor": "none"},
    {"method": "dcsis", "censor": "none"},
    {"method": "cox"},
]


@pytest.fixture
def gapped(censored):
    return censored.assign(x1=censored.x1.mask(censored.index % 5 == 0))


@pytest.mark.parametrize("options", METHODS, ids=str)
def test_a_feature_with_gaps_is_scored_on_its_own_rows(gapped, options):
    fit = qa.screen(SURV, gapped, **options)
    own_rows = qa.screen(SURV, gapped.dropna(), **options)
    assert fit.utility["x1"] == pytest.approx(own_rows.utility["x1"])
    assert "x1" in str(fit.summary())


@pytest.mark.parametrize("options", METHODS, ids=str)
def test_they_have_no_level_and_no_curves(gapped, options):
    fit = qa.screen(SURV, gapped, **options)
    assert fit.tau is None
    with pytest.raises(qa.ScreenError, match="fits no quantile curves"):
        fit.predict(gapped)


def test_a_cox_likelihood_with_no_maximum_is_reported(rng):
    time = np.arange(40.0)
    x = np.column_stack([-time, time < 10, rng.normal(size=40)])
    with (
        pytest.warns(qa.ScreenWarning, match="restate the outcome"),
        pytest.warns(qa.ScreenWarning, match="no maximum for 'x1', 'x2'"),
    ):
        fit = qa.screen_matrix(x, qa.Surv(time), method="cox")
    assert fit.not_converged == ["x1", "x2"]
    # In the limit each event is certain, so the gain is minus the null log likelihood.
    sizes_of_risk_sets = np.arange(1, 41)
    assert fit.utility["x1"] == pytest.approx(np.log(sizes_of_risk_sets).sum())
