"""The screen over all quantiles."""

import pickle
import warnings
from functools import partial
from unittest.mock import patch

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import stats

import qascreen as qa
from qascreen.core.features import Block
from qascreen.methods.score.statistic import main_effects
from qascreen.methods.score.statistic.redundancy import _lexical_order
from qascreen.numerics.ranks import normal_scores
from qascreen.numerics.sweep import Sweep
from qascreen.run.execution import blocks
from reproduction.calibration.cells import DEFAULT
from reproduction.calibration.studies import draw
from tests.methods.score import by_the_page
from tests.oracle import SURV, scores


def survival(rng, n, hazard=1.0, follow_up=2.0):
    life, end = rng.exponential(1 / hazard, n), rng.exponential(follow_up, n)
    return qa.Surv(np.minimum(life, end), life <= end)


DESIGNS = [
    "complete",
    "ties",
    "strata",
    "entry",
    "competing",
    "weights",
    "cluster",
    "given",
    "gaps",
]


@settings(max_examples=120)
@example(0, 90, {"arm", "strata", "ties"})
@given(st.integers(0, 999), st.integers(90, 200), st.sets(st.sampled_from([*DESIGNS, "arm"])))
def test_the_compiled_test_is_the_one_on_the_page(seed, n, has):
    rng, timed = np.random.default_rng(seed), "complete" not in has
    x, held = rng.normal(size=(n, 4)), rng.normal(size=(1 + seed % 2, n))[: 2 * ("given" in has)]
    x = np.c_[x[:, 0] + held.sum(0), np.exp(x[:, 1]), np.digitize(x[:, 2], [0, 1]), x[:, 3] > 1]
    y = survival(rng, n, np.exp(x[:, 0] / 2 + x[:, 3]))
    time = np.ceil(5 * y.time) if "ties" in has else y.time
    x[(rng.random(x.shape) < 0.15) & ("gaps" in has)] = np.nan
    rival = y.event & (rng.random(n) < 0.3) & ("competing" in has)
    entry = np.where((rng.random(n) < 0.5) & ("entry" in has), time * rng.uniform(0, 0.9, n), 0)
    arm = np.arange(n) // 3 % 2 if "arm" in has and timed else None
    design = {
        "weights": rng.uniform(1, 3, n) + 2 * (seed % 2) * y.event if "weights" in has else None,
        "strata": np.arange(n) % (9 if seed % 3 and arm is None else 2)
        if "strata" in has
        else None,
        "cluster": np.arange(n) // 3 if "cluster" in has else None,
    }
    outcome = qa.Surv(
        time, y.event & ~rival, entry if entry.any() else None, rival if rival.any() else None
    )
    with warnings.catch_warnings(), patch.object(main_effects, "QUICK_STEPS", 0):
        warnings.simplefilter("ignore", qa.ScreenWarning)
        covariates = pd.DataFrame(held.T).add_prefix("c") if len(held) else None
        fit = qa.screen_matrix(
            x, outcome if timed else time, "all", given=covariates, interaction=arm, **design
        )
    plain = np.ones(n), np.zeros(n, int), np.arange(n)
    parts = [b if a is None else a for a, b in zip(design.values(), plain, strict=True)]
    event = outcome.event if timed else None
    expected = [
        by_the_page.p_value(own, time, event, entry, rival, *parts, held, arm) for own in x.T
    ]
    table = scores(fit).sort_index()
    np.testing.assert_allclose(table[["p_value", "z"]], expected, rtol=1e-6, atol=1e-6)
    np.testing.assert_allclose(table.q_value, stats.false_discovery_control(table.p_value))


@pytest.mark.parametrize("timed", [True, False])
def test_quick_fits_under_interaction_are_close_to_converged_ones(rng, monkeypatch, timed):
    x, arm = rng.normal(size=(400, 300)), np.arange(400) % 2
    x[:, 200:] = np.where(rng.random((400, 100)) < 0.1, np.exp(x[:, 200:]), 0)
    y = survival(rng, 400, np.exp(x[:, 0] + x[:, 1] * (arm - 0.5)))
    screen = partial(qa.screen_matrix, x, y if timed else 1.0 * y.event, "all", interaction=arm)
    quick = scores(screen()).z
    monkeypatch.setattr(main_effects, "QUICK_STEPS", 0)
    assert 0 < (quick - scores(screen()).z).abs().max() < 0.05


