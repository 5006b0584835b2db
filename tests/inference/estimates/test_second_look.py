"""Subgroups, other covariates, a landmark and R's own scale, alone and together."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

import qascreen as qa
from tests.oracle import SURV, cohort, reference

COX = "Surv(time, status) ~ marker + x"
Z_95 = 1.959964  # standard errors from an estimate to either end of its 95% interval


class Design(NamedTuple):
    formula: str
    options: dict  # of the screen
    given: list  # the covariates that the estimates are then adjusted for


DESIGNS = {
    "plain": Design(COX, {}, []),
    "given": Design(COX, {}, ["age", "C(site)"]),
    "strata": Design(COX + " + strata(site)", {}, ["age"]),
    "entry": Design("Surv(entry, time, status) ~ marker + x", {}, ["age"]),
    "weights": Design(COX, {"weights": "w"}, ["age"]),
    "cluster": Design(COX + " + cluster(set)", {}, ["age"]),
    "glm": Design("case ~ marker + x", {}, ["age"]),
    "lm": Design("size ~ marker + x", {}, ["age"]),
    "interaction": Design(COX, {"interaction": "case"}, ["age"]),
    "competing": Design("Surv(time, status, competing=other) ~ marker + x", {}, ["age"]),
}
COX_DESIGNS = ["plain", "given", "strata", "entry", "weights", "cluster"]


@pytest.fixture(scope="module")
def data():
    """The data of tests/reference/make_second_look.R, which counts rows from 1."""
    data = reference("estimates_data")
    row = np.arange(1, len(data) + 1)
    return data.assign(
        marker=np.exp(data.age / 2 + data.x / 3 + np.sin(row)),
        w=1 + row % 3,
        other=(data.status == 0) & (data.case == 1),
        size=data.time + data.age,
    )


def answers_of_r(what):
    table = reference("second_look_answers")
    return table[table.what == what].set_index("group")


def raw_estimates(data, design, **arguments):
    formula, options, given = DESIGNS[design]
    fit = qa.screen(formula, data, "all", **options)
    return fit.estimates("marker", given=given, scale="raw", **arguments)


def coefficients_and_upper_limits(table, design):
    if design == "lm":
        return table["shift"], table["shift_upper"]
    if design == "glm":
        return np.log(table["odds_ratio"]), np.log(table["or_upper"])
    return np.log(table["hazard_ratio"]), np.log(table["hr_upper"])


def assert_same_as_r(table, design, expected, rtol=2e-4):
    coefficients, upper_limits = coefficients_and_upper_limits(table, design)
    errors = (upper_limits - coefficients) / Z_95
    np.testing.assert_allclose(coefficients, expected["value"], rtol=rtol, atol=1e-6)
    np.testing.assert_allclose(errors, expected["error"], rtol=rtol)


@pytest.mark.parametrize("design", DESIGNS)
def test_the_raw_scale_is_rs(data, design):
    table = raw_estimates(data, design)
    # R's finegray breaks the ties of censoring its own way.
    rtol = 0.02 if design == "competing" else 2e-4
    assert_same_as_r(table, design, answers_of_r(design).loc[["all"]], rtol)
    assert table["unit"].tolist() == ["per SD"]


@pytest.mark.parametrize("design", [*COX_DESIGNS, "glm", "lm"])
def test_subgroups_are_rs(data, design):
    table = raw_estimates(data, design, by="sex")
    expected = answers_of_r(design)
    assert_same_as_r(table, design, expected.loc[["0", "1"]])
    assert table["n"].tolist() == data.groupby("sex").size().tolist()
    assert table["note"].str.contains("not corrected for selection").all()
    if "differ" in expected.index:
        p_value = expected.loc["differ", "value"]
        np.testing.assert_allclose(table["heterogeneity_p_value"], p_value, rtol=1e-3)


@pytest.mark.parametrize("design", COX_DESIGNS)
def test_a_landmark_combines_with_the_rest(data, design):
    expected = answers_of_r(f"{design} landmark")
    of_everyone = raw_estimates(data, design, start=0.3)
    assert_same_as_r(of_everyone, design, expected.loc[["all"]])
    by_sex = raw_estimates(data, design, start=0.3, by="sex")
    assert_same_as_r(by_sex, design, expected.loc[["0", "1"]])
    assert by_sex["events"].sum() == data.query("time > 0.3")["status"].sum()


@pytest.mark.parametrize("design", ["interaction", "competing"])
def test_a_subgroup_is_the_screen_of_its_rows(data, design):
    by_sex = raw_estimates(data, design, by="sex")
    for sex, rows in data.groupby("sex"):
        # A screen's ratio is per deviation of its own rows, and a subgroup's per that of all.
        per_own_deviation = np.log(raw_estimates(rows, design)["hazard_ratio"][0])
        expected = per_own_deviation * data.marker.std() / rows.marker.std()
        assert np.log(by_sex["hazard_ratio"][sex]) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("options", [{"tau": "all"}, {"method": "cox"}], ids=str)
@pytest.mark.parametrize(("before", "after"), [(None, ["age"]), (["age"], [])], ids=str)
def test_other_covariates_give_what_their_own_screen_does(data, options, before, after):
    features = ["marker", "x"]
    found = qa.screen(COX, data, given=before, **options).estimates(features, given=after)
    expected = qa.screen(COX, data, given=after or None, **options).estimates(features)
    columns = ["hazard_ratio", "hr_lower", "hr_upper", "ph_p_value"]
    pd.testing.assert_frame_equal(found[columns], expected[columns], rtol=1e-4)


def test_leads_are_fitted_together(data):
    signals = qa.screen(COX, data, method="cox").signals()
    table = signals.estimates(scale="raw")
    assert sorted(table["feature"]) == ["marker", "x"]
    assert_same_as_r(table, "together", answers_of_r("together").loc[table["feature"]])


def test_a_subgroup_with_too_few_events_says_so(data):
    is_early_survivor = (data.index < 30) & (data.status == 0)
    subgroup = np.where(is_early_survivor, "rare", "common")
    table = qa.screen(COX, data, "all").estimates("marker", by=subgroup).set_index("subgroup")
    assert np.isnan(table["hazard_ratio"]["rare"])
    assert table["note"]["rare"].startswith("too few events: 0")
    assert table["heterogeneity_p_value"].isna().all()


def test_two_variables_can_be_crossed(data):
    fit = qa.screen(COX, data, "all")
    crossed = fit.estimates("marker", by="C(sex):C(case)")
    assert sorted(crossed["n"]) == sorted(data.groupby(["sex", "case"]).size())
    with pytest.raises(qa.ScreenError, match=r"C\(sex\):C\(case\)"):
        fit.estimates("marker", by=["sex", "case"])


def test_rows_that_lack_the_variable_are_counted(data):
    gapped = data.assign(sex=data.sex.mask(data.index < 7), age=data.age.mask(data.index > 390))
    fit = qa.screen(COX, gapped, "all")
    with pytest.warns(qa.ScreenWarning, match="Left out 7 rows with no value of 'sex'"):
        assert fit.estimates("x", by="sex")["n"].sum() == 393
    with pytest.warns(qa.ScreenWarning, match="Left out 9 rows with no value of 'age'"):
        assert fit.estimates("x", given="age")["n"][0] == 391


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"by": "sx"}, "sex"),
        ({"by": [1, 2, 3]}, "3 values"),
        ({"by": "C(set)"}, "2 to 50 groups"),
        ({"start": 99}, "start"),
        ({"start": "two"}, "start"),
        ({"scale": "log"}, "raw"),
        ({"given": ["nothing"]}, "nothing"),
    ],
)
def test_mistakes_are_named(data, arguments, message):
    with pytest.raises(qa.ScreenError, match=message):
        qa.screen(COX, data, "all").estimates(**arguments)


def test_the_test_of_heterogeneity_holds_its_rate():
    data = cohort(0, n=400, width=400)
    fit = qa.screen(SURV, data, "all")
    table = fit.estimates(fit.ranking, by=np.arange(400) % 3)
    assert 0.02 < (table["heterogeneity_p_value"] < 0.05).mean() < 0.08


def test_the_forest_plot_draws_the_table(data):
    fit = qa.screen(COX, data, "all")
    arguments = {"by": "sex", "given": ["age"], "start": 0.3, "scale": "raw"}
    ax = fit.plot("forest", features=["marker", "x"], **arguments)
    drawn = np.concatenate([line.get_xdata() for line in ax.lines])
    for ratio in fit.estimates(["marker", "x"], **arguments)["hazard_ratio"]:
        assert np.isclose(drawn, ratio).any()
