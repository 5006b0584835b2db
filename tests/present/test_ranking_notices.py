"""A screen at named levels says when it has nothing to rank by, and says it once."""

import numpy as np
import pandas as pd
import pytest

import qascreen as qa


def only_notice(call):
    with pytest.warns(qa.ScreenWarning) as caught:
        call()
    (warning,) = caught
    return str(warning.message)


@pytest.fixture
def x(rng):
    return rng.normal(size=(300, 60))


def test_a_yes_no_outcome_at_the_median(rng, x):
    y = (x[:, -1] + rng.normal(size=300) > 1) * 1
    text = only_notice(lambda: qa.QuantileScreener(size=10).fit(x, y))
    assert f"{np.mean(y == 0):.0%} of the rows share" in text
    assert "Column order alone chose 9 of the 10" in text
    assert 'tau="all"' in text
    assert qa.QuantileScreener(tau="all", size=1).fit(x, y).support_[-1]


@pytest.mark.parametrize("utility", ["norm", "score"])
def test_a_level_inside_a_mass_of_zeros(rng, x, utility):
    y = np.maximum(x[:, 0] + rng.normal(size=300), 0)
    text = only_notice(lambda: qa.screen_matrix(x, y, tau=[0.8, 0.3], utility=utility))
    assert "quantile at tau=0.3 is 0" in text
    qa.screen_matrix(x, y, tau=0.8, utility=utility)  # a notice would be an error


def test_rounding_is_no_atom(rng, x):
    qa.screen_matrix(x, np.round(2 * x[:, 0] + rng.normal(size=300)), utility="score")


def test_all_zero_utilities_have_one_notice(rng, x):
    y = (rng.random(300) < 0.05) * 1
    assert "Every utility is 0" in only_notice(lambda: qa.screen_matrix(x, y))


def test_zero_utilities_at_the_cut(rng):
    groups = rng.integers(0, 2, size=(1000, 40))
    y = np.round(2 * groups[:, -1] + rng.normal(size=1000))
    text = only_notice(lambda: qa.screen_matrix(groups, y, size=10))
    assert "Column order alone chose 9 of the 10 kept features, from 39 with a utility of 0" in text
    qa.screen_matrix(groups, y, size=1)


def test_a_pair_of_copies_at_the_cut_is_no_matter(rng, x):
    data = pd.DataFrame(x).add_prefix("x").assign(y=x[:, 0] + rng.normal(size=300))
    qa.screen("y ~ .", data.assign(copy=data.x0), size=1)
    copies = {f"copy{number}": data.x0 for number in range(5)}
    assert "same utility" in only_notice(lambda: qa.screen("y ~ .", data.assign(**copies), size=3))


def test_the_lymphoma_curves_lie_on_the_horizon_at_the_median():
    data = qa.datasets.load_dlbcl()
    formula = "Surv(time, status) ~ ."
    assert "lie on the horizon, 8.9," in only_notice(lambda: qa.screen(formula, data, 0.5))
    qa.screen(formula, data, 0.4)
