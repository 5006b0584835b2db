"""An AnnData gives the same result as a frame, wherever its matrix lies."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import qascreen as qa
from qascreen.inputs.tables import matrix as matrix_sources
from tests.oracle import SURV

anndata = pytest.importorskip("anndata")


@pytest.fixture
def genes(censored):
    return censored.iloc[:, 2:].rename(index=str)


@pytest.fixture
def adata(censored, genes):
    obs = (
        censored.iloc[:, :2]
        .rename(index=str)
        .assign(stage=pd.Categorical(np.resize([*"abc"], len(genes))))
    )
    var = pd.DataFrame(index=genes.columns)
    return anndata.AnnData(genes.to_numpy(), obs, var, layers={"flipped": -genes.to_numpy()})


def assert_same(fit, expected):
    pd.testing.assert_frame_equal(fit.to_frame(), expected.to_frame(), check_dtype=False)


@pytest.mark.parametrize("backed", [False, True])
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_matrix, scipy.sparse.csc_matrix])
@pytest.mark.slow
def test_every_kind_of_matrix(adata, genes, form, backed, tmp_path, monkeypatch):
    monkeypatch.setattr(matrix_sources, "STRIPE_CELLS", 3 * len(genes))
    monkeypatch.setattr(matrix_sources, "CHUNK_CELLS", 400)
    frame = adata.obs.join(genes)
    adata.X = form(adata.X)
    if backed:
        adata.write_h5ad(tmp_path / "study.h5ad")
        adata = anndata.read_h5ad(tmp_path / "study.h5ad", backed="r")
    fit = qa.screen(SURV, adata, "all", given="stage", size=3)
    expected = qa.screen(SURV, frame, "all", given="stage", size=3)
    assert_same(fit, expected)
    fit = pickle.loads(pickle.dumps(fit))
    for method in ("predict", "transform"):
        ours = getattr(fit, method)(adata)
        theirs = getattr(expected, method)(frame)
        pd.testing.assert_frame_equal(ours, theirs, check_column_type=False)
    y = qa.Surv(frame.time, frame.status)
    plain = qa.screen_matrix(genes, y, size=2)
    for x in (adata, adata.X):
        assert_same(qa.screen_matrix(x, y, size=2), plain)
        kept = qa.QuantileScreener(size=2).fit(x, y).transform(x)
        assert kept.shape == (len(genes), 2)


def test_layers_named_terms_and_views(adata, genes):
    formula = "Surv(time, status) ~ . - x2 + stage + abs(x3)"
    frame = adata.obs.join(-genes)
    fit = qa.screen(formula, adata[10:], "all", layer="flipped")
    assert_same(fit, qa.screen(formula, frame[10:], "all"))
    np.testing.assert_array_equal(fit.transform(adata[:5, ::-1])["x1"], -genes.x1[:5])
    assert fit.signature(folds=3).risk(adata).index.equals(adata.obs_names)


@pytest.mark.filterwarnings("ignore:Variable names are not unique")
def test_mistakes_are_explained(adata, censored):
    repeated = adata.copy()
    repeated.var_names = ["a", "b"] * 4
    clashing = adata.copy()
    clashing.obs["x1"] = 0
    assert "x1" in qa.screen(SURV, clashing, "all").ranking
    for call, message in (
        (lambda: qa.screen(SURV, repeated), "var_names_make_unique"),
        (lambda: qa.screen(SURV, adata, layer="counts"), "no layer 'counts'.*'flipped'"),
        (lambda: qa.screen(SURV, censored, layer="counts"), "only an AnnData"),
        (lambda: qa.screen(SURV, clashing, given="x1"), "Both a variable and a column of obs"),
    ):
        with pytest.raises(qa.ScreenError, match=message):
            call()
