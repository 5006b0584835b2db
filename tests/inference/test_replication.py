"""Expected effects, and replication."""

import pickle
from unittest.mock import patch

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import qascreen as qa
from qascreen.inference.estimates import borrowing
from qascreen.inference.estimates.shrinkage import Prior
from tests.oracle import SURV, answers, cohort, followed, reference

METHODS = [{"tau": "all"}, {"tau": 0.3, "utility": "score"}, {"method": "cox"}]
Z_95 = 1.959964  # standard errors from an estimate to either end of its 95% interval


def stored(result):
    return pickle.loads(pickle.dumps(result))


def normal_scores(values):
    return stats.norm.ppf((stats.rankdata(values) - 0.5) / len(values))


# The effects that were seen


def test_the_seen_ratio_is_coxphs():
    data = reference("study_pbc")
    fit = qa.screen("Surv(time, status) ~ a + b + f", data, given="g1", method="cox")
    table = fit.estimates(["a", "b", "f"])
    in_r = pd.concat([answers("pbc", "score of a"), answers("pbc", "score of b")])
    np.testing.assert_allclose(np.log(table.hazard_ratio[:2]), in_r.value, rtol=1e-5)
    lower_limits = in_r.value - Z_95 * in_r.error
    np.testing.assert_allclose(np.log(table.hr_lower[:2]), lower_limits, rtol=1e-4)
    assert table.note[2] == "a factor has one ratio for each level: see effects()"


def test_a_shift_is_that_of_least_squares(rng):
    data = cohort(0, width=3)
    data["flag"] = rng.random(300) < 0.4
    data["y"] = data.g0 + data.g1 + data.g2
    data["g1"] = (data.g1 > 0).astype(float)
    table = qa.screen("y ~ g0 + flag", data, "all", given="g1").estimates(["g0", "flag"])

    def slope_on(column):
        design = np.column_stack([column, data.g1, np.ones(300)])
        coefficients = np.linalg.lstsq(design, normal_scores(data.y))[0]
        return coefficients[0]

    score = normal_scores(data.g0)
    assert table["shift"][0] == pytest.approx(slope_on(score / score.std(ddof=1)))
    assert table["shift"][1] == pytest.approx(slope_on(data.flag))


def test_other_methods_name_the_call_to_make():
    fit = qa.screen(SURV, cohort(0), censor="none", method="sirs")
    advice = 'Use screen with tau="all"'
    with pytest.raises(qa.ScreenError, match=advice):
        fit.estimates()
    with pytest.raises(qa.ScreenError, match=advice):
        fit.replicate(cohort(1))
    with pytest.raises(qa.ScreenError, match=advice):
        fit.plot("forest")


# The effects that are expected


def test_the_posterior_under_a_normal_prior_is_the_closed_form(rng):
    """With a prior variance of 4, the posterior has a mean of 0.8 z and a variance of 0.8."""
    prior = Prior.fitted(rng.normal(0, np.sqrt(4 + 1), 200_000))
    posterior = prior.posterior(np.array([-4.0, 3.0]))
    np.testing.assert_allclose(posterior.mean, [-3.2, 2.4], atol=0.04)
    margin = 1.753  # which is 1.96 times the root of 0.8
    np.testing.assert_allclose(posterior.quantile(0.975), posterior.mean + margin, atol=0.05)


