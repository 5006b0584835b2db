"""A pool screens new data as its cohorts were screened, however their formula was written."""

import pickle

import numpy as np
import pandas as pd
import pytest

import qascreen as qa
from qascreen.inference.pooling.cohort_analysis import outcome_side
from tests.oracle import SURV, cohort

pytestmark = pytest.mark.filterwarnings("ignore:.*a product is tested alone:qascreen.ScreenWarning")

OUTCOME = "Surv(time, status)"
ODD_NAMES = {"g2": "a b", "g3": "c~d", "g4": "back\\slash", "g5": "it's", "g6": "tick`ed"}

FORMULAS = {
    "tabs": f"{OUTCOME}\t~\tg0 + I(g1\t* 2)",
    "newlines": "Surv(time,\n     status) ~\n g0 +\n I(g1 +\n g7)",
    "backslashes": rf"{OUTCOME} ~ g0 + abs(`back\slash`) + I(kind == 'x\\y')",
    "quotes": """Surv(time, fate == "it's ~ over") ~ g0 + abs(`it's`)""",
    "a tilde in the outcome's name": "Surv(`t ~ t`, status) ~ g0 + `c~d` + abs(`c~d`)",
    "a tilde that negates": "Surv(time, ~(status == 0)) ~ g0 + abs(g1)",
    "a term with no brackets": f"{OUTCOME} ~ g0 + g1:g7",
    "products that are not spelt out": f"{OUTCOME} ~ (g0 + g1 + g7)**2",
    "products of odd names": f"{OUTCOME} ~ `a b`*`c~d` + Q('tick`ed'):abs(g0)",
    "products that share factors": f"{OUTCOME} ~ g7:g1 + g0:g1 + g0:g7 + kind:sex + g0:sex",
    "odd names in the design": f"{OUTCOME} ~ g0 + abs(g1) + strata(`my ~ site`, sex)",
}


def study(seed):
    data = cohort(seed, width=8).rename(columns=ODD_NAMES)
    rng = np.random.default_rng(seed)
    more = {
        "t ~ t": data.time,
        "fate": np.where(data.status == 1, "it's ~ over", "alive"),
        "kind": rng.choice(["x\\y", "z"], len(data)),
        "sex": rng.choice(["f", "m"], len(data)),
        "my ~ site": rng.integers(0, 3, len(data)),
        "my weight": rng.uniform(1, 2, len(data)),
    }
    return data.assign(**more)


def pool_of_summaries(formula, frames, **options):
    fits = [qa.screen(formula, data, "all", **options) for data in frames]
    pooled = qa.pool([fit.without_patients() for fit in fits])
    return pickle.loads(pickle.dumps(pooled))


def assert_tests_all_as_a_screen_would(formula, frames, **options):
    *first, new = frames
    pooled = pool_of_summaries(formula, first, **options)
    found = pooled.replicate(new)
    expected = pooled.replicate(qa.screen(formula, new, "all", **options))
    assert found.absent == []
    assert found.to_frame()["feature"].tolist() == pooled.ranking
    pd.testing.assert_frame_equal(found.to_frame(), expected.to_frame(), rtol=1e-4)


@pytest.mark.parametrize("formula", FORMULAS.values(), ids=FORMULAS)
def test_every_kept_feature_is_tested(formula):
    assert_tests_all_as_a_screen_would(formula, [study(seed) for seed in range(3)])


def test_a_long_formula_loses_no_term():
    terms = " + ".join(f"I(g{j} * 2)" for j in range(40))
    frames = [cohort(seed, width=40) for seed in range(3)]
    assert_tests_all_as_a_screen_would(f"{OUTCOME} ~ {terms}", frames)


def test_arguments_with_odd_names_are_found_again():
    frames = [study(seed) for seed in range(3)]
    options = {"weights": "my weight", "strata": "my ~ site", "given": ["a b", "abs(`c~d`)"]}
    assert_tests_all_as_a_screen_would(f"{OUTCOME} ~ g0 + g1", frames, **options)


def test_a_term_whose_column_is_lacking_is_absent():
    pooled = pool_of_summaries(f"{OUTCOME} ~ g0 + abs(g1) + g0:g1", [study(0), study(1)])
    with pytest.warns(qa.ScreenWarning, match="2 of the 3 kept features are absent"):
        found = pooled.replicate(study(2).drop(columns="g1"))
    assert sorted(found.absent) == ["abs(g1)", "g0:g1"]


def test_a_column_whose_name_looks_like_a_term_is_no_term():
    frames = [study(seed).rename(columns={"g7": "abs(g1)"}) for seed in range(3)]
    pooled = pool_of_summaries(f"{OUTCOME} ~ g0 + `abs(g1)`", frames[:2])
    with pytest.warns(qa.ScreenWarning, match="1 of the 2 kept features are absent"):
        assert pooled.replicate(frames[2].drop(columns="abs(g1)")).absent == ["abs(g1)"]


def test_what_new_data_lacks_is_named():
    frames = [cohort(seed, width=3) for seed in range(3)]
    site = np.arange(300) % 2
    pooled = pool_of_summaries(SURV, frames[:2], strata=site)
    with pytest.raises(qa.ScreenError, match="a vector for strata="):
        pooled.replicate(frames[2])
    with pytest.raises(qa.ScreenError, match="stratum is not known"):
        pooled.replicate(frames[2], stratum=site)
    with pytest.raises(qa.ScreenError, match="none of the 3 kept features"):
        pooled.replicate(frames[2][["time", "status"]], strata=site)
    assert pooled.replicate(frames[2], strata=site).p_value < 0.001


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("y~x", "y"),
        ("`a~b` ~ `c~d`", "`a~b`"),
        ("Surv(t, ~alive) ~ I(~flag)", "Surv(t, ~alive)"),
        ("(fate == '~')\t~ x", "(fate == '~')"),
        ("y ~ a + I(b * ...", "y"),  # older releases stored a long formula cut short
    ],
)
def test_the_outcomes_side(formula, expected):
    assert outcome_side(formula) == expected
