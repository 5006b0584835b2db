"""Data that are not what they seem get the clean result, or a message that names the cause."""

import io
import itertools
import os
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline

import qascreen as qa
from tests.oracle import SURV, cohort

DATA = cohort(0)


@pytest.mark.parametrize("options", [{"tau": "all"}, {"tau": 0.4}], ids=str)
@pytest.mark.parametrize(
    "restated",
    [
        (DATA.time / 30.4).round(2),
        -np.log(DATA.time),
        DATA.time.where(DATA.status == 1),
        DATA.time * DATA.status,
        DATA.time > 10,
        np.where(DATA.status, "Dead", "Alive"),
        np.where(DATA.status, np.resize(["cancer", "heart"], 300), "alive"),
        DATA.time.where(DATA.g5 > 0, DATA.time / (2 + DATA.g6.abs())),
    ],
)
def test_a_restated_outcome_is_named(restated, options):
    with pytest.warns(qa.ScreenWarning) as caught:
        qa.screen(SURV, DATA.assign(other=restated), **options)
    assert any("restate the outcome ('other'" in str(w.message) for w in caught)


@pytest.mark.parametrize("digits", [-1, 0, 1, 9])
@pytest.mark.parametrize("seed", range(5))
def test_strong_predictors_and_rounded_times_raise_nothing(seed, digits):
    data = cohort(seed, 300, 60, 2.5).round({"time": digits})
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        qa.screen(SURV, data.assign(rare=data.g0 > 2.3), "all")
    assert not caught


def test_twins_are_noticed_among_rounded_times(rng):
    data = cohort(1, 150, 200, 0).round({"time": 0})
    again = data[:60].assign(**(data.iloc[:60, :200] + 0.3 * rng.normal(size=(60, 200))))
    with pytest.warns(qa.ScreenWarning, match="cluster"):
        qa.screen(SURV, pd.concat([data, again]), "all")


def test_a_product_is_no_interaction():
    data = DATA.assign(arm=np.arange(300) % 2)
    with pytest.warns(qa.ScreenWarning, match="no test of an interaction.*interaction='arm'"):
        qa.screen("Surv(time, status) ~ g0*arm", data, "all")
    held = qa.screen("Surv(time, status) ~ g0:arm", data, "all", given=["g0", "arm"])
    assert held.to_frame().p_value.item() > 0.01


@pytest.mark.parametrize(
    "labels", [("Male", "male"), ("male ", "male"), ("male.", "male"), ("caf\u00e9", "cafe\u0301")]
)
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("Surv(time, status) ~ label", {}),
        ("Surv(time, status) ~ g0", {"given": "label"}),
        ("Surv(time, status) ~ g0", {"interaction": "label"}),
        ("Surv(time, status) ~ g0 + strata(label)", {}),
        ("Surv(time, label != 'other') ~ g0", {}),
    ],
)
def test_labels_that_look_alike_are_named(labels, formula, options):
    with pytest.warns(qa.ScreenWarning) as caught:
        qa.screen(formula, DATA.assign(label=np.resize([*labels, "other"], 300)), "all", **options)
    assert any("look alike" in str(each.message) for each in caught)


def test_genotypes_do_not_look_alike():
    assert qa.screen(SURV, DATA.assign(g=np.resize(["AA", "Aa", "aa"], 300)), "all").skipped.empty


SAVED = cohort(0, 80, 3).round(3).assign(sex=np.resize(["female", "male"], 80))
HABITS = {
    "semicolons": "sep=';'",
    "decimal commas": "decimal=','",
    "mark": "",
    "title": "skiprows",
    "empty rows": "",
    "mixed case": "look alike",
}


def saved(habits, sep=","):
    """Write the study as a CSV file, with some of the `HABITS`."""
    data = SAVED
    if "mixed case" in habits:
        data = SAVED.assign(sex=SAVED.sex.mask(SAVED.index < 9, SAVED.sex.str.title()))
    if "semicolons" in habits:
        sep = ";"
    decimal = "," if "decimal commas" in habits else "."
    lines = data.to_csv(index=False, sep=sep, decimal=decimal).splitlines()
    empty_cells = sep * 5
    if "empty rows" in habits:
        lines = [*lines[:30], empty_cells, "", *lines[30:], empty_cells]
    if "title" in habits:
        lines = ["Table 1" + empty_cells, *lines]
    return "\n".join(lines).encode("utf-8-sig" if "mark" in habits else "utf-8")


