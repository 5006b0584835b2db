"""Rows that have no outcome, or no covariate, leave no trace in the screen of the others."""

import numpy as np
import pandas as pd
import pytest

import qascreen as qa
from tests.oracle import SURV, cohort, followed, scores

LEVELS_OF_COHORTS = [["no", "yes", "unknown"], ["unknown", "yes", "no"]]


def two_cohorts(gap, level_of_dropped_row):
    """Draw cohorts in which g0 is a factor, and the first row lacks the column `gap`."""
    cohorts = []
    for seed, levels in enumerate(LEVELS_OF_COHORTS):
        data = cohort(seed, n=400, width=2)
        data["g0"] = pd.Categorical(np.where(data.g0 > 0, "yes", "no"), levels)
        data.loc[0, "g0"] = level_of_dropped_row
        data.loc[0, gap] = np.nan
        cohorts.append(data)
    return cohorts


def screened(data):
    return qa.screen(SURV, data, "all", given="g1")


@pytest.mark.filterwarnings("ignore:Dropped 1 row")
@pytest.mark.parametrize("gap", ["time", "g1"])
def test_a_level_that_only_a_dropped_row_has_changes_no_pool(gap):
    tidy = qa.pool([screened(data) for data in two_cohorts(gap, "no")])
    stray = qa.pool([screened(data) for data in two_cohorts(gap, "unknown")])
    pd.testing.assert_frame_equal(stray.to_frame(), tidy.to_frame())
    pd.testing.assert_frame_equal(stray.estimates(), tidy.estimates())


@pytest.mark.filterwarnings("ignore:Dropped 1 row")
@pytest.mark.parametrize("gap", ["time", "g1"])
def test_a_level_that_only_a_dropped_row_has_is_no_group(gap):
    _, data = two_cohorts(gap, "unknown")
    linked_again = screened(data).without_data().with_data(data)
    assert linked_again.effects().group.tolist() == ["yes", "no"]


@pytest.mark.filterwarnings("ignore:For 'prostate'. Skipped")
def test_an_outcome_gets_about_the_same_beside_any_companion(rng):
    """Outcomes with nearly the same rows share their features' ranks, where those can serve."""
    male = rng.random(1000) < 0.91
    cause, bmi, noise, _ = rng.normal(size=(4, 1000))
    life = rng.exponential(np.exp(-0.04 * cause**3))
    data = followed(life, rng.uniform(0, 2, 1000), bmi=bmi)
    data["time"] = data.time.where(male)
    # The women's values of these two would distort the men's ranks.
    data["shifted"] = cause + np.where(male, 0, 30)
    data["spread"] = cause * np.where(male, 1, 20)
    data["plain"] = noise
    data["female"] = np.where(male, 0.0, 1.0)

    features = "shifted + spread + plain + female"
    prostate = {"prostate": f"Surv(time, status) ~ {features}"}
    companion = {"bmi": f"bmi ~ {features}"}
    alone = qa.screen_outcomes(prostate, data)["prostate"]
    beside = qa.screen_outcomes(prostate | companion, data)["prostate"]
    assert beside._screening.fingerprinted is not None  # it was read on the rows of both
    assert beside.skipped.equals(alone.skipped)
    distorted = ["shifted", "spread"]
    np.testing.assert_allclose(beside.utility[distorted], alone.utility[distorted], rtol=1e-6)
    assert scores(beside).z["plain"] == pytest.approx(scores(alone).z["plain"], abs=0.05)
