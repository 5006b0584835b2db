"""Sets of features as features."""

import gzip
import pickle
import zipfile

import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats

import qascreen as qa
from qascreen.inputs.gene_sets import scores
from tests.oracle import SURV, cohort, followed

DATA = cohort(0).assign(stage=np.resize(["I", "II"], 300))
SETS = {"real": ["g0", "g1", "g2", "absent"], "noise": ["g2", "g7", "g8", "g9"], "small": ["g3"]}


def normal_scores(frame):
    return frame.apply(lambda x: stats.norm.ppf((x.rank() - 0.5) / x.count()))


def test_a_score_is_the_mean_of_normal_scores(monkeypatch):
    monkeypatch.setattr(scores, "BLOCK_CELLS", 700)
    z = normal_scores(DATA.filter(regex=r"^g\d"))
    study = qa.gene_sets(DATA, SETS, min_size=3)
    expected = np.c_[z[SETS["real"][:3]].mean(axis=1), z[SETS["noise"]].mean(axis=1)]
    np.testing.assert_allclose(study.X, expected, atol=1e-12)
    relative = qa.gene_sets(DATA, SETS, min_size=3, relative=True, features=r"^g\d")
    np.testing.assert_allclose(
        relative.X, expected - z.mean(axis=1).to_numpy()[:, None], atol=1e-12
    )
    signed = qa.gene_sets(DATA, {"both": {"g0": 1, "g1": -1}}, min_size=2)
    np.testing.assert_allclose(signed.X[:, 0], (z.g0 - z.g1) / 2, atol=1e-12)
    assert study.sets[["size", "found", "kept"]].to_numpy().tolist() == [
        [4, 3, True],
        [4, 4, True],
        [1, 1, False],
    ]
    assert "1 set with under 3 genes: 'small'" in str(study)


def test_every_call_works_on_sets(tmp_path):
    path = tmp_path / "sets.gmt"
    lines = ["\t".join([name, "", *genes]) for name, genes in SETS.items()]
    path.write_text("\r\n".join(lines) + "\r\n")
    first = qa.gene_sets(DATA, path, min_size=3)
    second = qa.gene_sets(cohort(1).assign(stage=DATA.stage), path, min_size=3)
    fit = qa.screen(SURV, pickle.loads(pickle.dumps(first)), "all", given="stage")
    assert fit.estimates().feature[0] == "real"
    assert fit.replicate(second).p_value < 1e-6
    assert qa.pool([fit, qa.screen(SURV, second, "all", given="stage")]).ranking[0] == "real"
    assert fit.signature(folds=3).validate(second, n_bootstrap=10).concordance > 0.65
    assert qa.screen(SURV, DATA, "all", features=first.sets.genes["real"]).ranking[2] == "g2"


def test_it_takes_a_study_and_an_anndata():
    anndata = pytest.importorskip("anndata")
    data = DATA.rename(index="S{}".format)
    genes = data.filter(regex=r"^g\d")
    clinical = data[["time", "status"]]
    cells = anndata.AnnData(sparse.csr_matrix(genes), clinical, pd.DataFrame(index=genes.columns))
    expected = qa.gene_sets(data, SETS, min_size=3, relative=True, features=genes.columns)
    for each in cells, qa.align(genes.T, clinical):
        study = qa.gene_sets(each, SETS, min_size=3, relative=True)
        np.testing.assert_allclose(study.X, expected.X)
        assert study.obs.time.equals(data.time)


def test_mismatches_are_explained(tmp_path):
    (tmp_path / "sets.csv").write_text("real,,g0,g1\n")
    for sets, options, message in (
        ({"a": [f"G{j}" for j in range(9)]}, {}, "letter case"),
        ({"a": [f"g{j}.4" for j in range(9)]}, {}, "version"),
        ({"a": [f"ENSG{j}" for j in range(9)]}, {}, "sets name genes as 'ENSG0'.*the data as 'g0'"),
        (SETS, {}, "Lower min_size"),
        (SETS, {"relative": True}, "features="),
        (tmp_path / "sets.csv", {}, "Line 1.*split by tabs"),
        (tmp_path / "none.gmt", {}, "Check the path"),
        ({"a": "g0"}, {}, "list of genes"),
    ):
        with pytest.raises(qa.ScreenError, match=message):
            qa.gene_sets(DATA, sets, **options)


