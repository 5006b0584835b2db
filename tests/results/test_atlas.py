"""Many outcomes in one call."""

import pickle
import warnings

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import qascreen as qa
from qascreen.methods.score import sharing
from tests.oracle import cohort, scores

pytestmark = pytest.mark.filterwarnings("ignore:.*(Censoring or entry|Every utility is 0)")
OUTCOMES = {
    "death": "Surv(time, status) ~ .",
    "by age": "Surv(entry, time, cause == 1, competing=cause == 2) ~ .",
    "by site": "Surv(time, status) ~ . + strata(site)",
    "size": "size ~ . + strata(site) + cluster(family)",
    "case": "case ~ .",
}


@pytest.fixture
def data(rng):
    data = cohort(0, 500, 12).assign(age=rng.normal(size=500), site=np.arange(500) % 3)
    data = data.assign(entry=data.time * rng.uniform(-1, 0.3, 500), family=np.arange(500) // 2)
    data = data.assign(
        cause=data.status * rng.choice([1, 1, 2], 500),
        size=data.g2 + data.age + rng.normal(size=500),
    )
    return data.assign(
        case=1 * (data.g3 + rng.normal(size=500) > 1), g4=data.g4.mask(rng.random(500) < 0.1)
    )


def alone(name, data, **options):
    return qa.screen(
        OUTCOMES[name],
        data,
        features=r"^g\d",
        **({"tau": "all"} if "method" not in options else {}) | options,
    )


@pytest.mark.parametrize(
    "options",
    [{}, {"given": "age"}, {"weights": np.resize([1, 2], 500)}, {"tau": 0.2, "utility": "score"}],
    ids=str,
)
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*The quantile at tau")  # the outcome has heavy ties
def test_each_outcome_is_its_own_screen(data, options, monkeypatch):
    monkeypatch.setattr(sharing, "ROUND_CELLS", 1000)
    data = data if "given" in options else data.drop(columns="age")
    atlas = qa.screen_outcomes(OUTCOMES, data, **options)
    assert [*atlas] == [*OUTCOMES]
    for name in atlas:
        pd.testing.assert_frame_equal(
            atlas[name].to_frame(), alone(name, data, **options).to_frame(), rtol=1e-8
        )
    ours, own = atlas["death"], alone("death", data, **options)
    pd.testing.assert_frame_equal(ours.estimates(), own.estimates(), rtol=1e-6)
    pd.testing.assert_frame_equal(ours.significance(19), own.significance(19), rtol=1e-6)


def test_its_table_and_given_for_each_outcome(data):
    some = {name: OUTCOMES[name] for name in ("death", "by age")}
    atlas = qa.screen_outcomes(
        some, data, given={"death": ["age", "g11"]}, features="^g", method="cox"
    )
    table = atlas.to_frame()
    assert list(table) == [
        "outcome",
        "feature",
        "n",
        "events",
        "z",
        "p_value",
        "q_value",
        "q_overall",
        "rank",
        "selected",
    ]
    assert (atlas["death"].given, atlas["by age"].given) == (["age", "g11"], [])
    assert "g11" not in set(table.feature)
    np.testing.assert_allclose(table.q_overall, stats.false_discovery_control(table.p_value))
    row = table.set_index(["outcome", "feature"]).loc["death", "g4"]
    assert (row.n, row.events) == (data.g4.count(), data.status[data.g4.notna()].sum())


def test_rows_that_are_left_out_may_differ_in_the_features(rng):
    age, sick = rng.normal(size=(2, 3000))
    x = pd.DataFrame(rng.normal(size=(3000, 600)) + (age + sick)[:, None] / 2).add_prefix("p")
    x[::9] = x[::9].mask(rng.random(x[::9].shape) < 0.4)
    time = rng.exponential(np.exp(-age))
    data = x.assign(age=age, time=time, incident=np.where(sick > 1.5, np.nan, time))
    atlas = qa.screen_outcomes(["Surv(time) ~ .", "Surv(incident) ~ ."], data, given="age")
    ours = scores(atlas["Surv(incident)"]).sort_index()
    own = scores(qa.screen("Surv(incident) ~ . - time", data, "all", given="age")).sort_index()
    assert atlas["Surv(incident)"]._screening.fingerprinted is not None
    assert ours.n.equals(own.n)
    assert np.corrcoef(ours.z, own.z)[0, 1] > 0.99
    assert 0.9 < ours.z.std() / own.z.std() < 1.02


def test_a_bad_outcome_is_listed_and_a_bad_formula_is_an_error(data):
    bad = {"none": "Surv(time, nobody) ~ .", "text": "label ~ ."}
    data = data.assign(nobody=0, label="x")
    with pytest.warns(qa.ScreenWarning, match="'none', 'text' could not be screened"):
        atlas = qa.screen_outcomes(OUTCOMES | bad, data)
    assert len(atlas) == 5
    assert "no events" in atlas.failed["none"]
    assert "no events" in str(atlas.summary())
    for call, message in (
        (lambda: atlas["none"], "no events"),
        (
            lambda: qa.screen_outcomes(OUTCOMES | {"typo": "Surv(tme, status) ~ ."}, data),
            "'typo'.*'tme'",
        ),
        (lambda: qa.screen_outcomes(bad, data), "No outcome can be screened"),
        (lambda: qa.screen_outcomes(OUTCOMES, data, 0.5, method="sirs"), "needs p-values"),
        (lambda: qa.screen_outcomes(OUTCOMES, data, given={"deth": "age"}), "given names 'deth'"),
        (lambda: qa.screen_outcomes("case ~ .", data), "maps a name to each formula"),
    ):
        with pytest.raises(qa.ScreenError, match=message):
            call()


def test_each_kind_of_notice_comes_once(data):
    data = data.assign(flat=1.0, again=data["size"], copy=2 * data["size"])
    outcomes = OUTCOMES | {"same": "again ~ . + strata(site) + cluster(family)"}
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        qa.screen_outcomes(outcomes, data)
    said = [str(each.message) for each in seen]
    assert [
        sum(part in each for each in said) for part in ("Skipped", "restate", "are the same")
    ] == [1, 1, 1]


def test_it_pickles_plots_and_runs_on_dask(data):
    anndata = pytest.importorskip("anndata")
    data = data.rename(index=str)
    atlas, genes = qa.screen_outcomes(OUTCOMES, data, given="age"), data.filter(regex=r"^g\d")
    cells = anndata.AnnData(
        da.from_array(genes.to_numpy(), (-1, 5)),
        data.drop(columns=genes.columns),
        genes.columns.to_frame()[[]],
    )
    pd.testing.assert_frame_equal(
        qa.screen_outcomes(OUTCOMES, cells, given="age").to_frame(),
        atlas.to_frame(),
        check_dtype=False,
    )
    stored = pickle.loads(pickle.dumps(atlas))
    pd.testing.assert_frame_equal(stored.to_frame(), atlas.to_frame())
    pd.testing.assert_frame_equal(stored["case"].estimates(), atlas["case"].estimates())
    assert stored.with_data(data)["death"].stability(3).frequency["g0"] == 1
    with pytest.raises(qa.ScreenError, match="'g5' have changed"):
        stored.with_data(data.assign(g5=-data.g5))
    ax = stored.plot(top=4)
    rows = [label.get_text() for label in ax.get_yticklabels()]
    assert sorted(rows) == ["g0", "g1", "g2", "g3"]
    assert (
        ax.images[0].get_array()[rows.index("g0"), 0]
        == stored.to_frame().query('feature == "g0"').z.iloc[0]
    )
    assert len(stored.summary().table) == 5
