"""A change of unit changes no finding."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import qascreen as qa
from qascreen.inference.adjustment import Adjustment
from qascreen.inference.estimates.slopes import HAZARD, SlopeModel
from qascreen.inference.pooling.cohort_ratios import cohort_ratios
from tests.oracle import cohort, followed

pytestmark = pytest.mark.filterwarnings("ignore::qascreen.ScreenWarning")

FEATURES = ["g0", "skewed", "grade", "flag"]
RIGHT_SIDE = " + ".join(FEATURES)
TIME = f"Surv(time, status) ~ {RIGHT_SIDE}"
SIZE = f"size ~ {RIGHT_SIDE}"
CASE = f"case ~ {RIGHT_SIDE}"


def study(seed):
    rng = np.random.default_rng(seed + 100)
    data = cohort(seed, n=150, width=3)
    return data.assign(
        skewed=np.exp(1.6 * data.g1),
        grade=rng.binomial(2, 0.4, 150),
        flag=rng.integers(0, 2, 150),
        age=data.g2 + data.g0 / 2,
        dose=rng.random(150),
        size=data.g0 + rng.normal(size=150),
        case=1 * (data.g0 > rng.normal(size=150)),
    )


def screen(data, formula=TIME, **options):
    if "method" not in options:
        options.setdefault("tau", "all")
    return qa.screen(formula, data, size=4, **options)


def adjusted(data, formula=TIME, **options):
    return screen(data, formula, given="age", **options)


def pooled(data, new):
    return qa.pool([adjusted(data), adjusted(new)])


# Each gives a table, from a study and a second cohort.
ANALYSES = {
    "all levels": lambda data, new: adjusted(data).to_frame(),
    "named level": lambda data, new: adjusted(data, tau=0.3, utility="score").to_frame(),
    "interaction": lambda data, new: adjusted(data, interaction="dose").to_frame(),
    "paper": lambda data, new: adjusted(data, tau=0.3).to_frame(),
    "beran": lambda data, new: screen(data, tau=0.3, censor="beran").to_frame(),
    "cox": lambda data, new: adjusted(data, method="cox").to_frame().filter(regex="^(?!h)"),
    "cox interaction": lambda data, new: (
        adjusted(data, method="cox", interaction="dose").to_frame().filter(regex="^(?!h)")
    ),
    "nis": lambda data, new: screen(data, SIZE, method="nis").to_frame(),
    "sirs": lambda data, new: screen(data, SIZE, method="sirs").to_frame(),
    "dcsis": lambda data, new: screen(data, SIZE, method="dcsis").to_frame(),
    "hazard ratios": lambda data, new: adjusted(data).estimates(),
    "raw hazard ratios": lambda data, new: adjusted(data).estimates(scale="raw"),
    "shifts": lambda data, new: adjusted(data, SIZE).estimates(),
    "raw shifts": lambda data, new: adjusted(data, SIZE).estimates(scale="raw"),
    "raw odds ratios": lambda data, new: adjusted(data, CASE).estimates(scale="raw"),
    "subgroups": lambda data, new: screen(data).estimates(by="dose", given="age"),
    "time ratios": lambda data, new: adjusted(data).estimates(tau=0.3),
    "raw time ratios": lambda data, new: adjusted(data).estimates(tau=0.3, scale="raw"),
    "quantile slopes": lambda data, new: adjusted(data, SIZE).estimates(tau=[0.3, 0.6]),
    "signals": lambda data, new: adjusted(data).signals().to_frame(),
    "replication": lambda data, new: adjusted(data).replicate(new).to_frame(),
    "pool": lambda data, new: pooled(data, new).to_frame().query("feature != 'grade'"),
    "pooled ratios": lambda data, new: pooled(data, new).estimates(model="random"),
    "signature": lambda data, new: pd.DataFrame(
        {"z": adjusted(data).signature(size=3, folds=3).risk(new)}
    ),
}
RESCALED = {"features": FEATURES, "covariates": ["age", "dose"], "outcome": ["time", "size"]}


@cache
def answer(analysis, rescaled="features", factor=1):
    cohorts = [study(0), study(1)]
    for data in cohorts:
        data[RESCALED[rescaled]] *= factor
    return ANALYSES[analysis](*cohorts)


def assert_same_findings(analysis, rescaled, factor):
    expected = answer(analysis)
    found = answer(analysis, rescaled, factor)
    pd.testing.assert_frame_equal(
        found.filter(regex="^feature$|^rank$|^z$|[pq]_value"),
        expected.filter(regex="^feature$|^rank$|^z$|[pq]_value"),
        rtol=1e-5,
        atol=0,
    )
    if "unit" in expected:
        # Only a ratio that is per 1 depends on the unit.
        rows = expected.unit != "per 1"
        ratios = expected.filter(regex="_ratio$|_hr$").columns
        np.testing.assert_allclose(found.loc[rows, ratios], expected.loc[rows, ratios], rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("rescaled", RESCALED)
@pytest.mark.parametrize("analysis", ANALYSES)
def test_a_unit_changes_no_p_value_and_no_ratio_per_deviation(analysis, rescaled):
    # At the middle factor, nearly all of the skewed feature rounds to 0, and the rest to 1.
    for factor in 1e-150, 0.7 / study(0).skewed.max(), 1e150:
        assert_same_findings(analysis, rescaled, factor)


@pytest.mark.parametrize("factor", [1e-200, 1e200])
@pytest.mark.parametrize("analysis", ["signals", "raw hazard ratios", "cox", "sirs", "dcsis"])
def test_nor_does_a_unit_whose_square_cannot_be_held(analysis, factor):
    assert_same_findings(analysis, "features", factor)
    assert_same_findings(analysis, "covariates", factor)


def units(**columns):
    data = pd.DataFrame(columns)
    rng = np.random.default_rng(0)
    data = data.join(followed(rng.exponential(size=len(data)), rng.exponential(2, len(data))))
    fit = qa.screen("Surv(time, status) ~ .", data, "all")
    return fit.estimates(list(columns)).unit.tolist()


def test_a_small_measurement_is_no_count():
    abundance = np.exp(1.6 * np.random.default_rng(0).normal(size=400))
    scaled = {f"to {top}": top * abundance / abundance.max() for top in (0.55, 0.8, 1, 1.4, 2)}
    assert units(**scaled) == ["per SD of normal score"] * 5
    assert units(falling=1 - scaled["to 0.8"]) == ["per SD of normal score"]


def test_genotypes_and_dosages_are_per_allele():
    rng = np.random.default_rng(0)
    common = rng.binomial(2, 0.3, 2000)
    rare = rng.binomial(2, 0.01, 2000)
    signal = rare + rng.normal(0, 0.3, 2000)
    posterior = np.exp(-((signal[:, None] - [0, 1, 2]) ** 2) / 0.18) * [0.98, 0.02, 1e-4]
    found = units(
        calls=common,
        filled=np.where(rng.random(2000) < 0.05, common.mean(), common),
        common=np.clip(common + rng.normal(0, 0.05, 2000), 0, 2),
        rare=np.clip(rare + rng.normal(0, 0.05, 2000), 0, 2),
        imputed=posterior @ [0, 1, 2] / posterior.sum(axis=1),
        single=np.r_[0.98, 0.01, 0.02, 0.005, np.zeros(1996)],
    )
    assert found == ["per 1"] * 6


def test_a_summary_does_not_give_away_a_rare_value_of_a_few():
    data = study(0).assign(grade=np.r_[0.125, 0.31, np.zeros(148)])
    store = screen(data)._store
    positions = np.array([FEATURES.index("grade")])
    model = SlopeModel(Adjustment.of(store.screening), HAZARD)
    (ratio,) = cohort_ratios(model, store.screening, positions, store.block(positions))
    assert np.isnan([ratio.unit.origin, ratio.unit.step]).all()
