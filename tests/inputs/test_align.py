"""From a feature table and a clinical table to a study."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import qascreen as qa
from tests.oracle import SURV, cohort

DATA = cohort(0, 60, 8).rename(index="P-{:02}a".format)
GENES = DATA.iloc[:, :8]
CLINICAL = DATA.iloc[:, 8:].assign(age=np.arange(60) % 40)
AS_ROWS = GENES.T.rename_axis("gene").reset_index()
PATIENTS = CLINICAL.rename_axis("patient").reset_index()


def assert_same_screen(study):
    aligned = qa.screen(SURV, study, "all").utility
    tidy = qa.screen(SURV, DATA, "all").utility
    pd.testing.assert_series_equal(aligned, tidy, check_index_type=False)


@settings(max_examples=30)
@given(st.integers(0, 99), st.booleans(), st.booleans(), st.booleans())
def test_any_layout_in_any_order_gives_the_tidy_frames_screen(seed, as_rows, indexed, by_index):
    features = GENES.sample(frac=1, random_state=seed)
    features = (features.T if as_rows else features).rename_axis("name")
    features = features if indexed else features.reset_index()
    clinical = (CLINICAL if by_index else PATIENTS).sample(frac=1, random_state=seed + 1)
    features_before = features.copy()
    clinical_before = clinical.copy()
    assert_same_screen(qa.align(features, clinical))
    assert features.equals(features_before)
    assert clinical.equals(clinical_before)


def test_polars_annotation_repeated_names_and_counts():
    table = AS_ROWS.rename(columns=lambda c: c if c == "gene" else f"{c}-01").assign(
        symbol=np.nan, entrez=range(8)
    )
    table["P-99z-01"] = 1.0
    table.loc[[6, 7], "gene"] = "g5"
    clinical = pd.concat([PATIENTS, PATIENTS[:2].assign(patient=["Q1", "Q2"])])
    study = qa.align(pl.from_pandas(table), pl.from_pandas(clinical), ids=lambda s: s[:5])
    assert study.shape == (60, 8)
    assert study.var_names[-3:].tolist() == ["g5", "g5.1", "g5.2"]
    for fact in (
        "60 subjects",
        "1 sample with no clinical row: 'P-99z-01'",
        "2 clinical rows",
        "'symbol', 'entrez'",
    ):
        assert fact in repr(study)


def test_a_study_serves_wherever_an_anndata_does():
    same_ids = {sample: sample for sample in DATA.index}
    study = qa.align(AS_ROWS, PATIENTS, ids=same_ids)
    study = pickle.loads(pickle.dumps(study))
    train = study[:40]
    test = study[study.obs.index >= "P-40"]
    fit = qa.screen(SURV, train, "all", given="age", size=3)
    assert list(fit.transform(test)) == fit.predict_set()
    assert len(fit.replicate(test).to_frame()) == 3
    assert fit.signature(folds=3).risk(test).index.equals(test.obs.index)
    y = qa.Surv(study.obs.time, study.obs.status)
    assert qa.QuantileScreener("all", size=2).fit_transform(study, y).shape == (60, 2)


@pytest.mark.parametrize(
    ("spelling", "cause"),
    [
        (lambda s: f"{s}-01", r"suffix: pass ids=lambda sample: sample\[:5\]"),
        (str.lower, "letter case"),
        (lambda s: s.replace("-", "."), "dots for"),
        (lambda s: s.replace("-", ".") + ".01", "suffix.*dots for dashes"),
        (lambda s: "other" + s[::-1], "Map one to the other"),
    ],
)
def test_few_matches_name_the_cause(spelling, cause):
    with pytest.raises(qa.ScreenError, match=f"Only 0 IDs match.*'P-00a'.*{cause}"):
        qa.align(GENES.rename(index=spelling).T, PATIENTS)


def test_numbers_read_as_text_and_nothing_by_position():
    features = GENES.set_axis([str(100 + j) for j in range(60)]).T
    clinical = PATIENTS.assign(patient=range(100, 160))
    with pytest.raises(qa.ScreenError, match="numbers read as text: pass ids=int"):
        qa.align(features, clinical)
    assert_same_screen(qa.align(features.reset_index(), clinical, ids=int))
    plain = GENES.reset_index(drop=True), CLINICAL.reset_index(drop=True)
    with pytest.raises(qa.ScreenError, match="never matched by position"):
        qa.align(*plain)
    assert_same_screen(qa.align(*plain, samples="index", on="index"))


def test_keywords_settle_what_is_ambiguous():
    clinical = PATIENTS.assign(donor=np.roll(PATIENTS.patient, 1))
    with pytest.raises(qa.ScreenError, match=r"more than one way.*on='patient'.*on='donor'"):
        qa.align(AS_ROWS, clinical)
    assert_same_screen(qa.align(AS_ROWS, clinical, on="patient"))
    named = qa.align(AS_ROWS.assign(symbol=list("ABCDEFGH")), PATIENTS, names="symbol")
    assert named.var_names[0] == "A"


def test_a_repeated_name_skips_a_number_that_is_taken():
    table = AS_ROWS.assign(gene=["A", "A", "A.1", "A", "B", "C", "D", "E"])
    assert qa.align(table, PATIENTS).var_names[:4].tolist() == ["A", "A.2", "A.1", "A.3"]


def test_an_id_that_both_tables_repeat_is_refused():
    features = pd.concat([GENES, GENES[:1]])
    clinical = pd.concat([PATIENTS, PATIENTS[:1]])
    with pytest.raises(qa.ScreenError, match="Both tables repeat 'P-00a'"):
        qa.align(features, clinical)


def test_a_few_misspelt_ids_are_counted():
    features = GENES.rename(index={"P-00a": "P-00a ", "P-01a": " P-01a"})
    with pytest.warns(qa.ScreenWarning, match="2 more IDs would match.*spaces"):
        assert len(qa.align(features, PATIENTS)) == 58


def test_a_failure_of_the_users_function_is_shown():
    with pytest.raises(qa.ScreenError, match=r"ids failed on some \(ValueError"):
        qa.align(GENES, PATIENTS, ids=int)


@pytest.mark.filterwarnings("ignore:.*(different endings|mark of a repeated)")
@pytest.mark.parametrize("again", ["P-00a-02", "P-00a-01", "P-00a-01.1"])
def test_two_samples_of_a_patient_are_kept_and_named(again):
    table = GENES.rename(index="{}-01".format).T
    table = pd.concat([table, table.iloc[:, :1].set_axis([again], axis=1) + 1], axis=1)
    with pytest.warns(
        qa.ScreenWarning, match=r"1 subject with more than one row.*cluster\(patient\)"
    ):
        study = qa.align(table, PATIENTS, ids=lambda s: s[:5])
    assert "n = 61, from 60 clusters" in str(
        qa.screen(f"{SURV} + cluster(patient)", study, "all").summary()
    )


@pytest.mark.parametrize("as_rows", [True, False])
@pytest.mark.slow
def test_the_features_are_copied_once(rng, as_rows):
    ids = [f"s{j}" for j in range(500)]
    table = pd.DataFrame(rng.normal(size=(500, 20_000)), ids).add_prefix("g")
    if as_rows:
        table = table.T
    clinical = pd.DataFrame({"id": ids[::-1]})
    tracemalloc.start()
    study = qa.align(table, clinical)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.4 * study.X.nbytes
