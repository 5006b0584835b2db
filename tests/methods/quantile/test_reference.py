"""Agreement with R's quantreg, survival and energy."""

import numpy as np
import pandas as pd
import pytest

import qascreen as qa
from qascreen.inputs.outcome.reading import response_from_arrays
from qascreen.numerics.censoring.beran import Neighbourhoods, fill_beran_weights
from qascreen.numerics.censoring.kaplan_meier import Periods, censoring_survival
from tests.oracle import SURV, reference, scores

SETTINGS = ["tau", "censor", "horizon", "degree", "knots"]


def cases(name):
    groups = reference(name).groupby(SETTINGS)
    return [pytest.param(rows, id="-".join(map(str, key))) for key, rows in groups]


def assert_matches(fit, rows):
    ours = scores(fit).loc[rows["feature"]]
    unique = rows["unique"].to_numpy()
    np.testing.assert_allclose(ours["loss"], rows["loss"], rtol=1e-7)
    np.testing.assert_allclose(ours["r1"], rows["r1"], rtol=1e-7, atol=1e-12)
    np.testing.assert_allclose(ours["norm"][unique], rows["norm"][unique], rtol=1e-7, atol=1e-12)
    assert fit.centre == pytest.approx(rows["centre"].iloc[0], rel=1e-12)
    assert fit.horizon == pytest.approx(rows["limit"].iloc[0], rel=1e-12)
    assert fit.n_fallbacks == 0


@pytest.mark.parametrize("rows", cases("complete"))
def test_complete_data(complete, rows):
    tau, _, _, degree, knots = rows[SETTINGS].iloc[0]
    assert_matches(qa.screen("y ~ .", complete, tau, degree=degree, knots=knots), rows)


@pytest.mark.filterwarnings("ignore:The censoring weights add up")
@pytest.mark.parametrize("rows", cases("censored"))
def test_censored_data(censored, rows):
    tau, censor, horizon, _, _ = rows[SETTINGS].iloc[0]
    horizon = None if horizon == "none" else horizon
    assert_matches(qa.screen(SURV, censored, tau, censor, horizon=horizon), rows)


def test_dlbcl(dlbcl_fit):
    rows = reference("dlbcl_top100")
    assert_matches(dlbcl_fit, rows)
    assert dlbcl_fit.ranking[:100] == rows["feature"].tolist()
    assert dlbcl_fit.predict_set() == rows["feature"].tolist()[:31]


def test_censoring_curves(sample):
    response = response_from_arrays(qa.Surv(sample.time, sample.status), len(sample))
    expected = reference("censoring_survival").iloc[response.rows]
    n = len(sample)
    np.testing.assert_allclose(censoring_survival(response), expected["km"], rtol=1e-10)

    u = (sample.x4.rank().to_numpy()[response.rows] - 0.5) / n
    event = response.event
    neighbourhoods = Neighbourhoods(u[None], bandwidths=np.array([n**-0.2]))
    weights = np.zeros((1, 1, n))
    fill_beran_weights(neighbourhoods, Periods.of(response), np.array([np.inf]), weights)
    np.testing.assert_allclose(1 / weights[0, 0, event], expected["beran_x4"][event], rtol=1e-10)
    assert not weights[0, 0, ~event].any()


@pytest.mark.parametrize("method", ["nis", "sirs", "dcsis", "cox"])
def test_comparison_methods(complete, censored, method):
    formula, data = (SURV, censored) if method == "cox" else ("y ~ .", complete)
    utility = qa.screen(formula, data, method=method).utility
    np.testing.assert_allclose(utility, reference("baselines")[method], rtol=1e-6)


def test_portnoy():
    test = qa.datasets.load_dlbcl("test")
    expected = reference("dlbcl_portnoy")
    ours = qa.crq("Surv(time, status) ~ gene_1825", test, [0.2, 0.4], n_bootstrap=None).to_frame()
    assert ours["term"].tolist() == expected["term"].tolist()
    assert ((ours.estimate - expected.estimate).abs() < expected.std_error / 4).all()


@pytest.mark.filterwarnings("ignore:statsmodels did not converge")
@pytest.mark.parametrize("censor", ["none", "km", "beran"])
@pytest.mark.parametrize("tau", [0.25, 0.5])
@pytest.mark.slow
def test_the_two_solvers_agree(complete, censored, censor, tau):
    formula, data = ("y ~ .", complete) if censor == "none" else (SURV, censored)
    exact, iterative = (
        scores(qa.screen(formula, data, tau, censor, solver=solver)).sort_index()
        for solver in ("simplex", "statsmodels")
    )
    np.testing.assert_allclose(iterative["loss"], exact["loss"], rtol=1e-5)
    np.testing.assert_allclose(iterative["norm"], exact["norm"], rtol=0.05)


def test_dlbcl_splits():
    whole = qa.datasets.load_dlbcl()
    assert whole.shape == (240, 7401)
    assert whole["status"].sum() == 138
    parts = [qa.datasets.load_dlbcl(split) for split in ("train", "test")]
    assert [len(part) for part in parts] == [160, 80]
    pd.testing.assert_frame_equal(pd.concat(parts), whole)
    with pytest.raises(qa.ScreenError, match="'train', 'test'"):
        qa.datasets.load_dlbcl("validation")
