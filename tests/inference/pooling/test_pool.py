"""Pooled cohorts."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import qascreen as qa
from qascreen.inference.meta_analysis import meta_analysis
from tests.oracle import SURV, cohort, followed, reference


def screened(seed, **more):
    return qa.screen(SURV, cohort(seed, **more), "all")


@pytest.mark.parametrize("method", ["FE", "REML"])
def test_the_meta_analysis_is_metafors(method):
    expected = reference("estimates_answers").set_index("what").loc[method]
    values = np.array([0.1, 0.55, np.nan, 0.3, 0.9])
    errors = np.array([0.1, 0.15, np.nan, 0.3, 0.2])
    meta = meta_analysis(values[:, None], errors[:, None], random=method == "REML")
    found = np.ravel([meta.slopes.value, meta.i_squared, meta.heterogeneity_p_value])
    np.testing.assert_allclose(found, expected.value, rtol=1e-6)
    assert meta.slopes.error.item() == pytest.approx(expected.error.iloc[0])


def test_random_effects_are_metafors_where_the_likelihood_has_two_maxima():
    answers = reference("random_effects_answers")
    answers["cohort"] = answers.groupby("study").cumcount()
    wide = answers.pivot(index="cohort", columns="study")
    meta = meta_analysis(wide.y.to_numpy(), wide.s.to_numpy(), random=True)
    expected = answers.groupby("study").first()
    np.testing.assert_allclose(meta.slopes.value, expected.value, rtol=1e-6)
    np.testing.assert_allclose(meta.slopes.error, expected.error, rtol=1e-6)
    np.testing.assert_allclose(meta.slopes.p_value, expected.p_value, rtol=1e-6)
    np.testing.assert_allclose(meta.i_squared, expected.i_squared, atol=1e-5)


def test_z_and_ratios_add_up_and_an_absent_feature_is_pooled_over_the_rest():
    fits = [screened(0), screened(1, n=500), qa.screen(f"{SURV} - g1", cohort(2), "all")]
    pooled = qa.pool(fits)
    events = np.array([fit._screening.response.event.sum() for fit in fits])
    table = pooled.to_frame().set_index("feature")
    for name, count in ("g0", 3), ("g1", 2):
        trends = pd.concat([fit.contrasts(name)[:1] for fit in fits[:count]])
        added = trends.score.sum() / trends.variance.sum() ** 0.5
        assert table.z[name] == pytest.approx(added, rel=1e-3)
        assert table.cohorts[name] == count
        assert table.events[name] == events[:count].sum()

    by_cohort = pd.concat([fit.estimates("g0") for fit in fits])
    slopes = np.log(by_cohort.hazard_ratio)
    margins = np.log(by_cohort.hr_upper) - slopes
    expected = np.average(slopes, weights=margins**-2)
    assert np.log(pooled.estimates("g0").hazard_ratio.item()) == pytest.approx(expected)
    assert sorted(pooled.predict_set(fdr=1e-9)) == ["g0", "g1"]
    assert len(pooled.plot("forest", features="g1").get_yticks()) == 5
    assert "19 in every cohort" in str(pooled.summary())


def test_a_u_adds_up_and_noise_is_nominal(rng):
    fits = []
    for _ in range(8):
        x = rng.normal(size=(120, 1500))
        y = followed(rng.exponential(np.exp(-0.22 * x[:, 0] ** 2)), rng.uniform(0, 3, 120))
        fits.append(qa.screen_matrix(x, qa.Surv(y.time, y.status), "all"))
    table = qa.pool(fits).to_frame()
    assert table.iloc[0][["feature", "pattern"]].tolist() == ["x1", "hump"]
    assert table.p_value[0] < 1e-4
    for p_values in table.p_value[1:], table.heterogeneity_p_value[1:]:
        assert 0.03 < (p_values < 0.05).mean() < 0.075


def test_levels_are_matched_by_label(rng):
    def study(order, grades):
        kind = rng.choice(["mut", "wt"], 400)
        grade = rng.choice([*"abc"], 400)
        life = rng.exponential(np.exp(-0.6 * (kind == "mut") - 0.6 * (grade == "b")))
        return followed(
            life,
            rng.uniform(0, 3, 400),
            kind=pd.Categorical(kind, order),
            grade=pd.Categorical(grade, [*grades]),
        )

    first = study(["wt", "mut"], "abc")
    second = study(["mut", "wt"], "cab")
    tidy = second.astype(first.dtypes)
    first_fit = qa.screen(SURV, first, "all")
    turned = qa.pool([first_fit, qa.screen(SURV, second, "all")])
    same = qa.pool([first_fit, qa.screen(SURV, tidy, "all")])
    pd.testing.assert_frame_equal(turned.estimates(), same.estimates(), rtol=1e-5)
    assert turned.to_frame().p_value.max() < 1e-6
    assert turned.estimates("kind").iloc[0].unit == "mut vs wt"
    relabelled = second.assign(kind=second.kind.map({"mut": "M", "wt": "W"}))
    with pytest.warns(qa.ScreenWarning, match="levels of 'kind' differ"):
        table = qa.pool([qa.screen(SURV, d, "all") for d in (first, relabelled)]).to_frame()
    assert table.set_index("feature").cohorts.to_dict() == {"kind": 1, "grade": 2}


def test_it_needs_no_patients():
    data = cohort(0, width=200)
    fits = [qa.screen(SURV, data, "all"), screened(1, width=200)]
    whole = qa.pool(fits)
    sent = pickle.dumps(fits[0].without_patients())
    for stored in sent, pickle.dumps(whole):
        assert not any(value.tobytes() in stored for value in np.r_[data.time, data.g0])
    every = whole.ranking
    light = qa.pool([pickle.loads(sent), fits[1]])
    pd.testing.assert_frame_equal(
        light.estimates(every, model="random"), whole.estimates(every, model="random"), rtol=1e-4
    )
    pd.testing.assert_frame_equal(
        pickle.loads(pickle.dumps(whole)).estimates(), whole.estimates(), rtol=1e-4
    )
    without_data = pickle.loads(pickle.dumps(fits[0]))
    table = qa.pool({"old": without_data, "new": fits[1]}).estimates(every)
    assert set(table.with_ratio) == {1, 2}
    assert table.note[table.with_ratio == 1].str.contains("no ratio from 'old'.*with_data").all()


def test_odds_ratios_pool(rng):
    def study():
        x = rng.binomial(2, 0.3, 2000)
        return pd.DataFrame({"x": x, "case": rng.random(2000) < stats.logistic.cdf(0.5 * x - 1)})

    row = qa.pool([qa.screen("case ~ x", study(), "all") for _ in range(3)]).estimates().iloc[0]
    assert row.or_lower < np.exp(0.5) < row.or_upper


def test_three_arms_pool_their_tests_and_say_why_they_have_no_ratio():
    studies = [qa.simulate.example("hazards", p=6, seed=seed).data for seed in (0, 1)]
    arms = np.resize(["a", "b", "c"], len(studies[0]))
    pooled = qa.pool(
        [qa.screen(SURV, df.assign(arm=arms), "all", interaction="arm") for df in studies]
    )
    table = pooled.estimates()
    assert table["p_value"].between(0, 1).all()
    assert table["note"].str.contains("over two levels or arms").all()
    with pytest.raises(qa.ScreenError, match="over two levels or arms"):
        pooled.plot()


def test_what_cannot_be_pooled_says_what_to_run():
    fit = screened(0)
    data = cohort(1)
    for other, message in (
        (qa.screen(SURV, data, 0.3), "the same formula, tau and censor"),
        (qa.screen(SURV, data, method="cox"), 'Screen with tau="all"'),
        (qa.screen("time ~ . - status", data, "all"), "differ in kind"),
        (
            qa.screen(SURV, data.rename(columns=lambda c: c.replace("g", "G")), "all"),
            "share no feature",
        ),
        (data, "takes what screen returns"),
    ):
        with pytest.raises(qa.ScreenError, match=message):
            qa.pool([fit, other])
    with pytest.warns(qa.ScreenWarning, match="look like the same patients"):
        qa.pool([fit, qa.screen(SURV, cohort(0)[::-1].assign(g5=np.arange(300)), "all")])