def test_ranks_tell_the_closest_values_apart(rng):
    x = rng.normal(size=300)
    close = 1 + np.spacing(1.0) * stats.rankdata(x)
    fit = qa.screen_matrix(
        np.c_[x, np.exp(5 * x), close, -x], survival(rng, 300, np.exp(x / 4)), "all"
    )
    np.testing.assert_allclose(scores(fit).z.sort_index() * [1, 1, 1, -1], scores(fit).z["x1"])


@pytest.mark.parametrize("complete", [False, True])
def test_a_design_that_changes_nothing_changes_no_p_value(rng, complete):
    x = np.c_[rng.random(400) < 0.03, rng.lognormal(size=400), rng.normal(size=400)]
    y = survival(rng, 400, np.exp(1.5 * x[:, 0]))
    y = y.time if complete else y
    plain = qa.screen_matrix(x, y, "all").utility
    nearly_1 = 1 + 1e-12 * rng.random(400)
    for design in {"weights": nearly_1}, {"cluster": np.arange(400)}, {"strata": np.ones(400)}:
        np.testing.assert_allclose(qa.screen_matrix(x, y, "all", **design).utility, plain, 1e-7)


def test_a_row_less_in_each_stratum_changes_little(rng):
    site, x = np.repeat(np.arange(30), 30), rng.normal(size=900)
    y = survival(rng, 900, np.exp(0.35 * x**2))
    whole, fewer = (
        qa.screen_matrix((x + 3 * site)[at, None], y[at], "all", strata=site[at]).utility.item()
        for at in (np.arange(900), np.flatnonzero(np.arange(900) % 30))
    )
    assert 6 < fewer == pytest.approx(whole, rel=0.25)


def test_counts_that_are_mostly_zero_give_no_discoveries_on_noise(rng):
    found = 0
    for _ in range(40):
        x = rng.lognormal(size=(300, 500)) * (rng.random((300, 500)) < rng.uniform(0.03, 0.3, 500))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Skipped")
            found += bool(qa.screen_matrix(x, survival(rng, 300), "all").predict_set(fdr=0.01))
    assert found <= 2


@pytest.mark.parametrize("method", [{"tau": "all"}, {"method": "cox"}])
@pytest.mark.parametrize("columns", [slice(None), slice(4, None), slice(5, 6)])
def test_single_precision_agrees_with_double(rng, monkeypatch, method, columns):
    held = pd.DataFrame(rng.normal(size=(12_000, 4))).add_prefix("c")
    x = rng.normal(size=(12_000, 8)) + held[["c0"]].to_numpy()
    x[:, 4:] = rng.binomial(2, [0.002, 0.02, 0.2, 0.5], (12_000, 4))
    y = survival(rng, 12_000, np.exp(held.c0 + x[:, 0] / 10 + x[:, 5] / 3).to_numpy())
    x[:, ::2][rng.random((12_000, 4)) < 0.05] = np.nan
    x = x[:, columns]
    single = qa.screen_matrix(x, y, given=held, **method).to_frame().sort_values("feature")
    monkeypatch.setattr("qascreen.core.arrays.SINGLE_FROM", np.inf)
    double = qa.screen_matrix(x, y, given=held, **method).to_frame().sort_values("feature")
    assert 0 < np.abs(np.log(single.p_value.to_numpy() / double.p_value.to_numpy())).max() < 1e-3
    np.testing.assert_allclose(single.utility, double.utility, atol=4e-4)


def test_a_complete_response_is_treated_alike_at_both_ends(small):
    up, down = (scores(qa.screen(f"{y} ~ a + b + c", small, "all")) for y in ("y", "I(-y)"))
    np.testing.assert_allclose(up.utility, down.utility)
    np.testing.assert_allclose(up.z, -down.z)


