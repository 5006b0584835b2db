"""P-values when options are combined: a slice of the grid in reproduction/calibration."""

import numpy as np
import pytest

import qascreen as qa
from qascreen.errors import KINDS
from reproduction.calibration import cells, measure, studies

IGNORED = "ignore:(Skipped|The Cox likelihood):qascreen.ScreenWarning"

# The features depend on the covariates, as the outcome does.
TIED = {"given": "several", "tied to": "covariates"}
SLICE = [
    {"response": "rare binary", "rows": 2000, **TIED},
    {"response": "counts", "rows": 2000, **TIED},
    {"response": "log-normal", "rows": 20_000, **TIED},
    {"response": "rare binary", "features": "carriers", "rows": 2000, **TIED},
    {"strata": "pairs", "method": "score", **TIED},
    {"gaps": "by risk", "entry": "delayed", "tied to": "design", "rows": 2000},
    {"competing": "competing", "tied to": "follow-up", "rows": 2000},
    {"features": "carriers", "weights": "survey", "method": "cox"},
    {"features": "heavy-tailed", "competing": "competing", "method": "cox"},
    {"features": "carriers", "weights": "by outcome"},
    {"features": "dosages", "rows": 100},
    {"features": "carriers", "rows": 100},
    {"cluster": "clusters", "gaps": "at random", "response": "tied"},
    {"cluster": "clusters", "given": "one", "method": "cox"},
    {"interaction": "two arms", "strata": "few", **TIED},
    {"interaction": "dose", "response": "binary", "weights": "survey"},
]


@pytest.mark.parametrize("cell", [cells.DEFAULT | each for each in SLICE], ids=cells.named)
@pytest.mark.filterwarnings(IGNORED)
@pytest.mark.slow
def test_a_slice_of_the_grid(cell):
    found = measure.measure(cell, seed=0, effort=0.35, follow_up=False)
    assert found.refused == 0
    assert found.noticed < 0.2
    assert found.holds
    assert found.rates[0] > 0.15  # a test that never rejected would hold too


@pytest.mark.filterwarnings(IGNORED)
@pytest.mark.slow
def test_the_grid_hears_the_notice_of_a_wrong_cox_model():
    cell = cells.DEFAULT | {"response": "cured", "rows": 20_000, "method": "cox", **TIED}
    found = measure.measure(cell, seed=0, effort=0, follow_up=False)
    assert found.noticed == 1


def test_the_grid_listens_for_notices_that_exist():
    assert measure.ON_CALIBRATION <= KINDS


def test_the_grid_covers_every_pair():
    covered = set()
    for cell in cells.cells():
        covered.update(cells.pairs_of(cell))
    assert cells.possible_pairs() <= covered


def test_a_few_heavy_rows_do_not_lengthen_the_tail_of_a_small_case_cohort_study(rng):
    cell = cells.DEFAULT | {"weights": "by outcome", "rows": 100}
    in_the_tail = []
    for _ in range(40):
        study = studies.draw(cell, 2000, rng)
        null_features = study.x[:, 1:]
        fit = qa.screen_matrix(null_features, study.y, **study.options)
        in_the_tail.append(fit.utility > 3.5)
    assert np.mean(in_the_tail) < 1.5 * 10**-3.5
