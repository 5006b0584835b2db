"""Estimates, replication and effects use the screen's own model and units."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import qascreen as qa
from qascreen.inference.adjustment import Adjustment
from qascreen.inference.estimates import proportionality
from tests.oracle import SURV, cohort, followed, reference

DATA, IN_R = reference("estimates_data"), reference("estimates_answers").set_index("what")
ONE = "Surv(time, status) ~ x"


def lives(rng, index, **columns):
    return followed(rng.exponential(np.exp(-index)), rng.uniform(0, 2, len(index)), **columns)


@pytest.mark.parametrize(
    ("what", "design"),
    [("glm", ""), ("glm in strata", "+ strata(site)"), ("clogit", "+ strata(set)")],
)
def test_odds_ratios_are_rs(what, design):
    fit = qa.screen(f"case ~ x {design}", DATA, "all", given="sex")
    row, expected = fit.estimates().iloc[0], IN_R.loc[what]
    limits = expected.value + 1.959964 * expected.error * np.array([0, -1, 1])
    np.testing.assert_allclose(
        np.log(row[["odds_ratio", "or_lower", "or_upper"]].astype(float)), limits, 1e-4
    )
    assert row["shift"] > 0
    assert fit.plot("forest").get_xlabel() == "odds ratio per 1"
    assert fit.replicate(DATA).to_frame().new_or[0] == pytest.approx(row.odds_ratio)


def test_an_odds_ratio_is_on_the_screens_terms_and_stays_finite():
    data = DATA.assign(only_cases=(DATA.case * DATA.index % 20 == 1) * 1)
    fit = qa.screen("case ~ x + only_cases", data, "all", given="age")
    table, screening = fit.estimates(["x", "only_cases"]), fit._screening
    rows, terms = data.iloc[screening.response.rows], Adjustment.of(screening).terms
    expected = sm.Logit(rows.case.to_numpy(), np.c_[rows.x, terms.T, np.ones(400)]).fit(disp=0)
    assert len(terms) > 3
    assert np.log(table.odds_ratio[0]) == pytest.approx(expected.params[0], rel=1e-5)
    assert 1 < table.or_lower[1] < table.or_upper[1] < 1e4
    assert "separated" in table.note[1]


@pytest.mark.parametrize(
    ("what", "formula"),
    [
        ("zph", ONE),
        ("zph in strata", f"{ONE} + strata(site)"),
        ("zph with entry", "Surv(entry, time, status) ~ x"),
    ],
)
def test_the_test_of_proportional_hazards_is_cox_zph(what, formula):
    row = qa.screen(formula, DATA, method="cox", given="age").estimates().iloc[0]
    assert row.ph_p_value == pytest.approx(IN_R.value[what], rel=1e-3)
    assert "effects(periods=" in row.note


def test_a_feature_that_follows_the_square_of_age_is_null_in_every_table(rng):
    def study():
        age = rng.normal(size=1500)
        return lives(rng, 0.5 * age**2, age=age, x=age**2 + rng.normal(size=1500))

    data = study()
    fit = qa.screen(ONE, data, "all", given="age")
    assert 0.85 < fit.estimates().hazard_ratio[0] < 1.18
    assert 0.75 < fit.effects().hazard_ratio.iloc[-1] < 1.33
    assert fit.replicate(study()).to_frame().p_value[0] > 0.01
    assert "adjusted HR" in fit.plot("survival")[0].texts[-1].get_text()


def test_a_given_feature_that_acts_in_one_arm_makes_no_interaction(rng):
    age, arm = rng.normal(size=3000), rng.integers(0, 2, 3000)
    data = lives(rng, age * arm, age=age, arm=arm, x=age + rng.normal(size=3000))
    row = qa.screen(ONE, data, "all", given="age", interaction="arm").estimates().iloc[0]
    assert 0.8 < row.hazard_ratio < 1.25


def test_expected_effects_at_the_extremes():
    data = cohort(0, width=200, effect=0.3)
    data["one"] = data.time == data.time[data.status == 1].nsmallest(4).max()
    row = qa.screen(SURV, data, "all").estimates("one").iloc[0]
    assert row.expected_hr < 1.5 < 20 < row.hazard_ratio
    planned = (
        qa.screen("Surv(time, status) ~ g0", cohort(3, effect=0.16), "all").estimates().iloc[0]
    )
    assert planned.expected_hr == pytest.approx(planned.hazard_ratio, rel=1e-4)


def test_the_table_names_each_unit():
    data = cohort(0, width=1 + 1).assign(
        s=np.arange(300) % 2, kind=np.resize([*"aab"], 300), snp=np.arange(300) % 3
    )
    table = qa.screen(f"{SURV} + strata(s)", data, "all").estimates(["g0", "kind", "snp"])
    assert table.unit.tolist() == ["per SD of normal score within strata", "b vs a", "per 1"]


def test_an_allele_has_one_ratio_at_any_frequency(rng):
    first, second = (
        lives(rng, 0.5 * x, x=x) for x in (rng.binomial(2, f, 6000) for f in (0.4, 0.05))
    )
    row = qa.screen(ONE, first, "all").replicate(second).to_frame().iloc[0]
    np.testing.assert_allclose(np.log([row.hazard_ratio, row.new_hr]), 0.5, atol=0.15)


@pytest.mark.parametrize("term", ["x", "kind"])
def test_a_u_and_a_factor_replicate_and_their_opposites_do_not(rng, term):
    def study(sign):
        x, kind = rng.normal(size=600), rng.choice([*"abc"], 600)
        return lives(rng, sign * (0.5 * x**2 + (kind == "b")), x=x, kind=kind)

    fit = qa.screen(f"Surv(time, status) ~ {term}", study(1), "all")
    again = fit.replicate(study(1))
    assert max(again.p_value, again.to_frame().p_value[0]) < 1e-5
    assert fit.replicate(study(-1)).p_value > 0.99


def test_a_second_cohort_has_its_own_levels_and_gaps(rng):
    def study():
        stage = rng.integers(0, 3, 2000)
        labels = {
            "stage": np.array(["I", "II", "III"])[stage],
            "flag": rng.choice(["mut", "wt"], 2000),
        }
        return lives(rng, 1.0 * stage, x=stage + rng.normal(size=2000), **labels)

    fit, new = qa.screen(ONE, study(), "all", given="stage"), study()
    relabelled = new.assign(stage=new.stage.replace({"II": "IIA", "III": "IIIA"}))
    pd.testing.assert_frame_equal(
        fit.replicate(relabelled).to_frame(), fit.replicate(new).to_frame()
    )
    fit = qa.screen("Surv(time, status) ~ flag", study(), "all")
    gaps = new.assign(flag=new.flag.mask(new.stage == "III"))
    assert fit.replicate(gaps).p_value == pytest.approx(
        fit.replicate(gaps.dropna()).p_value, abs=0.06
    )


def test_repeated_names_cannot_be_matched():
    first, second = (cohort(seed).rename(columns={"g0": "TP53", "g2": "TP53.1"}) for seed in (0, 1))
    with pytest.warns(qa.ScreenWarning, match="'TP53'.* had a repeated name"):
        qa.screen(SURV, first, "all").replicate(second)


def test_an_interaction_follows_the_reference_and_not_the_origin(rng):
    x, arm = rng.normal(size=600), rng.choice(["drug", "placebo"], 600)
    data = lives(rng, 0.6 * x * (arm == "drug"), x=x, arm=arm)
    ratios = [
        qa.screen(ONE, data, method="cox", interaction=f"C(arm, Treatment('{level}'))")
        .to_frame()
        .hazard_ratio[0]
        for level in ("drug", "placebo")
    ]
    assert ratios[0] == pytest.approx(1 / ratios[1])
    assert ratios[0] < 0.8
    data["y"] = x / 2 + 1.5 * (arm == "drug") + rng.exponential(2, 600)
    fits = [
        qa.screen("y ~ x", data.assign(y=data.y - data.y.min() + by), "all", interaction="arm")
        for by in (-0.01, 0.01)
    ]
    assert fits[0].utility.item() == pytest.approx(fits[1].utility.item())
    assert "log(y)" in str(fits[0].summary())


def test_figures_follow_the_rate_and_name_features():
    fit = qa.screen(SURV, cohort(0), "all", fdr=0.01)
    assert "1% FDR" in [text.get_text() for text in fit.plot("volcano").get_legend().get_texts()]
    assert {"g0", "g1"} <= {text.get_text() for text in fit.replicate(cohort(1)).plot().texts}
    assert len(fit.plot("forest").get_xticks()) > 2


def test_fine_and_grays_ratios_get_a_notice_where_follow_up_depends_on_the_feature(rng):
    x, lives = rng.normal(size=(2, 1500)), rng.exponential(size=(2, 1500))
    ends = np.array([*lives, rng.exponential(np.exp(x[0]))])
    y = qa.Surv(ends.min(axis=0), ends.argmin(axis=0) == 0, competing=ends.argmin(axis=0) == 1)
    fit = qa.screen_matrix(x.T, y, "all")
    fit.estimates("x2")
    with pytest.warns(qa.ScreenWarning, match="Censoring or entry depends on 'x1'"):
        fit.estimates()


def test_the_drift_test_is_the_same_from_the_baselines_information(monkeypatch):
    fit = qa.screen(ONE, DATA, "all", given=["age", "sex"])
    exact = fit.estimates().ph_p_value.item()
    monkeypatch.setattr(proportionality, "MOST_REFITTED", 0)
    assert np.log(fit.estimates().ph_p_value.item()) == pytest.approx(np.log(exact), rel=0.01)


def test_a_shift_that_passes_through_every_row_has_no_interval():
    data = DATA.assign(copy=DATA.case * 1.0)
    with pytest.warns(qa.ScreenWarning, match="restate the outcome"):
        fit = qa.screen("case ~ x + copy", data, "all")
    table = fit.estimates(["copy", "x"])
    assert table.shift_lower.isna().tolist() == [True, False]
    assert np.isfinite(table.or_lower).all()


def test_a_shift_in_a_few_pairs_covers_nothing_as_often_as_it_says(rng):
    names = [f"x{number}" for number in range(400)]
    data = pd.DataFrame(rng.standard_normal((16, 401)), columns=["y", *names])
    fit = qa.screen("y ~ . + strata(pair)", data.assign(pair=data.index // 2), "all")
    table = fit.estimates(names).dropna(subset="shift_lower")
    assert len(table) > 300
    assert ((table.shift_lower > 0) | (table.shift_upper < 0)).mean() < 0.075


def test_a_rare_carriers_ratio_covers_one_in_a_case_cohort_sample(rng):
    people = lives(rng, np.full(1500, -2.0))
    sample = people[(people.status == 1) | (rng.random(1500) < 0.15)].reset_index(drop=True)
    carriers = pd.DataFrame(1 * (rng.random((len(sample), 600)) < 0.02)).add_prefix("x")
    weights = np.where(sample.status == 1, 1, 1 / 0.15)
    fit = qa.screen(SURV, sample.join(carriers), "all", weights=weights)
    table = fit.estimates(fit.ranking).dropna(subset="hr_lower")
    assert len(table) > 400
    assert ((table.hr_lower > 1) | (table.hr_upper < 1)).mean() < 0.085


@pytest.mark.filterwarnings("ignore:.*screened as an uncensored outcome")
def test_an_empty_feature_is_skipped_under_weights_and_interaction(rng):
    data = DATA.assign(gone=np.nan, w=rng.uniform(1, 3, len(DATA)))
    with pytest.warns(qa.ScreenWarning, match="empty: 'gone'"):
        fit = qa.screen("time ~ x + gone", data, "all", interaction="sex", weights="w")
    alone = qa.screen("time ~ x", data, "all", interaction="sex", weights="w")
    assert fit.utility["x"] == pytest.approx(alone.utility["x"])
