"""Estimates, replication and effects use the screen's own model and units."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import qascreen as qa
from qascreen.inference.adjustment import Adjustment
from qascreen.inference.estimates import proportionality
from tests.oracle import SURV, cohort, followed, reference

DATA = reference("estimates_data")
IN_R = reference("estimates_answers").set_index("what")
ON_X = "Surv(time, status) ~ x"
Z_95 = 1.959964  # standard errors from an estimate to either end of its 95% interval


def lives(rng, log_hazard, **columns):
    """Draw censored times, and give them in a table with some other columns."""
    life = rng.exponential(np.exp(-log_hazard))
    end = rng.uniform(0, 2, len(log_hazard))
    return followed(life, end, **columns)


# Odds ratios and shifts


@pytest.mark.parametrize(
    ("what", "design"),
    [("glm", ""), ("glm in strata", "+ strata(site)"), ("clogit", "+ strata(set)")],
)
def test_odds_ratios_are_rs(what, design):
    fit = qa.screen(f"case ~ x {design}", DATA, "all", given="sex")
    row = fit.estimates().iloc[0]
    log_ratio = IN_R.value[what]
    margin = Z_95 * IN_R.error[what]
    np.testing.assert_allclose(
        np.log([row.odds_ratio, row.or_lower, row.or_upper]),
        [log_ratio, log_ratio - margin, log_ratio + margin],
        rtol=1e-4,
    )
    assert row["shift"] > 0
    assert fit.plot("forest").get_xlabel() == "odds ratio per 1"
    assert fit.replicate(DATA).to_frame().new_or[0] == pytest.approx(row.odds_ratio)


@pytest.fixture
def adjusted_for_age():
    """A screen of a yes/no outcome, in which only some cases have the feature `only_cases`."""
    only_cases = (DATA.case == 1) & (DATA.index % 20 == 1)
    data = DATA.assign(only_cases=only_cases.astype(int))
    return qa.screen("case ~ x + only_cases", data, "all", given="age")


def test_an_odds_ratio_is_adjusted_for_the_screens_own_splines(adjusted_for_age):
    screening = adjusted_for_age._screening
    splines = Adjustment.of(screening).terms
    assert len(splines) > 3

    rows = DATA.iloc[screening.response.rows]
    design = np.column_stack([rows.x, splines.T, np.ones(400)])
    expected = sm.Logit(rows.case.to_numpy(), design).fit(disp=0)
    table = adjusted_for_age.estimates(["x", "only_cases"])
    assert np.log(table.odds_ratio[0]) == pytest.approx(expected.params[0], rel=1e-5)


def test_the_odds_ratio_of_a_separated_feature_stays_finite(adjusted_for_age):
    row = adjusted_for_age.estimates(["x", "only_cases"]).iloc[1]
    assert 1 < row.or_lower < row.or_upper < 1e4
    assert "separated" in row.note


def test_a_shift_that_passes_through_every_row_has_no_interval():
    data = DATA.assign(copy=DATA.case.astype(float))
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
    excludes_zero = (table.shift_lower > 0) | (table.shift_upper < 0)
    assert excludes_zero.mean() < 0.075


# Hazard ratios


@pytest.mark.parametrize(
    ("what", "formula"),
    [
        ("zph", ON_X),
        ("zph in strata", f"{ON_X} + strata(site)"),
        ("zph with entry", "Surv(entry, time, status) ~ x"),
    ],
)
def test_the_test_of_proportional_hazards_is_cox_zph(what, formula):
    row = qa.screen(formula, DATA, method="cox", given="age").estimates().iloc[0]
    assert row.ph_p_value == pytest.approx(IN_R.value[what], rel=1e-3)
    assert "effects(periods=" in row.note


def test_the_drift_test_is_the_same_from_the_baselines_information(monkeypatch):
    fit = qa.screen(ON_X, DATA, "all", given=["age", "sex"])
    exact = fit.estimates().ph_p_value.item()
    monkeypatch.setattr(proportionality, "MOST_REFITTED", 0)
    from_baseline = fit.estimates().ph_p_value.item()
    assert from_baseline != exact  # or both took the same path
    assert np.log(from_baseline) == pytest.approx(np.log(exact), rel=0.01)


def test_a_feature_that_follows_the_square_of_age_is_null_in_every_table(rng):
    def study():
        age = rng.normal(size=1500)
        x = age**2 + rng.normal(size=1500)
        return lives(rng, 0.5 * age**2, age=age, x=x)

    fit = qa.screen(ON_X, study(), "all", given="age")
    assert 0.85 < fit.estimates().hazard_ratio[0] < 1.18
    assert 0.75 < fit.effects().hazard_ratio.iloc[-1] < 1.33
    assert fit.replicate(study()).to_frame().p_value[0] > 0.01
    (ax,) = fit.plot("survival")
    assert "adjusted HR" in ax.texts[-1].get_text()


def test_the_huge_ratio_of_one_early_death_is_not_expected_to_hold():
    data = cohort(0, width=200, effect=0.3)
    fourth_death = data.time[data.status == 1].nsmallest(4).max()
    data["one"] = data.time == fourth_death
    row = qa.screen(SURV, data, "all").estimates("one").iloc[0]
    assert row.hazard_ratio > 20
    assert row.expected_hr < 1.5


def test_a_single_planned_feature_is_not_corrected_for_selection():
    fit = qa.screen("Surv(time, status) ~ g0", cohort(3, effect=0.16), "all")
    row = fit.estimates().iloc[0]
    assert row.expected_hr == pytest.approx(row.hazard_ratio, rel=1e-4)


def test_the_table_names_each_unit():
    data = cohort(0, width=2).assign(
        site=np.arange(300) % 2,
        kind=np.resize(["a", "a", "b"], 300),
        snp=np.arange(300) % 3,
    )
    table = qa.screen(f"{SURV} + strata(site)", data, "all").estimates(["g0", "kind", "snp"])
    assert table.unit.tolist() == ["per SD of normal score within strata", "b vs a", "per 1"]


def test_fine_and_grays_ratios_get_a_notice_where_follow_up_depends_on_the_feature(rng):
    x = rng.normal(size=(2, 1500))
    event_time, competing_time = rng.exponential(size=(2, 1500))
    end = rng.exponential(np.exp(x[0]))
    time = np.min([event_time, competing_time, end], axis=0)
    y = qa.Surv(time, time == event_time, competing=time == competing_time)
    fit = qa.screen_matrix(x.T, y, "all")
    fit.estimates("x2")  # a notice here would be an error
    with pytest.warns(qa.ScreenWarning, match="Censoring or entry depends on 'x1'"):
        fit.estimates()


def test_a_rare_carriers_ratio_covers_one_in_a_case_cohort_sample(rng):
    people = lives(rng, np.full(1500, -2.0))
    in_subcohort = rng.random(1500) < 0.15
    sample = people[(people.status == 1) | in_subcohort].reset_index(drop=True)
    is_carrier = rng.random((len(sample), 600)) < 0.02
    carriers = pd.DataFrame(is_carrier.astype(int)).add_prefix("x")
    weights = np.where(sample.status == 1, 1, 1 / 0.15)

    fit = qa.screen(SURV, sample.join(carriers), "all", weights=weights)
    table = fit.estimates(fit.ranking).dropna(subset="hr_lower")
    assert len(table) > 400
    excludes_one = (table.hr_lower > 1) | (table.hr_upper < 1)
    assert excludes_one.mean() < 0.085


# Interactions


def test_a_given_feature_that_acts_in_one_arm_makes_no_interaction(rng):
    age = rng.normal(size=3000)
    arm = rng.integers(0, 2, 3000)
    x = age + rng.normal(size=3000)
    data = lives(rng, age * arm, age=age, arm=arm, x=x)
    row = qa.screen(ON_X, data, "all", given="age", interaction="arm").estimates().iloc[0]
    assert 0.8 < row.hazard_ratio < 1.25


@pytest.fixture
def trial(rng):
    """A trial in which x raises the hazard under the drug alone."""
    x = rng.normal(size=600)
    arm = rng.choice(["drug", "placebo"], 600)
    return lives(rng, np.where(arm == "drug", 0.6 * x, 0), x=x, arm=arm)


def test_an_interaction_follows_the_reference_level(trial):
    def ratio_against(level):
        fit = qa.screen(ON_X, trial, method="cox", interaction=f"C(arm, Treatment('{level}'))")
        return fit.to_frame().hazard_ratio[0]

    against_drug = ratio_against("drug")
    assert against_drug == pytest.approx(1 / ratio_against("placebo"))
    assert against_drug < 0.8


def test_an_interaction_does_not_depend_on_the_origin_of_the_response(trial, rng):
    y = trial.x / 2 + np.where(trial.arm == "drug", 1.5, 0) + rng.exponential(2, 600)

    def screened_from(lowest):
        return qa.screen("y ~ x", trial.assign(y=y - y.min() + lowest), "all", interaction="arm")

    partly_negative = screened_from(-0.01)
    positive = screened_from(0.01)
    assert partly_negative.utility.item() == pytest.approx(positive.utility.item())
    assert "log(y)" in str(partly_negative.summary())


@pytest.mark.filterwarnings("ignore:.*screened as an uncensored outcome")
def test_an_empty_feature_is_skipped_under_weights_and_interaction(rng):
    data = DATA.assign(gone=np.nan, w=rng.uniform(1, 3, len(DATA)))
    with pytest.warns(qa.ScreenWarning, match="empty: 'gone'"):
        fit = qa.screen("time ~ x + gone", data, "all", interaction="sex", weights="w")
    alone = qa.screen("time ~ x", data, "all", interaction="sex", weights="w")
    assert fit.utility["x"] == pytest.approx(alone.utility["x"])


# A second cohort


def test_an_allele_has_one_ratio_at_any_frequency(rng):
    def study(frequency):
        alleles = rng.binomial(2, frequency, 6000)
        return lives(rng, 0.5 * alleles, x=alleles)

    fit = qa.screen(ON_X, study(0.4), "all")
    row = fit.replicate(study(0.05)).to_frame().iloc[0]
    np.testing.assert_allclose(np.log([row.hazard_ratio, row.new_hr]), 0.5, atol=0.15)


@pytest.mark.parametrize("term", ["x", "kind"])
def test_a_u_and_a_factor_replicate_and_their_opposites_do_not(rng, term):
    def study(sign):
        x = rng.normal(size=600)
        kind = rng.choice(["a", "b", "c"], 600)
        log_hazard = 0.5 * x**2 + np.where(kind == "b", 1, 0)
        return lives(rng, sign * log_hazard, x=x, kind=kind)

    fit = qa.screen(f"Surv(time, status) ~ {term}", study(sign=1), "all")
    alike = fit.replicate(study(sign=1))
    assert alike.p_value < 1e-5
    assert alike.to_frame().p_value[0] < 1e-5
    opposite = fit.replicate(study(sign=-1))
    assert opposite.p_value > 0.99


def test_a_second_cohort_has_its_own_levels_and_gaps(rng):
    def study():
        stage = rng.integers(0, 3, 2000)
        flag = rng.choice(["mut", "wt"], 2000)
        x = stage + rng.normal(size=2000)
        labels = np.array(["I", "II", "III"])
        return lives(rng, log_hazard=stage, x=x, stage=labels[stage], flag=flag)

    of_x = qa.screen(ON_X, study(), "all", given="stage")
    new = study()
    relabelled = new.assign(stage=new.stage.replace({"II": "IIA", "III": "IIIA"}))
    expected = of_x.replicate(new).to_frame()
    pd.testing.assert_frame_equal(of_x.replicate(relabelled).to_frame(), expected)

    of_flag = qa.screen("Surv(time, status) ~ flag", study(), "all")
    with_gaps = new.assign(flag=new.flag.mask(new.stage == "III"))
    on_own_rows = of_flag.replicate(with_gaps.dropna()).p_value
    assert of_flag.replicate(with_gaps).p_value == pytest.approx(on_own_rows, abs=0.06)


def test_repeated_names_cannot_be_matched():
    names = {"g0": "TP53", "g2": "TP53.1"}  # as pandas reads a name that is there twice
    fit = qa.screen(SURV, cohort(0).rename(columns=names), "all")
    with pytest.warns(qa.ScreenWarning, match="'TP53'.* had a repeated name"):
        fit.replicate(cohort(1).rename(columns=names))


# Plots


@pytest.fixture
def strict():
    return qa.screen(SURV, cohort(0), "all", fdr=0.01)


def test_the_volcano_plot_follows_the_screens_rate(strict):
    legend = strict.plot("volcano").get_legend()
    assert "1% FDR" in [text.get_text() for text in legend.get_texts()]


def test_the_plot_of_a_replication_names_its_features(strict):
    ax = strict.replicate(cohort(1)).plot()
    assert {"g0", "g1"} <= {text.get_text() for text in ax.texts}


def test_the_forest_plot_has_several_ticks(strict):
    assert len(strict.plot("forest").get_xticks()) > 2