def test_a_reference_scores_new_patients_one_at_a_time():
    sets = {"up": ["g0", "g1"], "other": {"g2": 1, "g3": -1}}
    new = cohort(1)
    train = qa.gene_sets(DATA, sets, min_size=2)
    np.testing.assert_allclose(
        qa.gene_sets(DATA[:9], sets, min_size=2, reference=DATA).X, train.X[:9]
    )
    together = qa.gene_sets(new, sets, min_size=2, reference=DATA)
    fractions_below = [(DATA[gene] < new[gene][7]).mean() for gene in sets["up"]]
    assert together.X[7, 0] == pytest.approx(stats.norm.ppf(fractions_below).mean())
    alone = qa.gene_sets(new[7:8].drop(columns="time"), sets, min_size=2, reference=DATA)
    np.testing.assert_allclose(alone.X, together.X[7:8])

    model = qa.screen(SURV, train, "all").signature(size=1, folds=3)
    sickest = new.loc[(new.g0 + new.g1).nlargest(5).index]
    scored = qa.gene_sets(sickest, sets, min_size=2, reference=DATA)
    assert model.survival(scored, 5).max().item() < 0.1
    with pytest.warns(qa.ScreenWarning, match="only 5 rows.*reference="):
        among_themselves = qa.gene_sets(sickest, sets, min_size=2)
    with pytest.warns(qa.ScreenWarning, match="reference=train"):
        model.survival(among_themselves, 5)
    with pytest.raises(qa.ScreenError, match="training cohort's genes"):
        qa.gene_sets(new, sets, min_size=2, reference=train)


@pytest.mark.parametrize("decimals", [1, 15])
def test_float32_and_float64_score_alike_against_a_reference(decimals):
    genes = DATA.filter(regex=r"^g\d").round(decimals)
    expected = qa.gene_sets(genes, SETS, min_size=3).X
    for new_type, reference_type in ("float64", "float32"), ("float32", "float64"):
        reference = genes.astype(reference_type)
        study = qa.gene_sets(genes.astype(new_type), SETS, min_size=3, reference=reference)
        np.testing.assert_allclose(study.X, expected, atol=1e-12)


@pytest.mark.parametrize(("shift", "scale"), [(1e8, 1.0), (0.0, 1e160), (0.0, 1e-170)])
def test_a_reference_tells_apart_values_that_float32_would_merge(shift, scale):
    genes = shift + scale * DATA.filter(regex=r"^g\d")
    own = qa.gene_sets(genes, SETS, min_size=3)
    again = qa.gene_sets(genes, SETS, min_size=3, reference=genes.copy())
    np.testing.assert_allclose(again.X, own.X, atol=1e-12)


def test_a_reference_serves_relative_scores_and_absent_genes():
    options = {"min_size": 3, "relative": True, "features": r"^g\d"}
    own = qa.gene_sets(DATA, SETS, **options)
    again = qa.gene_sets(DATA, SETS, reference=DATA.copy(), **options)
    np.testing.assert_allclose(again.X, own.X, atol=1e-12)
    assert again.obs.columns.tolist() == ["time", "status", "stage"]
    with pytest.warns(qa.ScreenWarning, match="no values of 1 of the 6 genes.*'g9'"):
        fewer = qa.gene_sets(DATA.drop(columns="g9"), SETS, min_size=3, reference=DATA)
    whole = qa.gene_sets(DATA, SETS, min_size=3)
    np.testing.assert_allclose(fewer.X.std(axis=0), whole.X.std(axis=0))


