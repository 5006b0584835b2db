"""What a meta-analysis reports, and the words that a result, a pool and an atlas share."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sksurv.metrics import concordance_index_censored

import qascreen as qa
from tests.oracle import SURV, cohort

EFFECTS = {"Oslo": 0.3, "Rome": 0.4, "Duke": 0.9, "Yale": 1.0}
REGIONS = {"Oslo": "Europe", "Rome": "Europe", "Duke": "America", "Yale": "America"}
FRAMES = {k: cohort(seed, width=150, effect=v) for seed, (k, v) in enumerate(EFFECTS.items())}


@pytest.fixture(scope="module")
def fits():
    return {name: qa.screen(SURV, data, "all") for name, data in FRAMES.items()}


@pytest.fixture(scope="module")
def pooled(fits):
    return qa.pool(fits)


def slopes(table):
    """Give the log hazard ratios of a table, and their standard errors."""
    value = np.log(table["hazard_ratio"].to_numpy())
    upper = np.log(table["hr_upper"].to_numpy())
    return value, (upper - value) / stats.norm.isf(0.025)


def test_random_effects_have_their_own_p_value(pooled):
    table = pooled.estimates(["g0", "g1", "g5"], model="random")
    value, error = slopes(table)
    np.testing.assert_allclose(table.p_value, 2 * stats.norm.sf(np.abs(value / error)))
    padded = np.r_[table.p_value, np.ones(147)]
    np.testing.assert_allclose(table.q_value, stats.false_discovery_control(padded)[:3])
    assert table.p_value[0] > 1e6 * pooled.estimates("g0").p_value[0]


def test_each_cohorts_ratio_and_weight(fits, pooled):
    parts = pooled.estimates("g0", by="cohort")
    value, error = slopes(pd.concat([fit.estimates("g0") for fit in fits.values()]))
    np.testing.assert_allclose(slopes(parts), [value, error], rtol=1e-5)
    np.testing.assert_allclose(parts.weight, 100 * error**-2 / np.sum(error**-2), rtol=1e-5)
    assert parts.cohort.tolist() == [*FRAMES]
    assert parts.events.tolist() == [data.status.sum() for data in FRAMES.values()]
    assert parts.heterogeneity_p_value[0] == pooled.estimates("g0").heterogeneity_p_value[0]
    assert np.ptp(pooled.estimates("g0", by="cohort", model="random").weight) < np.ptp(parts.weight)


@pytest.mark.parametrize("model", ["fixed", "random"])
@pytest.mark.slow
def test_groups_of_cohorts_are_their_own_pools(fits, pooled, model):
    parts = pooled.estimates("g0", by=REGIONS, model=model)
    own = [qa.pool({k: fits[k] for k in pair}) for pair in (("Oslo", "Rome"), ("Duke", "Yale"))]
    value, error = slopes(pd.concat([each.estimates("g0", model=model) for each in own]))
    np.testing.assert_allclose(slopes(parts), [value, error], rtol=1e-5)
    wald = 2 * stats.norm.sf(np.ptp(value) / np.hypot(*error))
    np.testing.assert_allclose(parts.heterogeneity_p_value, wald, rtol=1e-3)
    labels = pooled.plot(features="g0", by=REGIONS, model=model).get_yticklabels()
    assert labels[1].get_text().startswith("Europe")
    for wrong in "region", {"Oslo": "Europe"}, REGIONS | {"Bern": "Europe"}:
        with pytest.raises(qa.ScreenError, match="by "):
            pooled.estimates(by=wrong)


def test_each_cohort_is_left_out_in_turn(fits, pooled):
    turns = pooled.replicate()
    assert turns.p_value.index.tolist() == [*FRAMES]
    assert turns.p_value.max() < 0.01
    rest = qa.pool({k: v for k, v in fits.items() if k != "Rome"})
    own = turns.to_frame().query("left_out == 'Rome'").drop(columns="left_out")
    for new in fits["Rome"], fits["Rome"].without_patients(), FRAMES["Rome"]:
        found = rest.replicate(new)
        pd.testing.assert_frame_equal(found.to_frame(), own.reset_index(drop=True), rtol=1e-4)
        assert found.p_value == pytest.approx(turns.p_value["Rome"], rel=1e-4)
    z = fits["Rome"].contrasts("g0").set_index(["shape", "time_weight"]).z
    p_value = own.set_index("feature").p_value["g0"]
    one_sided = stats.norm.cdf(z[[("trend", "overall"), ("raw", "overall")]])
    assert np.isclose(one_sided, p_value, rtol=1e-5, atol=0).any()
    assert "holds at p < 0.05 in 4 of 4" in str(turns.summary())
    assert "n = 300" in str(found.summary())
    assert len(turns.plot()) == 4


@pytest.mark.slow
def test_noise_does_not_replicate():
    fits = [qa.screen(SURV, cohort(seed, 80, 40, 0), "all") for seed in range(24)]
    p_values = pd.concat([qa.pool(fits[k : k + 3]).replicate().p_value for k in range(0, 24, 3)])
    assert (p_values < 0.05).sum() <= 4


def test_new_data_is_screened_as_the_cohorts_were():
    def more(data):
        return data.assign(site=np.arange(300) % 3, w=1 + np.arange(300) % 2)

    formula = "Surv(time, status) ~ g0 + g1 + abs(g2) + strata(site)"
    fits = [qa.screen(formula, more(d), "all", given="g9", weights="w") for d in FRAMES.values()]
    pooled = qa.pool([fit.without_patients() for fit in fits[:3]])
    new = more(FRAMES["Yale"])
    expected = pooled.replicate(fits[3]).to_frame()
    pd.testing.assert_frame_equal(pooled.replicate(new).to_frame(), expected, rtol=1e-5)
    with pytest.warns(qa.ScreenWarning, match="1 of the 3 kept features are absent"):
        assert pooled.replicate(new.drop(columns="g1")).absent == ["g1"]
    pairs = [(d.to_numpy()[:, :9], qa.Surv(d.time, d.status)) for d in FRAMES.values()]
    of_matrices = qa.pool([qa.screen_matrix(x, y, "all") for x, y in pairs[:3]])
    assert of_matrices.replicate(*pairs[3]).p_value < 1e-9


@pytest.fixture(params=["result", "pool", "atlas"])
def anything(request, fits, pooled):
    if request.param == "atlas":
        return qa.screen_outcomes({"death": SURV, "size": "g149 ~ ."}, FRAMES["Duke"])
    return fits["Duke"] if request.param == "result" else pooled


def test_all_answer_to_the_same_words(anything):
    table = anything.to_frame().sort_values("p_value")
    q_values = table.get("q_overall", table["q_value"])
    assert anything.ranking == table.feature.unique().tolist()
    assert set(anything.predict_set()) == set(table.feature[table.selected])
    assert anything.predict_set(size=2) == table.feature[table["rank"] <= 2].tolist()[:2]
    assert anything.predict_set(fdr=0.2) == table.feature[q_values <= 0.2].unique().tolist()
    assert (
        anything.predict_set(threshold=2) == table.feature[table.p_value <= 0.01].unique().tolist()
    )
    assert len(anything.summary(top=1).table) == 1
    with pytest.raises(qa.ScreenError, match="Give only one"):
        anything.predict_set(size=2, fdr=0.1)
    for kind in "volcano", "qq":
        ax = anything.plot(kind=kind, features="g1")
        assert {text.get_text().partition(":")[0] for text in ax.texts} == {"g1"}
        lines = {line.get_label(): line.get_ydata() for line in ax.lines}
        found = lines[f"q ≤ 0.1 ({(q_values <= 0.1).sum()})"]
        rest = lines[f"the rest ({(q_values > 0.1).sum()})"]
        assert found.min() >= lines["10% FDR"][0] > rest.max()


@pytest.mark.filterwarnings("ignore:The new rows are not followed")
def test_a_signature_is_trained_on_stacked_cohorts():
    frames = {name: cohort(seed) for seed, name in enumerate(FRAMES)}
    slow = {k: v.assign(time=v.time * 3**at) for at, (k, v) in enumerate(frames.items())}
    stack = pd.concat(slow, names=["site"]).reset_index("site").iloc[:, [*range(9), -2, -1]]
    model = qa.screen(SURV, stack, "all", strata="site").signature(size=2, folds=4)
    assert sorted(model.features) == ["g0", "g1"]
    chances = model.survival(stack, 10, interval=True)
    for name, data in slow.items():
        seen = stats.ecdf(stats.CensoredData.right_censored(data.time, data.status == 0)).sf
        own = chances[(stack.site == name).to_numpy()]
        assert own["estimate"].mean().item() == pytest.approx(seen.evaluate(10), abs=0.04)
        assert (own["lower"] < own["estimate"]).all().item()
    assert model.predict(stack).groupby(stack.site.to_numpy()).median()["Yale"] > 20

    new = cohort(9).assign(site=np.resize(["Oslo", "Duke"], 300))
    new = new.assign(time=new.time * np.where(new.site == "Duke", 9, 1))
    concordant = 0
    discordant = 0
    for _, site in new.groupby("site"):
        counts = concordance_index_censored(site.status > 0, site.time, model.risk(site))
        concordant += counts[1]
        discordant += counts[2]
    within_sites = concordant / (concordant + discordant)
    assert model.validate(new, n_bootstrap=10).concordance == pytest.approx(within_sites)
    assert model.accuracy(new, 10).auc.item() > 0.85
    for other in cohort(9), cohort(9).assign(site="Bern"):
        with pytest.warns(qa.ScreenWarning, match="no stratum of the training data"):
            assert model.validate(other, n_bootstrap=10).concordance > 0.7


def test_strata_and_clusters_as_arguments():
    data = cohort(0, width=4).assign(site=np.arange(300) % 3, pair=np.arange(300) // 2)
    written = qa.screen(SURV + " + strata(site) + cluster(pair)", data, "all").to_frame()
    for design in (
        {"strata": "site", "cluster": "pair"},
        {"strata": data.site, "cluster": data.pair},
    ):
        passed = qa.screen(SURV, data, "all", features="^g", **design)
        pd.testing.assert_frame_equal(passed.to_frame(), written)
    with pytest.raises(qa.ScreenError, match="Keep one"):
        qa.screen(SURV + " + strata(site)", data, "all", strata="site")


def test_the_selector_reads_one_given_name():
    data = cohort(0, width=4)
    x = data.iloc[:, :4].add_prefix("x")
    y = qa.Surv(data.time, data.status)
    for each, name in (x, "xg1"), (x.to_numpy(), "x1"):
        assert qa.QuantileScreener("all", given=name).fit(each, y).result_.given == [name]
