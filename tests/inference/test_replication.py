"""Expected effects, and replication."""

import pickle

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


def test_the_seen_ratio_is_coxphs():
    fit = qa.screen(
        "Surv(time, status) ~ a + b + f", reference("study_pbc"), given="g1", method="cox"
    )
    table = fit.estimates(["a", "b", "f"])
    expected = pd.concat([answers("pbc", f"score of {x}") for x in "ab"])
    np.testing.assert_allclose(np.log(table.hazard_ratio[:2]), expected.value, rtol=1e-5)
    lower = expected.value - 1.959964 * expected.error
    np.testing.assert_allclose(np.log(table.hr_lower[:2]), lower, rtol=1e-4)
    assert table.note[2] == "not a trend: one ratio does not describe it"


def test_a_shift_is_that_of_least_squares(rng):
    data = cohort(0, width=3).assign(flag=rng.random(300) < 0.4, y=lambda d: d.g0 + d.g1 + d.g2)
    data["g1"] = (data.g1 > 0).astype(float)
    table = qa.screen("y ~ g0 + flag", data, "all", given="g1").estimates(["g0", "flag"])
    y = stats.norm.ppf((stats.rankdata(data.y) - 0.5) / 300)
    x = stats.norm.ppf((stats.rankdata(data.g0) - 0.5) / 300)
    for column, shift in zip((x / x.std(ddof=1), data.flag), table["shift"], strict=True):
        design = np.column_stack([column, data.g1, np.ones(300)])
        coefficients = np.linalg.lstsq(design, y)[0]
        assert shift == pytest.approx(coefficients[0])


def test_the_posterior_under_a_normal_prior_is_the_closed_form(rng):
    posterior = Prior.fitted(rng.normal(0, np.sqrt(5), 200_000)).posterior(np.array([-4.0, 3.0]))
    np.testing.assert_allclose(posterior.mean, [-3.2, 2.4], atol=0.04)
    np.testing.assert_allclose(posterior.quantile(0.975), posterior.mean + 1.753, atol=0.05)


