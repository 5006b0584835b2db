"""A pattern other than a trend is named only where it is clear."""

import numpy as np
import pandas as pd
import pytest

import qascreen as qa
from qascreen.methods.score.statistic import Contrasts, patterns, strongest, words
from qascreen.methods.score.statistic.contrasts import EARLY

N_ROWS = 500
N_FEATURES = 400


def piecewise(rng, first_hazard, later_hazard, change):
    cumulative = rng.exponential(size=N_ROWS * N_FEATURES)
    later = change + (cumulative - first_hazard * change) / later_hazard
    return np.where(cumulative < first_hazard * change, cumulative / first_hazard, later)


def normal(rng, x):
    return rng.normal(size=len(x))


def patterns_of_discoveries(outcome, survival):
    """Screen features that each have the same relation to one outcome.

    Many pairs are sorted by their outcome, and each run of them becomes one row.
    """
    rng = np.random.default_rng(0)
    x = rng.normal(size=N_ROWS * N_FEATURES)
    y = outcome(rng, x)
    order = np.argsort(y).reshape(N_ROWS, N_FEATURES)
    data = pd.DataFrame(rng.permuted(x[order], axis=1)).add_prefix("x")
    data["y"] = y[order[:, N_FEATURES // 2]]
    formula = "y ~ ."
    if survival:
        follow_up = rng.exponential(4 * data["y"].median(), N_ROWS)
        data["status"] = data["y"] < follow_up
        data["y"] = np.minimum(data["y"], follow_up)
        formula = "Surv(y, status) ~ ."
    table = qa.screen(formula, data, "all").to_frame()
    return table["pattern"][table["p_value"] < 0.01]


@pytest.mark.filterwarnings("ignore::qascreen.ScreenWarning")
@pytest.mark.parametrize(
    ("outcome", "survival"),
    [
        (lambda rng, x: 0.16 * x + normal(rng, x), False),
        (lambda rng, x: 1.5 * x + normal(rng, x), False),
        (lambda rng, x: rng.exponential(np.exp(0.18 * x)), True),
        (lambda rng, x: rng.exponential(np.exp(2 * x)), True),
        (lambda rng, x: np.exp(0.6 * x + normal(rng, x)), True),
    ],
    ids=["shift", "strong shift", "hazards", "strong hazards", "accelerated"],
)
def test_a_plain_effect_is_called_a_trend(outcome, survival):
    assert (patterns_of_discoveries(outcome, survival) == "rising").mean() > 0.98


@pytest.mark.filterwarnings("ignore::qascreen.ScreenWarning")
@pytest.mark.parametrize(
    ("outcome", "survival", "word"),
    [
        (lambda rng, x: np.exp(0.2 * x) * normal(rng, x), False, "spread"),
        (lambda rng, x: 0.22 * x**2 + normal(rng, x), False, "U"),
        (lambda rng, x: piecewise(rng, np.exp(0.7 * x), 1, 0.25), True, "early"),
        (lambda rng, x: piecewise(rng, 1, np.exp(0.75 * x), 0.6), True, "late"),
        (lambda rng, x: piecewise(rng, np.exp(0.4 * x), np.exp(-0.4 * x), 0.45), True, "spread"),
    ],
)
def test_a_clear_pattern_keeps_its_word(outcome, survival, word):
    assert (patterns_of_discoveries(outcome, survival) == word).mean() > 0.85


def test_the_contrast_that_is_replicated_is_the_one_that_is_named():
    contrasts = Contrasts.of(survival=True)
    z = np.zeros((3, len(contrasts.shapes)))
    z[:, contrasts.find("trend")] = [1.5, 1.5, 0.2]
    z[:, contrasts.find("bend")] = [2.8, 3.5, 2.8]
    z[:, contrasts.find("trend", EARLY)] = [2.9, 0, 0]

    assert list(words(patterns(contrasts, z), survival=True)) == ["rising", "U", "U"]
    named = [contrasts.find(shape) for shape in ["trend", "bend", "bend"]]
    assert list(strongest(contrasts, z)) == named
