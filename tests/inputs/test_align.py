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
GENES, CLINICAL = DATA.iloc[:, :8], DATA.iloc[:, 8:].assign(age=np.arange(60) % 40)
AS_ROWS = GENES.T.rename_axis("gene").reset_index()
PATIENTS = CLINICAL.rename_axis("patient").reset_index()


def assert_same_screen(study):
    ours, theirs = (qa.screen(SURV, each, "all").utility for each in (study, DATA))
    pd.testing.assert_series_equal(ours, theirs, check_index_type=False)


@settings(max_examples=30)
@given(st.integers(0, 99), st.booleans(), st.booleans(), st.booleans())
def test_any_layout_in_any_order_gives_the_tidy_frames_screen(seed, as_rows, indexed, by_index):
    features = GENES.sample(frac=1, random_state=seed)
    features = (features.T if as_rows else features).rename_axis("name")
    features = features if indexed else features.reset_index()
    clinical = (CLINICAL if by_index else PATIENTS).sample(frac=1, random_state=seed + 1)
    before = features.copy(), clinical.copy()
    assert_same_screen(qa.align(features, clinical))
    assert features.equals(before[0])
    assert clinical.equals(before[1])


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
    study = pickle.loads(
        pickle.dumps(
            qa.align(AS_ROWS, PATIENTS, ids=dict(zip(DATA.index, DATA.index, strict=True)))
        )
    )
    train, test = study[:40], study[study.obs.index >= "P-40"]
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
    features, clinical = (
        GENES.set_axis([str(100 + j) for j in range(60)]).T,
        PATIENTS.assign(patient=range(100, 160)),
    )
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
    table, clinical = table.T if as_rows else table, pd.DataFrame({"id": ids[::-1]})
    tracemalloc.start()
    study = qa.align(table, clinical)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.4 * study.X.nbytes
