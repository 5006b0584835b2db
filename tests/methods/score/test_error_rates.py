"""Studies in which a p-value or an interval could miss its rate, each of another kind."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import qascreen as qa
from tests.methods.score.drawing import genes, only_row, survival
from tests.oracle import SURV, cohort, followed


def share_below(level, fit):
    return (fit.to_frame().p_value < level).mean()


def assert_near_five_percent(shares, least=0.025):
    """Each share is one study's, so their standard error allows for correlated features."""
    assert least < np.mean(shares) < 0.06 + 2 * stats.sem(shares)


def null_study(rng, kind):
    """Draw features with no effect of their own, an outcome, and the options to screen them."""
    cause = rng.normal(size=150)
    x = rng.normal(size=(150, 300))
    y = survival(rng, 150, follow_up=np.exp(cause) if kind == "follow-up" else 0.5)
    options = {}
    if kind == "counts":
        x = np.floor(np.exp(x) / 2)
    elif kind == "carriers":
        x = x > 2
        features = np.arange(300)
        x[features % 150, features] = True  # so that each has at least one carrier
    elif kind == "follow-up":
        x += cause[:, None]
    elif kind == "given":
        x += cause[:, None]
        y = qa.Surv(rng.exponential(size=150) ** np.exp(cause / 2))
        options["given"] = pd.Series(cause)
    elif kind == "factor":
        levels = np.digitize(x[:, :60], [-1, 0, 0.5, 1.5])
        x = pd.DataFrame(levels).astype("category")
    return x, y, options


@pytest.mark.parametrize("kind", ["normal", "counts", "carriers", "follow-up", "given", "factor"])
@pytest.mark.slow
def test_false_positives_are_in_bounds(rng, kind):
    # These hold each study's share of false positives, over the share that is promised.
    at_5_percent = []
    in_the_tail = []
    for _ in range(30):
        x, y, options = null_study(rng, kind)
        fit = qa.screen_matrix(x, y, "all", **options)
        at_5_percent.append(share_below(0.05, fit) / 0.05)
        in_the_tail.append(share_below(0.001, fit) / 0.001)
    assert np.mean(at_5_percent) > 0.2
    # Features that share a cause move together, so the error is that between studies.
    assert np.mean(at_5_percent) - 2 * stats.sem(at_5_percent) < 1.3
    assert np.mean(in_the_tail) - 2 * stats.sem(in_the_tail) < 2


@pytest.mark.filterwarnings("ignore:Skipped")
def test_counts_that_are_mostly_zero_give_no_discoveries_on_noise(rng):
    studies_with_a_discovery = 0
    for _ in range(40):
        amounts = rng.lognormal(size=(300, 500))
        is_expressed = rng.random((300, 500)) < rng.uniform(0.03, 0.3, 500)
        x = np.where(is_expressed, amounts, 0)
        if qa.screen_matrix(x, survival(rng, 300), "all").predict_set(fdr=0.01):
            studies_with_a_discovery += 1
    assert studies_with_a_discovery <= 2


@pytest.mark.slow
def test_the_family_wise_rate_under_given(rng):
    studies_with_an_error = 0
    for seed in range(100):
        cause = rng.normal(size=80)
        x = rng.normal(size=(80, 20)) + 2 * cause[:, None]
        y = survival(rng, 80, hazard=np.exp(cause))
        fit = qa.screen_matrix(x, y, "all", given=pd.Series(cause), n_jobs=1)
        if (fit.significance(19, seed).p_fwer <= 0.1).any():
            studies_with_an_error += 1
    assert 2 <= studies_with_an_error <= stats.binom.ppf(0.999, 100, 0.1)


@pytest.mark.parametrize(("carriers", "cases", "both"), [(20, 100, 10), (1250, 12, 12)])
def test_a_rare_outcome_is_near_fishers_test(carriers, cases, both):
    rows = np.arange(5000)
    is_case = rows < cases
    first_carrier = cases - both
    is_carrier = (first_carrier <= rows) & (rows < first_carrier + carriers)
    exact = stats.fisher_exact(pd.crosstab(is_carrier, is_case)).pvalue
    fit = qa.screen_matrix(is_carrier[:, None], is_case.astype(float), "all")
    assert abs(np.log10(only_row(fit).p_value / exact)) < 2


@pytest.mark.filterwarnings("ignore:Some features restate")
@pytest.mark.parametrize(
    ("formula", "always_assayed"),
    [
        (SURV, "status == 1"),
        (SURV, "status == 1 and time < 0.7"),
        (SURV, "status == 0"),
        ("status ~ . - time", "status == 1"),
    ],
    ids=["cases", "early cases", "survivors", "yes/no cases"],
)
@pytest.mark.slow
def test_features_that_were_assayed_by_the_outcome(rng, formula, always_assayed):
    shares = []
    for _ in range(10):
        age = rng.normal(size=3000)
        life = rng.exponential(20 * np.exp(-1.2 * age))
        data = followed(life, rng.uniform(0, 3, 3000), age=age)
        is_assayed = data.eval(always_assayed).to_numpy() | (rng.random(3000) < 0.1)
        x = age[:, None] + rng.normal(size=(3000, 100))
        x[~is_assayed] = np.nan
        fit = qa.screen(formula, data.join(genes(x)), "all", given="age")
        shares.append(share_below(0.05, fit))
    assert_near_five_percent(shares)


