"""From summaries alone, a pool gives what the stacked, stratified analysis does."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import qascreen as qa
from reproduction.pooling import STUDIES, carriers, compared, drawn
from tests.oracle import SURV, followed

pytestmark = pytest.mark.filterwarnings("ignore:Skipped:qascreen.ScreenWarning")


@pytest.mark.parametrize("name", STUDIES)
@pytest.mark.slow
def test_ratios_and_p_values_are_the_stacked_ones(name, rng):
    table = compared(drawn(*STUDIES[name], 30, rng))
    assert table.gap.abs().median() < 0.06
    assert table.gap.abs().max() < 0.4
    np.testing.assert_allclose(table.width, 1, atol=0.06)
    np.testing.assert_allclose(table.pooled, table.stacked, atol=0.3, rtol=0.15)


@pytest.mark.parametrize("design", ["yes/no", "given", "weights", "clusters", "arms", "competing"])
@pytest.mark.slow
def test_rare_features_pool_under_every_design(design, rng):
    frames = drawn(carriers(0.05), [400] * 6, 30, rng, cases=design == "yes/no")
    for data in frames:
        data[["w", "age"]] = rng.uniform(1, 3, (400, 2))
        data["arm"] = np.arange(400) % 2
        data["pair"] = np.arange(400) // 2 + 400 * id(data)
    formula, options = {
        "yes/no": ("case ~ .", {}),
        "given": (SURV, {"given": "age"}),
        "weights": (SURV, {"weights": "w"}),
        "clusters": (SURV, {"cluster": "pair"}),
        "arms": (SURV, {"interaction": "arm"}),
        "competing": ("Surv(time, status == 1, competing=(status == 0) & (w > 2.5)) ~ .", {}),
    }[design]
    table = compared(frames, formula, features="^g", **options)
    # Each cohort fits the covariate's curve for itself, where the stack fits one for all.
    assert table.gap.abs().median() < (0.25 if design == "given" else 0.15)
    assert 0.9 < table.width.median() < 1.1
    assert (table.pooled - table.stacked).abs().median() < 0.15


def test_a_cohort_whose_carriers_had_no_event_counts(rng):
    frames = []
    for dead in 0, 0, 3:
        data = followed(rng.exponential(size=120), 0.5, x=0.0)
        data.loc[data.index[data.status == 0][:4], "x"] = 1.0
        data.loc[data.index[data.status == 1][:dead], "x"] = 1.0
        frames.append(data)

    def score(beta):
        """Give the score of Cox's model, stratified by cohort."""
        total = 0.0
        for data in frames:
            time = data.time.to_numpy()
            x = data.x.to_numpy()
            at_risk = time >= time[:, None]
            risks = at_risk * np.exp(beta * x)
            total += data.status @ (x - risks @ x / risks.sum(axis=1))
        return total

    best = optimize.brentq(score, -5, 5)
    step = 1e-4
    information = (score(best - step) - score(best)) / step
    error = information**-0.5

    fits = [qa.screen(SURV, data, "all").without_patients() for data in frames]
    pooled = qa.pool(fits)
    row = pooled.estimates().iloc[0]
    assert np.log(row.hazard_ratio) == pytest.approx(best, abs=0.005)
    assert np.log(row.hr_upper / row.hazard_ratio) == pytest.approx(1.96 * error, rel=0.01)
    assert row.with_ratio == 3
    parts = pooled.estimates(by="cohort")
    assert parts.hazard_ratio.isna().tolist() == [True, True, False]
    assert parts.weight.min() > 20
    assert "its likelihood counts" in parts.note[0]
    assert "no finite ratio" in qa.pool(fits[:2]).estimates().note[0]


def flagged(seed, share=0.3, effect=0.7, n=800):
    """Make a cohort with one feature, which is 0 or 1."""
    rng = np.random.default_rng(seed)
    x = (rng.random(n) < share).astype(float)
    return followed(rng.exponential(np.exp(-effect * x)), rng.uniform(0, 2, n), x=x)


def pooled_figures(*frames):
    """Give the top feature's tests and, after the word "ratio", its estimates."""
    pooled = qa.pool([qa.screen(SURV, data, "all").without_patients() for data in frames])
    return pd.concat([pooled.to_frame(), pooled.estimates().add_prefix("ratio ")], axis=1).iloc[0]


def test_one_dosage_changes_nothing():
    one = flagged(0, 0.03, 1.0, 2000)
    two = flagged(1, 0.03, 1.0, 2000)
    calls = pooled_figures(one, two)
    two.loc[two.index[two.x == 0][0], "x"] = 0.02
    dosages = pooled_figures(one, two)
    for name in "heterogeneity_p_value", "ratio heterogeneity_p_value", "ratio hazard_ratio":
        assert dosages[name] == pytest.approx(calls[name], rel=0.02)


@pytest.mark.parametrize("codes", [(-1, 1), (1, 2), (10, 60)])
def test_a_flag_pools_whatever_its_codes(codes):
    one = flagged(0)
    two = flagged(1)
    coded = pooled_figures(one, two.assign(x=np.where(two.x, codes[1], codes[0])))
    assert coded["ratio hazard_ratio"] == pytest.approx(
        pooled_figures(one, two)["ratio hazard_ratio"]
    )
    assert coded["ratio unit"] == "higher vs lower"


def test_a_flag_beside_a_measurement_is_per_deviation(rng):
    one = flagged(0)
    two = flagged(1)
    with pytest.warns(qa.ScreenWarning, match="0 or 1.*continuous"):
        mixed = pooled_figures(one, two.assign(x=5 * two.x + rng.normal(size=800)))
    assert mixed["ratio unit"] == "per SD of normal score"
    assert np.log(mixed["ratio hazard_ratio"]) == pytest.approx(0.7 * 0.46, abs=0.08)


def test_an_odds_ratio_that_no_cohort_bounds_is_kept_finite():
    rows = np.arange(200)
    frames = []
    for carriers_in_cohort in (6, 8):
        x = (rows < carriers_in_cohort).astype(float)
        is_case = (x == 1) | (rows % carriers_in_cohort == 0)
        frames.append(pd.DataFrame({"x": x, "case": is_case}))
    pooled = qa.pool([qa.screen("case ~ x", data, "all") for data in frames])
    row = pooled.estimates().iloc[0]
    assert 1 < row.or_lower < row.odds_ratio < np.inf
    assert "separated" in row.note


def test_a_count_with_a_rare_greatest_value_pools_per_one(rng):
    frames = []
    for _ in range(2):
        x = rng.integers(1, 3, 400).astype(float)
        x[0] = 3
        frames.append(followed(rng.exponential(np.exp(-0.3 * x)), rng.uniform(0, 2, 400), x=x))
    figures = pooled_figures(*frames)
    assert figures["ratio unit"] == "per 1"
    assert np.log(figures["ratio hazard_ratio"]) == pytest.approx(0.3, abs=0.25)
