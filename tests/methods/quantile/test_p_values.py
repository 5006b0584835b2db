"""The paper's screen has the p-values of the level test, and all that follows from them."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import qascreen as qa
from qascreen.methods.score.fitter import ScoreFitter

SURV = "Surv(time, status) ~ ."


def study(seed, n=400, p=30):
    """x0 fans the outcome out, x1 shifts it, and so does the level "b" of the factor."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, p))).add_prefix("x")
    data["kind"] = rng.choice(["a", "b", "c"], n)
    noise = np.exp(0.6 * data["x0"]) * rng.normal(size=n)
    return data.assign(y=0.5 * data["x1"] + (data["kind"] == "b") + noise)


def censored(data):
    time = np.exp(data["y"])
    follow_up = np.random.default_rng(len(data)).lognormal(1.5, 1, len(data))
    return data.drop(columns="y").assign(time=np.minimum(time, follow_up), status=time <= follow_up)


def with_wild_feature(data):
    """Add noise whose curve swings far out at a few outlying rows, and so has the largest norm."""
    wild = np.random.default_rng(0).normal(size=len(data))
    data = data.assign(wild=wild)
    data.loc[:2, "wild"] = 1000.0
    data.loc[:2, "y"] = -50.0
    return data


def p_and_q(fit):
    return fit.to_frame().set_index(["feature", "tau"]).sort_index()[["p_value", "q_value"]]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"utility": "r1"},
        {"censor": "beran"},
        {"given": "x2"},
        {"given": "x2", "adjust": "residual"},
    ],
)
def test_the_p_values_are_those_of_the_score_screen(options):
    data = censored(study(0))
    fit = qa.screen(SURV, data, [0.1, 0.4], **options)
    score = qa.screen(SURV, data, [0.1, 0.4], utility="score", given=options.get("given"))
    assert list(fit.to_frame())[-3:] == ["n", "p_value", "q_value"]
    pd.testing.assert_frame_equal(p_and_q(fit), p_and_q(score))
    assert set(fit.predict_set(fdr=0.1)) == set(score.predict_set(fdr=0.1)) >= {"x0", "x1"}
    pd.testing.assert_frame_equal(fit.contrasts("x0"), score.contrasts("x0"))


def test_without_weights_every_time_is_tested_as_an_event():
    data = censored(study(0))
    fit = qa.screen(SURV, data, 0.3, censor="none")
    score = qa.screen(SURV, data.assign(status=True), 0.3, utility="score")
    pd.testing.assert_frame_equal(p_and_q(fit), p_and_q(score))


def test_fdr_keeps_the_discoveries_and_not_the_top_of_the_ranking():
    data = with_wild_feature(study(0))
    fit = qa.screen("y ~ .", data, 0.1, fdr=0.01)
    table = fit.to_frame()
    discoveries = table["feature"][table["q_value"] <= 0.01].tolist()
    assert fit.ranking[0] == "wild" and "wild" not in discoveries
    assert fit.predict_set() == discoveries == table["feature"][table["selected"]].tolist()

    answer = fit.summary().answer
    assert "false discovery rate: x0." in answer
    assert "wild is at the top of the ranking, but is not among the discoveries" in answer

    step = qa.QuantileScreener(0.1, fdr=0.01).fit(data.drop(columns="y"), data["y"])
    assert set(step.get_feature_names_out()) == set(discoveries)
    atlas = qa.screen_outcomes(["y ~ ."], data, 0.1, fdr=0.01)
    assert atlas["y"].predict_set() == discoveries
    assert atlas.summary().table["best"].tolist() != ["wild"]


def test_a_stored_result_holds_discoveries_that_rank_low():
    data = study(0, n=150, p=2)
    rng = np.random.default_rng(1)
    data.loc[:2, "y"] = -50.0
    wild = rng.normal(size=(150, 80))
    wild[:3] = 1000.0
    data = data.join(pd.DataFrame(wild).add_prefix("wild"))
    fit = qa.screen("y ~ .", data, 0.5)
    assert fit.ranking.index("x1") >= 50
    stored = pickle.loads(pickle.dumps(fit))
    pd.testing.assert_frame_equal(stored.to_frame(), fit.to_frame())
    pd.testing.assert_frame_equal(stored.estimates("x1"), fit.estimates("x1"))


def test_a_test_that_cannot_be_fitted_leaves_the_ranking(monkeypatch):
    data = study(0)
    tested = qa.screen("y ~ .", data, 0.3)

    def refuse(*_):
        raise qa.ScreenError("There are too few events.")

    monkeypatch.setattr(ScoreFitter, "set_up", refuse)
    fit = pickle.loads(pickle.dumps(qa.screen("y ~ .", data, 0.3)))
    assert fit.ranking == tested.ranking
    assert fit.to_frame()[["p_value", "q_value"]].isna().all(axis=None)
    assert "too few events" in str(fit.summary())
    for call in (
        lambda: fit.predict_set(fdr=0.1),
        fit.signals,
        fit.contrasts,
        fit.without_patients,
    ):
        with pytest.raises(qa.ScreenError, match="too few events"):
            call()


def test_inner_screens_do_not_run_the_test(monkeypatch):
    fit = qa.screen("y ~ .", study(0, n=100, p=5), 0.3)
    monkeypatch.setattr(ScoreFitter, "score", lambda *_: pytest.fail("the test was run"))
    fit.stability(2)
    fit.significance(19)


