"""An outcome that lacks some rows shares the others' shapes only where that does it no harm."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import qascreen as qa
from qascreen.methods.score.statistic import together
from tests.oracle import followed, scores

ROWS = 4000
WIDTH = 24
OPTIONS = {"given": "age", "features": r"^p\d"}
INCIDENT = "Surv(incident, status) ~ ."


@pytest.fixture
def ranked_again(monkeypatch):
    """List how many features each call ranks on an outcome's own rows."""
    counts = []
    original = together._test_on_own_rows

    def counting(test, batch):
        counts.append(len(batch.x))
        return original(test, batch)

    monkeypatch.setattr(together, "_test_on_own_rows", counting)
    return counts


@pytest.fixture
def people(rng):
    """Draw each person's age, a hidden illness, and a hidden frailty that shortens life."""
    people = pd.DataFrame(rng.normal(size=(ROWS, 3)), columns=["age", "illness", "frailty"])
    life = rng.exponential(3 * np.exp(-0.6 * (people.age + people.frailty)))
    return people.join(followed(life, rng.uniform(0.3, 1.5, ROWS)))


@pytest.fixture
def signal(people, rng):
    """Draw features of variance 1. Their effects run from none to a z of about 15."""
    loadings = np.linspace(0, 0.7, WIDTH)
    noise = rng.normal(size=(ROWS, WIDTH)) * np.sqrt(1 - loadings**2)
    return pd.DataFrame(np.outer(people.frailty, loadings) + noise).add_prefix("p")


def shared_and_own(people, features, is_lacking):
    """Screen an outcome that lacks some rows, beside one that has them all and then alone."""
    data = features.join(people).assign(incident=people.time.mask(is_lacking))
    outcomes = {"all": "Surv(time, status) ~ .", "incident": INCIDENT}
    shared = qa.screen_outcomes(outcomes, data, **OPTIONS)["incident"]
    assert shared._screening.fingerprinted is not None  # so the two were screened in one round
    own = qa.screen(INCIDENT, data, "all", **OPTIONS)
    return scores(shared).loc[features.columns], scores(own).loc[features.columns]


def assert_agree(shared, own, within):
    """Compare z, and the z of the p-values. Beyond 3, the limit grows in proportion."""
    assert shared.n.equals(own.n)
    of_p_values = [stats.norm.isf(table.p_value / 2) for table in (shared, own)]
    for ours, theirs in [(shared.z, own.z), of_p_values]:
        errors = np.abs(ours - theirs) / np.maximum(np.abs(theirs) / 3, 1)
        assert np.nanmax(errors) < within


@pytest.mark.parametrize(
    "form",
    [
        pytest.param(lambda x: x, id="normal"),
        pytest.param(lambda x: np.exp(x / 3), id="skewed"),
        pytest.param(lambda x: (x > 0).astype(int) + (x > 1), id="genotypes"),
    ],
)
def test_rows_that_go_missing_with_a_covariate_are_shared(form, people, signal, rng, ranked_again):
    features = form(signal.add(people.age, axis=0))
    is_lacking = (people.age > 0) & (rng.random(ROWS) < 0.1)
    shared, own = shared_and_own(people, features, is_lacking)
    assert not ranked_again
    assert own.z.abs().max() > 10
    assert_agree(shared, own, within=0.05)


def test_rows_that_go_missing_with_a_feature_are_not_shared(people, signal, rng, ranked_again):
    features = signal.add(2 * people.illness, axis=0)
    is_lacking = (people.illness > 0) & (rng.random(ROWS) < 0.16)
    shared, own = shared_and_own(people, features, is_lacking)
    assert sum(ranked_again) == WIDTH
    assert_agree(shared, own, within=0.02)


def test_rows_that_go_missing_in_both_tails_of_a_feature_are_not_shared(people, signal):
    is_lacking = people.illness > 1.4
    features = signal.mul(np.where(is_lacking, 10, 1), axis=0)
    assert_agree(*shared_and_own(people, features, is_lacking), within=0.02)


def test_a_wild_value_in_a_missing_row_does_not_hide_the_raw_values(people, signal):
    is_lacking = people.index < 10
    features = np.exp(signal)
    features.iloc[0] = 1e5
    assert_agree(*shared_and_own(people, features, is_lacking), within=0.02)


def test_a_tail_that_goes_missing_with_a_covariate_is_not_shared(people, signal):
    features = signal.add(3 * people.age, axis=0)
    is_lacking = people.age > people.age.quantile(0.97)
    assert_agree(*shared_and_own(people, features, is_lacking), within=0.04)


def test_each_feature_of_a_batch_is_judged_for_itself(people, signal, rng, ranked_again):
    is_lacking = people.illness > 1.5
    features = signal.mask(rng.random(signal.shape) < 0.05)
    features[["p3", "p20"]] = features[["p3", "p20"]].add(3 * people.illness, axis=0)
    levels = rng.choice(["a", "b", "d"], ROWS)
    features["p100"] = pd.Categorical(levels)
    features["p101"] = pd.Categorical(np.where(people.illness > 1.45, "c", levels))
    shared, own = shared_and_own(people, features, is_lacking)
    assert sum(ranked_again) == 3
    assert_agree(shared, own, within=0.05)


@pytest.mark.filterwarnings("ignore:.*Skipped")
def test_a_function_of_a_covariate_is_skipped_whatever_rows_are_missing(people, signal):
    features = signal.assign(p100=np.exp(people.age))
    data = features.join(people).assign(incident=people.time.mask(people.age > 1.8))
    atlas = qa.screen_outcomes(["Surv(time, status) ~ .", INCIDENT], data, **OPTIONS)
    assert list(atlas["Surv(incident, status)"].skipped.index) == ["p100"]


def test_a_covariate_is_not_ranked_again(rng, ranked_again):
    """So many rows are worked in single precision, which leaves round-off of a factor's levels."""
    n = 30_000
    data = pd.DataFrame(rng.normal(size=(n, 4)), columns=["p0", "age", "size", "weight"])
    data["centre"] = pd.Categorical(rng.integers(0, 22, n))
    data["weight"] = data.weight.mask(data.age > 1.8)
    qa.screen_outcomes(["size ~ p0", "weight ~ p0"], data, given=["age", "centre"])
    assert not ranked_again
