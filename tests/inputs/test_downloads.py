"""Downloaded files and trial tables give the right answer, or name the cause."""

import io
import re

import numpy as np
import pandas as pd
import pytest

import qascreen as qa
from tests.oracle import SURV, cohort

WHOLE = cohort(0, 60, 8).set_axis([f"S{i}" for i in range(60)])
GENES = WHOLE.filter(like="g")
CLINICAL = WHOLE[["time", "status"]]
SERIALS = pd.Index(range(1, 61), name="no")
EXPECTED = qa.screen(SURV, WHOLE, "all").utility


def assert_right(study):
    np.testing.assert_allclose(qa.screen(SURV, study, "all").utility[EXPECTED.index], EXPECTED)


def advised(features, clinical, **options):
    """Run the call that the error gives."""
    with pytest.raises(qa.ScreenError) as error:
        qa.align(features, clinical, **options)
    return eval(re.search(r"Pass (.*?)(\.$|, and)", str(error.value))[1])


def test_serial_numbers_join_only_when_named():
    genes = GENES.set_axis(SERIALS).reset_index()
    clinical = CLINICAL.set_axis(SERIALS).reset_index()
    with pytest.raises(qa.ScreenError, match="samples='no', on='no'"):
        qa.align(genes, clinical)
    assert_right(qa.align(genes[::-1], clinical, samples="no", on="no"))
    assert_right(qa.align(genes[::-1], clinical, on="no"))
    assert_right(qa.align(genes.assign(no=genes.no + 7000), clinical.assign(no=clinical.no + 7000)))


def test_real_ids_win_over_serial_numbers():
    genes = GENES[::-1].reset_index().set_axis(SERIALS)
    clinical = CLINICAL.reset_index().set_axis(SERIALS)
    assert_right(qa.align(genes, clinical))


@pytest.mark.parametrize("on", [None, "patient"])
def test_genes_numbers_are_not_taken_for_samples(rng, on):
    by_entrez = pd.DataFrame(
        rng.normal(size=(200, 60)), pd.Index(range(1, 201), name="Entrez"), WHOLE.index
    )
    with pytest.raises(qa.ScreenError, match="only plain numbers"):
        qa.align(by_entrez, CLINICAL.assign(patient=range(1, 61)).reset_index(drop=True), on=on)


def test_an_id_that_ends_in_a_number():
    names = []
    for number in range(30):
        names += [f"S{number}", f"S{number}.1"]
    assert_right(qa.align(GENES.set_axis(names).T, CLINICAL.set_axis(names)))
    with pytest.warns(qa.ScreenWarning) as seen:
        study = qa.align(GENES.set_axis(names).T, CLINICAL.set_axis(names)[::2])
    assert "rename or drop" in str(study)
    assert "mark of a repeated sample" in str(seen[0].message)


@pytest.mark.parametrize("suffix", ["", "-a"])
def test_a_long_table_gets_the_call_that_reshapes_it(suffix):
    long = GENES.rename(index=lambda s: s + suffix).rename_axis("SampleID").reset_index()
    long = long.melt("SampleID", var_name="Assay", value_name="NPX")
    long = long.assign(OlinkID="OID" + long.Assay, LOD=long.groupby("Assay").NPX.transform("min"))
    ids = {"ids": lambda s: s.removesuffix("-a")} if suffix else {}
    assert_right(qa.align(advised(long, CLINICAL, **ids), CLINICAL, **ids))


def test_a_clinical_table_on_its_side_gets_the_call_that_turns_it():
    in_a_row = pd.concat([WHOLE.index.to_frame(name="accession"), CLINICAL], axis=1).T
    in_a_row = in_a_row.set_axis([f"title {i}" for i in range(60)], axis=1).reset_index(
        names="!Sample_title"
    )
    for clinical in CLINICAL.T, CLINICAL.T.reset_index(), in_a_row:
        assert_right(qa.align(GENES.T, advised(GENES.T, clinical)))


def test_suffixes_are_counted():
    samples = [f"TCGA-{i:04}-{'11' if i < 8 else '01'}{'AB'[i % 2]}" for i in range(60)]
    clinical = CLINICAL.set_axis([each[:9] for each in samples])
    with pytest.warns(qa.ScreenWarning, match=r"'-01' \(52\), '-11' \(8\)"):
        qa.align(GENES.set_axis(samples).T, clinical, ids=lambda s: s[:9])


def test_a_total_among_the_features_or_the_rows_is_named():
    with pytest.warns(qa.ScreenWarning, match="last feature is the total"):
        qa.align(GENES.assign(Total=GENES.sum(axis=1)).T, CLINICAL)
    totalled = pd.concat([WHOLE, WHOLE.sum().to_frame("Total").T])
    with pytest.warns(qa.ScreenWarning, match="last row is the total"):
        qa.screen("time ~ . - status", totalled, "all")
    with pytest.raises(qa.ScreenError, match="last row is the total"):
        qa.screen(SURV, totalled, "all")


def test_a_flag_of_censoring_gets_a_notice():
    trial = GENES.assign(AVAL=WHOLE.time, CNSR=1 - WHOLE.status)
    with pytest.warns(qa.ScreenWarning, match=r"Surv\(AVAL, CNSR == 0\)"):
        qa.screen("Surv(AVAL, CNSR) ~ .", trial, "all")
    with pytest.warns(qa.ScreenWarning, match="flag of censoring"):
        qa.screen_matrix(GENES, qa.Surv(trial.AVAL, trial.CNSR), "all")
    with pytest.raises(qa.ScreenError, match="CNSR == 0"):
        qa.screen(
            "Surv(AVAL, CNSR) ~ .", trial.assign(CNSR=trial.CNSR * np.resize([1, 2], 60)), "all"
        )
    np.testing.assert_allclose(
        qa.screen("Surv(AVAL, CNSR == 0) ~ .", trial, "all").utility, EXPECTED
    )


