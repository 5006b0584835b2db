"""Quantiles at several levels never cross, in whatever order the levels were given."""

import numpy as np
import pandas as pd
import pytest

import qascreen as qa

TAUS = [0.6, 0.4, 0.5]


def draw(seed, n):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, 3)), columns=["a", "b", "c"])
    return data.assign(y=data.a + rng.normal(size=n) * np.exp(0.5 * data.a))


TRAIN = draw(0, 60)
NEW = draw(1, 500)


def crosses(table):
    return (np.diff(table[sorted(TAUS)], axis=1) < 0).any()


@pytest.mark.parametrize(
    "predict",
    [
        lambda tau: qa.crq("y ~ a + b + c", TRAIN, tau, n_bootstrap=None).predict(NEW),
        lambda tau: qa.screen("y ~ a", TRAIN, tau).predict(NEW)["a"],
        lambda tau: qa.screen("y ~ a", TRAIN, tau, given="b").predict(NEW)["a"],
    ],
)
def test_the_fits_of_single_levels_are_sorted(predict):
    alone = pd.DataFrame({tau: predict(tau) for tau in TAUS})
    together = predict(TAUS)
    assert crosses(alone)
    np.testing.assert_allclose(together[sorted(TAUS)], np.sort(alone, axis=1), atol=1e-9)


def test_plotted_curves_do_not_cross():
    (ax,) = qa.screen("y ~ a", TRAIN, TAUS).plot("curves")
    heights = {line.get_label(): line.get_ydata() for line in ax.lines}
    assert not crosses(pd.DataFrame({tau: heights[f"tau = {tau}"] for tau in TAUS}))


def test_a_signatures_quantiles_do_not_cross():
    model = qa.screen("y ~ .", TRAIN, "all").signature(size=1, folds=3)
    assert not crosses(model.predict(NEW, tau=TAUS))