def outcome_of(content):
    """Screen a file. Give the error or the notices if there are any, and else the utilities."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            found = qa.screen(SURV, pd.read_csv(io.BytesIO(content)), "all").utility
        except qa.ScreenError as error:
            return str(error)
    if caught:
        return " ".join(str(each.message) for each in caught)
    return found


@pytest.mark.parametrize(
    "habits", [c for k in range(7) for c in itertools.combinations(HABITS, k)], ids=str
)
def test_a_saved_study_gives_the_clean_result_or_the_cause(habits):
    causes = [HABITS[habit] for habit in habits if HABITS[habit]]
    try:
        found = outcome_of(saved(habits))
    except pd.errors.ParserError:  # pandas itself stops at commas that come and go
        assert {"semicolons", "decimal commas"} <= set(habits)
        return
    if causes:
        assert any(cause in found for cause in causes)
    else:
        pd.testing.assert_series_equal(found, qa.screen(SURV, SAVED, "all").utility)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (saved((), "\t"), r"sep='\t'"),
        (saved((), "|"), "sep='|'"),
        (saved(()).replace(b",", b", "), "skipinitialspace"),
        (b"Table 1\n" + saved(()), "skiprows=1"),
        (SAVED.to_csv().encode(), "index_col=0"),
    ],
)
def test_other_ways_of_saving(content, cause):
    assert cause in outcome_of(content)


def test_the_selector_can_pass_given_covariates_on():
    x = DATA.iloc[:, :5]
    held = DATA[["g5"]].set_axis(["age"], axis=1)
    y = x.g0 + 3 * held.age
    assert qa.QuantileScreener("all", size=1, given=held).fit_transform(x, y).shape == (300, 1)
    step = qa.QuantileScreener("all", size=1, given=held, keep_given=True)
    assert step.fit(x, y + x.g1 / 9).get_feature_names_out().tolist() == ["g0", "age"]
    np.testing.assert_array_equal(step.fit_transform(x.to_numpy(), y), np.c_[x.g0, held])
    with pytest.raises(qa.ScreenError, match=r"the pair \(X, covariates\)"):
        step.transform(x.to_numpy())
    assert cross_val_score(make_pipeline(step, LinearRegression()), x, y, cv=3).min() > 0.999


def test_forms_from_r_and_scikit_learn_work():
    x = DATA.iloc[:, :20]
    y = qa.Surv(DATA.time, DATA.status)
    expected = qa.screen_matrix(x, y, "all").utility

    structured = DATA[["status", "time"]].to_records(index=False)
    assert qa.screen_matrix(x, structured, "all").utility.equals(expected)

    weights = 1 + np.arange(300) % 3
    weighted = qa.QuantileScreener("all").fit(x, y, sample_weight=weights).scores_
    np.testing.assert_allclose(weighted, qa.screen_matrix(x, y, "all", weights=weights).utility)

    pair = np.arange(300) // 2
    dies_first = DATA.time == DATA.time.groupby(pair).transform("min")
    formula = "survival::Surv(0 * (status) + 1, status) ~ g0 + g9 + survival::strata(pair)"
    matched = qa.screen(formula, DATA.assign(pair=pair, status=dies_first), "all")
    assert matched.predict_set(fdr=0.1) == ["g0"]

    wide = pl.from_pandas(DATA).with_columns((1000 * pl.col("g0")).cast(pl.Int128))
    assert qa.screen(SURV, wide, "all").utility["g0"] == pytest.approx(expected["g0"], rel=0.01)


def test_hints_say_what_to_write():
    data = DATA.assign(
        site=[f"s{j % 60}" for j in range(300)],
        cause=pd.Categorical(np.resize([1, 2], 300), [0, 1, 2]),
    )
    for call, message in (
        (
            lambda: qa.screen_matrix(DATA[["g0"]], qa.Surv(DATA.status, DATA.time)),
            r"write Surv\(time, status\)",
        ),
        (lambda: qa.screen("time ~ g0 + offset(g1)", data), "given="),
        (lambda: qa.screen("Surv(1, status) ~ g0", data), r"Surv\(0 \* \(status\) \+ 1, status\)"),
        (lambda: qa.screen("time ~ g0", data, given="g1 + g2"), r"given=\['g1', 'g2'\]"),
        (lambda: qa.screen("time ~ g0", data, given="site"), r"strata\(site\)"),
        (lambda: qa.screen("Surv(time, cause) ~ g0", data), "first level is censoring"),
    ):
        with pytest.raises(qa.ScreenError, match=message):
            call()


def test_the_summary_has_one_count_of_events():
    data = DATA.assign(age=DATA.g5.mask(DATA.index < 40))
    with pytest.warns(qa.ScreenWarning, match="Dropped 40 rows"):
        text = str(qa.screen("Surv(time, status == 1) ~ g0", data, "all", given="age").summary())
    events = DATA.status[40:].sum()
    assert f"event: 1 ({events}); censored: 0 ({260 - events})" in text


def test_rare_features_with_no_events_are_never_called_leakage(rng):
    y = qa.Surv(DATA.time, DATA.status * (np.arange(300) < 90))
    carriers = np.eye(300)[:, 90:][:, rng.integers(0, 210, 600)]
    with pytest.warns(qa.ScreenWarning) as caught:
        qa.screen_matrix(carriers, y, method="cox")
    assert not any("leakage" in str(each.message) for each in caught)


def test_views_of_dask_backed_anndata_and_raw():
    anndata = pytest.importorskip("anndata")
    da = pytest.importorskip("dask.array")
    from scipy.sparse import csr_matrix

    data = DATA.rename(index=str)
    x = da.from_array(data.iloc[:, :20].to_numpy(), (50, -1)).map_blocks(csr_matrix)
    cells = anndata.AnnData(x, obs=data.iloc[:, 20:])
    expected = qa.screen(SURV, data[data.time > 1], "all").utility
    np.testing.assert_allclose(qa.screen(SURV, cells[cells.obs.time > 1], "all").utility, expected)
    cells = anndata.AnnData(data.iloc[:, :20])
    cells.raw = cells
    ours = qa.screen_matrix(cells.raw, qa.Surv(data.time, data.status), "all").utility
    np.testing.assert_allclose(ours, qa.screen(SURV, data, "all").utility)


@pytest.mark.skipif(sys.platform == "win32", reason="has no pwd module")
@pytest.mark.slow
def test_a_user_with_no_home_directory_can_screen(tmp_path):
    code = (
        "import pwd; pwd.getpwuid = {}.__getitem__; import qascreen as qa; "
        "print(qa.screen('y ~ .', qa.simulate.example('1b', p=9).data, method='sirs'))"
    )
    env = dict(os.environ)
    for name in "HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR":
        env.pop(name, None)
    done = subprocess.run(
        [sys.executable, "-c", code], env=env, cwd=tmp_path, capture_output=True, text=True
    )
    assert "ScreenResult" in done.stdout, done.stderr
    assert not list(tmp_path.iterdir())
