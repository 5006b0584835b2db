"""What the screen finds on real cohorts, and what it falsely finds, beside the plain peers."""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.stats import false_discovery_control, norm

import qascreen as qa
from benchmarks.harness import print_records, print_table

from .common import SURV, columns_with_errors, normal_scores, screen_columns, with_error
from .real_data import BREAST, GENE_COHORTS, Cohort, gene_cohort

METHODS = ["log-rank scan", "Cox screening", '`tau="all"`']
USUAL_RATE = 0.1
RATES = (USUAL_RATE, 0.01)  # the false discovery rates that are checked
SHUFFLES = 20  # of each cohort's decoys
POOLED_SHUFFLES = 100  # of the breast cohorts' outcomes
MOST_GENES = 3000  # of each cohort, that are screened beside their decoys
EXTRA_DISCOVERIES = 5  # added to each count, or a cohort with next to none would rule the mean
LEAST_VARIANCE = 1e-9  # so that a constant gene gets a z of zero
OUTCOME_COLUMNS = ["time", "status"]


class LogRank(NamedTuple):
    """Each feature's log-rank score, and its variance. Both add up over cohorts."""

    score: np.ndarray
    variance: np.ndarray

    def q_values(self) -> np.ndarray:
        """Give Benjamini and Hochberg's q-values of the two-sided tests."""
        z = self.score / np.sqrt(self.variance)
        return false_discovery_control(2 * norm.sf(np.abs(z)))


def log_rank(x: np.ndarray, time: np.ndarray, event: np.ndarray) -> LogRank:
    """Test the normal scores of each feature, without qascreen.

    The score sums, over the events, the patient's value less the mean of those at risk. Its
    variance sums the variances of those at risk.
    """
    scores = normal_scores(x)  # (patients, features)
    at_risk = time >= time[event, None]  # (events, patients)
    weights = at_risk / at_risk.sum(axis=1, keepdims=True)
    means = weights @ scores  # (events, features)
    variances = weights @ scores**2 - means**2
    return LogRank((scores[event] - means).sum(axis=0), variances.sum(axis=0) + LEAST_VARIANCE)