@pytest.mark.parametrize("formula", [SURV, "time ~ . - status"])
def test_features_and_risk_that_share_a_step_in_a_covariate(rng, formula):
    shares = []
    for _ in range(12):
        year = rng.uniform(2000, 2020, 4000)
        step = np.where(year > 2011.3, 1, 0)
        life = rng.exponential(np.exp(1.5 * step))
        data = followed(life, rng.uniform(0, 9, 4000), year=year)
        x = 2 * step[:, None] + rng.normal(size=(4000, 50))
        fit = qa.screen(formula, data.join(genes(x)), "all", given="year")
        shares.append(share_below(0.05, fit))
    assert_near_five_percent(shares)


def test_competing_risks_with_follow_up_that_depends_on_a_feature(rng):
    site = rng.integers(0, 2, 6000)
    short_follow_up = rng.uniform(1, 4, 6000)
    long_follow_up = rng.uniform(8, 12, 6000)
    end = np.where(site == 1, short_follow_up, long_follow_up)
    data = followed(rng.exponential(4, 6000), end, site=site)
    data["cause"] = data.pop("status") * rng.choice([1, 2], 6000)
    formula = "Surv(time, cause == 1, competing=cause == 2) ~ site"
    assert only_row(qa.screen(formula, data, "all")).p_value > 0.01

    # Fine and Gray's own test is fooled, and a notice says so.
    with pytest.warns(qa.ScreenWarning, match=r"depends on 'site'.*strata\(\) or given="):
        by_cox = qa.screen(formula, data, method="cox")
    assert only_row(by_cox).p_value < 1e-4


@pytest.mark.parametrize("design", ["weights", "clusters"])
@pytest.mark.slow
def test_the_test_of_proportional_hazards_under_a_design(rng, design):
    shares = []
    for seed in range(12):
        data = cohort(seed, n=400, width=40, effect=0)
        if design == "weights":
            options = {"weights": rng.lognormal(0, 0.8, 400)}
        else:
            data = pd.concat([data, data])
            options = {"cluster": np.arange(800) % 400}
        y = qa.Surv(data.time.to_numpy(), data.status.to_numpy())
        fit = qa.screen_matrix(data.iloc[:, :40].to_numpy(), y, "all", **options)
        shares.append((fit.estimates().ph_p_value < 0.05).mean())
    assert_near_five_percent(shares)


def test_each_row_twice_tests_proportional_hazards_as_the_rows_do():
    def p_values(rows):
        fit = qa.screen(f"{SURV} + cluster(who)", rows, "all")
        return fit.estimates(["g0", "g3"]).ph_p_value

    data = cohort(0, n=1000, width=5, effect=0.3).assign(who=np.arange(1000))
    np.testing.assert_allclose(p_values(pd.concat([data, data])), p_values(data), rtol=0.05)


@pytest.mark.filterwarnings("ignore:The Cox likelihood")
@pytest.mark.parametrize("options", [{"tau": "all"}, {"method": "cox"}], ids=str)
@pytest.mark.slow
def test_adjusted_intervals_in_a_small_cohort(rng, options):
    shares = []
    for _ in range(50):
        data = followed(rng.exponential(size=35), rng.uniform(0, 3, 35))
        data["age"] = rng.normal(size=35)
        data["sex"] = rng.choice(["f", "m"], 35)
        data["stage"] = rng.choice(["a", "b", "c"], 35)
        data = data.join(genes(rng.normal(size=(35, 30))))
        fit = qa.screen(SURV, data, given=["age", "sex", "stage"], size=30, **options)
        table = fit.estimates()
        excludes_one = (table.hr_lower > 1) | (table.hr_upper < 1)
        shares.append(excludes_one.mean())
    assert_near_five_percent(shares, least=0.035)


@pytest.mark.filterwarnings("ignore:The Cox likelihood")
def test_one_carrier_never_gets_a_narrow_interval(rng):
    data = cohort(0, width=2).assign(w=rng.uniform(0.9, 1.1, 300))
    twentieth_death = data.query("status == 1").time.nsmallest(20).index[-1]
    data["one"] = data.index == twentieth_death
    fit = qa.screen("Surv(time, status) ~ one", data, method="cox", weights="w")
    for row in (only_row(fit), fit.effects().iloc[1]):
        assert row.hr_upper / row.hr_lower > 30
