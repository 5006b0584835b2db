"""Clusters count in every variance, even where there are few of them."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import qascreen as qa
from qascreen.inference.meta_analysis import heterogeneity_p_values
from tests.oracle import SURV, followed

CASES = "status ~ . - time + cluster(id)"
HAZARDS = f"{SURV} + cluster(id)"


def rare_carriers(seed, copies):
    """Draw 100 null features with two carriers each, and repeat every subject's row."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({f"x{j}": 1 * (rng.permutation(100) < 2) for j in range(100)})
    data = data.assign(time=rng.exponential(size=100), status=np.arange(100) % 2, id=range(100))
    return data.loc[data.index.repeat(copies)]


def missed(table, ratio):
    return ((table[f"{ratio}_lower"] > 1) | (table[f"{ratio}_upper"] < 1)).mean()


def test_copies_of_a_subject_change_no_separated_odds_ratio():
    once, tenfold = (
        qa.screen(CASES, rare_carriers(0, copies), "all", size=100).estimates().set_index("feature")
        for copies in (1, 10)
    )
    separated = once.index[once.note.str.contains("separated")]
    assert len(separated) > 30
    figures = ["odds_ratio", "or_lower", "or_upper"]
    np.testing.assert_allclose(tenfold.loc[separated, figures], once.loc[separated, figures], 1e-3)
    assert missed(tenfold, "or") <= 0.05


def test_a_carriers_weight_does_not_make_it_many():
    data = rare_carriers(0, 1)[["time", "status"]].assign(x=1 * np.isin(range(100), [1, 3]))
    fit = qa.screen("status ~ x", data, "all", weights=1 + 9 * data.x)
    row = fit.estimates().iloc[0]
    assert "separated" in row.note
    assert row.or_lower < 1


@pytest.mark.slow
@pytest.mark.parametrize(("formula", "ratio"), [(CASES, "or"), (HAZARDS, "hr")])
def test_intervals_of_repeated_carriers_cover_in_a_cohort_and_a_pool(formula, ratio):
    fits = [qa.screen(formula, rare_carriers(seed, 10), "all", size=100) for seed in (0, 1)]
    assert missed(fits[0].estimates(), ratio) <= 0.07
    assert missed(qa.pool(fits).estimates(fits[0].ranking), ratio) <= 0.07


@pytest.mark.filterwarnings("ignore::qascreen.ScreenWarning")
def test_cox_screening_does_not_count_a_carrier_once_for_each_row():
    p_values = qa.screen(HAZARDS, rare_carriers(0, 10), method="cox").to_frame().p_value
    assert (p_values < 0.05).mean() <= 0.07


def hospitals(seed, width):
    """Draw 60 hospitals, which differ in their null features and in their hazards."""
    rng = np.random.default_rng(seed)
    hospital = np.arange(600) % 60
    x = rng.normal(size=(600, width)) + rng.normal(size=(60, width))[hospital]
    life = rng.exponential(np.exp(0.7 * rng.normal(size=60)[hospital]))
    data = pd.DataFrame(x).add_prefix("x").join(followed(life, rng.exponential(2, 600)))
    return qa.screen(HAZARDS, data.assign(id=hospital), "all", size=width), hospital


@pytest.mark.slow
def test_null_features_seldom_differ_between_regions_of_few_hospitals():
    p_values = []
    for seed in range(3):
        fit, hospital = hospitals(seed, width=150)
        p_values.extend(fit.estimates(by=hospital % 4).heterogeneity_p_value[::4])
    assert 0.015 < np.mean(np.array(p_values) < 0.05) < 0.075


@pytest.mark.parametrize("options", [{}, {"tau": 0.3}, {"scale": "raw"}])
def test_a_subgroup_of_few_clusters_has_a_note(options):
    fit, hospital = hospitals(0, width=1)
    few, many = fit.estimates(by=hospital >= 12, **options).note
    assert "rests on 12 clusters" in few
    assert "clusters" not in many


def test_two_subgroups_of_few_clusters_get_welchs_t_test():
    values = np.array([0.1, 0.9])
    errors = np.array([0.2, 0.3])
    influences = np.array([np.arange(20) < 8, np.arange(20) >= 8], float)
    found = heterogeneity_p_values(values[:, None], errors[:, None], influences[:, None])

    # A sample of m - 2 has the m - 3 degrees of freedom that m clusters leave.
    clusters = np.array([8, 12])
    deviations = errors * np.sqrt(clusters / (clusters - 3) * (clusters - 2))
    expected = stats.ttest_ind_from_stats(0.1, deviations[0], 6, 0.9, deviations[1], 10, False)
    assert found.item() == pytest.approx(expected.pvalue)


def test_units_that_are_numbered_within_strata_get_advice_that_works():
    rng = np.random.default_rng(0)
    data = followed(rng.exponential(size=400), rng.exponential(2, 400), x=rng.normal(size=400))
    data = data.assign(st=np.arange(400) % 20, psu=rng.integers(1, 3, 400))
    with pytest.warns(qa.ScreenWarning, match=r"write cluster\(st, psu\)"):
        qa.screen(f"{SURV} + strata(st) + cluster(psu)", data, "all")
    with pytest.warns(qa.ScreenWarning, match=r"write cluster\(st, psu\)"):
        qa.screen("Surv(time, status) ~ x", data, "all", strata="st", cluster="psu")
    qa.screen(f"{SURV} + strata(st) + cluster(st, psu)", data, "all")

    nested = data.assign(region=data.st % 2)
    with pytest.warns(qa.ScreenWarning, match="rough. If the clusters are sites"):
        qa.screen("Surv(time, status) ~ x + strata(region) + cluster(st)", nested, "all")
