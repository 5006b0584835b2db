"""The score screen computes what docs/method.md says, under every mix of designs."""

import warnings
from unittest.mock import patch

import numpy as np
import pandas as pd
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import stats

import qascreen as qa
from qascreen.methods.score.statistic import main_effects
from tests.methods.score import by_the_page
from tests.methods.score.drawing import survival
from tests.oracle import scores

DESIGNS = [
    "complete",
    "ties",
    "strata",
    "entry",
    "competing",
    "weights",
    "cluster",
    "given",
    "gaps",
    "arm",
]


def drawn_study(seed, n, designs):
    """Draw (n, 4) features, and a study that has some designs.

    The seed also chooses among the variants of a design.
    """
    rng = np.random.default_rng(seed)
    rows = np.arange(n)
    is_survival = "complete" not in designs
    seed_is_odd = seed % 2 == 1

    normal = rng.normal(size=(n, 4))
    covariates = rng.normal(size=(2 if seed_is_odd else 1, n))
    if "given" not in designs:
        covariates = np.empty((0, n))
    confounded = normal[:, 0] + covariates.sum(axis=0)
    skewed = np.exp(normal[:, 1])
    three_valued = np.digitize(normal[:, 2], [0, 1])
    binary = np.where(normal[:, 3] > 1, 1.0, 0.0)
    x = np.column_stack([confounded, skewed, three_valued, binary])

    y = survival(rng, n, hazard=np.exp(confounded / 2 + binary))
    time = np.ceil(5 * y.time) if "ties" in designs else y.time

    # These are drawn under every design, so that one design does not change the data of another.
    is_missing = rng.random(x.shape) < 0.15
    has_other_cause = rng.random(n) < 0.3
    enters_late = rng.random(n) < 0.5
    late_entry = time * rng.uniform(0, 0.9, n)

    study = by_the_page.Study(
        y=time,
        event=y.event if is_survival else None,
        entry=np.zeros(n),
        competing=np.zeros(n, bool),
        weights=np.ones(n),
        stratum=np.zeros(n, int),
        cluster=rows,
        covariates=covariates,
        arm=None,
    )
    if "gaps" in designs:
        x[is_missing] = np.nan
    if "competing" in designs and is_survival:
        study.competing = y.event & has_other_cause
        study.event = y.event & ~has_other_cause
    if "entry" in designs:
        study.entry = np.where(enters_late, late_entry, 0)
    if "arm" in designs and is_survival:
        study.arm = rows // 3 % 2
    if "weights" in designs:
        study.weights = rng.uniform(1, 3, n)
        if seed_is_odd:  # the weights follow the outcome
            study.weights[y.event] += 2
    if "strata" in designs:
        has_small_strata = seed % 3 != 0 and not study.has_interaction
        study.stratum = rows % (9 if has_small_strata else 2)
    if "cluster" in designs:
        study.cluster = rows // 3
    return x, study


def screened_by_the_package(x, study, designs):
    y = study.y
    if study.is_survival:
        entry = study.entry if study.entry.any() else None
        competing = study.competing if study.competing.any() else None
        y = qa.Surv(study.y, study.event, entry, competing)

    options = {"interaction": study.arm}
    if "given" in designs:
        options["given"] = pd.DataFrame(study.covariates.T).add_prefix("c")
    if "weights" in designs:
        options["weights"] = study.weights
    if "strata" in designs:
        options["strata"] = study.stratum
    if "cluster" in designs:
        options["cluster"] = study.cluster

    # The page fits each null model to convergence, so the package must take no quick steps.
    with warnings.catch_warnings(), patch.object(main_effects, "QUICK_STEPS", 0):
        warnings.simplefilter("ignore", qa.ScreenWarning)
        return qa.screen_matrix(x, y, "all", **options)


@settings(max_examples=120)
@example(seed=0, n=90, designs={"arm", "strata", "ties"})
@given(seed=st.integers(0, 999), n=st.integers(90, 200), designs=st.sets(st.sampled_from(DESIGNS)))
def test_the_packages_test_is_the_one_on_the_page(seed, n, designs):
    x, study = drawn_study(seed, n, designs)
    table = scores(screened_by_the_package(x, study, designs)).sort_index()
    expected = [by_the_page.screen_one(feature, study) for feature in x.T]
    np.testing.assert_allclose(table[["p_value", "z"]], expected, rtol=1e-6, atol=1e-6)
    np.testing.assert_allclose(table.q_value, stats.false_discovery_control(table.p_value))
