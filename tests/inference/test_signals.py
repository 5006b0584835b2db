"""A screen's discoveries come down to the causes that were planted."""

import pickle
import warnings

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import qascreen as qa
from qascreen.run.store import ColumnStore
from reproduction.calibration import cells, studies
from tests.oracle import SURV, followed, scores

CAUSES = ["a0", "b0", "c0"]


def modules(seed, n=500, size=12):
    """Draw four modules of genes. The first gene of each is its source, and the rest echo it.

    The sources a0 and b0 change the log hazard in a line, c0 in a U, and z0 not at all.
    """
    rng = np.random.default_rng(seed)
    columns = {}
    for module in "abcz":
        source = rng.normal(size=n)
        columns[f"{module}0"] = source
        for number in range(1, size):
            columns[f"{module}{number}"] = 0.8 * source + 0.6 * rng.normal(size=n)
    genes = pd.DataFrame(columns)
    log_hazard = 0.7 * genes.a0 - 0.6 * genes.b0 + 0.45 * genes.c0**2
    life = rng.exponential(np.exp(-log_hazard))
    return genes.join(followed(life, rng.exponential(3, n)))


def module_of(gene):
    return gene[0]


def lead_of(signals, number):
    """Signals are numbered from 1."""
    return signals.leads[number - 1]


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
    signal_of_discovery = signals.explains
    assert signal_of_discovery.index.tolist() == fit.predict_set(fdr=0.1)

    signal_of_echo = signal_of_discovery.filter(regex="^[abc]")
    assert len(signal_of_echo) > 25
    assert signal_of_echo.notna().mean() > 0.85
    for echo, number in signal_of_echo.dropna().items():
        assert module_of(lead_of(signals, number)) == module_of(echo)


def test_the_summary_counts_the_discoveries_and_the_signals(signals):
    sentence = f"{len(signals.explains)} discoveries at a 10% false discovery rate come down to 3"
    assert sentence in str(signals.summary())


@pytest.mark.parametrize("options", [{"tau": "all"}, {"method": "cox"}], ids=str)
def test_each_figure_follows_from_a_screen_given_the_other_leads(options):
    data = modules(1, n=250)
    signals = qa.screen(SURV, data, **options).signals(0.999)
    assert len(signals) >= 2
    for number, members in signals.to_frame().groupby("signal"):
        names = members["feature"]
        other_leads = [lead for lead in signals.leads if lead != lead_of(signals, number)]
        with warnings.catch_warnings(action="ignore"):
            p_values = scores(qa.screen(SURV, data, given=other_leads, **options))["p_value"]
        np.testing.assert_allclose(members["p_value"], p_values[names], rtol=1e-3)

        # The set is the fewest features that hold the coverage, with weights in proportion to 1/p.
        weights = (1 / p_values) / (1 / p_values).sum()
        np.testing.assert_allclose(members["weight"], weights[names], rtol=2e-3)
        assert members["weight"].sum() >= 0.999
        assert members["weight"].iloc[:-1].sum() < 0.999

        assert members["lead"].tolist() == [True] + [False] * (len(members) - 1)
        correlations = data[names].corrwith(data[names.iloc[0]])
        np.testing.assert_allclose(members["correlation"], correlations, atol=0.02)


@settings(max_examples=5)
@given(st.integers(0, 1000))
def test_the_order_of_rows_and_columns_does_not_matter(seed):
    data = modules(seed, n=300, size=4)
    shuffled = data.sample(frac=1, random_state=seed).sample(frac=1, axis=1, random_state=seed)
    in_order = qa.screen(SURV, data, "all").signals()
    out_of_order = qa.screen(SURV, shuffled, "all").signals()
    pd.testing.assert_frame_equal(in_order.to_frame(), out_of_order.to_frame(), rtol=1e-3)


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
    mixed = data.mask(rng.random(data.shape) < 0.03)
    # The outcome and the covariate have no gaps, and a factor stands for the module b.
    mixed = mixed.assign(time=data.time, status=data.status, a0=data.a0)
    mixed = mixed.drop(columns=mixed.filter(regex="^b").columns)
    mixed["grade"] = pd.qcut(data.b0, 4, labels=["p", "q", "r", "s"])
    signals = qa.screen(SURV, mixed, "all", given="a0").signals()
    assert sorted(signals.leads) == ["c0", "grade"]
    assert "no value of some lead" in str(signals.summary())
    assert signals.estimates()["n"].tolist() == [mixed.c0.count()] * 2


def test_gene_sets(data):
    sets = {}
    for module in "abz":
        sets[module] = [f"{module}{number}" for number in range(12)]
    sets["half of a"] = sets["a"][1:7]
    signals = qa.screen(SURV, qa.gene_sets(data, sets), "all").signals()
    assert sorted(signals.leads) == ["a", "b"]
    assert lead_of(signals, signals.explains["half of a"]) == "a"


