"""Other bases and iterative screening, on the paper's designs."""

import numpy as np

import qascreen as qa
from benchmarks.harness import print_records, print_table

from .common import SURV, pure_noise
from .tables import HEADER, TABLE_1, TABLE_2, study_rows

RUNS = 100
CHOICES = {
    "the default": {},
    '`utility="r1"`': {"utility": "r1"},
    '`scale="rank"`': {"scale": "rank"},
    "`knots=0`": {"knots": 0},
    "`knots=6`": {"knots": 6},
    "`degree=3, knots=3`": {"degree": 3, "knots": 3},
    '`degree=3, knots=3, utility="r1"`': {"degree": 3, "knots": 3, "utility": "r1"},
}
DESIGNS_AND_LEVELS = [("2", 0.5), ("2", 0.75), ("3a", 0.5), ("study_end", 0.4)]
ITERATIVE_DESIGNS = ("1a", "1b", "4", "hidden")
PAPERS_BEST = {  # the figures of its method with the least median R
    "1a": min(TABLE_1["1a"].values()),
    "1b": min(TABLE_1["1b"].values()),
    "4": TABLE_2["QaSIS 0.5"],
}


def run_choices() -> None:
    """Print the median R and mean S of each choice of basis and utility."""
    records = {label: {"R, S": label} for label in CHOICES}
    for design, tau in DESIGNS_AND_LEVELS:
        methods = {label: {"tau": tau, **options} for label, options in CHOICES.items()}
        for result in qa.simulate.study(design, methods, RUNS).itertuples():
            figures = f"{result.R_median:g}, {result.S_mean:.2f}"
            records[result.Index][f"{design} at {tau}"] = figures
    print_records(list(records.values()))


def screen_iteratively(example: qa.simulate.Example) -> qa.ScreenResult:
    """Use one thread, since `study` runs several examples at once."""
    return qa.screen_iterative(example.formula, example.data, n_jobs=1, progress=False)


def print_iterative_designs() -> None:
    """Print the iterative screen beside the marginal one, and beside the paper's best."""
    methods = {"iterative": screen_iteratively, "marginal": {}}
    rows = []
    for design in ITERATIVE_DESIGNS:
        paper = {"iterative": PAPERS_BEST[design]} if design in PAPERS_BEST else {}
        rows += study_rows(design, methods, RUNS, paper)
    print_table(HEADER, rows)


def print_iterative_noise() -> None:
    """Print how often the iterative screen rightly takes no feature in."""
    rng = np.random.default_rng(0)
    rows = []
    for label, is_censored in {"complete": False, "a third censored": True}.items():
        empty_runs = 0
        for _ in range(RUNS):
            fit = qa.screen_iterative(SURV, pure_noise(rng, is_censored), progress=False)
            if fit.path.empty:
                empty_runs += 1
        rows.append([label, f"{empty_runs} of {RUNS}"])
    print_table(["pure noise, n = 400, p = 1000", "runs that take nothing in"], rows)


def run_iterative() -> None:
    """Use the defaults on every design, then on pure noise."""
    print_iterative_designs()
    print_iterative_noise()
