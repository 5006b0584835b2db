"""Whether the time ratios of `estimates(tau=...)` hold in the cohorts' held-out patients."""

import warnings

import numpy as np

import qascreen as qa

from .common import print_by_cohort, screen_columns
from .prediction import one_level
from .real_data import GENE_COHORTS, Cohort, gene_cohort, splits

SPLITS = 5
SCREENS = ['`tau="all"`', '`utility="score"`', "the paper's screen"]
FIGURES = ["estimated", "corrected", "held out"]


def mean_log_ratios(fit: qa.ScreenResult, test_fit: qa.ScreenResult, tau: float) -> np.ndarray:
    """Give each of `FIGURES` for the kept genes, with each gene signed as it was in training."""
    table = fit.estimates(tau=tau)
    later = test_fit.estimates(table["feature"].tolist(), tau=tau)["time_ratio"]
    logarithms = np.log(np.column_stack([table["time_ratio"], table["expected_time_ratio"], later]))
    logarithms = logarithms[np.isfinite(logarithms).all(axis=1)]
    return np.mean(logarithms * np.sign(logarithms[:, :1]), axis=0)


def held_out(training: Cohort, test: Cohort, tau: float) -> np.ndarray:
    """Give one split's figures, after each of `SCREENS` in turn."""
    test_fit = screen_columns(test.x, test.y, tau=tau, utility="score")
    figures = []
    for options in ({"tau": "all"}, {"tau": tau, "utility": "score"}, {"tau": tau}):
        fit = screen_columns(training.x, training.y, **options)
        figures.append(mean_log_ratios(fit, test_fit, tau))
    return np.concatenate(figures)


def run() -> None:
    """Print what training promised beside what the held-out patients showed."""
    warnings.simplefilter("ignore", qa.ScreenWarning)
    found = {}
    for name in GENE_COHORTS:
        cohort = gene_cohort(name)
        tau = one_level(cohort.y)
        found[name] = [held_out(training, test, tau) for training, test in splits(cohort, SPLITS)]
    header = [f"{screen}: {figure}" for screen in SCREENS for figure in FIGURES]
    print_by_cohort(["mean log time ratio (error)", *header], found)
