"""Predictions, their intervals and their accuracy."""

import numpy as np
import pandas as pd
import pytest
from sksurv import metrics
from sksurv.util import Surv

import qascreen as qa
from qascreen.inputs.outcome.reading import response_from_arrays
from qascreen.prediction.calibration import Calibration
from qascreen.prediction.signature.accuracy import Forecast, accuracy_table
from tests.oracle import SURV, cohort, reference

DATA = reference("estimates_data")
IN_R = reference("estimates_answers").set_index("term")
RESPONSE = response_from_arrays(qa.Surv(DATA.time, DATA.status), len(DATA))
SPELLS = "Surv(start, time, status) ~ . + cluster(id)"


@pytest.fixture(scope="module")
def model():
    return qa.screen(SURV, cohort(0), "all").signature(folds=5)


def test_accuracy_with_tied_times_is_risk_regressions():
    chance = DATA.chance.to_numpy()[RESPONSE.rows]
    forecast = Forecast(risk=chance, chances=chance[:, None])
    row = accuracy_table(RESPONSE, np.array([0.8]), forecast, baseline=forecast).iloc[0]
    for name in "auc", "brier":
        assert row[name] == pytest.approx(IN_R.value[name], rel=1e-9)
        error = (row[f"{name}_upper"] - row[name]) / 1.959964
        assert error == pytest.approx(IN_R.error[name], rel=0.02)


def test_the_integrated_figures_are_scikit_survivals(model):
    new = cohort(1)
    times = [2, 3, 5, 9]
    y = Surv.from_dataframe("status", "time", new)
    row = model.accuracy(new, times).iloc[-1]
    assert row.integrated_auc == pytest.approx(
        metrics.cumulative_dynamic_auc(y, y, model.risk(new), times)[1]
    )
    assert row.integrated_brier == pytest.approx(
        metrics.integrated_brier_score(y, y, model.survival(new, times), times)
    )
    assert row.integrated_auc_lower < row.integrated_auc < row.integrated_auc_upper


def test_those_followed_to_the_cap_are_controls(model):
    new = cohort(1)
    capped = new.assign(status=new.status.where(new.time <= 5, 0), time=new.time.clip(upper=5))
    pd.testing.assert_frame_equal(model.accuracy(capped, 5), model.accuracy(new, 5))


def test_the_error_of_a_curve_is_survfits():
    age = DATA.age.to_numpy()[RESPONSE.rows]
    at = (np.ones(1), np.array([0.8]), -np.inf)
    calibration = Calibration.fitted(RESPONSE, age)
    alive = 1 - calibration.chances(*at).item()
    error = -alive * np.log(alive) * calibration.log_errors(RESPONSE, age, *at).item()
    assert error == pytest.approx(IN_R.error["age 1"], rel=0.06)  # whose ties are Breslow's


def test_survival_from_a_later_time(model):
    new = cohort(1)[:4]
    whole = model.survival(new, [1, 2, 5])
    starts = [1, 2, 2, 1]
    np.testing.assert_allclose(model.survival(new, 5, alive_at=2)[5], whole[5] / whole[2])
    each = model.survival(new, [1, 5], alive_at=starts, interval=True)
    reached = [whole.loc[row, start] for row, start in enumerate(starts)]
    np.testing.assert_allclose(each["estimate"], np.c_[np.ones(4), whole[5] / reached])
    assert (each["lower", 5] < each["estimate", 5]).all()
    assert (each["estimate", 5] < each["upper", 5]).all()


def test_a_marker_that_rises_with_time(rng):
    rows = []
    for person, x in enumerate(rng.normal(size=400)):
        for start in range(6):
            life = rng.exponential(12 * np.exp(-0.4 * (x + start)))
            rows.append((person, start, start + min(life, 1), int(life < 1), x + start))
            if life < 1:
                break
    data = pd.DataFrame(rows, columns=["id", "start", "time", "status", "x"])
    model = qa.screen(SPELLS, data, "all").signature(folds=3)
    first = data.query("start == 0")
    with pytest.warns(qa.ScreenWarning), pytest.raises(qa.ScreenError, match="one row for each"):
        model.accuracy(data, 2)
    for like in first, data:
        np.testing.assert_allclose(
            model.rescaled(like).survival(first, 3), model.survival(first, 3)
        )


def test_repeated_events_predict_the_first(rng):
    rows = []
    markers = rng.normal(size=400)
    frailties = rng.gamma(0.5, 2, 400)
    for person, x in enumerate(markers):
        n_events = rng.poisson(2 * frailties[person] * np.exp(0.3 * x))
        event_times = np.sort(rng.uniform(0, 2, n_events))
        for start, end in zip([0, *event_times], [*event_times, 2], strict=True):
            rows.append((person, start, end, int(end < 2), x))
    data = pd.DataFrame(rows, columns=["id", "start", "time", "status", "x"])
    model = qa.screen(SPELLS, data, "all").signature(folds=3)
    first = data.query("start == 0")
    assert model.survival(first, 1.5).mean().item() == pytest.approx(
        (first.time > 1.5).mean(), abs=0.02
    )


def test_other_units_get_a_notice():
    train, new = (cohort(seed).assign(age=lambda d: 60 + 10 * d.pop("g1")) for seed in (0, 1))
    model = qa.screen(SURV, train, "all", given="age").signature(folds=3)
    for rows in new, new[:1]:
        with pytest.warns(qa.ScreenWarning, match="'age' lies far off.*units"):
            model.survival(rows.assign(age=rows.age * 365), 5)
    with pytest.warns(qa.ScreenWarning, match="another unit"):
        model.accuracy(new.assign(time=new.time * 12), 20)


@pytest.mark.slow
@pytest.mark.usefixtures("twins")
def test_there_is_no_slope_on_next_to_nothing():
    new = cohort(9, 300, 200, 0)
    seen = set()
    for seed in range(4):
        model = qa.screen(SURV, cohort(seed, 120, 200, 0), "all").signature(folds=5)
        slope = model.validate(new, n_bootstrap=10).slope
        assert np.isnan(slope) == (model.risk(new).std(ddof=0) < 0.1)
        seen.add(np.isnan(slope))
    assert True in seen


def test_a_vector_of_strata_matches_a_term_that_holds_an_equals_sign():
    data = cohort(0).assign(age=np.arange(300) % 40 + 45)
    model = qa.screen(
        "Surv(time, status) ~ g0 + g1 + strata(I(age >= 65))", data, "all"
    ).signature()
    by_vector = model.survival(data.drop(columns="age"), 5, strata=data.age >= 65)
    pd.testing.assert_frame_equal(by_vector, model.survival(data, 5))
