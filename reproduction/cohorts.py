"""Held-out prediction on SurvSet's ten gene-expression cohorts, and on SUPPORT among decoys."""

import math
import warnings

import numpy as np
from numpy.random import Generator
from sksurv.linear_model import CoxPHSurvivalAnalysis

import qascreen as qa
from benchmarks.harness import print_table

from .common import columns_with_errors, screen_columns
from .prediction import concordance, one_level, standardised
from .real_data import (
    DEVELOPMENT,
    GENE_COHORTS,
    HELD_BACK,
    Cohort,
    gene_cohort,
    outcome_of,
    splits,
    survset,
)

SPLITS = 20
DECOY_ROWS = 800  # patients of SUPPORT in each run
DECOYS = 100  # shuffled copies of each real variable
DECOY_RUNS = 50

BASELINES = ["random genes", "variance filter"]
SCREENS = ["the paper's method", "Cox", '`tau="all"`']
LEAD = "less Cox's"  # the heading of the last screen's lead over the one before it


def screens_rankings(cohort: Cohort) -> list[np.ndarray]:
    """Order the columns by each of `SCREENS`, with the best first."""
    rankings = []
    for options in ({"tau": one_level(cohort.y)}, {"method": "cox"}, {"tau": "all"}):
        fit = screen_columns(cohort.x, cohort.y, **options)
        rankings.append(np.array(fit.ranking))
    return rankings


def baseline_rankings(cohort: Cohort, rng: Generator) -> list[np.ndarray]:
    """Order the columns by each of `BASELINES`, which never see the outcome."""
    at_random = rng.permutation(cohort.x.shape[1])
    by_variance = np.argsort(-cohort.x.var(axis=0))
    return [at_random, by_variance]


def with_lead(figures: list[float]) -> list[float]:
    """Add the lead of tau="all" over Cox. It is paired, so its error is the smaller."""
    *_, cox, all_levels = figures
    return [*figures, all_levels - cox]


def judge(genes: np.ndarray, training: Cohort, test: Cohort) -> float:
    """Score genes by scikit-survival's ridge Cox model, with the events as its penalty."""
    training_x, test_x = standardised(training.x[:, genes], test.x[:, genes])
    events = np.count_nonzero(training.y["event"])
    model = CoxPHSurvivalAnalysis(alpha=float(events)).fit(training_x, training.y)
    return concordance(test.y, model.predict(test_x))


def held_out_concordances(cohort: Cohort, rng: Generator) -> list[list[float]]:
    """For each split, judge the first `n / log n` genes of each ranking."""
    found = []
    for training, test in splits(cohort, SPLITS):
        patients = len(training.y)
        size = int(patients / math.log(patients))
        rankings = baseline_rankings(training, rng) + screens_rankings(training)
        concordances = [judge(ranking[:size], training, test) for ranking in rankings]
        found.append(with_lead(concordances))
    return found


def run() -> None:
    """Print the mean concordance of each screen's genes."""
    warnings.simplefilter("ignore", qa.ScreenWarning)
    rng = np.random.default_rng(0)
    found = {name: held_out_concordances(gene_cohort(name), rng) for name in GENE_COHORTS}

    groups = {name: [name] for name in GENE_COHORTS}
    groups["**the first six**"] = DEVELOPMENT
    groups["**the last four**"] = HELD_BACK
    groups["**all**"] = GENE_COHORTS
    rows = []
    for label, names in groups.items():
        runs = [found[name] for name in names]
        rows.append([label, *columns_with_errors(runs)])
    print_table(["concordance (error)", *BASELINES, *SCREENS, LEAD], rows)


def run_decoys() -> None:
    """Count the real variables that outrank every decoy."""
    warnings.simplefilter("ignore", qa.ScreenWarning)
    rng = np.random.default_rng(0)
    data = survset("support2")
    numeric = data.filter(like="num_").drop(columns="fac_num_co")
    support = Cohort(numeric.to_numpy(float), outcome_of(data))
    real_count = numeric.shape[1]

    runs = []
    for _ in range(DECOY_RUNS):
        sample = support.patients(rng.choice(len(data), DECOY_ROWS, replace=False))
        decoys = [rng.permuted(sample.x, axis=0) for _ in range(DECOYS)]
        rankings = screens_rankings(Cohort(np.hstack([sample.x, *decoys]), sample.y))
        # The place of the first decoy is the number of real variables above it.
        counts = [np.argmax(ranking >= real_count) for ranking in rankings]
        runs.append(with_lead(counts))

    header = [f"of {real_count} real variables", *SCREENS, LEAD]
    print_table(header, [["above every decoy", *columns_with_errors(runs, digits=1)]])
