"""Models of gene sets' scores, given new scores that were made in the same way or in another."""

import io
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import qascreen as qa
from qascreen.inputs.gene_sets.scoring import SetScoring
from tests.oracle import SURV, followed

GENES = [f"g{number}" for number in range(20)]
SETS = {"a": GENES[:10], "b": GENES[10:15]}


def log_counts(seed):
    """Draw a cohort whose genes have many ties, at values that float32 does not hold exactly."""
    rng = np.random.default_rng(seed)
    level = rng.normal(size=200)
    counts = rng.poisson(np.exp(0.7 + 0.6 * level[:, None]), (200, 20))
    genes = pd.DataFrame(np.log2(counts + 0.001), columns=GENES)
    return genes.join(followed(rng.exponential(np.exp(-level)), 3))


def single(data):
    return data.astype(dict.fromkeys(GENES, "float32"))


def through_a_file(data):
    return pd.read_csv(io.StringIO(data.to_csv(index=False)))


TRAIN = log_counts(0)
NEW = log_counts(1)
STUDY = qa.gene_sets(TRAIN, SETS)


def signature_of(study):
    return qa.screen(SURV, study, "all").signature(folds=3)


@pytest.fixture(scope="module")
def signature():
    return pickle.loads(pickle.dumps(signature_of(STUDY)))


@pytest.fixture(scope="module", params=["signature", "refined", "crq"])
def model(request, signature):
    if request.param == "signature":
        return signature
    if request.param == "refined":
        return qa.screen(SURV, STUDY, method="cox").refine(penalty=0)
    return qa.crq("Surv(time, status) ~ a + I(2 * b)", STUDY, 0.3, n_bootstrap=10)


@pytest.mark.parametrize("reference", [TRAIN, single(TRAIN), through_a_file(single(TRAIN))])
def test_precision_changes_no_prediction(signature, reference):
    expected = signature.risk(qa.gene_sets(NEW, SETS, reference=TRAIN))
    for new in NEW, single(NEW), through_a_file(single(NEW)):
        scores = qa.gene_sets(new, SETS, reference=reference)
        np.testing.assert_allclose(signature.risk(scores), expected, atol=1e-12)


def test_precision_changes_no_level_of_a_refined_model(rng):
    data = pd.DataFrame({"dose": rng.choice([0.1, 0.2, 0.7], 150)})
    data["y"] = 10 * data.dose + rng.normal(size=150)
    model = qa.screen("y ~ dose", data).refine(penalty=0)
    pd.testing.assert_series_equal(model.predict(data.astype("float32")), model.predict(data))


@pytest.mark.parametrize(
    "other",
    [
        {"a": GENES[:9] + GENES[19:]},
        {"a": dict.fromkeys(GENES[:10], -1)},
        {"a": dict.fromkeys(GENES[:10], 1) | {"g0": 2}},
        {"a": SETS["b"], "b": SETS["a"]},
    ],
    ids=["a gene", "the signs", "a weight", "the names"],
)
def test_other_genes_or_weights_are_refused(model, other):
    scores = qa.gene_sets(NEW, SETS | other, reference=TRAIN)
    with pytest.raises(qa.ScreenError, match=r"'a'.* other genes or weights"):
        model.predict(scores)


def test_a_screen_of_a_matrix_of_scores_refuses_them_too():
    outcome = qa.Surv(TRAIN.time, TRAIN.status)
    model = qa.screen_matrix(STUDY, outcome, method="cox").refine(penalty=0)
    scores = qa.gene_sets(NEW, SETS | {"a": GENES[15:]}, reference=TRAIN)
    with pytest.raises(qa.ScreenError, match="other genes or weights"):
        model.predict(scores)


def test_every_use_of_a_signature_refuses_them(signature):
    scores = qa.gene_sets(NEW, SETS | {"a": GENES[15:]}, reference=TRAIN)
    for use in signature.risk, signature.validate, signature.rescaled:
        with pytest.raises(qa.ScreenError, match="other genes or weights"):
            use(scores)
    for use in signature.survival, signature.accuracy:
        with pytest.raises(qa.ScreenError, match="other genes or weights"):
            use(scores[:100], 1)


def test_the_same_sets_written_otherwise_are_accepted_in_silence(model):
    rewritten = {
        "unused": GENES[15:],
        "b": dict.fromkeys(SETS["b"], 3.0),
        "a": ["never measured", *reversed(SETS["a"])],
    }
    reordered = TRAIN.iloc[::-1, ::-1]
    expected = model.predict(qa.gene_sets(NEW, SETS, reference=TRAIN))
    scores = qa.gene_sets(NEW, rewritten, reference=reordered)
    np.testing.assert_allclose(model.predict(scores), expected)


def test_only_the_sets_that_a_model_reads_are_checked():
    model = qa.crq("Surv(time, status) ~ a", STUDY, 0.3, n_bootstrap=10)
    scores = qa.gene_sets(TRAIN, SETS | {"b": GENES[15:]})
    np.testing.assert_allclose(model.predict(scores), model.predict(STUDY))


def test_another_reference_gets_a_notice_even_if_it_lacks_a_gene(model):
    changed_late_gene = TRAIN.assign(g14=NEW.g14)
    for reference in NEW, NEW.drop(columns="g0"), changed_late_gene:
        with pytest.warns(qa.ScreenWarning, match="among other rows"):
            model.predict(qa.gene_sets(NEW, SETS, reference=reference))


def test_relative_scores_need_the_same_background(signature):
    relative = qa.gene_sets(TRAIN, SETS, relative=True, features=GENES)
    with pytest.raises(qa.ScreenError, match="relative=False"):
        signature.risk(relative)

    model = signature_of(relative)
    model.risk(qa.gene_sets(NEW, SETS, relative=True, features=GENES[::-1], reference=TRAIN))
    fewer_genes = qa.gene_sets(TRAIN, SETS, relative=True, features=GENES[:15])
    for scores in STUDY, fewer_genes:
        with pytest.raises(qa.ScreenError, match="relative=True and the same features="):
            model.risk(scores)


def test_scores_with_only_a_digest_give_no_false_notice(signature):
    digest = STUDY._set_scoring.leading_digest
    old_study = replace(STUDY, _set_scoring=SetScoring({}, None, False, digest))
    old_model = signature_of(old_study)
    reordered = TRAIN.iloc[:, ::-1]
    for scores in (
        old_study,
        qa.gene_sets(reordered, SETS),
        qa.gene_sets(NEW, SETS, reference=TRAIN),
        qa.gene_sets(NEW, SETS, reference=reordered),
    ):
        np.testing.assert_allclose(old_model.risk(scores), signature.risk(scores))
    with pytest.warns(qa.ScreenWarning, match="among other rows"):
        old_model.risk(qa.gene_sets(NEW, SETS))
