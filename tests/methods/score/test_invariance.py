"""Changes to the data, or to how it is passed, that should leave a screen's answers alone."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import qascreen as qa
from qascreen.run.execution import blocks
from tests.methods.score.drawing import only_row, survival
from tests.oracle import cohort, scores


def test_ranks_tell_the_closest_values_apart(rng):
    x = rng.normal(size=300)
    stretched = np.exp(5 * x)
    neighbouring_floats = 1 + np.spacing(1.0) * stats.rankdata(x)
    features = np.column_stack([x, stretched, neighbouring_floats, -x])
    y = survival(rng, 300, hazard=np.exp(x / 4))
    z = scores(qa.screen_matrix(features, y, "all")).z
    np.testing.assert_allclose([z["x2"], z["x3"], -z["x4"]], z["x1"])


@pytest.mark.parametrize("complete", [False, True])
def test_a_design_that_changes_nothing_changes_no_p_value(rng, complete):
    carriers = rng.random(400) < 0.03
    x = np.column_stack([carriers, rng.lognormal(size=400), rng.normal(size=400)])
    y = survival(rng, 400, hazard=np.exp(1.5 * carriers))
    if complete:
        y = y.time
    plain = qa.screen_matrix(x, y, "all")
    idle_designs = [
        {"weights": 1 + 1e-12 * rng.random(400)},
        {"cluster": np.arange(400)},
        {"strata": np.ones(400)},
    ]
    for design in idle_designs:
        fit = qa.screen_matrix(x, y, "all", **design)
        np.testing.assert_allclose(fit.utility, plain.utility, rtol=1e-7)


def test_a_row_less_in_each_stratum_changes_little(rng):
    """A stratum of 30 is the smallest that ranks wholly on its own."""
    site = np.repeat(np.arange(30), 30)
    x = rng.normal(size=900)
    y = survival(rng, 900, hazard=np.exp(0.35 * x**2))
    measured = (x + 3 * site)[:, None]

    def utility_on(rows):
        return qa.screen_matrix(measured[rows], y[rows], "all", strata=site[rows]).utility.item()

    rows = np.arange(900)
    whole = utility_on(rows)
    fewer = utility_on(rows[rows % 30 != 0])
    assert fewer > 6
    assert fewer == pytest.approx(whole, rel=0.25)


def test_a_shift_within_a_stratum_changes_nothing(rng):
    data = cohort(0, n=400, width=2)
    data["batch"] = rng.integers(0, 2, 400)
    data["shifted"] = data.g0 + 8 * data.batch
    data["stretched"] = data.g0 * (1 + 9 * data.batch)
    fit = qa.screen("Surv(time, status) ~ . - g1 + strata(batch)", data, "all")
    np.testing.assert_allclose(fit.utility, fit.utility["g0"])
    ratios = fit.effects().pivot(index="group", columns="feature", values="hazard_ratio")
    np.testing.assert_allclose(ratios["shifted"], ratios["g0"])


def test_a_complete_response_is_treated_alike_at_both_ends(small):
    upright = scores(qa.screen("y ~ a + b + c", small, "all"))
    upside_down = scores(qa.screen("I(-y) ~ a + b + c", small, "all"))
    np.testing.assert_allclose(upright.utility, upside_down.utility)
    np.testing.assert_allclose(upright.z, -upside_down.z)


def test_a_factors_level_names_do_not_matter(censored):
    quarter = pd.qcut(censored.x1, 4, labels=False)
    data = censored.assign(
        one=quarter.map({0: "a", 1: "b", 2: "c", 3: "d"}),
        other=quarter.map({0: "c", 1: "a", 2: "d", 3: "b"}),
    )
    table = scores(qa.screen("Surv(time, status) ~ one + other", data, "all"))
    assert table.utility["other"] == pytest.approx(table.utility["one"], rel=1e-12)
    assert table.utility["other"] > 3
    assert table.z.isna().all()


def test_a_gap_costs_only_those_rows(rng):
    x = rng.normal(size=2000)
    y = survival(rng, 2000, hazard=np.exp(x / 5))
    present = rng.random(2000) < 0.6
    with_gaps = np.where(present, x, np.nan)
    gapped = only_row(qa.screen_matrix(with_gaps[:, None], y, "all"))
    own_rows = only_row(qa.screen_matrix(x[present, None], y[present], "all"))
    assert gapped.n == present.sum()
    assert gapped.z == pytest.approx(own_rows.z, rel=0.03)


FORMULAS = {
    "plain": "Surv(time, status) ~ g0 + strata(site)",
    "entry": "Surv(entry, time, status) ~ g0 + strata(site)",
    "competing": "Surv(entry, time, status, competing=rival) ~ g0 + strata(site)",
    "complete": "time ~ g0",
    "weights": "Surv(time, status) ~ g0 + strata(site)",
}


@settings(max_examples=20)
@given(seed=st.integers(0, 99), design=st.sampled_from(list(FORMULAS)))
@pytest.mark.filterwarnings("ignore:.*screened as an uncensored outcome")
def test_a_feature_with_gaps_gets_about_the_z_of_its_own_rows(seed, design):
    rng = np.random.default_rng(seed)
    data = cohort(seed, n=200, width=3, effect=0.3)
    data["entry"] = data.time * rng.uniform(-1, 0.5, 200)
    data["w"] = rng.uniform(1, 3, 200)
    data["rival"] = (data.status == 0) & (rng.random(200) < 0.5)
    data["site"] = np.arange(200) % 2
    # Those at a higher risk are more likely to have the feature.
    present = rng.random(200) < np.where(data.g1 > 0, 0.9, 0.4)
    with_gaps = data.assign(g0=data.g0.where(present))

    options = {"weights": "w"} if design == "weights" else {}
    gapped = scores(qa.screen(FORMULAS[design], with_gaps, "all", **options))
    own_rows = scores(qa.screen(FORMULAS[design], data[present], "all", **options))
    np.testing.assert_allclose(gapped.z, own_rows.z, rtol=0.1, atol=0.2)


def test_kinds_of_matrix_blocks_and_threads_change_only_round_off(rng, monkeypatch):
    x = rng.normal(size=(90, 60))
    is_nonzero = rng.random((90, 60)) < rng.random(60) + 0.1
    x = x * is_nonzero
    every_seventh = x[:, ::7]  # a view, so the gaps are made in x
    every_seventh[rng.random((90, 9)) < 0.1] = np.nan
    y = survival(rng, 90)
    expected = qa.screen_matrix(x, y, "all", given="x2", n_jobs=1).to_frame()

    monkeypatch.setattr(blocks, "BLOCK_CELLS", 500)
    for matrix in (x, scipy.sparse.csr_array(x), da.from_array(x, chunks=(40, 11))):
        table = qa.screen_matrix(matrix, y, "all", given="x2", n_jobs=2).to_frame()
        pd.testing.assert_frame_equal(table, expected, rtol=1e-11)


@pytest.mark.parametrize("options", [{"tau": "all"}, {"method": "cox"}], ids=str)
def test_an_adjusted_screen_is_the_same_from_any_container(rng, tmp_path, options):
    data = cohort(2, n=600, width=48)
    x = data.iloc[:, :40].mask(rng.random((600, 40)) < 0.05).to_numpy(np.float32)
    y = qa.Surv(data.time, data.status)
    covariates = data.iloc[:, 40:48]
    expected = qa.screen_matrix(x.astype(float), y, given=covariates, n_jobs=1, **options)

    np.save(tmp_path / "x.npy", x)
    on_disk = np.load(tmp_path / "x.npy", mmap_mode="r")
    for matrix in (x, on_disk, da.from_array(x, chunks=(-1, 7))):
        fit = qa.screen_matrix(matrix, y, given=covariates, n_jobs=2, **options)
        np.testing.assert_allclose(fit.utility, expected.utility, rtol=1e-8, atol=1e-10)


def test_a_copy_of_a_given_factor_is_skipped_in_single_precision_too():
    rng = np.random.default_rng(0)
    site = pd.Series(rng.choice(["a", "b", "c"], 60_000))
    data = pd.DataFrame({"y": rng.normal(size=60_000), "age": rng.normal(size=60_000)})
    data = data.assign(site=site, copy=site, patchy=site.where(rng.random(60_000) > 0.1))
    data["nearly"] = site.where(site.index >= 12, "a")
    with pytest.warns(qa.ScreenWarning, match="Skipped"):
        fit = qa.screen("y ~ .", data, "all", given=["site", "age"])
    assert sorted(fit.skipped.index) == ["copy", "patchy"]
