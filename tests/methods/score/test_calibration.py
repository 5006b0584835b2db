"""P-values when options are combined: a slice of the grid, and each kind of fault behind it."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import qascreen as qa
from qascreen.errors import KINDS
from qascreen.numerics.bases.projection import Projection
from qascreen.numerics.regression import newton
from reproduction.calibration import cells, measure
from tests.oracle import SURV, cohort, followed, reference, scores

pytestmark = pytest.mark.filterwarnings(
    "ignore:(Skipped|The Cox likelihood):qascreen.ScreenWarning"
)
TIED = {"given": "several", "tied to": "covariates"}
SLICE = [
    {"response": "rare binary", "rows": 2000, **TIED},
    {"response": "counts", "rows": 2000, **TIED},
    {"response": "log-normal", "rows": 20_000, **TIED},
    {"response": "rare binary", "features": "carriers", "rows": 2000, **TIED},
    {"strata": "pairs", "method": "score", **TIED},
    {"gaps": "by risk", "entry": "delayed", "tied to": "design", "rows": 2000},
    {"competing": "competing", "tied to": "follow-up", "rows": 2000},
    {"features": "carriers", "weights": "survey", "method": "cox"},
    {"features": "heavy-tailed", "competing": "competing", "method": "cox"},
    {"features": "carriers", "weights": "by outcome"},
    {"features": "dosages", "rows": 100},
    {"features": "carriers", "rows": 100},
    {"cluster": "clusters", "gaps": "at random", "response": "tied"},
    {"cluster": "clusters", "given": "one", "method": "cox"},
    {"interaction": "two arms", "strata": "few", **TIED},
    {"interaction": "dose", "response": "binary", "weights": "survey"},
]


@pytest.mark.parametrize("cell", [cells.DEFAULT | each for each in SLICE], ids=cells.named)
@pytest.mark.slow
def test_a_slice_of_the_grid(cell):
    found = measure.measure(cell, seed=0, effort=0.35, follow_up=False)
    assert found.refused == 0
    assert found.noticed < 0.2
    assert found.holds
    assert found.rates[0] > 0.15


@pytest.mark.slow
def test_the_grid_hears_the_notice_of_a_wrong_cox_model():
    wrong = {"response": "cured", "rows": 20_000, "method": "cox", **TIED}
    assert measure.measure(cells.DEFAULT | wrong, seed=0, effort=0, follow_up=False).noticed == 1
    assert measure.ON_CALIBRATION <= KINDS


def test_the_grid_covers_every_pair():
    chosen = cells.cells()
    assert not cells.possible_pairs().difference(*map(cells.pairs_of, chosen))


@settings(max_examples=20)
@given(st.integers(0, 99), st.sampled_from(["plain", "entry", "competing", "complete", "weights"]))
@pytest.mark.filterwarnings("ignore:.*screened as an uncensored outcome")
def test_a_feature_with_gaps_gets_about_the_z_of_its_own_rows(seed, design):
    rng, data = np.random.default_rng(seed), cohort(seed, 200, 3, 0.3)
    data = data.assign(entry=data.time * rng.uniform(-1, 0.5, 200), w=rng.uniform(1, 3, 200))
    data = data.assign(rival=(data.status == 0) & (rng.random(200) < 0.5), site=np.arange(200) % 2)
    left = {
        "entry": "Surv(entry, time, status)",
        "competing": "Surv(entry, time, status, competing=rival)",
        "complete": "time",
    }.get(design, "Surv(time, status)")
    formula = f"{left} ~ g0" + (" + strata(site)" if design != "complete" else "")
    here = rng.random(200) < 0.4 + 0.5 * (data.g1 > 0)
    options = {"weights": "w"} if design == "weights" else {}
    gapped = scores(qa.screen(formula, data.assign(g0=data.g0.where(here)), "all", **options))
    own = scores(qa.screen(formula, data[here], "all", **options))
    np.testing.assert_allclose(gapped.z, own.z, rtol=0.1, atol=0.2)


def test_gaps_are_projected_as_least_squares_would(rng):
    strata = np.sort(rng.integers(0, 4, 90))
    functions, vectors = rng.normal(size=(5, 90)), rng.normal(size=(6, 1, 90))
    present = rng.random((6, 90)) < np.linspace(0.3, 1, 6)[:, None]
    present[0, strata == 2] = False
    left = vectors.copy()
    Projection(functions, strata).take_out(left, present)
    for ours, vector, here in zip(left[:, 0], vectors[:, 0], present, strict=True):
        design = np.c_[functions.T, np.eye(4)[strata]] * here[:, None]
        fit = design @ np.linalg.lstsq(design, vector * here)[0]
        np.testing.assert_allclose(ours, vector * here - fit, atol=1e-6)


def test_competing_risks_with_follow_up_that_depends_on_a_feature(rng):
    site = rng.integers(0, 2, 6000)
    end = np.where(site, rng.uniform(1, 4, 6000), rng.uniform(8, 12, 6000))
    data = followed(rng.exponential(4, 6000), end, site=site)
    data["cause"] = data.pop("status") * rng.choice([1, 2], 6000)
    formula = "Surv(time, cause == 1, competing=cause == 2) ~ site"
    assert qa.screen(formula, data, "all").to_frame().p_value.item() > 0.01
    with pytest.warns(qa.ScreenWarning, match=r"depends on 'site'.*strata\(\) or given="):
        assert qa.screen(formula, data, method="cox").to_frame().p_value.item() < 1e-4


def test_one_carrier_never_gets_a_narrow_interval(rng):
    data = cohort(0, width=2).assign(w=rng.uniform(0.9, 1.1, 300))
    data["one"] = data.index == data.query("status == 1").time.nsmallest(20).index[-1]
    fit = qa.screen("Surv(time, status) ~ one", data, method="cox", weights="w")
    for row in (fit.to_frame().iloc[0], fit.effects().iloc[1]):
        assert row.hr_upper / row.hr_lower > 30


def test_family_wise_p_values_on_a_case_cohort_sample():
    data = reference("study_nwtco").query("status == 1 or b % 5 == 0")
    data = data.assign(w=np.where(data.status == 1, 1, 5))
    table = qa.screen("Surv(time, status) ~ a + g1", data, "all", weights="w").significance(200)
    assert table.p_value["a"] < 1e-4
    assert table.p_fwer["a"] == 1 / 201


def test_rare_carriers_are_found_however_they_are_measured(rng):
    calls = rng.binomial(2, 0.005, 3000)
    data = followed(rng.exponential(30 * np.exp(-3 * calls)), rng.uniform(0, 6, 3000), calls=calls)
    data["dosage"] = np.abs(calls + rng.normal(0, 0.01, 3000))
    data["blurred"] = calls + rng.normal(0, 0.2, 3000)
    data["floored"] = calls * rng.lognormal(size=3000) + 0.01 * rng.random(3000)
    data["level"] = np.where(calls > 0, "C", rng.choice(["A", "B"], 3000))
    table = scores(qa.screen(SURV, data, "all"))
    assert (table.p_value.drop("floored") < 1e-8).all()
    assert table.p_value["floored"] < 1e-5  # its few large jumps lengthen its tail
    assert set(table.pattern.drop("level")) == {"falling"}


@pytest.mark.parametrize(("carriers", "cases", "shared"), [(20, 100, 10), (1250, 12, 12)])
def test_a_rare_outcome_is_near_fishers_test(carriers, cases, shared):
    rows = np.arange(5000)
    x, y = (rows >= cases - shared) & (rows < cases - shared + carriers), rows < cases
    exact = stats.fisher_exact(pd.crosstab(x, y)).pvalue
    ours = qa.screen_matrix(x[:, None], 1.0 * y, "all").to_frame().p_value.item()
    assert abs(np.log10(ours / exact)) < 2


def test_a_shift_within_a_stratum_changes_nothing(rng):
    data = cohort(0, 400, 2).assign(batch=rng.integers(0, 2, 400))
    data = data.assign(shifted=data.g0 + 8 * data.batch, stretched=data.g0 * (1 + 9 * data.batch))
    fit = qa.screen("Surv(time, status) ~ . - g1 + strata(batch)", data, "all")
    np.testing.assert_allclose(fit.utility, fit.utility["g0"])
    ratios = fit.effects().pivot(index="group", columns="feature", values="hazard_ratio")
    np.testing.assert_allclose(ratios["shifted"], ratios["g0"])


def test_a_monotone_effect_is_no_curve_and_a_reversal_is_not_early(rng):
    for _ in range(5):
        genotype, x = rng.binomial(2, 0.3, 5000), rng.normal(size=5000)
        life = rng.exponential(np.exp(-0.7 * (genotype == 2) - 0.9 * (x > 1.28)))
        data = followed(life, rng.uniform(0, 3, 5000), recessive=genotype, top_tenth=x)
        assert set(qa.screen(SURV, data, "all").to_frame().pattern) == {"falling"}
    fit = qa.screen("Surv(time, status) ~ scoma", qa.datasets.load_support(), "all")
    assert fit.to_frame().pattern.item() == "spread"


def test_crq_gives_no_p_value_where_ties_hold_its_bootstrap_still():
    lung = reference("study_lung").dropna()
    lung["time"] = np.ceil(lung.time / 200)
    with pytest.warns(qa.ScreenWarning, match="bootstrap does not vary"):
        fit = qa.crq("Surv(time, status) ~ sex + age", lung, 0.3, n_bootstrap=50)
    assert fit.pvalues.isna().all()


@pytest.mark.filterwarnings("ignore:.*risk set is empty")
@pytest.mark.parametrize("design", ["", "entry", "weights", "strata"])
def test_a_wide_cox_screen_is_the_exact_fit(rng, design, monkeypatch):
    data = cohort(1, 1500, 14, 0.5).round({"time": 0})
    data = data.assign(entry=data.time - rng.uniform(1, 30, 1500), s=rng.integers(0, 3, 1500))
    data["g2"] += 3 * data.g5  # the guess at the information leaves little of this one
    data.iloc[:, :4] = data.iloc[:, :4].mask(rng.random((1500, 4)) < [0.05, 0, 0.1, 0.6])
    formula = f"Surv({'entry, ' if design == 'entry' else ''}time, status) ~ g0 + g1 + g2 + g3"
    options = {"weights": rng.uniform(1, 4, 1500)} if design == "weights" else {}
    formula += " + strata(s)" if design == "strata" else ""
    held = [f"g{j}" for j in range(4, 14)]
    fit = qa.screen(formula, data, method="cox", given=held, **options)
    monkeypatch.setattr(newton, "FEW_SHARED", np.inf)
    ours, exact = scores(fit), scores(qa.screen(formula, data, method="cox", given=held, **options))
    np.testing.assert_allclose(np.log(ours.hazard_ratio), np.log(exact.hazard_ratio), atol=1e-6)
    np.testing.assert_allclose(ours.z, exact.z, rtol=1e-4)
    np.testing.assert_allclose(ours.utility, exact.utility, atol=3e-6)


@pytest.mark.parametrize("options", [{"tau": "all"}, {"method": "cox"}], ids=str)
def test_an_adjusted_screen_is_the_same_from_any_container(rng, tmp_path, options):
    import dask.array as da

    data = cohort(2, 600, 48)
    x = data.iloc[:, :40].mask(rng.random((600, 40)) < 0.05).to_numpy(np.float32)
    y, held = qa.Surv(data.time, data.status), data.iloc[:, 40:48]
    np.save(tmp_path / "x.npy", x)
    expected = qa.screen_matrix(x.astype(float), y, given=held, n_jobs=1, **options).utility
    for matrix in (x, np.load(tmp_path / "x.npy", mmap_mode="r"), da.from_array(x, (-1, 7))):
        ours = qa.screen_matrix(matrix, y, given=held, n_jobs=2, **options).utility
        np.testing.assert_allclose(ours, expected, rtol=1e-8, atol=1e-10)


def test_the_bar_covers_the_set_up(capsys):
    qa.screen(SURV, cohort(0), "all", given="g0", progress=True)
    assert "setting up" in capsys.readouterr().err