def test_strong_features_do_not_tie(rng):
    y = rng.normal(size=20_000)
    x = y[:, None] + rng.normal(size=(20_000, 3)) * [1.2, 0.8, 1]
    table = qa.screen_matrix(x, y, "all").to_frame()
    assert table.feature.tolist() == ["x2", "x3", "x1"]
    assert (table.p_value == 0).all()
    assert (np.diff(table.utility) < -10).all()


@pytest.mark.parametrize(
    ("hazard", "word"),
    [
        (lambda x: -x, "rising"),
        (lambda x: x, "falling"),
        (lambda x: x**2 / 2, "hump"),
        (lambda x: -(x**2) / 2, "U"),
    ],
)
def test_patterns_describe_the_response(rng, hazard, word):
    x = rng.normal(size=600)
    fit = qa.screen_matrix(x[:, None], survival(rng, 600, np.exp(hazard(x)), 9), "all")
    assert fit.to_frame().pattern.item() == word


@pytest.mark.parametrize(("design", "word"), [("crossing", "spread"), ("early", "early")])
def test_patterns_in_time(design, word):
    drawn = qa.simulate.example(design, n=4000, p=4, seed=0)
    assert set(qa.screen(drawn.formula, drawn.data, "all").to_frame().pattern) == {word}


@pytest.mark.parametrize("kind", ["normal", "counts", "carriers", "follow-up", "given", "factor"])
@pytest.mark.slow
def test_false_positives_are_in_bounds(rng, kind):
    found = []
    for _ in range(30):
        s, x, options = rng.normal(size=150), rng.normal(size=(150, 300)), {}
        y = survival(rng, 150, follow_up=np.exp(s) if kind == "follow-up" else 0.5)
        if kind == "given":
            y = qa.Surv(rng.exponential(size=150) ** np.exp(s / 2))
            options = {"given": pd.Series(s)}
        x += s[:, None] * (kind in ("follow-up", "given"))
        x = {
            "counts": np.floor(np.exp(x) / 2),
            "carriers": (x > 2) | np.eye(150, 300, dtype=bool) | np.eye(150, 300, 150, bool),
        }.get(kind, x)
        if kind == "factor":
            x = pd.DataFrame(np.digitize(x[:, :60], [-1, 0, 0.5, 1.5])).astype("category")
        p_values = qa.screen_matrix(x, y, "all", **options).to_frame().p_value
        found.append([(p_values < level).mean() / level for level in (0.05, 0.001)])
    # Features that share a cause move together, so the error is that between studies.
    rates, errors = np.mean(found, axis=0), stats.sem(found)
    assert rates[0] > 0.2
    assert (rates - 2 * errors < [1.3, 2]).all()


def test_eight_carriers_are_enough(rng):
    carriers = np.arange(250) < 8
    fits = [
        qa.screen_matrix(carriers[:, None], survival(rng, 250, 1 + 24 * carriers), "all")
        for _ in range(20)
    ]
    assert max(fit.to_frame().p_value.item() for fit in fits) < 1e-4


def test_given_removes_a_stand_in_and_reveals_a_hidden_feature(rng):
    age, own = rng.normal(size=(2, 500))
    data = pd.DataFrame(
        {"age": age, "proxy": age + own / 2, "copy": np.exp(age), "hidden": rng.normal(size=500)}
    )
    y = survival(rng, 500, np.exp(age + 0.3 * data.hidden))
    with pytest.warns(qa.ScreenWarning, match="fixed by the covariates or strata: 'copy'"):
        fit = qa.screen_matrix(data, y, "all", given="age", fdr=0.01)
    assert fit.predict_set() == ["hidden"]
    table = fit.significance(99)
    assert table.p_fwer["hidden"] == 0.01
    assert table.p_fwer["proxy"] > 0.05
    assert "proxy" in qa.screen_matrix(data, y, "all").predict_set(fdr=1e-6)


@pytest.mark.slow
def test_the_family_wise_rate_under_given(rng):
    errors = 0
    for seed in range(100):
        s = rng.normal(size=80)
        x, y = rng.normal(size=(80, 20)) + 2 * s[:, None], survival(rng, 80, np.exp(s))
        fit = qa.screen_matrix(x, y, "all", given=pd.Series(s), n_jobs=1)
        errors += (fit.significance(19, seed).p_fwer <= 0.1).any()
    assert 2 <= errors <= stats.binom.ppf(0.999, 100, 0.1)


