"""The designs, and small versions of the paper's tables."""

import numpy as np
import pandas as pd
import pytest

import qascreen as qa
from qascreen.simulate import example, study


@pytest.mark.parametrize(
    ("name", "n", "p", "at_median", "elsewhere", "rho"),
    [
        ("1a", 400, 1000, 4, 4, 0),
        ("1b", 400, 1000, 4, 4, 0.8),
        ("1c", 400, 1000, 4, 4, 0.8),
        ("2", 200, 2000, 5, 8, 0.8),
        ("3a", 400, 5000, 2, 15, 0.8),
        ("3b", 400, 5000, 2, 15, 0.8),
        ("4", 400, 1000, 4, 4, 0.8),
        ("study_end", 240, 1000, 4, 4, 0.5),
        ("hidden", 200, 1000, 4, 4, 0.5),
    ],
)
@pytest.mark.slow
def test_designs(name, n, p, at_median, elsewhere, rho):
    drawn = example(name, seed=0)
    assert drawn.data.filter(regex=r"^x\d").shape == (n, p)
    assert (len(drawn.active(0.5)), len(drawn.active(0.75))) == (at_median, elsewhere)
    pd.testing.assert_frame_equal(drawn.data, example(name, seed=0).data)
    long = example(name, n=20_000, p=30, seed=0).data
    np.testing.assert_allclose(long[["x29", "x30"]].cov(), [[1, rho], [rho, 1]], atol=0.04)


def test_the_hidden_feature_is_uncorrelated_with_y():
    data = example("hidden", n=50_000, p=4, seed=0).data
    assert abs(data.y.corr(data.x4)) < 0.02


def test_r_and_s_are_as_defined():
    fits = []

    def keeping(drawn):
        fits.append(qa.screen(drawn.formula, drawn.data))
        return fits[-1]

    row = study("1a", {"m": keeping}, runs=9, n=100, p=200).iloc[0]
    ranks = np.array([[fit.ranking.index(f"x{j}") + 1 for j in (1, 2, 3, 4)] for fit in fits])
    fractions_kept = (ranks <= 21).mean(axis=1)
    assert row["R_median"] == np.median(ranks.max(axis=1))
    assert row["R_iqr"] == np.ptp(np.quantile(ranks.max(axis=1), [0.25, 0.75]))
    assert row["S_mean"] == pytest.approx(fractions_kept.mean())
    assert row["S_se"] == pytest.approx(fractions_kept.std(ddof=1) / 3)


def test_threads_do_not_change_a_study():
    one = study("2", ["qasis", "sirs"], 6, p=100, n_jobs=1)
    three = study("2", ["qasis", "sirs"], 6, p=100, n_jobs=3)
    pd.testing.assert_frame_equal(one, three)


@pytest.mark.slow
def test_table_1_and_that_its_bounds_catch_a_wrong_basis():
    methods = {"median": {}, "upper": {"tau": 0.75}, "nis": {"method": "nis"}}
    table = study("2", methods | {"cubic": {"degree": 3, "knots": 3}}, runs=20)
    assert table.R_median["median"] <= 8
    assert table.S_mean["median"] >= 0.97 > 0.5 > table.S_mean["cubic"]
    assert table.R_median["upper"] <= 40
    assert table.R_median["nis"] > 1000


@pytest.mark.filterwarnings("ignore:.*runs gave a warning")
@pytest.mark.slow
@pytest.mark.usefixtures("twins")
def test_table_2_and_that_its_bounds_catch_wrong_weights():
    methods = {
        "km": {"horizon": None},
        "beran": {"horizon": None, "censor": "beran"},
        "naive": {"censor": "none"},
    }
    table = study("4", methods, runs=20)
    assert (table.R_median[["km", "beran"]] <= 8).all()
    assert table.R_median["naive"] > 50
    table = study("study_end", {"auto": {"tau": 0.2}, "none": {"tau": 0.2, "horizon": None}}, 20)
    assert table.R_median["auto"] <= 10 < 25 < table.R_median["none"]
