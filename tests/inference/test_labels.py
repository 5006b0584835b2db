"""Distinct values have distinct labels, wherever a value becomes one."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import qascreen as qa
from qascreen.inference.labels import distinct_labels
from tests.oracle import cohort

BATCHES = [20240101, 20240115, 20240129]
BATCH_LABELS = ["20240101", "20240115", "20240129"]


@pytest.fixture(scope="module")
def fit():
    data = cohort(0, width=2)
    data["batch"] = np.resize(BATCHES, len(data))
    data["lot"] = np.resize(BATCHES[:2], len(data))
    return qa.screen("Surv(time, status) ~ g0 + batch + lot", data, "all")


@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), unique=True), st.booleans())
def test_any_distinct_numbers_are_told_apart(values, cut_points):
    assert len(set(distinct_labels(values, cut_points=cut_points))) == len(values)


@pytest.mark.parametrize(
    ("values", "labels"),
    [
        ([0, 1, 2.5], ["0", "1", "2.5"]),
        ([1e7, 2e7], ["1e+07", "2e+07"]),
        ([1 / 3, 1 / 3], ["0.333333", "0.333333"]),
        ([1.0000001, 1.0000002], ["1.0000001", "1.0000002"]),
        ([0.3, 0.1 + 0.2], ["0.29999999999999999", "0.30000000000000004"]),
        (BATCHES, BATCH_LABELS),
    ],
)
def test_figures_are_added_only_where_they_are_needed(values, labels):
    assert distinct_labels(values) == labels


def test_subgroups(fit):
    assert fit.estimates("g0", by="batch")["subgroup"].tolist() == BATCH_LABELS


def test_groups(fit):
    assert fit.effects("batch")["group"].tolist() == BATCH_LABELS


def test_a_unit(fit):
    assert fit.estimates("lot")["unit"].tolist() == ["20240115 vs 20240101"]


def test_cut_points(fit):
    groups = fit.effects("batch", groups=[20240101, 20240115])["group"].tolist()
    assert groups == ["low (<= 20240100)", "20240100 to 20240120", "high (> 20240120)"]


def test_periods(fit):
    periods = fit.effects("g0", periods=[5.0000001, 5.0000002])["period"].unique().tolist()
    assert periods == ["to 5.0000001", "5.0000001 to 5.0000002", "after 5.0000002"]