def test_named_levels(rng):
    x = rng.normal(size=(800, 20))
    fit = qa.screen_matrix(
        x, np.exp(x[:, 0] / 2) * rng.normal(size=800), [0.1, 0.5, 0.9], utility="score"
    )
    own = fit.to_frame().query("feature == 'x1'").set_index("tau")
    assert own.z[0.1] < -5 < 5 < own.z[0.9]
    assert own.p_value[0.5] > 0.01
    assert own.pattern[[0.1, 0.9]].tolist() == ["falling", "rising"]
    assert fit.predict_set(fdr=0.001) == fit.predict_set(tau=0.9, fdr=0.001) == ["x1"]
    assert fit.predict(x, "x1").shape == (800, 3)


def test_a_level_score_is_the_quantile_rank_score(rng):
    x, y = rng.normal(size=(2, 400))
    z = qa.screen_matrix(x[:, None], qa.Surv(y), 0.3, utility="score").to_frame().z.item()
    complete = qa.screen_matrix(x[:, None], y, 0.3, utility="score").to_frame().z.item()
    r = np.corrcoef(stats.norm.ppf((stats.rankdata(x) - 0.5) / 400), y > np.quantile(y, 0.3))[0, 1]
    assert z == pytest.approx(complete, rel=0.03)  # their variances are estimated apart
    assert 0.9 < z / (r * np.sqrt(399)) < 1.03


def test_a_gap_costs_only_those_rows(rng):
    x = rng.normal(size=2000)
    y, here = survival(rng, 2000, np.exp(x / 5)), rng.random(2000) < 0.6
    gapped = qa.screen_matrix(np.where(here, x, np.nan)[:, None], y, "all").to_frame()
    assert gapped.n.item() == here.sum()
    assert gapped.z.item() == pytest.approx(
        qa.screen_matrix(x[here, None], y[here], "all").to_frame().z.item(), rel=0.03
    )


def test_a_factors_level_names_do_not_matter(censored):
    level = pd.qcut(censored.x1, 4, labels=False)
    data = censored.assign(
        one=level.map(dict(enumerate("abcd"))), other=level.map(dict(enumerate("cadb")))
    )
    table = scores(qa.screen("Surv(time, status) ~ one + other", data, "all"))
    assert pytest.approx(table.utility["one"], rel=1e-12) == table.utility["other"] > 3
    assert table.z.isna().all()


def test_kinds_of_matrix_blocks_and_threads_change_only_round_off(rng, monkeypatch):
    x = rng.normal(size=(90, 60)) * (rng.random((90, 60)) < rng.random(60) + 0.1)
    x[:, ::7][rng.random((90, 9)) < 0.1] = np.nan
    y = survival(rng, 90)
    expected = qa.screen_matrix(x, y, "all", given="x2", n_jobs=1).to_frame()
    monkeypatch.setattr(blocks, "BLOCK_CELLS", 500)
    for matrix in (x, scipy.sparse.csr_array(x), da.from_array(x, (40, 11))):
        table = qa.screen_matrix(matrix, y, "all", given="x2", n_jobs=2).to_frame()
        pd.testing.assert_frame_equal(table, expected, rtol=1e-11)


def test_the_papers_fits_describe_what_is_kept(censored):
    fit = pickle.loads(pickle.dumps(qa.screen(SURV, censored, "all", size=3)))
    assert fit.tau == "all"
    assert list(fit.to_frame()) == [
        "feature",
        "rank",
        "selected",
        "utility",
        "p_value",
        "q_value",
        "z",
        "pattern",
        "n",
        "p_weighted",
    ]
    paper = qa.screen(SURV, censored, 0.3, scale="rank", utility="r1")
    pd.testing.assert_frame_equal(
        fit.predict(censored, tau=0.3), paper.predict(censored, fit.predict_set())
    )
    assert fit.predict(censored, "x1").columns.tolist() == [("x1", tau) for tau in fit.centre.index]
    pd.testing.assert_series_equal(fit.marginal("x1", 0.3).params, paper.marginal("x1").params)
    assert fit.refine(1).features == ["x1"]
    assert fit.with_data(censored).stability(5).frequency["x1"] == 1
    selector = qa.QuantileScreener("all", fdr=0.001).fit(
        censored.iloc[:, 2:], qa.Surv(censored.time, censored.status)
    )
    assert set(selector.get_feature_names_out()) == set(fit.predict_set(fdr=0.001))


