"""The false share of the discoveries, among null features that move together in modules."""

import warnings
from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from numpy.random import Generator

import qascreen as qa
from benchmarks.harness import print_table

RATE = 0.1  # the false discovery rate that is asked for
LIMIT = 0.11  # the most that the mean false share may be, beyond two Monte Carlo errors
SUBJECTS = 150
PAIRS = 250  # of cohorts, for each design
OUTCOMES = {"survival": "Surv(time, status) ~ .", "yes/no": "case ~ .", "number": "size ~ ."}

# The lists of discoveries that are judged: each outcome's, all three together, and each pooled.
OVERALL = "`q_overall`"
POOLED = {outcome: f"`pool`, {outcome}" for outcome in OUTCOMES}
LISTS = [*OUTCOMES, OVERALL, *POOLED.values()]


class Design(NamedTuple):
    """Some real features, each a noisy measure of the risk, and nulls in equal modules."""

    real: int  # they are the first columns
    correlation: float  # of two null features in one module
    modules: int
    features: int = 300

    def draw(self, rng: Generator) -> pd.DataFrame:
        """Draw a cohort with all three outcomes. The features are named by their numbers."""
        module_of_feature = np.arange(self.features) % self.modules
        shared = rng.standard_normal((SUBJECTS, self.modules))[:, module_of_feature]
        own = rng.standard_normal((SUBJECTS, self.features))
        x = np.sqrt(self.correlation) * shared + np.sqrt(1 - self.correlation) * own

        risk = rng.standard_normal(SUBJECTS)
        x[:, : self.real] = risk[:, None] + rng.standard_normal((SUBJECTS, self.real))
        life = rng.exponential(np.exp(-risk))
        end = rng.uniform(0, 3, SUBJECTS)
        is_case = 1.5 * risk + rng.logistic(size=SUBJECTS) > 0.5
        return pd.DataFrame(x).assign(
            time=np.minimum(life, end),
            status=(life <= end).astype(float),
            case=is_case.astype(float),
            size=risk + rng.standard_normal(SUBJECTS),
        )

    def false_share(self, discoveries: pd.Series) -> float:
        """Give the share of null features in a list. An empty list has none."""
        if discoveries.empty:
            return 0.0
        return float((discoveries >= self.real).mean())


def designs() -> list[Design]:
    """Cross the real features with the modules. The wide ones have many tight modules."""
    crossed = []
    for real in (0, 1, 10, 100):
        crossed.append(Design(real, correlation=0.0, modules=1))
        for correlation, modules in product((0.3, 0.6, 0.9), (1, 5)):
            crossed.append(Design(real, correlation, modules))
    wide = [
        Design(real=1, correlation=0.9, modules=100, features=2000),
        Design(real=1, correlation=0.6, modules=10, features=2000),
        Design(real=10, correlation=0.9, modules=10, features=2000),
    ]
    return crossed + wide


def lists_of_discoveries(atlases: list[qa.Atlas]) -> Iterator[tuple[str, pd.Series]]:
    """Give each cohort's lists and then the pooled ones, each with its name in `LISTS`."""
    for atlas in atlases:
        table = atlas.to_frame()
        yield OVERALL, table.loc[table["q_overall"] <= RATE, "feature"]
        found = table[table["q_value"] <= RATE]
        for outcome in OUTCOMES:
            yield outcome, found.loc[found["outcome"] == outcome, "feature"]
    for outcome in OUTCOMES:
        pooled = qa.pool([atlas[outcome] for atlas in atlases])
        yield POOLED[outcome], pd.Series(pooled.predict_set(fdr=RATE))


def false_shares(design: Design, seed: int, pairs: int = PAIRS) -> list[np.ndarray]:
    """Screen pairs of cohorts, each alone and then pooled. Give every study's share, by `LISTS`."""
    rng = np.random.default_rng(seed)
    shares: dict[str, list[float]] = {name: [] for name in LISTS}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", qa.ScreenWarning)
        for _ in range(pairs):
            cohorts = [design.draw(rng), design.draw(rng)]
            atlases = [
                qa.screen_outcomes(OUTCOMES, cohort, progress=False, n_jobs=1) for cohort in cohorts
            ]
            for name, discoveries in lists_of_discoveries(atlases):
                shares[name].append(design.false_share(discoveries))
    return [np.array(shares[name]) for name in LISTS]


def _with_errors(means: np.ndarray, errors: np.ndarray) -> list[str]:
    return [f"{mean:.3f} ({error:.3f})" for mean, error in zip(means, errors, strict=True)]


def print_designs(grid: list[Design], means: np.ndarray, errors: np.ndarray) -> None:
    """Print a row for each design. Both arrays are (designs, lists)."""
    rows = []
    for number, design in enumerate(grid):
        rows.append([*design, *_with_errors(means[number], errors[number])])
    print_table([*Design._fields, *LISTS], rows)


def print_summary(grid: list[Design], means: np.ndarray, errors: np.ndarray) -> None:
    """Print each list's shares over the designs. Both arrays are (designs, lists)."""
    rows = []
    real = np.array([design.real for design in grid])
    for count in np.unique(real):
        overall = means[real == count].mean(axis=0)
        rows.append([f"mean, with {count} real", *(f"{mean:.3f}" for mean in overall)])

    largest = (means.argmax(axis=0), np.arange(len(LISTS)))
    rows.append(["the largest", *_with_errors(means[largest], errors[largest])])
    is_over = means - 2 * errors > LIMIT
    rows.append([f"over {LIMIT} by two errors", *np.count_nonzero(is_over, axis=0)])
    print_table([f"false share at {RATE:.0%}, in {len(grid)} designs", *LISTS], rows)


def run() -> None:
    """Print every design's shares, and then each list's over the designs. A seed is its number."""
    grid = designs()
    jobs = [delayed(false_shares)(design, seed) for seed, design in enumerate(grid)]
    means = []
    errors = []
    for lists in Parallel(n_jobs=-1)(jobs):
        means.append([shares.mean() for shares in lists])
        errors.append([shares.std() / np.sqrt(len(shares)) for shares in lists])
    print_designs(grid, np.array(means), np.array(errors))
    print_summary(grid, np.array(means), np.array(errors))
