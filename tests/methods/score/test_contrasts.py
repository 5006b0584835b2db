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
from tests.methods.score.drawing import genes, only_row
from tests.oracle import SURV, cohort, followed, reference, scores

FORMULAS = {
    "plain": "Surv(untied, status) ~ a + b",
    "entry": "Surv(entry, untied, status) ~ a + b",
    "strata": "Surv(untied, status) ~ a + b + strata(half)",
    "ties": "Surv(time, status) ~ a + b",
}


@pytest.mark.parametrize("design", FORMULAS)
@pytest.mark.parametrize("study", ["pbc", "flchain"])
def test_the_first_contrast_is_coxphs_score_test(study, design):
    # The columns are made as in tests/reference/make_scores.R, which counts rows from 1.
    data = reference(f"study_{study}").dropna(subset=["time", "status", "a", "b"])
    row = np.arange(1, len(data) + 1)
    data = data.assign(untied=data.time.rank(method="first"), half=row % 2)
    data["entry"] = np.where(row % 3 == 0, data.untied / 2, 0)

    contrasts = qa.screen(FORMULAS[design], data, "all").contrasts(["a", "b"])
    first = contrasts.groupby("feature").head(1)
    expected = reference("score_tests").query("study == @study and design == @design")
    assert first["shape"].tolist() == ["trend", "trend"]
    assert first["time_weight"].tolist() == ["overall", "overall"]
    np.testing.assert_allclose(first.score, -expected.score, rtol=1e-6)
    np.testing.assert_allclose(first.variance, expected.information, rtol=1e-6)


def cauchy_rule(contrasts, weight_column):
    """Join each feature's contrasts into one p-value, by step 6 of docs/method.md."""
    cotangents = stats.cauchy.isf(contrasts.p_value.clip(upper=0.9))
    terms = contrasts[weight_column] * cotangents
    return terms.groupby(contrasts.feature, sort=False).sum().map(stats.cauchy.sf)


def screen_of_mixed_features(seed, designs):
    """Screen genes among which are rare carriers, one with gaps, and a factor of three levels."""
    rng = np.random.default_rng(seed)
    data = cohort(seed, n=200, width=110, effect=0.5)
    data["g5"] = np.where(data.g5 > 1.5, 1.0, 0.0)
    data["g6"] = data.g6.mask(rng.random(200) < 0.2)
    data["g7"] = pd.cut(data.g7, [-9, -0.5, 0.5, 9], labels=["a", "b", "c"])

    formula = "time ~ . - status" if "number" in designs else SURV
    if "site" in designs:
        data["site"] = np.arange(200) // 100
        formula += " + strata(site)"
    options = {}
    if "given" in designs:
        options["given"] = "g9"
    if "weights" in designs:
        options["weights"] = rng.uniform(1, 3, 200)
    if "arm" in designs:
        options["interaction"] = np.arange(200) % 2
    return qa.screen(formula, data, "all", **options)


@settings(max_examples=25)
@given(
    seed=st.integers(0, 99),
    designs=st.sets(st.sampled_from(["given", "weights", "arm", "number", "site"])),
)
def test_each_figure_follows_from_the_one_before(seed, designs):
    fit = screen_of_mixed_features(seed, designs)
    table = scores(fit)
    contrasts = fit.contrasts(fit.ranking)
    signed = contrasts[contrasts["shape"] != "levels"]
    factor = contrasts[contrasts["shape"] == "levels"]

    # Step 5: the z and the p-value of each contrast. The formula is 0 over 0 where rho is 0.
    z_0 = signed.score / np.sqrt(signed.variance)
    rho = signed.skewness * z_0
    rho = rho.where(rho.abs() > 1e-4, 1e-4)
    deviance = 2 * ((1 + rho) * np.log1p(rho) - rho)
    np.testing.assert_allclose(signed.z, z_0 * np.sqrt(deviance) / rho.abs(), rtol=1e-4)
    np.testing.assert_allclose(factor.p_value, stats.chi2.sf(factor.score, 2), rtol=1e-4)
    np.testing.assert_allclose(contrasts.p_value, 2 * stats.norm.sf(contrasts.z.abs()), rtol=1e-12)

    # Step 6: the p-value of each feature. Its z is that of its first contrast.
    np.testing.assert_allclose(contrasts.groupby("feature").weight.sum(), 1)
    np.testing.assert_allclose(table.p_value, cauchy_rule(contrasts, "weight"), rtol=1e-9)
    trends = signed.groupby("feature").head(1).set_index("feature").z
    assert table.z[trends.index].equals(trends)

    # Step 7: the learnt weights, and the q-value.
    np.testing.assert_allclose(contrasts.groupby("feature").learnt_weight.sum(), 1)
    np.testing.assert_allclose(table.p_weighted, cauchy_rule(contrasts, "learnt_weight"), rtol=1e-9)
    floor = stats.false_discovery_control(table.p_value).min()
    adjusted = stats.false_discovery_control(table.p_weighted)
    np.testing.assert_allclose(table.q_value, np.maximum(adjusted, floor), rtol=1e-12)
    assert table.columns[-1] == "p_weighted"