@pytest.mark.parametrize(
    ("n_features", "share_real", "spread"), [(2000, 0.1, 2.5), (2000, 1, 1), (40, 0.5, 2)]
)
def test_intervals_cover_the_truth_of_the_selected(rng, n_features, share_real, spread):
    n_selected = min(40, n_features // 4)
    covered = []
    for _ in range(40):
        effects = rng.normal(0, spread, n_features)
        is_real = rng.random(n_features) < share_real
        truth = np.where(is_real, effects, 0)
        z = truth + rng.normal(size=n_features)
        top = np.argsort(-np.abs(z))[:n_selected]
        posterior = Prior.fitted(z).posterior(z[top])
        above_lower = posterior.quantile(0.025) <= truth[top]
        below_upper = truth[top] <= posterior.quantile(0.975)
        covered.extend(above_lower & below_upper)
    assert 0.88 < np.mean(covered) < 0.985


def test_noise_is_expected_to_vanish():
    table = qa.screen(SURV, cohort(0, width=2000, effect=0), "all").estimates()
    seen = np.abs(np.log(table.hazard_ratio)).mean()
    expected = np.abs(np.log(table.expected_hr)).mean()
    assert expected < 0.1 * seen
    assert table.wrong_sign.min() > 0.5


def test_a_real_effect_is_expected_to_stay():
    fit = qa.screen(SURV, cohort(0, width=2000), "all")
    row = fit.estimates().iloc[0]
    assert 0.9 < np.log(row.expected_hr) / np.log(row.hazard_ratio) < 1
    assert row.wrong_sign < 1e-6
    assert fit.summary().table.expected[0] == pytest.approx(row.expected_hr)
    assert fit.estimates(row.feature).expected_hr.item() == pytest.approx(row.expected_hr)


# A feature's true effect is in proportion to its loading.
LOADINGS = np.concatenate([np.linspace(0.3, 0.8, 150), np.zeros(450)])


def module(rng, n, loadings=LOADINGS):
    """Draw features that load on one hidden factor, and lives which that factor shortens."""
    factor = rng.normal(size=n)
    noise = rng.normal(size=(n, len(loadings)))
    x = loadings * factor[:, None] + np.sqrt(1 - loadings**2) * noise
    data = followed(rng.exponential(np.exp(-0.35 * factor)), rng.exponential(2, n))
    return x, qa.Surv(data.time, data.status)


@pytest.mark.slow
def test_borrowing_finds_larger_true_effects(rng):
    gains = []
    for _ in range(10):
        x, y = module(rng, 150)
        fit = qa.screen_matrix(x, y, "all", names=range(600))
        by_rank = fit.estimates(order="rank").feature.astype(int)
        by_borrowing = fit.estimates(order="expected").feature.astype(int)
        assert len(by_rank) == len(by_borrowing)
        gains.append(LOADINGS[by_borrowing].mean() / LOADINGS[by_rank].mean())
    assert np.mean(gains) > 1.15


def test_borrowing_is_the_same_on_dask_and_for_many_rows(rng, monkeypatch):
    x, y = module(rng, 200)
    expected = qa.screen_matrix(x, y, "all").estimates(order="expected")
    fit = qa.screen_matrix(da.from_array(x, chunks=(-1, 250)), y, "all")
    pd.testing.assert_frame_equal(fit.estimates(order="expected"), expected)

    # With many rows, only the leading components are found, by iteration.
    monkeypatch.setattr(borrowing, "MOST_EXACT", 0)
    with patch.object(borrowing, "_leading_components", wraps=borrowing._leading_components) as spy:
        by_iteration = fit.estimates(order="expected")
    assert spy.called
    assert by_iteration.feature.isin(expected.feature).mean() > 0.9


# Replication


@pytest.fixture(params=METHODS, ids=str)
def options(request):
    return {"given": "g19", **request.param}


@pytest.fixture
def first_screen(options):
    return stored(qa.screen(SURV, cohort(0), size=5, **options))


@pytest.fixture
def replication(first_screen):
    """Replicate on another platform, which has another scale and lacks the fifth feature."""
    new = cohort(1)
    features = new.columns[:19]
    new[features] = np.exp(3 * new[features])
    new = new.drop(columns=first_screen.ranking[4])
    with pytest.warns(qa.ScreenWarning, match="1 of the 5 kept features are absent"):
        return stored(first_screen.replicate(new))


def test_a_replication_leaves_out_an_absent_feature(first_screen, replication):
    assert replication.absent == [first_screen.ranking[4]]
    assert "1 absent" in str(replication.summary())
    points = replication.plot().lines[:2]
    assert sum(len(line.get_xdata()) for line in points) == 4


def test_a_replication_does_not_depend_on_the_scale_of_the_platform(replication, options):
    table = replication.to_frame()
    own_screen = qa.screen(SURV, cohort(1), **options)
    np.testing.assert_allclose(table.new_hr, own_screen.estimates(table.feature).hazard_ratio)
    assert replication.p_value < 1e-6


def test_the_figures_of_a_replication_follow_from_its_two_ratios(replication):
    table = replication.to_frame()
    first = np.log(table.hazard_ratio)
    second = np.log(table.new_hr)
    first_error = (np.log(table.hr_upper) - first) / Z_95
    second_error = (np.log(table.new_upper) - second) / Z_95

    precisions = [1 / first_error**2, 1 / second_error**2]
    combined = np.average([first, second], axis=0, weights=precisions)
    np.testing.assert_allclose(np.log(table.combined_hr), combined)
    if "tau" in table:  # the tests are of that level, and not of these ratios
        return

    # A trend is tested on one side, which is that of the first study.
    one_sided = stats.norm.sf(np.sign(first) * second / second_error)
    is_trend = table.note == ""
    assert is_trend.sum() > 1
    np.testing.assert_allclose(table.p_value[is_trend], one_sided[is_trend], rtol=1e-4)

    z_of_difference = (first - second) / np.hypot(first_error, second_error)
    two_sided = 2 * stats.norm.sf(abs(z_of_difference))
    np.testing.assert_allclose(table.difference_p_value, two_sided, rtol=1e-5)


@pytest.mark.slow
def test_a_lists_p_value_holds_when_features_move_together(rng):
    def noise():
        x, _ = module(rng, 100, loadings=np.full(60, 0.8))
        _, unrelated_y = module(rng, 100)
        return x, unrelated_y

    p_values = []
    for _ in range(150):
        x, y = noise()
        new_x, new_y = noise()
        p_values.append(qa.screen_matrix(x, y, "all").replicate(new_x, new_y).p_value)
    assert stats.kstest(p_values, "uniform").pvalue > 0.01
    assert np.mean(np.array(p_values) < 0.05) < 0.09


STRATIFIED = "Surv(time, status) ~ g0 + strata(site)"


@pytest.fixture
def confounded(rng):
    """Two studies in which g0 goes with survival only because both differ between sites."""

    def study(seed):
        data = cohort(seed, effect=0)
        site = rng.integers(0, 2, 300)
        return data.assign(site=site, g0=data.g0 + 3 * site, time=data.time / (1 + 5 * site))

    return study(0), study(1)


def test_replication_uses_the_strata_of_the_screen(confounded):
    first, second = confounded
    assert qa.screen("Surv(time, status) ~ g0", first, "all").replicate(second).p_value < 1e-6
    assert qa.screen(STRATIFIED, first, "all").replicate(second).p_value > 0.01


def test_replication_knows_rows_that_were_in_the_screen(confounded):
    first, second = confounded
    fit = qa.screen(STRATIFIED, first, "all")
    overlapping = pd.concat([second, first[:40]]).sample(frac=1, random_state=0)
    with pytest.warns(qa.ScreenWarning, match="40 of these 340 rows were in the screen"):
        fit.replicate(overlapping)


def test_strata_that_were_passed_as_values_must_be_passed_again(confounded):
    first, second = confounded
    y = qa.Surv(first.time, first.status)
    fit = qa.screen_matrix(first[["g0"]], y, "all", strata=first.site)
    new_x = second[["g0"]]
    new_y = qa.Surv(second.time, second.status)
    with pytest.raises(qa.ScreenError, match="Pass strata="):
        fit.replicate(new_x, new_y)
    by_formula = qa.screen(STRATIFIED, first, "all").replicate(second)
    assert fit.replicate(new_x, new_y, strata=second.site).p_value == by_formula.p_value


def test_a_u_replicates_alike_whichever_way_its_feature_runs():
    first = qa.simulate.example("valley", p=8, seed=0).data
    second = qa.simulate.example("valley", p=8, seed=1).data
    is_early = first["time"] <= first["time"].quantile(0.2)
    first.loc[is_early, "x1"] *= 3

    def p_value(sign):
        fit = qa.screen("Surv(time, status) ~ x1", first.assign(x1=sign * first["x1"]), "all")
        assert fit.to_frame()["pattern"].item() == "hump"
        return fit.replicate(second.assign(x1=sign * second["x1"])).to_frame()["p_value"]

    np.testing.assert_allclose(p_value(sign=1), p_value(sign=-1), rtol=1e-5)


# What a newcomer reads


def test_a_summary_shows_no_p_value_of_0_and_no_empty_cell(rng):
    x = rng.normal(size=(20_000, 2))
    y = x[:, 0] + rng.normal(size=20_000)
    assert "< 1e-300" in str(qa.screen_matrix(x, y, "all").summary())

    data = cohort(0).assign(factor=rng.choice(["a", "b", "c"], 300))
    table = qa.screen("Surv(time, status) ~ factor", data, method="cox").summary().table
    assert table.notna().all(axis=None)


def test_the_forest_plot_draws_the_seen_and_the_expected_ratios():
    fit = qa.screen(SURV, cohort(0), "all", size=4)
    drawn = {line.get_label(): line.get_xdata() for line in fit.plot("forest").lines}
    np.testing.assert_allclose(drawn["estimated"], fit.estimates().hazard_ratio)
    np.testing.assert_allclose(drawn["corrected for selection"], fit.estimates().expected_hr)


def test_the_plot_of_quantiles_explains_its_arrows():
    fit = qa.screen(SURV, cohort(0), "all", size=4)
    assert "↗ rising" in fit.plot("quantiles").get_xlabel()
