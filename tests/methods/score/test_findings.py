"""The score screen finds the effects that were planted, and names their patterns."""

import numpy as np
import pandas as pd
import pytest

import qascreen as qa
from tests.methods.score.drawing import only_row, survival
from tests.oracle import SURV, followed, reference, scores


def test_it_finds_what_cox_does_and_what_cox_misses():
    methods = {"all": {"tau": "all"}, "Cox": {"method": "cox"}}
    # R is the size that a kept set needs, to hold every real feature.
    proportional = qa.simulate.study("hazards", methods, 10, p=500).R_median
    crossing = qa.simulate.study("crossing", methods, 10, p=500).R_median
    assert proportional["all"] <= 1.25 * proportional["Cox"] + 1
    assert crossing["all"] < crossing["Cox"] / 5


def test_strong_features_do_not_tie(rng):
    """Their p-values all underflow to 0, and the utility still orders them."""
    y = rng.normal(size=20_000)
    noise = rng.normal(size=(20_000, 3)) * [1.2, 0.8, 1]
    table = qa.screen_matrix(y[:, None] + noise, y, "all").to_frame()
    assert table.feature.tolist() == ["x2", "x3", "x1"]
    assert (table.p_value == 0).all()
    assert (np.diff(table.utility) < -10).all()


def test_eight_carriers_are_enough(rng):
    carriers = np.arange(250) < 8
    for _ in range(20):
        y = survival(rng, 250, hazard=np.where(carriers, 25, 1))
        assert only_row(qa.screen_matrix(carriers[:, None], y, "all")).p_value < 1e-4


def test_rare_carriers_are_found_however_they_are_measured(rng):
    calls = rng.binomial(2, 0.005, 3000)
    life = rng.exponential(30 * np.exp(-3 * calls))
    data = followed(life, rng.uniform(0, 6, 3000), calls=calls)
    data["dosage"] = np.abs(calls + rng.normal(0, 0.01, 3000))
    data["blurred"] = calls + rng.normal(0, 0.2, 3000)
    data["floored"] = calls * rng.lognormal(size=3000) + 0.01 * rng.random(3000)
    data["level"] = np.where(calls > 0, "C", rng.choice(["A", "B"], 3000))
    table = scores(qa.screen(SURV, data, "all"))
    assert (table.p_value.drop("floored") < 1e-8).all()
    assert table.p_value["floored"] < 1e-5  # its few large jumps lengthen its tail
    assert set(table.pattern.drop("level")) == {"falling"}


def test_given_removes_a_stand_in_and_reveals_a_hidden_feature(rng):
    age, noise = rng.normal(size=(2, 500))
    data = pd.DataFrame({"age": age, "proxy": age + noise / 2, "copy": np.exp(age)})
    data["hidden"] = rng.normal(size=500)
    y = survival(rng, 500, hazard=np.exp(age + 0.3 * data.hidden))

    unadjusted = qa.screen_matrix(data, y, "all")
    assert "proxy" in unadjusted.predict_set(fdr=1e-6)

    with pytest.warns(qa.ScreenWarning, match="fixed by the covariates or strata: 'copy'"):
        adjusted = qa.screen_matrix(data, y, "all", given="age", fdr=0.01)
    assert adjusted.predict_set() == ["hidden"]
    permuted = adjusted.significance(99)
    assert permuted.p_fwer["hidden"] == 0.01
    assert permuted.p_fwer["proxy"] > 0.05


def test_family_wise_p_values_on_a_case_cohort_sample():
    data = reference("study_nwtco").query("status == 1 or b % 5 == 0")
    data = data.assign(w=np.where(data.status == 1, 1, 5))
    fit = qa.screen("Surv(time, status) ~ a + g1", data, "all", weights="w")
    table = fit.significance(200)
    assert table.p_value["a"] < 1e-4
    assert table.p_fwer["a"] == 1 / 201


@pytest.mark.parametrize(
    ("log_hazard", "pattern"),
    [
        (lambda x: -x, "rising"),
        (lambda x: x, "falling"),
        (lambda x: x**2 / 2, "hump"),
        (lambda x: -(x**2) / 2, "U"),
    ],
)
def test_patterns_describe_the_response(rng, log_hazard, pattern):
    x = rng.normal(size=600)
    y = survival(rng, 600, hazard=np.exp(log_hazard(x)), follow_up=9)
    assert only_row(qa.screen_matrix(x[:, None], y, "all")).pattern == pattern


@pytest.mark.parametrize(("design", "pattern"), [("crossing", "spread"), ("early", "early")])
def test_patterns_in_time(design, pattern):
    drawn = qa.simulate.example(design, n=4000, p=4, seed=0)
    table = qa.screen(drawn.formula, drawn.data, "all").to_frame()
    assert set(table.pattern) == {pattern}


def test_a_monotone_effect_is_no_curve(rng):
    for _ in range(5):
        genotype = rng.binomial(2, 0.3, 5000)
        x = rng.normal(size=5000)
        log_hazard = np.where(genotype == 2, 0.7, 0) + np.where(x > 1.28, 0.9, 0)
        life = rng.exponential(np.exp(-log_hazard))
        data = followed(life, rng.uniform(0, 3, 5000), recessive=genotype, top_tenth=x)
        assert set(qa.screen(SURV, data, "all").to_frame().pattern) == {"falling"}


def test_an_effect_that_reverses_is_not_called_early():
    fit = qa.screen("Surv(time, status) ~ scoma", qa.datasets.load_support(), "all")
    assert only_row(fit).pattern == "spread"
