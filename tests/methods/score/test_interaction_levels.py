"""An interaction at a named level is a test of that quantile alone."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtri

import qascreen as qa

pytestmark = pytest.mark.filterwarnings("ignore::qascreen.ScreenWarning")

N_ROWS = 400
N_FEATURES = 40
TAU = 0.25


def study(rng, outcome, follow_up=None):
    """Draw features that each have the same joint distribution with the arm and the outcome.

    Many subjects are sorted by their arm and outcome, and a run of them lends a row its features.
    """
    size = N_ROWS * N_FEATURES
    x = rng.normal(size=size)
    arm = rng.integers(2, size=size)
    y = outcome(x, arm, rng.normal(size=size) - ndtri(TAU))
    status = np.ones(size, bool)
    if follow_up is not None:
        end = rng.exponential(follow_up(x))
        status = np.exp(y) < end
        y = np.minimum(np.exp(y), end)

    runs = np.lexsort([y, status, arm]).reshape(N_ROWS, N_FEATURES)
    runs = rng.permuted(runs[rng.integers(N_ROWS, size=N_ROWS)], axis=1)
    own = runs[:, 0]
    data = pd.DataFrame(x[runs]).add_prefix("x").assign(y=y[own], arm=arm[own])
    return data if follow_up is None else data.assign(status=status[own])


def screened(data, tau=TAU, **options):
    formula = "Surv(y, status) ~ ." if "status" in data else "y ~ ."
    options = {"interaction": "arm", **options}
    if tau != "all":
        options["utility"] = "score"
    return qa.screen(formula, data, tau, **options).to_frame().set_index("feature").sort_index()


def share_found(outcome, follow_up):
    rng = np.random.default_rng(0)
    p_values = [screened(study(rng, outcome, follow_up))["p_value"] for _ in range(8)]
    return np.mean(np.concatenate(p_values) < 0.05)


def product_spreads(x, arm, error):
    return 0.3 * x + 0.5 * arm + np.exp(0.5 * x * (2 * arm - 1)) * error


@pytest.mark.parametrize(
    ("outcome", "follow_up"),
    [
        (product_spreads, None),
        (product_spreads, lambda x: 12 + 0 * x),
        (lambda x, arm, error: -0.6 * x**2 + 0.7 * arm + (1 + arm) * error, lambda x: 12 + 0 * x),
        (lambda x, arm, error: 0.7 * arm + error, lambda x: 12 * np.exp(x)),
        (lambda x, arm, error: np.maximum(np.exp(x * arm) * (error - 0.7), 0), None),
    ],
    ids=["spread", "censored spread", "curved main effect", "follow-up", "within an atom"],
)
def test_the_rate_holds_where_the_quantile_is_a_sum(outcome, follow_up):
    assert share_found(outcome, follow_up) < 0.09


@pytest.mark.parametrize("follow_up", [None, lambda x: 12 + 0 * x])
def test_an_interaction_at_the_quantile_is_found(follow_up):
    assert share_found(lambda x, arm, error: 0.55 * x * arm + error, follow_up) > 0.75


@pytest.fixture(scope="module")
def trial():
    data = study(np.random.default_rng(1), product_spreads, lambda x: 12 + 0 * x)
    return data[["x0", "x1", "x2", "y", "status", "arm"]]


def test_a_time_that_is_never_censored_is_tested_as_its_logarithm(trial):
    as_time = screened(trial.assign(status=True))
    as_number = screened(trial.drop(columns="status").assign(y=np.log(trial["y"])))
    np.testing.assert_allclose(as_time["z"], as_number["z"], atol=1e-4)


def test_the_order_of_rows_and_arms_and_the_unit_of_time_do_not_matter(trial):
    changed = trial.assign(y=30 * trial["y"], arm=1 - trial["arm"]).iloc[::-1]
    np.testing.assert_allclose(screened(changed)["z"], -screened(trial)["z"], atol=0.02)


def test_a_feature_does_not_depend_on_its_neighbours(trial):
    beside_others = trial.assign(x1=trial["x1"].mask(trial["x2"] > 0), f=np.arange(N_ROWS) % 3)
    beside_others["f"] = beside_others["f"].astype("category")
    alone = screened(trial.drop(columns=["x1", "x2"]))
    assert screened(beside_others).loc["x0", "z"] == pytest.approx(alone.loc["x0", "z"], abs=1e-4)


def test_a_yes_no_outcome_has_its_logistic_test_at_every_level(trial):
    data = trial.drop(columns="status").assign(y=trial["y"] > trial["y"].median())
    np.testing.assert_allclose(screened(data)["p_value"], screened(data, "all")["p_value"])


def test_the_summary_names_the_scale_of_the_test(trial):
    fit = qa.screen("Surv(y, status) ~ .", trial, TAU, utility="score", interaction="arm")
    assert "effect of arm on the log time" in str(fit.summary())


def test_cutting_follow_up_into_spells_changes_nothing(trial):
    whole = trial.assign(id=np.arange(N_ROWS))
    first = whole.assign(start=0.0, y=whole["y"] / 2, status=False)
    spells = pd.concat([first, whole.assign(start=whole["y"] / 2)], ignore_index=True)
    formula = "Surv(start, y, status) ~ . + cluster(id)"
    fit = qa.screen(formula, spells, TAU, utility="score", interaction="arm")
    z = fit.to_frame().set_index("feature").sort_index()["z"]
    np.testing.assert_allclose(z, screened(trial)["z"], atol=1e-4)
