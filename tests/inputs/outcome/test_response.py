"""A response is read in every usual form, and mistakes in it are explained."""

import numpy as np
import pandas as pd
import pytest
from sksurv.util import Surv as Structured

import qascreen as qa
from tests.oracle import SURV, assert_same_utility


@pytest.mark.parametrize(
    "recode",
    [
        lambda s: s.astype(bool),
        lambda s: s.astype("boolean"),
        lambda s: s.astype("Int8"),
        lambda s: s.astype(float),
        lambda s: s.astype(str),
        lambda s: s.astype("category"),
        lambda s: s + 1,
    ],
)
def test_status_codings(censored, recode):
    fit = qa.screen(SURV, censored.assign(status=recode(censored.status)))
    assert_same_utility(fit, qa.screen(SURV, censored))


def test_the_summary_says_how_status_was_read(censored):
    text = str(qa.screen(SURV, censored.assign(status=censored.status + 1)).summary())
    assert "1 = censored, 2 = event" in text


@pytest.mark.parametrize("dtype", [object, "string", "string[pyarrow]", "category"])
def test_a_missing_vital_status_is_not_censored(censored, dtype):
    vital = censored.status.map({0: "Alive", 1: "Dead"}).astype(dtype).mask(censored.index < 9)
    data = censored.drop(columns="status").assign(vital=vital)
    fit = qa.screen('Surv(time, vital == "Dead") ~ .', data)
    assert_same_utility(fit, qa.screen(SURV, censored[9:]))
    assert "9 rows with no response dropped" in str(fit.summary())


def test_timedeltas_are_days(censored):
    data = censored.assign(time=pd.to_timedelta(censored.time * 24, unit="h"))
    for left in ("Surv(time, status)", "Surv(log(time), status)"):
        assert_same_utility(qa.screen(f"{left} ~ .", data), qa.screen(f"{left} ~ .", censored))


def test_a_time_from_two_dates(censored):
    start = pd.Timestamp("2001-01-01")
    end = start + pd.to_timedelta(censored.time, unit="D")
    data = censored.drop(columns="time").assign(start=start, end=end)
    assert_same_utility(qa.screen("Surv(end - start, status) ~ .", data), qa.screen(SURV, censored))


def test_forms_of_y(censored):
    x = censored.iloc[:, 2:]
    expected = qa.screen(SURV, censored)
    for y in (
        qa.Surv(censored.time, censored.status),
        qa.Surv(time=censored.time.tolist(), event=censored.status.to_numpy()),
        Structured.from_arrays(censored.status, censored.time),
    ):
        assert_same_utility(qa.screen_matrix(x, y), expected)
        assert_same_utility(qa.screen_matrix(x.to_numpy(), y), expected)


@pytest.mark.parametrize(
    ("left", "message"),
    [
        ("Surv(time, vital)", r'Surv\(time, vital == "Dead"\)'),
        ("Surv(time, cause)", r"Surv\(time, cause == 2\)"),
        ("Surv(status, time)", r"swapped.*Surv\(time, status\)"),
        ("Surv(time, vital == 'dead')", "no events"),
        ("Surv(x1, x3, time, status)", r"Surv\(entry, time, status\)"),
        ("Surv(time, later, type='interval2')", "interval- or left-censored"),
        ("Surv(time, later)", "looks like an interval"),
        ("Surv()", "needs a time"),
        ("Surv(log(time - 1), status)", "infinite in"),
        ("vital", "holds words"),
        ("day", "Subtract the start date"),
        ("nothing", "No row has a value"),
    ],
)
def test_mistakes_are_explained(censored, left, message):
    data = censored.assign(
        vital=censored.status.map({0: "Alive", 1: "Dead"}),
        cause=censored.index % 3,
        later=censored.time + 1,
        day=pd.Timestamp("2001-01-01"),
        nothing=np.nan,
    )
    with pytest.raises(qa.ScreenError, match=message):
        qa.screen(f"{left} ~ x2", data)


def test_a_y_that_does_not_line_up_is_refused(small):
    x = small[["a", "b"]]
    for y, message in (
        (small.y[:50].to_numpy(), "50 values, but X has 120 rows"),
        (small.y.sample(frac=1, random_state=0), "index of y differs"),
        (x.to_numpy(), r"Surv\(time, status\)"),
    ):
        with pytest.raises(qa.ScreenError, match=message):
            qa.screen_matrix(x, y)


def test_a_pair_of_vectors_is_told_to_be_a_surv(censored):
    with pytest.raises(qa.ScreenError, match=r"Surv\(time, status\)"):
        qa.screen_matrix(censored[["x1"]], (censored["time"], censored["status"]))


def test_a_utility_that_overflows_says_so(small):
    with pytest.warns(qa.ScreenWarning, match="too large to hold"):
        qa.screen("I(y * 1e200) ~ .", small)