def test_it_finds_what_cox_does_and_what_cox_misses():
    methods = {"all": {"tau": "all"}, "Cox": {"method": "cox"}}
    hazards, crossing = (
        qa.simulate.study(name, methods, 10, p=500).R_median for name in ("hazards", "crossing")
    )
    assert hazards["all"] <= 1.25 * hazards["Cox"] + 1
    assert crossing["all"] < crossing["Cox"] / 5


@pytest.mark.parametrize(
    "option",
    [
        {"knots": 3},
        {"scale": "rank"},
        {"censor": "beran"},
        {"censor": "none"},
        {"horizon": 3},
        {"utility": "r1"},
        {"solver": "statsmodels"},
        {"method": "cox"},
        {"given": "x1", "adjust": "residual"},
    ],
    ids=str,
)
def test_an_option_that_it_would_ignore_is_an_error(censored, option):
    with pytest.raises(qa.ScreenError, match="would ignore"):
        qa.screen(SURV, censored, "all", **option)


def test_fdr_needs_p_values_and_excludes_other_cut_offs(censored):
    for call, message in (
        (lambda: qa.screen(SURV, censored, fdr=0.1), 'would ignore fdr.*tau="all"'),
        (lambda: qa.screen(SURV, censored).predict_set(fdr=0.1), "needs p-values"),
        (lambda: qa.screen(SURV, censored, "all", fdr=0.1, size=3), "Give only one"),
        (lambda: qa.screen(SURV, censored, "all", fdr=10), "between 0 and 1"),
        (lambda: qa.screen_iterative(SURV, censored, "all"), "numeric tau"),
    ):
        with pytest.raises(qa.ScreenError, match=message):
            call()


@pytest.mark.parametrize("options", [{"tau": "all"}, {"tau": 0.2, "utility": "score"}])
def test_carriers_in_one_arm_alone_show_no_interaction(rng, options):
    arm = np.arange(400) % 2
    x = (rng.random((400, 600)) < 0.01) & (arm[:, None] == 1)
    fit = qa.screen_matrix(
        1.0 * x[:, x.any(axis=0)], survival(rng, 400), interaction=arm, **options
    )
    assert fit.to_frame().p_value.min() > 1e-3


def test_a_pair_matched_trial_shows_an_interaction_as_cox_does(rng):
    """Partners are alike in the features, so the evidence lies between the pairs."""
    pair, arm = np.divmod(np.arange(800), 2)
    x = rng.normal(size=(400, 1000))[pair] + 0.2 * rng.normal(size=(800, 1000))
    y = survival(rng, 800, np.exp(0.8 * x[:, 0] * (arm - 0.5) + x[:, 1] / 2))
    ours, cox = (
        scores(qa.screen_matrix(x, y, interaction=arm, strata=pair, **how)).sort_index().p_value
        for how in ({"tau": "all"}, {"method": "cox"})
    )
    assert np.log(ours.iloc[0]) < 0.75 * np.log(cox.iloc[0]) < np.log(1e-3)
    assert 0.02 < np.mean(ours.iloc[1:] < 0.05) < 0.075


def test_a_feature_of_large_strata_shows_no_interaction_and_is_skipped(rng):
    site, arm = np.arange(400) // 100, np.arange(400) % 2
    x = np.c_[rng.normal(size=400), site**2]
    with pytest.warns(qa.ScreenWarning, match="fixed by the covariates or strata"):
        fit = qa.screen_matrix(x, survival(rng, 400), "all", interaction=arm, strata=site)
    assert list(fit.skipped.index) == ["x2"]


def test_a_few_heavy_rows_do_not_lengthen_the_tail_of_a_small_case_cohort_study():
    rng, cell = np.random.default_rng(0), DEFAULT | {"weights": "by outcome", "rows": 100}
    studies = (draw(cell, 2000, rng) for _ in range(40))
    found = [qa.screen_matrix(s.x[:, 1:], s.y, **s.options).utility > 3.5 for s in studies]
    assert np.mean(found) < 1.5 * 10**-3.5