def q_values(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Give (methods, features): each column's q-value by each of `METHODS`."""
    found = [log_rank(x, y["time"], y["event"]).q_values()]
    for options in ({"method": "cox"}, {"tau": "all"}):
        table = screen_columns(x, y, **options).to_frame().set_index("feature")
        found.append(table["q_value"].reindex(range(x.shape[1])).to_numpy())
    return np.array(found)


def print_discoveries(cohorts: dict[str, Cohort]) -> None:
    """Print each method's discoveries, and how they compare with those of the log-rank scan."""
    rows = []
    ratios = []
    for name, cohort in cohorts.items():
        counts = np.count_nonzero(q_values(cohort.x, cohort.y) <= USUAL_RATE, axis=1)
        rows.append([name, *counts])
        ratios.append((counts + EXTRA_DISCOVERIES) / (counts[0] + EXTRA_DISCOVERIES))

    averages = {
        "geometric mean": np.exp(np.log(ratios).mean(axis=0)),
        "median": np.median(ratios, axis=0),
    }
    for name, by_method in averages.items():
        rows.append([f"**over the scan: {name}**", *(f"{ratio:.2f}" for ratio in by_method)])
    print_table([f"discoveries at {USUAL_RATE:.0%}", *METHODS], rows)


def false_shares(x: np.ndarray, y: np.ndarray, rng: Generator) -> dict[float, np.ndarray]:
    """Estimate each method's false share at each of `RATES`, by adding decoys.

    The decoys are a copy of the features whose rows are shuffled together, which keeps their
    correlation. As many of the real features may be null, and those go uncounted: so the share
    is doubled.
    """
    decoys = rng.permutation(x)
    q = q_values(np.hstack([x, decoys]), y)
    shares = {}
    for rate in RATES:
        is_found = q <= rate
        discoveries = np.count_nonzero(is_found, axis=1)
        found_decoys = np.count_nonzero(is_found[:, x.shape[1] :], axis=1)
        shares[rate] = 2 * found_decoys / np.maximum(discoveries, 1)
    return shares


def as_counts(x: np.ndarray, rng: Generator) -> np.ndarray:
    """Make reads that follow each gene's ranks, and are zero in 70% to 99% of the rows."""
    expressed_share = rng.uniform(0.01, 0.3, x.shape[1])
    excess = normal_scores(x) - norm.isf(expressed_share)
    mean_reads = np.where(excess > 0, 5 * np.exp(2 * excess), 0)
    return rng.poisson(mean_reads).astype(float)


def shuffled_runs(cohort: Cohort, use_counts: bool, rng: Generator) -> dict[float, list]:
    """Give each rate's false shares as (shuffles, methods). Each shuffle draws its own genes."""
    runs: dict[float, list] = {rate: [] for rate in RATES}
    for _ in range(SHUFFLES):
        genes = rng.permutation(cohort.x.shape[1])[:MOST_GENES]
        x = cohort.x[:, genes]
        if use_counts:
            x = as_counts(x, rng)
        for rate, shares in false_shares(x, cohort.y, rng).items():
            runs[rate].append(shares)
    return runs


def print_false_shares(cohorts: dict[str, Cohort]) -> None:
    """Print the mean false share over the cohorts, for their genes and for counts made of them."""
    rng = np.random.default_rng(0)
    rows = []
    for kind, use_counts in {"expression": False, "counts, mostly zero": True}.items():
        by_cohort = [shuffled_runs(cohort, use_counts, rng) for cohort in cohorts.values()]
        for rate in RATES:
            shares = [runs[rate] for runs in by_cohort]
            rows.append([f"{kind}, at {rate:.0%}", *columns_with_errors(shares)])
    print_table(["false share (error)", *METHODS], rows)


def run() -> None:
    """Print the discoveries at 10%, and then the false shares."""
    warnings.simplefilter("ignore", qa.ScreenWarning)
    cohorts = {name: gene_cohort(name) for name in GENE_COHORTS}
    print_discoveries(cohorts)
    print_false_shares(cohorts)


def pooled_table(cohorts: list[pd.DataFrame]) -> pd.DataFrame:
    """Screen each cohort, and pool the screens."""
    fits = [qa.screen(SURV, data, "all", progress=False) for data in cohorts]
    return qa.pool(fits).to_frame()


def pooled_log_rank(cohorts: list[pd.DataFrame]) -> LogRank:
    """Add up the cohorts' log-rank statistics, as a stratified test does."""
    genes = cohorts[0].columns.drop(OUTCOME_COLUMNS)
    parts = []
    for data in cohorts:
        event = data["status"].to_numpy() > 0
        parts.append(log_rank(data[genes].to_numpy(), data["time"].to_numpy(), event))
    return LogRank(sum(part.score for part in parts), sum(part.variance for part in parts))


def with_shuffled_outcome(data: pd.DataFrame, rng: Generator) -> pd.DataFrame:
    """Deal the outcomes out at random, so that every gene is null."""
    outcome = data[OUTCOME_COLUMNS].sample(frac=1, random_state=rng)
    return data.assign(**outcome.set_axis(data.index))


def run_pooling() -> None:
    """Pool the three breast cohorts: as they are, and with the outcomes shuffled within each."""
    warnings.simplefilter("ignore", qa.ScreenWarning)
    rng = np.random.default_rng(0)
    cohorts = [qa.datasets.load_breast(name) for name in BREAST]
    shuffled = []
    for _ in range(POOLED_SHUFFLES):
        shuffled.append(pooled_table([with_shuffled_outcome(data, rng) for data in cohorts]))

    def rate_over(level: float) -> str:
        rates = [(table["p_value"] < level).mean() / level for table in shuffled]
        return with_error(rates, digits=2)

    any_discovery = [table["q_value"].min() <= USUAL_RATE for table in shuffled]
    record = {
        "pooled log-rank scan": np.count_nonzero(pooled_log_rank(cohorts).q_values() <= USUAL_RATE),
        "`pool`": np.count_nonzero(pooled_table(cohorts)["q_value"] <= USUAL_RATE),
        "shuffled: rate over 0.05": rate_over(0.05),
        "over 0.001": rate_over(0.001),
        "any discovery": with_error(any_discovery, digits=2),
    }
    print_records([record])
