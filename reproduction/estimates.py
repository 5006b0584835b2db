"""Whether `estimates` and `replicate` hold in new patients: on cohorts, noise and simulation."""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.random import Generator

import qascreen as qa
from benchmarks.harness import print_table

from .common import censored, columns_with_errors, print_by_cohort, screen_columns
from .real_data import GENE_COHORTS, Cohort, gene_cohort, splits

SPLITS = 10
RUNS = 40
SUBJECTS = 200
FEATURES = 1000
SUBJECTS_FOR_TRUTH = 20_000  # so many that their estimates can stand for the true ratios
REPLICATES_AT = 0.05


class Design(NamedTuple):
    """How the features of a simulation depend on its one risk factor."""

    spread: float  # the deviation of the real features' loadings
    real_share: float


DESIGNS = {
    "noise": Design(spread=0, real_share=0),
    "5% real": Design(spread=0.4, real_share=0.05),
    "all real, weak": Design(spread=0.12, real_share=1),
}


class MeanLogRatios(NamedTuple):
    """The mean log hazard ratio of a list of features, each signed as it was in training."""

    seen: float
    expected: float  # after allowing for the winner's curse
    later: float  # in other patients


def mean_log_ratios(table: pd.DataFrame, later: np.ndarray, signed_by: str) -> MeanLogRatios:
    """Average a table of `estimates` and the later ratios, in the direction of one column."""
    ratios = np.column_stack([table["hazard_ratio"], table["expected_hr"], later])
    signs = np.sign(np.log(table[signed_by].to_numpy()))
    return MeanLogRatios(*np.nanmean(np.log(ratios) * signs[:, None], axis=0))


def held_out(training: Cohort, test: Cohort) -> list[float]:
    """Give one split's mean log hazard ratios, for the list in each of the two orders."""
    fit = screen_columns(training.x, training.y, tau="all")
    test_fit = screen_columns(test.x, test.y, tau="all")

    def list_in(order: str, signed_by: str) -> MeanLogRatios:
        table = fit.estimates(order=order)
        later = test_fit.estimates(table["feature"].tolist())["hazard_ratio"]
        return mean_log_ratios(table, later.to_numpy(), signed_by)

    by_rank = list_in("rank", signed_by="hazard_ratio")
    by_expected = list_in("expected", signed_by="expected_hr")
    return [by_rank.seen, by_rank.expected, by_rank.later, by_expected.expected, by_expected.later]


def print_cohorts() -> None:
    """Print what training promised beside what the held-out patients showed."""
    found = {}
    for name in GENE_COHORTS:
        parts = splits(gene_cohort(name), SPLITS)
        found[name] = [held_out(training, test) for training, test in parts]
    header = ["seen", "expected", "held out", '`order="expected"`: expected', "held out"]
    print_by_cohort(["mean log hazard ratio (error)", *header], found)


def draw(subjects: int, loadings: np.ndarray, rng: Generator) -> tuple[np.ndarray, qa.Surv]:
    """Draw a study whose features are noisy measures of one risk factor."""
    risk = rng.standard_normal(subjects)
    life = rng.exponential(np.exp(-risk))
    end = rng.exponential(1.5, subjects)
    x = risk[:, None] * loadings + rng.standard_normal((subjects, len(loadings)))
    return x, censored(life, end)


def true_ratios(loadings: np.ndarray, rng: Generator) -> np.ndarray:
    """Find the hazard ratios of features with these loadings, from a far larger study."""
    x, y = draw(SUBJECTS_FOR_TRUTH, loadings, rng)
    table = screen_columns(x, y, tau="all").estimates(list(range(len(loadings))))
    return np.where(loadings == 0, 1.0, table["hazard_ratio"])


def coverage(lower: pd.Series, upper: pd.Series, truth: np.ndarray) -> float:
    """Give the share of intervals that hold the truth."""
    return ((lower <= truth) & (truth <= upper)).mean()


def simulated(design: Design, rng: Generator) -> list[float]:
    """Give one run's mean log ratios, its two coverages, and whether its list replicates."""
    loadings = design.spread * rng.standard_normal(FEATURES)
    is_real = rng.random(FEATURES) < design.real_share
    loadings = np.where(is_real, loadings, 0.0)

    x, y = draw(SUBJECTS, loadings, rng)
    fit = screen_columns(x, y, tau="all")
    table = fit.estimates()
    truth = true_ratios(loadings[table["feature"].to_numpy(int)], rng)

    new_x, new_y = draw(SUBJECTS, loadings, rng)
    replication = fit.replicate(pd.DataFrame(new_x), new_y)
    return [
        *mean_log_ratios(table, truth, signed_by="hazard_ratio"),
        coverage(table["hr_lower"], table["hr_upper"], truth),
        coverage(table["expected_lower"], table["expected_upper"], truth),
        replication.p_value < REPLICATES_AT,
    ]


def print_simulations() -> None:
    """Print the estimates beside the truth."""
    rng = np.random.default_rng(0)
    rows = []
    for name, design in DESIGNS.items():
        runs = [simulated(design, rng) for _ in range(RUNS)]
        rows.append([name, *columns_with_errors(runs, digits=2)])
    header = ["seen", "expected", "true", "seen covers", "expected covers", "the list replicates"]
    print_table([f"n = {SUBJECTS}, p = {FEATURES}", *header], rows)


def run() -> None:
    """Print the cohorts, and then the simulations."""
    warnings.simplefilter("ignore", qa.ScreenWarning)
    print_cohorts()
    print_simulations()