@pytest.mark.parametrize("gaps", [0.0, 0.1])
def test_counted_features_score_as_sorted_ones_do(rng, gaps):
    """One continuous neighbour sends a whole batch the general way."""
    x = rng.binomial(2, [0.005, 0.02, 0.03], (1500, 3)) * [1.0, -2.5, 1]
    x[rng.random(x.shape) < gaps] = np.nan
    y, given = survival(rng, 1500), pd.DataFrame({"age": rng.normal(size=1500)})
    counted, by_sort = (
        qa.screen_matrix(each, y, "all", given=given, n_jobs=1).utility.to_numpy()[:3]
        for each in (x, np.c_[x, rng.normal(size=1500)])
    )
    np.testing.assert_allclose(counted, by_sort, atol=1e-7)


@pytest.mark.parametrize("n", [12, 61, 1500])
def test_untied_features_score_alike_among_tied_ones_and_alone(rng, n):
    """Their lines are looked up, unless most of their neighbours have ties."""
    x, y = rng.normal(size=(n, 4)) * [1, 1e300, 1e-305, 1] + [1e6, 0, 0, 0], survival(rng, n)
    x[:, 3], tied = np.exp(3 * x[:, 3]), rng.normal(size=(n, 5)).round()
    most, few, none = (
        qa.screen_matrix(np.c_[x, tied[:, :count]], y, "all", n_jobs=1) for count in (5, 1, 0)
    )
    for fit, count in (few, 5), (none, 4):
        names = fit.utility.index[:count]
        own, general = (each.contrasts(names).drop(columns="feature") for each in (fit, most))
        pd.testing.assert_frame_equal(own, general, rtol=1e-6, atol=1e-7)


def one_piece_for_each_slot(first, stop, origin):
    """Lay out risk sets with no running totals: each set lists all of its rows."""
    slots = np.arange(len(origin))
    rows, cells = np.nonzero((first[:, None] <= slots) & (slots < stop[:, None]))
    return Sweep.of(rows, cells, slots=slots, chains=slots)


@settings(max_examples=25)
@given(st.integers(0, 999), st.integers(12, 80), st.sampled_from([1, 2, 9]), st.integers(0, 3))
def test_nested_risk_sets_give_the_sums_of_any_others(seed, n, strata, digits):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(np.exp(rng.normal(size=(n, 3)))).add_prefix("g").assign(
        time=rng.exponential(size=n).round(digits) + 1,
        status=np.arange(n) % 3 > 0,
        site=rng.integers(0, strata, n),
        level=np.resize([*"abcd"], n),
    )  # fmt: skip

    def contrasts(formula, table):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", qa.ScreenWarning)
            fit = qa.screen(formula + " + strata(site)", table, "all")
        return fit.contrasts(sorted(fit.ranking))

    nested = contrasts(SURV, data)
    with patch.object(Sweep, "of_runs", side_effect=one_piece_for_each_slot) as used:
        general = contrasts(SURV, data)
    pd.testing.assert_frame_equal(nested, general, rtol=1e-5, atol=1e-7)
    assert used.called


def test_long_features_with_gaps_get_exact_normal_scores(rng):
    x = rng.normal(size=(3, 5000)).round(3)
    x[rng.random(x.shape) < [[0.0], [0.03], [0.6]]] = np.nan
    present = (x == x).sum(axis=1)
    exact = stats.norm.ppf((stats.rankdata(x, axis=1, nan_policy="omit") - 0.5) / present[:, None])
    found = normal_scores(Block(x, np.zeros(3, bool), present), np.zeros(5000, int))
    np.testing.assert_allclose(found, np.nan_to_num(exact), atol=1e-9)


@given(st.integers(0, 999), st.integers(1, 60))
def test_tied_rows_are_ordered_as_by_lexsort(seed, n):
    keys = np.random.default_rng(seed).choice([0.0, 1.0, 2.0, np.nan], (4, n))
    assert _lexical_order([*keys]).tolist() == np.lexsort(keys[::-1]).tolist()
