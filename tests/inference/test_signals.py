"""A screen's discoveries come down to the causes that were planted."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import qascreen as qa
from qascreen.run.store import ColumnStore
from reproduction.calibration.studies import AXES, draw
from tests.oracle import SURV, followed, scores

CAUSES = ["a0", "b0", "c0"]


def modules(seed, n=500, size=12):
    """Draw three causes, each with its echoes, and some noise. The third acts as a U."""
    rng, columns = np.random.default_rng(seed), {}
    for name in "abcz":
        cause = rng.normal(size=n)
        columns[f"{name}0"] = cause
        columns |= {f"{name}{k}": 0.8 * cause + 0.6 * rng.normal(size=n) for k in range(1, size)}
    genes = pd.DataFrame(columns)
    index = 0.7 * genes.a0 - 0.6 * genes.b0 + 0.45 * genes.c0**2
    return genes.join(followed(rng.exponential(np.exp(-index)), rng.exponential(3, n)))


@pytest.fixture(scope="module")
def data():
    return modules(0)


@pytest.fixture(scope="module")
def fit(data):
    return qa.screen(SURV, data, "all")


@pytest.fixture(scope="module")
def signals(fit):
    return fit.signals()


def test_echoes_come_down_to_their_causes(fit, signals):
    assert sorted(signals.leads) == CAUSES
    explains = signals.explains
    assert explains.index.tolist() == fit.predict_set(fdr=0.1)
    echoes = explains[~explains.index.str.startswith("z")]
    assert len(echoes) > 25
    assert all(signals.leads[number - 1][0] == name[0] for name, number in echoes.dropna().items())
    assert echoes.notna().mean() > 0.85
    assert f"{len(explains)} discoveries at a 10% false discovery rate come down to 3" in str(
        signals.summary()
    )


@pytest.mark.parametrize("options", [{"tau": "all"}, {"method": "cox"}])
def test_each_figure_follows_from_a_screen_given_the_other_leads(options):
    data = modules(1, n=250)
    signals = qa.screen(SURV, data, **options).signals(0.999)
    assert len(signals) >= 2
    for number, own in signals.to_frame().groupby("signal"):
        others = [lead for lead in signals.leads if lead != signals.leads[number - 1]]
        with warnings.catch_warnings(action="ignore"):
            p = scores(qa.screen(SURV, data, given=others, **options))["p_value"]
        np.testing.assert_allclose(own["p_value"], p[own["feature"]], rtol=1e-3)
        np.testing.assert_allclose(own["weight"], (1 / p / (1 / p).sum())[own["feature"]], 2e-3)
        assert own["weight"].sum() >= 0.999 > own["weight"].iloc[:-1].sum()
        assert own["lead"].tolist() == [True] + [False] * (len(own) - 1)
        pearson = data[own["feature"]].corrwith(data[own["feature"].iloc[0]])
        np.testing.assert_allclose(own["correlation"], pearson, atol=0.02)


@settings(max_examples=5)
@given(st.integers(0, 1000))
def test_the_order_of_rows_and_columns_does_not_matter(seed):
    data = modules(seed, n=300, size=4)
    shuffled = data.sample(frac=1, random_state=seed).sample(frac=1, axis=1, random_state=seed)
    one, other = (qa.screen(SURV, each, "all").signals().to_frame() for each in (data, shuffled))
    pd.testing.assert_frame_equal(one, other, rtol=1e-3)


def test_duplicates_share_a_set(data):
    twins = data.assign(copy=data.a0, doubled=2 * data.a0 + 1)
    signals = qa.screen(SURV, twins, "all").signals()
    assert sorted(signals.leads) == CAUSES
    table = signals.to_frame().set_index("feature").loc[["a0", "copy", "doubled"]]
    assert table["signal"].nunique() == 1
    np.testing.assert_allclose(table["weight"], 1 / 3, atol=0.01)
    assert signals.explains[table.index].nunique() == 1


def test_factors_gaps_and_covariates(data):
    rng = np.random.default_rng(0)
    mixed = data.mask(rng.random(data.shape) < 0.03).assign(time=data.time, status=data.status)
    mixed = mixed.drop(columns=mixed.filter(regex="^b").columns)
    mixed = mixed.assign(grade=pd.qcut(data.b0, 4, list("pqrs")), a0=data.a0)
    signals = qa.screen(SURV, mixed, "all", given="a0").signals()
    assert sorted(signals.leads) == ["c0", "grade"]
    assert "no value of some lead" in str(signals.summary())
    assert signals.estimates()["n"].tolist() == [mixed.c0.count()] * 2


def test_gene_sets(data):
    sets = {name: [f"{name}{k}" for k in range(12)] for name in "abz"}
    study = qa.gene_sets(data, sets | {"half of a": sets["a"][1:7]})
    signals = qa.screen(SURV, study, "all").signals()
    assert sorted(signals.leads) == ["a", "b"]
    assert signals.leads[signals.explains["half of a"] - 1] == "a"


CELLS = [
    {"response": "continuous", "given": "several"},
    {"response": "binary", "strata": "pairs"},
    {"response": "counts", "weights": "survey"},
    {"response": "tied", "strata": "few", "entry": "delayed"},
    {"weights": "by outcome", "given": "one"},
    {"competing": "competing", "gaps": "at random"},
    {"cluster": "clusters", "given": "a factor"},
    {"interaction": "two arms"},
    {"interaction": "three arms", "strata": "few"},
    {"interaction": "dose", "response": "continuous"},
    {"method": "cox", "strata": "many", "cluster": "clusters"},
    {"method": "cox", "competing": "competing", "entry": "delayed", "weights": "survey"},
    {"method": "cox", "interaction": "two arms", "gaps": "at random"},
]


@pytest.mark.parametrize("cell", CELLS, ids=lambda cell: ", ".join(cell.values()))
@pytest.mark.filterwarnings("ignore::qascreen.ScreenWarning")
@pytest.mark.slow
def test_every_design_finds_the_cause_and_not_its_echoes(cell, monkeypatch):
    monkeypatch.setattr("reproduction.calibration.studies.PLANTED_Z", 14.0)
    rng = np.random.default_rng(0)
    plain = {axis: values[0] for axis, values in AXES.items()}
    x, y, options = draw(plain | cell | {"rows": 800}, 100, rng)
    x[:, 1:5] = 0.7 * np.nan_to_num(x[:, :1]) + 0.7 * x[:, 1:5]
    fit = qa.screen_matrix(x, y, **options)
    signals = fit.signals()
    assert signals.leads == ["x1"]
    echoes = signals.explains.filter(["x2", "x3", "x4", "x5"])
    assert echoes.eq(1).sum() >= 3
    if cell.get("interaction") != "three arms":
        assert signals.estimates()["p_value"][0] < 1e-3


def test_noise_seldom_has_one(data):
    outcomes = (modules(seed, size=1)[["time", "status"]] for seed in range(1, 61))
    found = [qa.screen(SURV, data.assign(**y), "all").signals() for y in outcomes]
    assert sum(len(each) > 0 for each in found) <= 7  # 99% of a binomial at 5%
    signals = min(found, key=len)
    assert signals.to_frame().empty
    assert signals.estimates().empty
    assert "no feature strong enough" in str(signals.summary())
    with pytest.raises(qa.ScreenError, match="There is no signal"):
        signals.plot()


def test_two_measures_of_a_hidden_process_are_pointed_out():
    rng = np.random.default_rng(0)
    hidden = rng.normal(size=1500)
    genes = pd.DataFrame(hidden[:, None] + 0.7 * rng.normal(size=(1500, 2)), columns=["a", "b"])
    data = genes.join(followed(rng.exponential(np.exp(-hidden)), 3.0))
    assert "two noisy measures of one process" in str(
        qa.screen(SURV, data, "all").signals().summary()
    )


def test_a_search_that_meets_its_limit_says_so(fit):
    with pytest.warns(qa.ScreenWarning, match="met its limit of 2"):
        signals = fit.signals(limit=2)
    assert "at least 2 signals" in str(signals.summary())


def test_the_search_reads_the_features_no_more_than_it_promises(fit, monkeypatch):
    read, run = [], ColumnStore.run

    def counting(store, task, positions=None):
        read.append(len(fit.ranking) if positions is None else len(positions))
        return run(store, task, positions)

    monkeypatch.setattr(ColumnStore, "run", counting)
    count = len(fit.signals())
    assert count < sum(read) / len(fit.ranking) <= 2 * count + 2


@pytest.mark.parametrize(
    ("options", "arguments", "message"),
    [
        ({"tau": 0.3}, {}, 'tau="all" or method="cox"'),
        ({"tau": 0.3, "utility": "score"}, {}, 'tau="all" or method="cox"'),
        ({"tau": "all"}, {"coverage": 95}, "between 0 and 1"),
        ({"tau": "all"}, {"limit": 0}, "limit"),
    ],
)
def test_mistakes_say_what_to_run(data, options, arguments, message):
    with pytest.raises(qa.ScreenError, match=message):
        qa.screen(SURV, data, **options).signals(**arguments)


def test_dask_and_an_atlas_give_the_same(data, signals):
    array = pytest.importorskip("dask.array")
    genes, y = data.drop(columns=["time", "status"]), qa.Surv(data.time, data.status)
    chunked = array.from_array(genes.to_numpy(), (500, 10))
    outcomes = {"death": SURV, "other": "size ~ ."}
    atlas = qa.screen_outcomes(outcomes, data.assign(size=np.cos(np.arange(500))))
    expected = signals.to_frame()
    for fit in qa.screen_matrix(chunked, y, "all", names=genes.columns), atlas["death"]:
        found = fit.signals().to_frame().astype({"feature": expected["feature"].dtype})
        pd.testing.assert_frame_equal(found, expected, rtol=1e-4)


def test_stored_signals_open_whole(data, fit, signals):
    stored = pickle.loads(pickle.dumps(signals))
    assert str(stored.summary()) == str(signals.summary())
    pd.testing.assert_frame_equal(stored.estimates(), signals.estimates(), rtol=1e-5)
    with pytest.raises(qa.ScreenError, match="with_data"):
        pickle.loads(pickle.dumps(fit)).signals()
    assert sorted(stored.with_data(data).signature(folds=3).features) == CAUSES


def test_the_leads_replicate_and_predict(signals):
    new = modules(1)
    replication = signals.replicate(new)
    assert replication.to_frame()["feature"].tolist() == signals.leads
    assert replication.to_frame()["p_value"].max() < 1e-4
    assert signals.signature(folds=3).validate(new)["concordance"] > 0.7


def test_the_plot_shows_the_echoes_fall(fit, signals):
    axes = signals.plot()
    assert len(axes) == 3
    before, after = (line.get_ydata() for line in axes[0].lines[:2])
    np.testing.assert_allclose(np.sort(before), np.sort(fit.utility))
    assert after.max() < -np.log10(0.05 / len(fit.ranking)) < np.median(before)
