"""Subgroups, other covariates, a landmark and R's own scale, alone and together."""

import numpy as np
import pandas as pd
import pytest

import qascreen as qa
from tests.oracle import SURV, cohort, reference

COX = "Surv(time, status) ~ marker + x"
DESIGNS = {
    "plain": (COX, {}, []),
    "given": (COX, {}, ["age", "C(site)"]),
    "strata": (COX + " + strata(site)", {}, ["age"]),
    "entry": ("Surv(entry, time, status) ~ marker + x", {}, ["age"]),
    "weights": (COX, {"weights": "w"}, ["age"]),
    "cluster": (COX + " + cluster(set)", {}, ["age"]),
    "glm": ("case ~ marker + x", {}, ["age"]),
    "lm": ("size ~ marker + x", {}, ["age"]),
    "interaction": (COX, {"interaction": "case"}, ["age"]),
    "competing": ("Surv(time, status, competing=other) ~ marker + x", {}, ["age"]),
}
NAMES = {"glm": ("odds_ratio", "or_upper"), "lm": ("shift", "shift_upper")}


@pytest.fixture(scope="module")
def data():
    data = reference("estimates_data")
    row = np.arange(1, len(data) + 1)
    return data.assign(
        marker=np.exp(data.age / 2 + data.x / 3 + np.sin(row)),
        w=1 + row % 3,
        other=(data.status == 0) & (data.case == 1),
        size=data.time + data.age,
    )


def answers(what):
    return reference("second_look_answers").query("what == @what").set_index("group")


def raw(data, design, **look):
    formula, options, given = DESIGNS[design]
    fit = qa.screen(formula, data, "all", **options)
    return fit.estimates("marker", given=given, scale="raw", **look)


def assert_is_rs(table, design, expected, rtol=2e-4):
    value, upper = (table[name] for name in NAMES.get(design, ("hazard_ratio", "hr_upper")))
    value, upper = (value, upper) if design == "lm" else (np.log(value), np.log(upper))
    np.testing.assert_allclose(value, expected["value"], rtol=rtol, atol=1e-6)
    np.testing.assert_allclose((upper - value) / 1.959964, expected["error"], rtol=rtol)


@pytest.mark.parametrize("design", DESIGNS)
def test_the_raw_scale_is_rs(data, design):
    table = raw(data, design)
    # R's finegray breaks the ties of censoring its own way.
    rtol = 0.02 if design == "competing" else 2e-4
    assert_is_rs(table, design, answers(design).loc[["all"]], rtol)
    assert table["unit"].tolist() == ["per SD"]


@pytest.mark.parametrize("design", [*DESIGNS][:8])
def test_subgroups_are_rs(data, design):
    table, expected = raw(data, design, by="sex"), answers(design)
    assert_is_rs(table, design, expected.loc[["0", "1"]])
    assert table["n"].tolist() == data.groupby("sex").size().tolist()
    assert table["note"].str.contains("not corrected for selection").all()
    if "differ" in expected.index:
        differ = expected["value"]["differ"]
        np.testing.assert_allclose(table["heterogeneity_p_value"], differ, rtol=1e-3)


@pytest.mark.parametrize("design", [*DESIGNS][:6])
def test_a_landmark_combines_with_the_rest(data, design):
    expected = answers(f"{design} landmark")
    assert_is_rs(raw(data, design, start=0.3), design, expected.loc[["all"]])
    table = raw(data, design, start=0.3, by="sex")
    assert_is_rs(table, design, expected.loc[["0", "1"]])
    assert table["events"].sum() == data.query("time > 0.3")["status"].sum()


@pytest.mark.parametrize("design", ["interaction", "competing"])
def test_a_subgroup_is_the_screen_of_its_rows(data, design):
    table = raw(data, design, by="sex")
    for sex, own in data.groupby("sex"):
        per_sd = np.log(raw(own, design)["hazard_ratio"][0]) / own.marker.std()
        assert np.log(table["hazard_ratio"][sex]) == pytest.approx(per_sd * data.marker.std(), 1e-4)


@pytest.mark.parametrize("options", [{"tau": "all"}, {"method": "cox"}])
def test_other_covariates_give_what_their_own_screen_does(data, options):
    plain, adjusted = (qa.screen(COX, data, given=g, **options) for g in (None, ["age"]))
    columns = ["hazard_ratio", "hr_lower", "hr_upper", "ph_p_value"]
    for one, other, given in (plain, adjusted, ["age"]), (adjusted, plain, []):
        looked, own = one.estimates(["marker", "x"], given=given), other.estimates(["marker", "x"])
        pd.testing.assert_frame_equal(looked[columns], own[columns], rtol=1e-4)


def test_leads_are_fitted_together(data):
    signals = qa.screen(COX, data, method="cox").signals()
    table = signals.estimates(scale="raw")
    assert sorted(table["feature"]) == ["marker", "x"]
    assert_is_rs(table, "together", answers("together").loc[table["feature"]])


def test_a_subgroup_with_too_few_events_says_so(data):
    rare = np.where((np.arange(len(data)) < 30) & (data.status == 0), "rare", "common")
    table = qa.screen(COX, data, "all").estimates("marker", by=rare).set_index("subgroup")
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
    ("look", "message"),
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
def test_mistakes_are_named(data, look, message):
    with pytest.raises(qa.ScreenError, match=message):
        qa.screen(COX, data, "all").estimates(**look)


def test_the_test_of_heterogeneity_holds_its_rate():
    data = cohort(0, n=400, width=400)
    fit = qa.screen(SURV, data, "all")
    table = fit.estimates(fit.ranking, by=np.arange(400) % 3)
    assert 0.02 < (table["heterogeneity_p_value"] < 0.05).mean() < 0.08


def test_the_forest_plot_draws_the_table(data):
    fit = qa.screen(COX, data, "all")
    look = {"by": "sex", "given": ["age"], "start": 0.3, "scale": "raw"}
    ax = fit.plot("forest", features=["marker", "x"], **look)
    drawn = np.concatenate([line.get_xdata() for line in ax.lines])
    for ratio in fit.estimates(["marker", "x"], **look)["hazard_ratio"]:
        assert np.isclose(drawn, ratio).any()
