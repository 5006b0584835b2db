"""The breast cancer cohorts are what their notes say, and their findings replicate."""

from itertools import permutations

import numpy as np
import pandas as pd
import pytest

import qascreen as qa
from tests.oracle import SURV

SIZES = {"gse4335": (115, 38), "gse1992": (124, 35), "gse3143": (158, 50)}
# AADAC, AAK1 and AAMP in each cohort's first row, as SurvSet has them.
FIRST = {
    "gse4335": [0.10835718, -0.4168084, -0.35107444],
    "gse1992": [0.399, 0.3625, -0.055],
    "gse3143": [5.45943162, 3.69615871, 9.38801729],
}


@pytest.mark.parametrize("name", SIZES)
def test_a_cohort_has_its_sources_values(name):
    data = qa.datasets.load_breast(name)
    assert (len(data), data["status"].sum()) == SIZES[name]
    assert data.columns.is_unique
    assert data.index.is_unique
    assert data.notna().all(axis=None)
    np.testing.assert_allclose(data[["AADAC", "AAK1", "AAMP"]].iloc[0], FIRST[name], atol=5.1e-4)


@pytest.mark.parametrize(("first", "second"), [*permutations(SIZES, 2)])
def test_each_cohorts_list_replicates_in_the_others(first, second):
    fit = qa.screen(SURV, qa.datasets.load_breast(first), "all")
    assert fit.replicate(qa.datasets.load_breast(second)).p_value < 0.05


def test_an_unknown_cohort_is_told_the_names():
    with pytest.raises(qa.ScreenError, match="gse4335"):
        qa.datasets.load_breast("GSE4335 ")


def test_bair_and_tibshiranis_split_gives_the_papers_genes_their_ranks():
    train = qa.datasets.load_dlbcl("train", by="bair")
    test = qa.datasets.load_dlbcl("test", by="bair")
    assert (len(train), len(test)) == (160, 80)
    assert pd.concat([train, test]).sort_index().equals(qa.datasets.load_dlbcl())
    ranking = qa.screen("Surv(time, status) ~ .", train, 0.2, "none", utility="r1").ranking
    assert [ranking.index(gene) + 1 for gene in ("gene_958", "gene_2579")] == [5, 1]
    with pytest.raises(qa.ScreenError, match="bair"):
        qa.datasets.load_dlbcl("train", by="paper")
