"""Tables 1 and 2 of He, Wang and Hong (2013), at the paper's sizes and run counts.

R is the minimum model size: how far down the ranking one must go to hold every active feature.
S is the share of the active features that the screen keeps.
"""

from collections.abc import Mapping
from typing import NamedTuple

import qascreen as qa
from benchmarks.harness import print_table

COMPLETE_RUNS = 500
CENSORED_RUNS = 100
HEADER = ["design", "method", "active", "R (IQR)", "paper", "S (error)", "paper"]


class Published(NamedTuple):
    """The paper's figures for one method on one design."""

    median_r: int
    iqr_of_r: int
    mean_s: float


COMPLETE_METHODS = {
    "QaSIS 0.5": {"tau": 0.5},
    "QaSIS 0.75": {"tau": 0.75},
    "NIS": {"method": "nis"},
    "SIRS": {"method": "sirs"},
}
TABLE_1 = {
    "1a": {
        "QaSIS 0.5": Published(655, 434, 0.56),
        "QaSIS 0.75": Published(652, 398, 0.56),
        "NIS": Published(660, 415, 0.55),
        "SIRS": Published(689, 365, 0.53),
    },
    "1b": {
        "QaSIS 0.5": Published(4, 0, 1.00),
        "QaSIS 0.75": Published(4, 0, 1.00),
        "NIS": Published(4, 0, 1.00),
        "SIRS": Published(6, 9, 0.99),
    },
    "1c": {
        "QaSIS 0.5": Published(4, 0, 1.00),
        "QaSIS 0.75": Published(4, 0, 1.00),
        "NIS": Published(6, 79, 0.83),
        "SIRS": Published(7, 14, 0.98),
    },
    "2": {
        "QaSIS 0.5": Published(6, 2, 1.00),
        "QaSIS 0.75": Published(18, 24, 0.96),
        "NIS": Published(1726, 511, 0.22),
        "SIRS": Published(18, 16, 0.97),
    },
    "3a": {
        "QaSIS 0.5": Published(3, 2, 1.00),
        "QaSIS 0.75": Published(153, 207, 0.89),
        "NIS": Published(3117, 4071, 0.50),
        "SIRS": Published(698, 1140, 0.89),
    },
    "3b": {
        "QaSIS 0.5": Published(2, 1, 1.00),
        "QaSIS 0.75": Published(88, 542, 0.92),
        "NIS": Published(4166, 1173, 0.25),
        "SIRS": Published(29, 21, 1.00),
    },
}

# The paper's censored screens have no horizon.
CENSORED_METHODS = {
    "QaSIS 0.5": {"tau": 0.5, "horizon": None},
    "QaSIS 0.25": {"tau": 0.25, "horizon": None},
    "LQaSIS 0.5": {"tau": 0.5, "horizon": None, "censor": "beran"},
    "LQaSIS 0.25": {"tau": 0.25, "horizon": None, "censor": "beran"},
    "Naive 0.5": {"tau": 0.5, "censor": "none"},
    "Naive 0.25": {"tau": 0.25, "censor": "none"},
    "Cox": {"method": "cox"},
    "QaSIS 0.5, default horizon": {"tau": 0.5},
    "QaSIS 0.25, default horizon": {"tau": 0.25},
    "LQaSIS 0.5, default horizon": {"tau": 0.5, "censor": "beran"},
    "LQaSIS 0.25, default horizon": {"tau": 0.25, "censor": "beran"},
}
TABLE_2 = {
    "QaSIS 0.5": Published(4, 2, 0.99),
    "QaSIS 0.25": Published(5, 22, 0.96),
    "LQaSIS 0.5": Published(4, 6, 0.98),
    "LQaSIS 0.25": Published(5, 13, 0.98),
    "Naive 0.5": Published(254, 497, 0.74),
    "Naive 0.25": Published(792, 351, 0.14),
    "Cox": Published(190, 655, 0.70),
}

# For a study that ends early, which the paper does not have. It shows what the horizon is for.
STUDY_END_METHODS = {
    "QaSIS 0.2": {"tau": 0.2, "horizon": None},
    "QaSIS 0.4": {"tau": 0.4, "horizon": None},
    "QaSIS 0.2, default horizon": {"tau": 0.2},
    "QaSIS 0.4, default horizon": {"tau": 0.4},
    "Cox": {"method": "cox"},
}


def study_rows(
    design: str, methods: Mapping[str, object], runs: int, paper: Mapping[str, Published]
) -> list[list[object]]:
    """Run a study, and lay out each method's figures beside the paper's, where it has some."""
    rows = []
    for result in qa.simulate.study(design, methods, runs).itertuples():
        method = result.Index
        our_r = f"{result.R_median:g} ({result.R_iqr:.0f})"
        our_s = f"{result.S_mean:.2f} ({result.S_se:.3f})"
        papers_r = ""
        papers_s = ""
        if method in paper:
            papers_r = f"{paper[method].median_r} ({paper[method].iqr_of_r})"
            papers_s = f"{paper[method].mean_s:.2f}"
        rows.append([design, method, result.active, our_r, papers_r, our_s, papers_s])
    return rows


def run() -> None:
    """Print both tables."""
    rows = []
    for design, paper in TABLE_1.items():
        rows += study_rows(design, COMPLETE_METHODS, COMPLETE_RUNS, paper)
    print_table(HEADER, rows)

    rows = study_rows("4", CENSORED_METHODS, CENSORED_RUNS, TABLE_2)
    rows += study_rows("study_end", STUDY_END_METHODS, CENSORED_RUNS, paper={})
    print_table(HEADER, rows)

    large_study = qa.simulate.example("4", n=200_000, p=4, seed=0)
    print(f"Example 4 censors {1 - large_study.data['status'].mean():.0%} of the rows.")