def test_named_levels_each_have_their_own_contrasts():
    fit = qa.screen(SURV, cohort(0, width=4), [0.2, 0.4], utility="score")
    contrasts = fit.contrasts(fit.ranking)
    first = contrasts.iloc[0]
    assert first[["shape", "time_weight", "weight"]].tolist() == ["trend", "overall", 0]
    for tau, table in scores(fit).groupby("tau"):
        of_level = contrasts[contrasts.time_weight == f"tau={tau}"]
        expected = cauchy_rule(of_level, "weight")
        np.testing.assert_allclose(table.p_value, expected[table.index], rtol=1e-9)
        assert table.p_weighted.equals(table.p_value)


def test_the_contrasts_of_even_the_last_features_are_stored():
    fit = qa.screen(SURV, cohort(0, width=200), "all")
    stored = pickle.loads(pickle.dumps(fit))
    last = fit.ranking[-3:]
    pd.testing.assert_frame_equal(stored.contrasts(last), fit.contrasts(last))


def test_the_contrasts_are_those_of_the_kept_set_unless_features_are_named():
    fit = qa.screen(SURV, cohort(0, width=200), "all")
    assert fit.contrasts().feature.unique().tolist() == fit.predict_set()
    assert fit.contrasts([]).empty


def test_a_method_with_no_contrasts_says_what_to_run():
    fit = qa.screen(SURV, cohort(0, width=200), method="cox")
    with pytest.raises(qa.ScreenError, match=r'tests no contrasts\. Screen with tau="all"'):
        fit.contrasts()


def early_genes(rng, n_real):
    """Draw 600 genes, of which the first `n_real` are raised in those who die very early."""
    dies_early = rng.random(400) < 0.2
    early_time = rng.random(400)
    late_time = 1 + rng.exponential(size=400)
    time = np.where(dies_early, early_time, late_time)
    x = rng.normal(size=(400, 600))
    x[time < 0.6, :n_real] += 0.45
    return genes(x).assign(time=time, status=1)


def test_q_values_learn_the_signal_and_p_values_do_not(rng):
    data = early_genes(rng, n_real=200)
    fit = qa.screen(SURV, data, "all")
    table = scores(fit)
    assert "the evidence is mostly in early trends" in str(fit.summary())
    by_learnt_weights = table.q_value <= 0.1
    by_fixed_weights = stats.false_discovery_control(table.p_value) <= 0.1
    assert by_learnt_weights.sum() > 1.2 * by_fixed_weights.sum()
    is_false = ~table.index[by_learnt_weights].isin(data.columns[:200])
    assert is_false.mean() < 0.15

    # The last 40 genes are too few to learn from.
    few = scores(qa.screen(SURV, data.iloc[:, -42:], "all"))
    np.testing.assert_allclose(few.p_value, table.p_value[few.index])
    assert few.p_weighted.equals(few.p_value)


def test_copies_of_one_feature_teach_less_than_as_many_features(rng):
    def weight_of_early_trends(data):
        contrasts = qa.screen(SURV, data, "all").contrasts("g599")
        return contrasts.query("time_weight == 'early'").learnt_weight.iloc[0]

    independent = early_genes(rng, n_real=100)
    copies = independent.copy()
    for number in range(1, 100):
        noise = independent[f"g{number + 300}"]
        copies[f"g{number}"] = independent.g0 + 0.1 * noise
    assert weight_of_early_trends(independent) > 1.5 * weight_of_early_trends(copies)


def test_neither_the_order_of_the_data_nor_another_outcome_changes_a_q_value(rng):
    def q_values(fit):
        return scores(fit).q_value.sort_index()

    data = early_genes(rng, n_real=200).round({"time": 1})
    expected = q_values(qa.screen(SURV, data, "all"))

    shuffled = data.sample(frac=1, random_state=0).sample(frac=1, axis=1, random_state=1)
    np.testing.assert_allclose(q_values(qa.screen(SURV, shuffled, "all")), expected, rtol=1e-6)
    atlas = qa.screen_outcomes({"death": SURV, "other": "I(time % 0.3) ~ ."}, data)
    np.testing.assert_allclose(q_values(atlas["death"]), expected, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.usefixtures("twins")
def test_the_false_discovery_rate_holds_in_a_module():
    """Counting each feature of the module as a witness gives a share of about 0.26 here."""
    design = false_discoveries.Design(real=10, correlation=0.9, modules=1)
    for shares in false_discoveries.false_shares(design, seed=0, pairs=80):
        assert shares.mean() - 2 * stats.sem(shares) < false_discoveries.LIMIT


def test_a_pool_of_strata_is_their_stratified_test(rng):
    def study(n, share_of_carriers):
        x = np.where(rng.random(n) < share_of_carriers, 1.0, 0.0)
        life = rng.exponential(np.exp(-0.3 * x))
        return followed(life, rng.uniform(0, 2, n), x=x, site=n)

    cohorts = [study(400, 0.5), study(1500, 0.05)]
    pooled = qa.pool([qa.screen("Surv(time, status) ~ x", data, "all") for data in cohorts])
    stacked = qa.screen("Surv(time, status) ~ x + strata(site)", pd.concat(cohorts), "all")
    assert only_row(pooled).z == pytest.approx(only_row(stacked).z, rel=0.02)
