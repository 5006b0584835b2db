"""Studies in which a p-value or an interval could miss its rate, each of another kind."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import qascreen as qa
from tests.oracle import SURV, cohort, followed, scores


def genes(x):
    return pd.DataFrame(x).add_prefix("g")


def assert_nominal(shares, least=0.025):
    assert least < np.mean(shares) < 0.06 + 2 * stats.sem(shares)


@pytest.mark.filterwarnings("ignore:Some features restate")
@pytest.mark.parametrize("assayed", ["cases", "early cases", "survivors", "yes/no cases"])
@pytest.mark.slow
def test_features_that_were_assayed_by_the_outcome(rng, assayed):
    shares = []
    for _ in range(10):
        age = rng.normal(size=3000)
        data = followed(rng.exponential(20 * np.exp(-1.2 * age)), rng.uniform(0, 3, 3000), age=age)
        chosen = {
            "early cases": (data.status == 1) & (data.time < 0.7),
            "survivors": data.status == 0,
        }
        chosen = chosen.get(assayed, data.status == 1) | (rng.random(3000) < 0.1)
        x = np.where(
            chosen.to_numpy()[:, None], age[:, None] + rng.normal(size=(3000, 100)), np.nan
        )
        formula = "status ~ . - time" if assayed == "yes/no cases" else SURV
        fit = qa.screen(formula, data.join(genes(x)), "all", given="age")
        shares.append((fit.to_frame().p_value < 0.05).mean())
    assert_nominal(shares)


@pytest.mark.parametrize("formula", [SURV, "time ~ . - status"])
def test_features_and_risk_that_share_a_step_in_a_covariate(rng, formula):
    shares = []
    for _ in range(12):
        year = rng.uniform(2000, 2020, 4000)
        later = year > 2011.3
        data = followed(rng.exponential(np.exp(1.5 * later)), rng.uniform(0, 9, 4000), year=year)
        x = 2 * later[:, None] + rng.normal(size=(4000, 50))
        fit = qa.screen(formula, data.join(genes(x)), "all", given="year")
        shares.append((fit.to_frame().p_value < 0.05).mean())
    assert_nominal(shares)


@pytest.mark.parametrize("design", ["weights", "clusters"])
@pytest.mark.slow
def test_the_test_of_proportional_hazards_under_a_design(rng, design):
    shares = []
    for seed in range(12):
        data, options = cohort(seed, 400, 40, 0), {"weights": rng.lognormal(0, 0.8, 400)}
        if design == "clusters":
            data, options = pd.concat([data] * 2), {"cluster": np.arange(800) % 400}
        y = qa.Surv(data.time.to_numpy(), data.status.to_numpy())
        fit = qa.screen_matrix(data.iloc[:, :40].to_numpy(), y, "all", **options)
        shares.append((fit.estimates().ph_p_value < 0.05).mean())
    assert_nominal(shares)


def test_each_row_twice_tests_proportional_hazards_as_the_rows_do():
    data = cohort(0, 1000, 5, 0.3).assign(who=np.arange(1000))
    once, twice = (
        qa.screen(f"{SURV} + cluster(who)", each, "all").estimates(["g0", "g3"]).ph_p_value
        for each in (data, pd.concat([data] * 2))
    )
    np.testing.assert_allclose(twice, once, rtol=0.05)


@pytest.mark.filterwarnings("ignore:The Cox likelihood")
@pytest.mark.parametrize("options", [{"tau": "all"}, {"method": "cox"}], ids=str)
@pytest.mark.slow
def test_adjusted_intervals_in_a_small_cohort(rng, options):
    shares = []
    for _ in range(50):
        data = followed(rng.exponential(size=35), rng.uniform(0, 3, 35), age=rng.normal(size=35))
        data = data.assign(sex=rng.choice([*"fm"], 35), stage=rng.choice([*"abc"], 35))
        data = data.join(genes(rng.normal(size=(35, 30))))
        fit = qa.screen(SURV, data, given=["age", "sex", "stage"], size=30, **options)
        table = fit.estimates()
        shares.append(((table.hr_lower > 1) | (table.hr_upper < 1)).mean())
    assert_nominal(shares, least=0.035)


@pytest.mark.filterwarnings("ignore:Dropped 1 row")
@pytest.mark.parametrize("gap", ["time", "g1"])
def test_a_level_that_only_a_dropped_row_has_changes_nothing(gap):
    def screened(seed, levels, stray):
        data = cohort(seed, 400, 2)
        data["g0"] = pd.Categorical(np.where(data.g0 > 0, "yes", "no"), levels)
        data.loc[0, ["g0", gap]] = "unknown" if stray else "no", np.nan
        return qa.screen(SURV, data, "all", given="g1"), data

    orders = ["no", "yes", "unknown"], ["unknown", "yes", "no"]
    tidy, stray = (
        [screened(*each, stray) for each in enumerate(orders)] for stray in (False, True)
    )
    for call in "to_frame", "estimates":
        pools = (getattr(qa.pool([fit for fit, _ in each]), call)() for each in (stray, tidy))
        pd.testing.assert_frame_equal(*pools)
    fit, data = stray[1]
    assert fit.without_data().with_data(data).effects().group.tolist() == ["yes", "no"]


@pytest.mark.filterwarnings("ignore:For 'prostate'. Skipped")
def test_an_outcome_gets_about_the_same_beside_any_companion(rng):
    male, z = rng.random(1000) < 0.91, rng.normal(size=(4, 1000))
    data = followed(rng.exponential(np.exp(-0.04 * z[0] ** 3)), rng.uniform(0, 2, 1000), bmi=z[1])
    data = data.assign(shifted=z[0] + 30 * ~male, spread=z[0] * np.where(male, 1, 20), plain=z[2])
    data = data.assign(female=1.0 * ~male, time=data.time.where(male))
    formula = "Surv(time, status) ~ shifted + spread + plain + female"
    alone, beside = (
        qa.screen_outcomes({"prostate": formula} | others, data)["prostate"]
        for others in ({}, {"bmi": formula.replace("Surv(time, status)", "bmi")})
    )
    assert beside._screening.fingerprinted is not None
    assert beside.skipped.equals(alone.skipped)
    np.testing.assert_allclose(beside.utility[:2], alone.utility[:2], rtol=1e-6)
    assert scores(beside).z["plain"] == pytest.approx(scores(alone).z["plain"], abs=0.05)
