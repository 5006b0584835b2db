"""Portnoy's censored quantile regression."""

import numpy as np
import pandas as pd
import pytest

import qascreen as qa
from tests import oracle
from tests.oracle import reference


def test_against_r_on_1000_rows():
    expected = reference("portnoy_fit")
    taus = expected["tau"].unique()
    ours = qa.crq("Surv(time, status) ~ a + b", reference("portnoy_sample"), taus).to_frame()
    assert ((ours.estimate - expected.estimate).abs() < expected.std_error / 4).all()
    assert (ours.std_error / expected.std_error).between(0.6, 1.6).all()


def test_with_nothing_censored_it_is_the_ordinary_fit(complete):
    design = np.column_stack([np.ones(len(complete)), complete.x1, complete.x2])
    expected = oracle.highs_fit(design, complete.y, np.ones(len(complete)), 0.3)
    for left in ("y", "Surv(y)"):
        fit = qa.crq(f"{left} ~ x1 + x2", complete, 0.3)
        np.testing.assert_allclose(fit.predict(complete), expected, atol=1e-8)


@pytest.mark.filterwarnings("ignore:The bootstrap does not vary:qascreen.ScreenWarning")
def test_with_no_terms_it_is_the_kaplan_meier_quantile(censored):
    for tau in (0.25, 0.5):
        intercept = qa.crq("Surv(time, status) ~ 1", censored, tau).params.item()
        assert intercept == qa.screen("Surv(time, status) ~ x1", censored, tau).centre


def test_errors_are_seeded(censored):
    data = censored.assign(arm=np.where(censored.x3 > 0, "new", "old"))
    first, again, other = (
        qa.crq("Surv(time, status) ~ x1 + arm", data, 0.3, n_bootstrap=50, seed=seed)
        for seed in (1, 1, 2)
    )
    pd.testing.assert_series_equal(first.bse, again.bse)
    assert not first.bse.equals(other.bse)
    assert first.pvalues["x1"] < 0.01 < first.pvalues["arm[old]"]
    assert "arm[old]" in repr(first)


@pytest.mark.parametrize(
    ("right", "tau", "message"),
    [("x1 + I(2 * x1)", 0.3, "combination of the terms"), ("x1", 0.98, "past what follow-up")],
)
def test_mistakes_are_explained(censored, right, tau, message):
    with pytest.raises(qa.ScreenError, match=message):
        qa.crq(f"Surv(time, status) ~ {right}", censored, tau)
