"""Features that are hard to test for an interaction with an exposure."""

import numpy as np
import pandas as pd
import pytest

import qascreen as qa
from tests.methods.score.drawing import survival
from tests.oracle import scores


@pytest.mark.parametrize("options", [{"tau": "all"}, {"tau": 0.2, "utility": "score"}], ids=str)
def test_carriers_in_one_arm_alone_show_no_interaction(rng, options):
    arm = np.arange(400) % 2
    is_carrier = rng.random((400, 600)) < 0.01
    is_carrier[arm == 0] = False
    x = is_carrier[:, is_carrier.any(axis=0)].astype(float)
    x = np.column_stack([x, np.arange(400) // 2 % 2])  # so that something can be tested
    fit = qa.screen_matrix(x, survival(rng, 400), interaction=arm, **options)
    assert fit.to_frame().p_value.min() > 1e-3


def test_a_pair_matched_trial_shows_an_interaction_as_cox_does(rng):
    """Partners are alike in the features, so the evidence lies between the pairs."""
    pair = np.arange(800) // 2
    arm = np.arange(800) % 2
    of_pair = rng.normal(size=(400, 1000))
    x = of_pair[pair] + 0.2 * rng.normal(size=(800, 1000))
    y = survival(rng, 800, hazard=np.exp(0.8 * x[:, 0] * (arm - 0.5) + x[:, 1] / 2))

    by_score = scores(qa.screen_matrix(x, y, "all", interaction=arm, strata=pair)).p_value
    by_cox = scores(qa.screen_matrix(x, y, method="cox", interaction=arm, strata=pair)).p_value
    assert np.log(by_score["x1"]) < 0.75 * np.log(by_cox["x1"]) < np.log(1e-3)
    assert 0.02 < np.mean(by_score.drop("x1") < 0.05) < 0.075


def test_a_feature_of_large_strata_shows_no_interaction_and_is_skipped(rng):
    site = np.arange(400) // 100
    arm = np.arange(400) % 2
    x = np.column_stack([rng.normal(size=400), site**2])
    with pytest.warns(qa.ScreenWarning, match="fixed by the covariates or strata"):
        fit = qa.screen_matrix(x, survival(rng, 400), "all", interaction=arm, strata=site)
    assert list(fit.skipped.index) == ["x2"]


def test_all_events_may_fall_at_one_time():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(400, 3))).add_prefix("x").assign(arm=np.arange(400) % 2)
    died = data.x0 * (2 * data.arm - 1) > rng.normal(size=400)
    data = data.assign(time=np.where(died, 28, 90), status=1 * died)
    table = qa.screen("Surv(time, status) ~ .", data, "all", interaction="arm").to_frame()
    assert table.feature[table.p_value < 0.01].tolist() == ["x0"]