def test_serial_dates_get_a_notice():
    with pytest.warns(qa.ScreenWarning, match="dates as serial numbers"):
        qa.screen(SURV, WHOLE.assign(time=43_000 + 30 * WHOLE.time), "all")


def test_spells_that_overlap_name_the_subject():
    data = WHOLE.assign(id=WHOLE.index, start=0.0)
    formula = "Surv(start, time, status) ~ . + cluster({})"
    halves = data.assign(time=data.time / 2, status=0)
    slipped = data.assign(start=(data.time / 2).mask(data.id == "S7", 0))
    for second, message in (data, "60 subjects overlap"), (slipped, "1 subject overlap.*id 'S7'"):
        with pytest.raises(qa.ScreenError, match=message):
            qa.screen(formula.format("id"), pd.concat([halves, second]), "all")
    with pytest.warns(qa.ScreenWarning, match="all is well"):
        qa.screen(
            formula.format("family"),
            pd.concat([halves, slipped]).rename(columns={"id": "family"}),
            "all",
        )


def test_two_platforms_in_one_frame_get_a_notice():
    parts = {name: qa.datasets.load_breast(name).iloc[:, :600] for name in ("gse1992", "gse3143")}
    data = pd.concat(parts, names=["cohort", "row"]).select_dtypes("number").reset_index("cohort")
    with pytest.warns(qa.ScreenWarning, match=r"two batches, of 124 and 158.*strata.*pool"):
        qa.screen(f"{SURV} - cohort", data, "all")
    qa.screen(f"{SURV} + strata(cohort)", data, "all")
    qa.screen(SURV, data, "all", given="cohort")


@pytest.mark.parametrize(
    "features", [["g0", "g1", "g2"], "^g[012]", {"regex": "g[0-2]"}, re.compile("g[012]")]
)
def test_features_says_what_the_dot_stands_for(features):
    for data in WHOLE.assign(age=range(60), notes="n/a"), qa.align(GENES, CLINICAL):
        pd.testing.assert_series_equal(
            qa.screen(SURV, data, "all", features=features).utility,
            EXPECTED[:3],
            check_index_type=False,
        )
    y = qa.Surv(WHOLE.time, WHOLE.status)
    np.testing.assert_allclose(
        qa.screen_matrix(GENES, y, "all", features=features).utility, EXPECTED[:3]
    )


def test_a_product_can_be_given():
    data = cohort(0).assign(sex=np.resize(["f", "m"], 300), age=np.arange(300.0))
    by_hand = qa.screen(
        "Surv(time, status) ~ g0", data.assign(p=data.age * (data.sex == "m")), "all", given="p"
    )
    product = qa.screen("Surv(time, status) ~ g0", data, "all", given="age:sex")
    assert product.utility.item() == pytest.approx(by_hand.utility.item())


def test_a_mask_drops_the_rows_for_which_it_is_unknown():
    study = qa.align(GENES, CLINICAL.assign(age=pd.array([None, *range(59)], "Int64")))
    assert len(study[study.obs.age > 9]) == 49


def test_mistaken_calls_get_hints():
    data = cohort(0).assign(sex=np.resize(["f", "m"], 300), age=np.arange(300.0))
    fit = qa.screen(SURV, WHOLE, "all")
    low = data.assign(crp=data.age.astype(str).mask(data.age < 9, "<9"))
    for call, message in (
        (lambda: qa.screen(f"{SURV} + frailty(sex)", data, "all"), r"cluster\(id\).*strata"),
        (lambda: qa.screen(SURV, data, "all", given="age*sex"), "'age', 'sex', 'age:sex'"),
        (lambda: qa.screen(SURV, low, "all"), "low or high, and not missing"),
        (lambda: qa.screen(SURV, data, "all", features="^ENSG"), "fits no column"),
        (lambda: qa.screen(SURV, data, "all", features=["g0", "g99"]), "no column 'g99'"),
        (lambda: qa.screen("time ~ g0", data, "all", features="g"), "features would be ignored"),
        (lambda: fit.significance(10**12), "to 100,000"),
        (lambda: fit.stability(10**12), "to 100,000"),
        (lambda: qa.crq("time ~ g0", data, n_bootstrap=10**12), "to 100,000"),
        (lambda: qa.simulate.example("1a", p=10**12), "p must be"),
    ):
        with pytest.raises(qa.ScreenError, match=message):
            call()


def test_a_misread_clinical_table_is_named_as_the_cause():
    def aligned(text):
        return qa.align(GENES, pd.read_csv(io.StringIO(text)))

    clinical = CLINICAL.rename_axis("id")
    with pytest.raises(qa.ScreenError, match="wrong separator"):
        aligned(clinical.to_csv(sep=";"))
    with pytest.warns(qa.ScreenWarning, match="skiprows=1"):
        aligned("Follow-up,,\n" + clinical.to_csv())


def test_stages_that_differ_in_case_get_a_notice_and_genotypes_none():
    qa.screen(SURV, WHOLE.assign(snp=np.resize(["AA", "Aa", "aa"], 60)), "all")
    with pytest.warns(qa.ScreenWarning, match="look alike"):
        qa.screen(SURV, WHOLE.assign(stage=np.resize(["I", "II", "ii"], 60)), "all")
