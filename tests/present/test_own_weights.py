"""A feature's own censoring weights and curves can be seen."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import qascreen as qa
from tests import oracle
from tests.oracle import SURV

HORIZON = 1.0


@pytest.fixture
def data(rng):
    """Site A is followed for less long, and a quarter of the rows lack the gene."""
    site = rng.choice(["A", "B"], 400)
    life = rng.exponential(size=400)
    end = rng.exponential(np.where(site == "A", 1.5, 6.0))
    gene = np.where(np.arange(400) < 100, np.nan, rng.normal(size=400))
    yield pd.DataFrame(
        {"time": np.minimum(life, end), "status": life <= end, "site": site, "gene": gene}
    )
    plt.close("all")


def kaplan_meier_weights(rows):
    return oracle.km_weights(rows.time.to_numpy(), rows.status.to_numpy(), HORIZON)


def test_berans_weights_of_a_factor_are_kaplan_meiers_in_each_level(data):
    fit = qa.screen(SURV, data, 0.3, censor="beran", horizon=HORIZON)
    for _, rows in data.groupby("site"):
        np.testing.assert_allclose(fit.weights_of("site")[rows.index], kaplan_meier_weights(rows))
    np.testing.assert_allclose(fit.weights, kaplan_meier_weights(data))


def test_a_feature_with_missing_values_has_the_weights_of_its_own_rows(data):
    weights = qa.screen(SURV, data, [0.2, 0.3], horizon=HORIZON).weights_of("gene")[0.3]
    np.testing.assert_allclose(weights[100:], kaplan_meier_weights(data[100:]))
    assert not weights[:100].any()


def test_the_plot_shows_the_curves_that_give_the_weights(data):
    fit = qa.screen(SURV, data, 0.3, censor="beran", horizon=HORIZON)
    site, _ = fit.plot("censoring", features=["site", "gene"])
    times, followed = {line.get_label(): line for line in site.lines}["Beran, at A"].get_data()
    events = data.query("site == 'A' and status and time < @HORIZON")
    at_events = followed[np.searchsorted(times, events.time)]
    np.testing.assert_allclose(1 / at_events, fit.weights_of("site")[events.index])


def test_the_shared_plot_says_whose_it_is(data):
    ax = qa.screen(SURV, data, 0.3, censor="beran").plot("censoring")
    assert "Kaplan-Meier's" in ax.texts[0].get_text()
