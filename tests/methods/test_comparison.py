"""The comparison methods on data that the R reference does not cover."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.duration.hazard_regression import PHReg

import qascreen as qa
from tests.oracle import SURV


def cox_gain(design, data):
    model = PHReg(data.time, design, data.status, ties="efron")
    return model.loglike(model.fit().params) - model.loglike(np.zeros(design.shape[1]))


@pytest.mark.filterwarnings("ignore:.*screened as an uncensored outcome")
def test_categorical_features(censored):
    data = censored.assign(stage=pd.cut(censored.x1, 3, labels=list("ABC")))
    dummies = pd.get_dummies(data.stage, dtype=float).to_numpy()[:, 1:]
    fit = qa.screen("Surv(time, status) ~ stage", data, method="cox")
    assert fit.utility.item() == pytest.approx(cox_gain(dummies, data))

    means = data.groupby("stage", observed=True).time.transform("mean")
    nis = qa.screen("time ~ stage", data, method="nis")
    assert nis.utility.item() == pytest.approx(means.var(ddof=0))

    def centred(distances):
        return distances - distances.mean(0) - distances.mean(1)[:, None] + distances.mean()

    codes, y = data.stage.cat.codes.to_numpy(), data.time.to_numpy()
    a, b = centred(1.0 * (codes != codes[:, None])), centred(np.abs(y - y[:, None]))
    expected = (a * b).sum() / np.sqrt((a * a).sum() * (b * b).sum())
    assert qa.screen("time ~ stage", data, method="dcsis").utility.item() == pytest.approx(expected)


@pytest.mark.filterwarnings("ignore:.*screened as an uncensored outcome")
def test_sirs_with_a_tied_response(censored):
    z = ((censored.x1 - censored.x1.mean()) / censored.x1.std()).to_numpy()
    y = censored.time.to_numpy()
    expected = np.mean((z @ (y[:, None] < y) / len(y)) ** 2)
    assert qa.screen("time ~ x1", censored, method="sirs").utility.item() == pytest.approx(expected)


@pytest.mark.parametrize("method", ["nis", "sirs", "dcsis", "cox"])
def test_gaps(censored, method):
    data = censored.assign(x1=censored.x1.mask(censored.index % 5 == 0))
    options = {"method": method, "censor": "auto" if method == "cox" else "none"}
    fit, alone = (qa.screen(SURV, rows, **options) for rows in (data, data.dropna()))
    assert fit.utility["x1"] == pytest.approx(alone.utility["x1"])
    assert fit.tau is None
    assert "x1" in str(fit.summary())
    with pytest.raises(qa.ScreenError, match="fits no quantile curves"):
        fit.predict(data)


def test_a_cox_likelihood_with_no_maximum_is_reported(rng):
    time = np.arange(40.0)
    x = np.column_stack([-time, time < 10, rng.normal(size=40)])
    restated = pytest.warns(qa.ScreenWarning, match="restate the outcome")
    with restated, pytest.warns(qa.ScreenWarning, match="no maximum for 'x1', 'x2'"):
        fit = qa.screen_matrix(x, qa.Surv(time), method="cox")
    assert fit.not_converged == ["x1", "x2"]
    # In the limit each event is certain, so the gain is minus the null log likelihood.
    assert fit.utility["x1"] == pytest.approx(np.log(np.arange(1, 41)).sum())
