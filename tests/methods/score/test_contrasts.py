"""Each figure follows from the one before it, and the first is R's. Only public tables are read."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import qascreen as qa
from reproduction.calibration import false_discoveries
from tests.oracle import SURV, cohort, followed, reference, scores

FORMULAS = {
    "plain": "Surv(untied, status) ~ a + b",
    "entry": "Surv(entry, untied, status) ~ a + b",
    "strata": "Surv(untied, status) ~ a + b + strata(half)",
    "ties": "Surv(time, status) ~ a + b",
}


def cauchy_means(table, weight):
    terms = table[weight] * stats.cauchy.isf(table.p_value.clip(upper=0.9))
    return terms.groupby(table.feature, sort=False).sum().map(stats.cauchy.sf)


def early_genes(rng, n=400, p=600, real=200):
    time = np.where(rng.random(n) < 0.2, rng.random(n), 1 + rng.exponential(size=n))
    x = rng.normal(size=(n, p)) + 0.45 * np.outer(time < 0.6, np.arange(p) < real)
    return pd.DataFrame(x).add_prefix("g").assign(time=time, status=1)


@pytest.mark.parametrize("design", FORMULAS)
@pytest.mark.parametrize("study", ["pbc", "flchain"])
def test_the_first_contrast_is_coxphs_score_test(study, design):
    data = reference(f"study_{study}").dropna(subset=["time", "status", "a", "b"])
    row = np.arange(1, len(data) + 1)
    data = data.assign(untied=data.time.rank(method="first"), half=row % 2)
    data["entry"] = np.where(row % 3 == 0, data.untied / 2, 0)
    first = (
        qa.screen(FORMULAS[design], data, "all").contrasts(["a", "b"]).groupby("feature").head(1)
    )
    expected = reference("score_tests").query("study == @study and design == @design")
    assert first[["shape", "time_weight"]].to_numpy().tolist() == [["trend", "overall"]] * 2
    np.testing.assert_allclose(first.score, -expected.score, rtol=1e-6)
    np.testing.assert_allclose(first.variance, expected.information, rtol=1e-6)


@settings(max_examples=25)
@given(st.integers(0, 99), st.sets(st.sampled_from(["given", "weights", "arm", "number", "site"])))
def test_each_figure_follows_from_the_one_before(seed, has):
    rng, data = np.random.default_rng(seed), cohort(seed, 200, 110, 0.5)
    data = data.assign(g5=1.0 * (data.g5 > 1.5), g6=data.g6.mask(rng.random(200) < 0.2))
    data["g7"] = pd.cut(data.g7, [-9, -0.5, 0.5, 9], labels=[*"abc"])
    options = {
        "given": "g9" if "given" in has else None,
        "weights": rng.uniform(1, 3, 200) if "weights" in has else None,
        "interaction": np.arange(200) % 2 if "arm" in has else None,
    }
    site = np.arange(200) // 100  # noqa: F841
    formula = ("time ~ . - status" if "number" in has else SURV) + " + strata(site)" * (
        "site" in has
    )
    fit = qa.screen(formula, data, "all", **options)
    table, own = scores(fit), fit.contrasts(fit.ranking)

    signed, factor = own[own["shape"] != "levels"], own[own["shape"] == "levels"]
    plain = signed.score / np.sqrt(signed.variance)
    rise = (signed.skewness * plain).where(lambda r: r.abs() > 1e-4, 1e-4)
    deviance = 2 * ((1 + rise) * np.log1p(rise) - rise) / rise**2
    np.testing.assert_allclose(signed.z, plain * np.sqrt(deviance), rtol=1e-4)
    np.testing.assert_allclose(factor.p_value, stats.chi2.sf(factor.score, 2), rtol=1e-4)
    np.testing.assert_allclose(own.p_value, 2 * stats.norm.sf(own.z.abs()), rtol=1e-12)
    np.testing.assert_allclose(own.groupby("feature")[["weight", "learnt_weight"]].sum(), 1)
    np.testing.assert_allclose(table.p_value, cauchy_means(own, "weight"), rtol=1e-9)
    np.testing.assert_allclose(table.p_weighted, cauchy_means(own, "learnt_weight"), rtol=1e-9)
    floor = stats.false_discovery_control(table.p_value).min()
    adjusted = stats.false_discovery_control(table.p_weighted)
    np.testing.assert_allclose(table.q_value, np.maximum(adjusted, floor), rtol=1e-12)
    trends = signed.groupby("feature").head(1).set_index("feature").z
    assert table.z[trends.index].equals(trends)
    assert table.columns[-1] == "p_weighted"


def test_named_levels_each_have_their_own_contrasts():
    fit = qa.screen(SURV, cohort(0, width=4), [0.2, 0.4], utility="score")
    own = fit.contrasts(fit.ranking)
    assert own.iloc[0][["shape", "time_weight", "weight"]].tolist() == ["trend", "overall", 0]
    for tau, table in fit.to_frame().set_index("feature").groupby("tau"):
        means = cauchy_means(own[own.time_weight == f"tau={tau}"], "weight")
        np.testing.assert_allclose(table.p_value, means[table.index], rtol=1e-9)
        assert table.p_weighted.equals(table.p_value)


def test_contrasts_are_stored_and_other_methods_say_what_to_run():
    data = cohort(0, width=200)
    fit = qa.screen(SURV, data, "all")
    last = fit.ranking[-3:]
    pd.testing.assert_frame_equal(
        pickle.loads(pickle.dumps(fit)).contrasts(last), fit.contrasts(last)
    )
    assert fit.contrasts().feature.unique().tolist() == fit.predict_set()
    assert fit.contrasts([]).empty
    with pytest.raises(qa.ScreenError, match=r'tests no contrasts\. Screen with tau="all"'):
        qa.screen(SURV, data, method="cox").contrasts()


def test_q_values_learn_the_signal_and_p_values_do_not(rng):
    data = early_genes(rng)
    fit, few = (qa.screen(SURV, each, "all") for each in (data, data.iloc[:, -42:]))
    table, few = scores(fit), scores(few)
    assert "the evidence is mostly in early trends" in str(fit.summary())
    found, fixed = table.q_value <= 0.1, stats.false_discovery_control(table.p_value) <= 0.1
    assert found.sum() > 1.2 * fixed.sum()
    assert (table.index[found].str[1:].astype(int) >= 200).mean() < 0.15
    np.testing.assert_allclose(few.p_value, table.p_value[few.index])
    assert few.p_weighted.equals(few.p_value)


def test_copies_of_one_feature_teach_less_than_as_many_features(rng):
    data = early_genes(rng, real=100)
    copied = data.assign(**{f"g{j}": data.g0 + 0.1 * data[f"g{j + 300}"] for j in range(1, 100)})
    many, one = (
        qa.screen(SURV, each, "all").contrasts("g599").query("time_weight == 'early'").iloc[0]
        for each in (data, copied)
    )
    assert many.learnt_weight > 1.5 * one.learnt_weight


def test_the_order_of_rows_and_columns_changes_no_q_value(rng):
    data = early_genes(rng).round({"time": 1})
    shuffled = data.sample(frac=1, random_state=0).sample(frac=1, axis=1, random_state=1)
    table, other = (scores(qa.screen(SURV, each, "all")).sort_index() for each in (data, shuffled))
    atlas = qa.screen_outcomes({"death": SURV, "other": "I(time % 0.3) ~ ."}, data)
    for each in other, scores(atlas["death"]).sort_index():
        np.testing.assert_allclose(each.q_value, table.q_value, rtol=1e-6)


@pytest.mark.slow
def test_the_false_discovery_rate_holds_in_a_module():
    """Counting each feature of the module as a witness gives a share of about 0.26 here."""
    design = false_discoveries.Design(real=10, correlation=0.9, modules=1)
    for shares in false_discoveries.false_shares(design, seed=0, pairs=80):
        assert shares.mean() - 2 * stats.sem(shares) < false_discoveries.LIMIT


def test_a_pool_of_strata_is_their_stratified_test(rng):
    def study(n, carriers):
        x = 1.0 * (rng.random(n) < carriers)
        return followed(rng.exponential(np.exp(-0.3 * x)), rng.uniform(0, 2, n), x=x, site=n)

    cohorts = study(400, 0.5), study(1500, 0.05)
    pooled = qa.pool([qa.screen("Surv(time, status) ~ x", each, "all") for each in cohorts])
    stacked = qa.screen("Surv(time, status) ~ x + strata(site)", pd.concat(cohorts), "all")
    assert pooled.to_frame().z.item() == pytest.approx(stacked.to_frame().z.item(), rel=0.02)