@pytest.mark.parametrize(("p", "share", "spread"), [(2000, 0.1, 2.5), (2000, 1, 1), (40, 0.5, 2)])
def test_intervals_cover_the_truth_of_the_selected(rng, p, share, spread):
    covered = []
    for _ in range(40):
        truth = rng.normal(0, spread, p) * (rng.random(p) < share)
        z = truth + rng.normal(size=p)
        top = np.argsort(-np.abs(z))[: min(40, p // 4)]
        posterior = Prior.fitted(z).posterior(z[top])
        above_lower = posterior.quantile(0.025) <= truth[top]
        below_upper = truth[top] <= posterior.quantile(0.975)
        covered.extend(above_lower & below_upper)
    assert 0.88 < np.mean(covered) < 0.985


def test_noise_is_expected_to_vanish_and_a_real_effect_to_stay():
    table = qa.screen(SURV, cohort(0, width=2000, effect=0), "all").estimates()
    seen = np.abs(np.log(table.hazard_ratio)).mean()
    expected = np.abs(np.log(table.expected_hr)).mean()
    assert expected < 0.1 * seen
    assert table.wrong_sign.min() > 0.5
    fit = qa.screen(SURV, cohort(0, width=2000), "all")
    row = fit.estimates().iloc[0]
    assert 0.9 < np.log(row.expected_hr) / np.log(row.hazard_ratio) < 1
    assert row.wrong_sign < 1e-6
    assert fit.summary().table.expected[0] == pytest.approx(row.expected_hr)
    assert fit.estimates(row.feature).expected_hr.item() == pytest.approx(row.expected_hr)


LOADINGS = np.concatenate([np.linspace(0.3, 0.8, 150), np.zeros(450)])


def modules(rng, n, loadings=LOADINGS):
    """Make features that load on one hidden factor, which shortens life."""
    factor = rng.normal(size=n)
    x = loadings * factor[:, None] + np.sqrt(1 - loadings**2) * rng.normal(size=(n, len(loadings)))
    data = followed(rng.exponential(np.exp(-0.35 * factor)), rng.exponential(2, n))
    return x, qa.Surv(data.time, data.status), loadings


@pytest.mark.slow
def test_borrowing_finds_larger_true_effects(rng):
    gains = []
    for _ in range(10):
        x, y, truth = modules(rng, 150)
        fit = qa.screen_matrix(x, y, "all", names=range(600))
        plain = fit.estimates(order="rank").feature.astype(int)
        borrowed = fit.estimates(order="expected").feature.astype(int)
        assert len(plain) == len(borrowed)
        gains.append(truth[borrowed].mean() / truth[plain].mean())
    assert np.mean(gains) > 1.15


def test_borrowing_is_the_same_on_dask_and_for_many_rows(rng, monkeypatch):
    x, y, _ = modules(rng, 200)
    expected = qa.screen_matrix(x, y, "all").estimates(order="expected")
    fit = qa.screen_matrix(da.from_array(x, (-1, 250)), y, "all")
    pd.testing.assert_frame_equal(fit.estimates(order="expected"), expected)
    monkeypatch.setattr(borrowing, "MOST_EXACT", 0)
    assert fit.estimates(order="expected").feature.isin(expected.feature).mean() > 0.9


def test_other_methods_name_the_call_to_make():
    fit = qa.screen(SURV, cohort(0), 0.3)
    for call in (fit.estimates, lambda: fit.replicate(cohort(1)), lambda: fit.plot("forest")):
        with pytest.raises(qa.ScreenError, match='Screen with tau="all"'):
            call()


@pytest.mark.parametrize("options", METHODS, ids=str)
def test_replication_from_a_pickle_on_another_platform(options):
    fit = pickle.loads(pickle.dumps(qa.screen(SURV, cohort(0), size=5, given="g19", **options)))
    new = cohort(1)
    lost = fit.ranking[4]
    other = new.assign(**np.exp(3 * new.iloc[:, :19])).drop(columns=lost)
    with pytest.warns(qa.ScreenWarning, match="1 of the 5 kept features are absent"):
        check = pickle.loads(pickle.dumps(fit.replicate(other)))
    table = check.to_frame()
    assert check.absent == [lost]
    assert check.p_value < 1e-6
    alone = qa.screen(SURV, new, given="g19", **options).estimates(table.feature)
    np.testing.assert_allclose(table.new_hr, alone.hazard_ratio)

    first = np.log(table.hazard_ratio)
    second = np.log(table.new_hr)
    errors = [
        (np.log(table.hr_upper) - first) / 1.959964,
        (np.log(table.new_upper) - second) / 1.959964,
    ]
    wald = stats.norm.sf(np.sign(first) * second / errors[1])
    trends = table.note == ""
    assert trends.sum() > 1
    np.testing.assert_allclose(table.p_value[trends], wald[trends], rtol=1e-4)
    weights = np.array(errors) ** -2
    np.testing.assert_allclose(np.log(table.combined_hr), np.average([first, second], 0, weights))
    difference = (first - second) / np.hypot(*errors)
    np.testing.assert_allclose(
        table.difference_p_value, 2 * stats.norm.sf(abs(difference)), rtol=1e-5
    )
    assert "1 absent" in str(check.summary())
    assert sum(len(line.get_xdata()) for line in check.plot().lines[:2]) == 4


@pytest.mark.slow
def test_a_lists_p_value_holds_when_features_move_together(rng):
    def noise():
        x, _, _ = modules(rng, 100, np.full(60, 0.8))
        _, unrelated_y, _ = modules(rng, 100)
        return x, unrelated_y

    p_values = [qa.screen_matrix(*noise(), "all").replicate(*noise()).p_value for _ in range(150)]
    assert stats.kstest(p_values, "uniform").pvalue > 0.01
    assert np.mean(np.array(p_values) < 0.05) < 0.09


def test_replication_uses_the_design_and_knows_old_rows(rng):
    def study(seed):
        data = cohort(seed, effect=0)
        site = rng.integers(0, 2, 300)
        return data.assign(site=site, g0=data.g0 + 3 * site, time=data.time / (1 + 5 * site))

    first = study(0)
    second = study(1)
    assert qa.screen("Surv(time, status) ~ g0", first, "all").replicate(second).p_value < 1e-6
    fit = qa.screen("Surv(time, status) ~ g0 + strata(site)", first, "all")
    assert fit.replicate(second).p_value > 0.01
    with pytest.warns(qa.ScreenWarning, match="40 of these 340 rows were in the screen"):
        fit.replicate(pd.concat([second, first[:40]]).sample(frac=1, random_state=0))
    y = qa.Surv(first.time, first.status)
    by_vector = qa.screen_matrix(first[["g0"]], y, "all", strata=first.site)
    new = second[["g0"]], qa.Surv(second.time, second.status)
    with pytest.raises(qa.ScreenError, match="Pass strata="):
        by_vector.replicate(*new)
    assert by_vector.replicate(*new, strata=second.site).p_value == fit.replicate(second).p_value


def test_what_a_newcomer_reads_is_tidy(rng):
    x = rng.normal(size=(20_000, 2))
    text = str(qa.screen_matrix(x, x[:, 0] + rng.normal(size=20_000), "all").summary())
    assert "< 1e-300" in text
    factors = cohort(0).assign(f=rng.choice(list("abc"), 300))
    table = qa.screen("Surv(time, status) ~ f", factors, method="cox").summary().table
    assert table.notna().all(axis=None)
    fit = qa.screen(SURV, cohort(0), "all", size=4)
    drawn = {line.get_label(): line.get_xdata() for line in fit.plot("forest").lines}
    np.testing.assert_allclose(drawn["estimated"], fit.estimates().hazard_ratio)
    np.testing.assert_allclose(drawn["corrected for selection"], fit.estimates().expected_hr)
    assert "↗ rising" in fit.plot("quantiles").get_xlabel()


def test_a_u_replicates_alike_whichever_way_its_feature_runs():
    first, second = (qa.simulate.example("valley", p=8, seed=seed).data for seed in (0, 1))
    first["x1"] = first["x1"].where(first["time"] > first["time"].quantile(0.2), 3 * first["x1"])
    p_values = []
    for sign in 1, -1:
        fit = qa.screen("Surv(time, status) ~ x1", first.assign(x1=sign * first["x1"]), "all")
        assert fit.to_frame()["pattern"].item() == "hump"
        p_values.append(fit.replicate(second.assign(x1=sign * second["x1"])).to_frame()["p_value"])
    np.testing.assert_allclose(*p_values, rtol=1e-5)