def test_the_iterative_screen_has_no_p_values():
    data = study(0, n=100, p=5)
    assert "p_value" not in qa.screen_iterative("y ~ .", data).to_frame()
    with pytest.raises(qa.ScreenError, match="would ignore fdr"):
        qa.screen_iterative("y ~ .", data, fdr=0.1)


def test_signals_are_those_of_the_score_screen():
    data = study(0, n=800)
    data["copy"] = data["x0"] + 0.5 * np.random.default_rng(5).normal(size=len(data))
    signals = qa.screen("y ~ .", data, 0.1).signals()
    assert set(signals.leads) == {"x0", "x1", "kind"}
    score = qa.screen("y ~ .", data, 0.1, utility="score").signals()
    pd.testing.assert_frame_equal(signals.to_frame(), score.to_frame())

    # Each lead is fitted beside the others.
    together = signals.estimates().set_index("feature").loc["x0", "slope"]
    given = qa.screen("y ~ .", data, 0.1, given=["x1", "kind"]).estimates("x0")
    assert together == pytest.approx(given["slope"][0])
    assert signals.replicate(study(1, n=800)).to_frame()["p_value"].max() < 0.01


def test_features_of_like_strength_all_become_signals():
    for seed in range(6):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=(500, 20))
        y = 0.5 * x[:, :6].sum(axis=1) + rng.normal(size=500)
        signals = qa.screen_matrix(x, y, 0.3).signals()
        assert {f"x{number}" for number in range(1, 7)} <= set(signals.leads)


@pytest.mark.parametrize("utility", ["norm", "score"])
def test_a_feature_that_fans_out_replicates_at_its_level(utility):
    fit = qa.screen("y ~ .", study(0), [0.1, 0.5], utility=utility, size=5)
    replication = fit.replicate(study(1))
    row = replication.to_frame().set_index("feature").loc["x0"]
    assert row["tau"] == 0.1
    assert ("new_shift" in row) == (utility == "score")

    first = fit.estimates("x0", tau=0.1).iloc[0]
    new = qa.screen("y ~ .", study(1), 0.1).estimates("x0").iloc[0]
    for column in ("slope", "slope_lower", "expected_slope"):
        assert row[column] == pytest.approx(first[column])
    assert row["new_slope"] == pytest.approx(new["slope"])
    assert row["p_value"] == pytest.approx(new["p_value"] / 2)
    assert row["p_value"] < 1e-4
    assert {"tau", "slope", "new_slope"} <= set(replication.summary().table)


def test_an_effect_that_turns_round_does_not_replicate():
    fit = qa.screen("y ~ x0 + kind", study(0, n=1500), 0.1)
    new = study(1, n=1500)
    assert fit.replicate(new).to_frame()["p_value"].max() < 0.01
    turned = new.assign(x0=-new["x0"], kind=new["kind"].map({"a": "b", "b": "a", "c": "c"}))
    assert fit.replicate(turned).to_frame()["p_value"].min() > 0.5


def test_a_level_beyond_the_new_follow_up_is_not_tested():
    fit = qa.screen(SURV, censored(study(0)), 0.5, size=3)
    new = censored(study(1))
    new = new.assign(status=new["status"] & (new["time"] < 0.3), time=new["time"].clip(upper=0.3))
    replication = fit.replicate(new)
    assert np.isnan(replication.p_value)
    assert "does not reach" in str(replication.summary())


def test_a_pool_adds_up_the_level_tests_and_weighs_the_slopes():
    fits = [qa.screen("y ~ .", study(seed), [0.1, 0.5]) for seed in (0, 1)]
    pooled = qa.pool([fits[0], pickle.loads(pickle.dumps(fits[1].without_patients()))])
    row = pooled.to_frame().set_index("feature").loc["x0"]
    assert row["tau"] == 0.1

    trends = pd.concat(fit.contrasts("x0") for fit in fits)
    trends = trends.query("shape == 'trend' and time_weight == 'tau=0.1'")
    assert row["z"] == pytest.approx(trends["score"].sum() / trends["variance"].sum() ** 0.5, 0.05)

    own = pd.concat(fit.estimates("x0", tau=0.1) for fit in fits)
    errors = (own["slope_upper"] - own["slope_lower"]) / (2 * norm.ppf(0.975))
    estimates = pooled.estimates("x0")
    assert estimates["tau"].tolist() == [0.1, 0.5]
    assert estimates["slope"][0] == pytest.approx(np.average(own["slope"], weights=errors**-2))
    assert "Shifts" not in pooled.report().methods

    again = pooled.replicate(study(2)).to_frame().set_index("feature").loc["x0"]
    assert again["slope"] == pytest.approx(estimates["slope"][0])
    assert again["p_value"] < 1e-4


def test_a_pool_refuses_other_levels():
    with pytest.raises(qa.ScreenError, match="same formula, tau and censor"):
        qa.pool([qa.screen("y ~ .", study(0), 0.1), qa.screen("y ~ .", study(1), 0.2)])


def test_a_summary_withholds_the_slope_of_a_few_carriers():
    fits = []
    for seed in (0, 1):
        data = study(seed, p=2)
        data["rare"] = np.where(data.index < 3, 1.0, 0.0)
        fits.append(qa.screen("y ~ .", data, 0.5, utility="score").without_patients())
    assert qa.pool(fits).estimates("rare", by="cohort")["slope"].isna().all()