# Each is a cell of the calibration grid, by how it differs from the plain one.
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
    monkeypatch.setattr(studies, "PLANTED_Z", 14.0)  # so strong that its echoes are found too
    rng = np.random.default_rng(0)
    x, y, options = studies.draw(cells.DEFAULT | cell | {"rows": 800}, 100, rng)
    cause = np.nan_to_num(x[:, :1])
    x[:, 1:5] = 0.7 * cause + 0.7 * x[:, 1:5]
    signals = qa.screen_matrix(x, y, **options).signals()
    assert signals.leads == ["x1"]
    echoes = signals.explains.filter(["x2", "x3", "x4", "x5"])
    assert echoes.eq(1).sum() >= 3
    if cell.get("interaction") != "three arms":
        assert signals.estimates()["p_value"][0] < 1e-3


def signals_of_noise(data, seed):
    """Search the genes for the causes of another study's outcome."""
    unrelated = modules(seed, size=1)
    noise = data.assign(time=unrelated.time, status=unrelated.status)
    return qa.screen(SURV, noise, "all").signals()


def test_noise_seldom_has_one(data):
    counts = [len(signals_of_noise(data, seed)) for seed in range(1, 61)]
    assert np.count_nonzero(counts) <= 7  # 99% of a binomial at 5%


def test_a_search_that_finds_nothing_says_so(data):
    signals = signals_of_noise(data, seed=1)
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
    signals = qa.screen(SURV, data, "all").signals()
    assert "two noisy measures of one process" in str(signals.summary())


def test_a_search_that_meets_its_limit_says_so(fit):
    with pytest.warns(qa.ScreenWarning, match="met its limit of 2"):
        signals = fit.signals(limit=2)
    assert "at least 2 signals" in str(signals.summary())


def test_the_search_reads_the_features_no_more_than_it_promises(fit, monkeypatch):
    n_features = len(fit.ranking)
    features_read = []
    run = ColumnStore.run

    def counting_run(store, task, positions=None):
        features_read.append(n_features if positions is None else len(positions))
        return run(store, task, positions)

    monkeypatch.setattr(ColumnStore, "run", counting_run)
    n_signals = len(fit.signals())
    passes = sum(features_read) / n_features
    assert n_signals < passes <= 2 * n_signals + 2


@pytest.mark.parametrize(
    ("options", "arguments", "message"),
    [
        ({"method": "sirs", "censor": "none"}, {}, 'a numeric tau or method="cox"'),
        ({"tau": "all"}, {"coverage": 95}, "between 0 and 1"),
        ({"tau": "all"}, {"limit": 0}, "limit"),
    ],
)
def test_mistakes_say_what_to_run(data, options, arguments, message):
    with pytest.raises(qa.ScreenError, match=message):
        qa.screen(SURV, data, **options).signals(**arguments)


def assert_same_signals(found, expected):
    expected_table = expected.to_frame()
    found_table = found.to_frame().astype({"feature": expected_table["feature"].dtype})
    pd.testing.assert_frame_equal(found_table, expected_table, rtol=1e-4)


def test_a_dask_array_gives_the_same(data, signals):
    genes = data.drop(columns=["time", "status"])
    chunked = da.from_array(genes.to_numpy(), chunks=(500, 10))
    fit = qa.screen_matrix(chunked, qa.Surv(data.time, data.status), "all", names=genes.columns)
    assert_same_signals(fit.signals(), signals)


def test_an_outcome_of_an_atlas_gives_the_same(data, signals):
    outcomes = {"death": SURV, "other": "size ~ ."}
    atlas = qa.screen_outcomes(outcomes, data.assign(size=np.cos(np.arange(500))))
    assert_same_signals(atlas["death"].signals(), signals)


def test_stored_signals_open_whole(data, signals):
    stored = pickle.loads(pickle.dumps(signals))
    assert str(stored.summary()) == str(signals.summary())
    pd.testing.assert_frame_equal(stored.estimates(), signals.estimates(), rtol=1e-5)
    assert sorted(stored.with_data(data).signature(folds=3).features) == CAUSES


def test_a_stored_screen_needs_its_data_for_a_search(fit):
    stored = pickle.loads(pickle.dumps(fit))
    with pytest.raises(qa.ScreenError, match="with_data"):
        stored.signals()


def test_the_leads_replicate(signals):
    table = signals.replicate(modules(1)).to_frame()
    assert table["feature"].tolist() == signals.leads
    assert table["p_value"].max() < 1e-4


@pytest.mark.slow
def test_the_leads_predict(signals):
    assert signals.signature(folds=3).validate(modules(1), n_bootstrap=None)["concordance"] > 0.7


def test_the_plot_shows_the_echoes_fall(fit, signals):
    axes = signals.plot()
    assert len(axes) == 3
    # These are the utilities before and after the leads are allowed for.
    before = axes[0].lines[0].get_ydata()
    after = axes[0].lines[1].get_ydata()
    np.testing.assert_allclose(np.sort(before), np.sort(fit.utility))
    bonferroni = -np.log10(0.05 / len(fit.ranking))
    assert after.max() < bonferroni < np.median(before)