@pytest.mark.parametrize("shared", [0.0, 1.0])
def test_a_batch_that_lacks_genes_makes_no_signal(rng, shared):
    batch = np.arange(400) < 200
    sets = 300
    x = rng.normal(size=(400, sets, 12))
    x += shared * rng.normal(size=(400, sets, 1)) * rng.uniform(0, 1, (sets, 12))
    x[batch, :, 2:] = np.nan
    data = pd.DataFrame(x.reshape(400, -1)).add_prefix("g")
    lifetimes = rng.exponential(np.where(batch, np.e, 1.0))
    data = data.join(followed(lifetimes, rng.uniform(0, 4, 400)))
    genes_by_set = data.columns[:-2].to_numpy().reshape(sets, 12)
    study = qa.gene_sets(data, dict(enumerate(genes_by_set)))
    assert (qa.screen(SURV, study, "all").to_frame().p_value < 0.05).mean() < 0.08


FILES = {
    "no_description.gmt": b"up\tg0\tg1\tg2\n",
    "comment.gmt": b"# version 3\nup\tna\tg0\tg1\tg2\n",
    "scored.gmt": b"up\t\tg0,1.0\tg1,1.0\tg2,1.0\n",
    "an_empty_set.gmt": b"none\tna\nup\thttp://x\tg0\tg1\tg2\tg2\n",
    "zipped.gmt.gz": gzip.compress(b"up\tna\tg0\tg1\tg2\n"),
    "columns.gmx": b"up\tdown\nna\tna\ng0\tg3\ng1\tg4\ng2\t\n",
    "long.tsv": b"gs_name\tgene_symbol\nup\tg0\nup\tg1\nup\tg2\n",
}
GENES = ["g0", "g1", "g2"]


@pytest.mark.parametrize("name", FILES)
def test_files_as_people_save_them(tmp_path, name):
    (tmp_path / name).write_bytes(FILES[name])
    paths = [tmp_path / name]
    if not name.endswith(".gz"):
        paths.append(tmp_path / "sets.zip")
        with zipfile.ZipFile(paths[1], "w") as archive:
            archive.writestr(name, FILES[name])
    for path in paths:
        study = qa.gene_sets(DATA, path, min_size=3)
        assert study.sets.loc["up"].tolist() == [3, 3, True, GENES]


def test_an_empty_file_says_so(tmp_path):
    path = tmp_path / "sets.gmt"
    path.write_text("# version 3\n")
    with pytest.raises(qa.ScreenError, match=r"sets\.gmt holds no sets"):
        qa.gene_sets(pd.DataFrame({"g0": [1.0, 2.0]}), path)


def test_tables_and_series():
    signs = pd.Series([1, 1, -1], GENES)
    signed = qa.gene_sets(DATA, {"up": dict(signs)}, min_size=3).X
    plain = qa.gene_sets(DATA, {"up": GENES}, min_size=3).X
    long = pd.DataFrame({"source": "up", "target": GENES, "weight": [1, 1, -1]})
    for sets, expected in (
        ({"up": signs}, signed),
        (long, signed),
        (long.set_axis(["a", "b", "c"], axis=1), signed),
        (long[["source", "target"]], plain),
        (long.set_index("source")["target"], plain),
        (pd.DataFrame({"up": [*GENES, None]}), plain),
    ):
        np.testing.assert_allclose(qa.gene_sets(DATA, sets, min_size=3).X, expected)


def test_no_gene_is_lost_or_counted_in_silence(tmp_path):
    stray = DATA.assign(g0=DATA.g0.astype(object).mask(DATA.index == 3, "n/a"))
    with pytest.warns(qa.ScreenWarning, match="1 cell, of 'g0'"):
        assert qa.gene_sets(stray, {"up": GENES}, min_size=3).sets.genes["up"] == GENES
    study = qa.gene_sets(DATA.assign(g0=np.nan, g1=7), {"up": [*GENES, "g2"]}, min_size=2)
    assert study.sets.genes["up"] == ["g1", "g2"]
    for line in "1 gene with no numbers: 'g0'", "1 gene with one value: 'g1'", "1 mention":
        assert line in str(study)
    (tmp_path / "twice.gmt").write_text("".join(f"s{k % 7}\tna\tg0\n" for k in range(14)))
    with pytest.raises(qa.ScreenError, match=r"'s0', 's1'.*'s6'"):
        qa.gene_sets(DATA, tmp_path / "twice.gmt")
