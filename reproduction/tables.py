"""Tables 1 and 2 of He, Wang and Hong (2013), at the paper's sizes and run counts."""

from collections.abc import Mapping
from typing import Any

import qascreen as qa
from benchmarks.harness import print_table

COMPLETE = {
    "QaSIS 0.5": {"tau": 0.5},
    "QaSIS 0.75": {"tau": 0.75},
    "NIS": {"method": "nis"},
    "SIRS": {"method": "sirs"},
}
# The paper's median R, its IQR and mean S, in the order of the methods.
TABLE_1 = {
    "1a": [(655, 434, 0.56), (652, 398, 0.56), (660, 415, 0.55), (689, 365, 0.53)],
    "1b": [(4, 0, 1.00), (4, 0, 1.00), (4, 0, 1.00), (6, 9, 0.99)],
    "1c": [(4, 0, 1.00), (4, 0, 1.00), (6, 79, 0.83), (7, 14, 0.98)],
    "2": [(6, 2, 1.00), (18, 24, 0.96), (1726, 511, 0.22), (18, 16, 0.97)],
    "3a": [(3, 2, 1.00), (153, 207, 0.89), (3117, 4071, 0.50), (698, 1140, 0.89)],
    "3b": [(2, 1, 1.00), (88, 542, 0.92), (4166, 1173, 0.25), (29, 21, 1.00)],
}
TABLE_2 = {
    "QaSIS 0.5": ({"tau": 0.5, "horizon": None}, (4, 2, 0.99)),
    "QaSIS 0.25": ({"tau": 0.25, "horizon": None}, (5, 22, 0.96)),
    "LQaSIS 0.5": ({"tau": 0.5, "horizon": None, "censor": "beran"}, (4, 6, 0.98)),
    "LQaSIS 0.25": ({"tau": 0.25, "horizon": None, "censor": "beran"}, (5, 13, 0.98)),
    "Naive 0.5": ({"tau": 0.5, "censor": "none"}, (254, 497, 0.74)),
    "Naive 0.25": ({"tau": 0.25, "censor": "none"}, (792, 351, 0.14)),
    "Cox": ({"method": "cox"}, (190, 655, 0.70)),
    "QaSIS 0.5, default horizon": ({"tau": 0.5}, None),
    "QaSIS 0.25, default horizon": ({"tau": 0.25}, None),
    "LQaSIS 0.5, default horizon": ({"tau": 0.5, "censor": "beran"}, None),
    "LQaSIS 0.25, default horizon": ({"tau": 0.25, "censor": "beran"}, None),
}
STUDY_END = {
    "QaSIS 0.2": {"tau": 0.2, "horizon": None},
    "QaSIS 0.4": {"tau": 0.4, "horizon": None},
    "QaSIS 0.2, default horizon": {"tau": 0.2},
    "QaSIS 0.4, default horizon": {"tau": 0.4},
    "Cox": {"method": "cox"},
}
HEADER = ["design", "method", "active", "R (IQR)", "paper", "S (error)", "paper"]


def study_rows(design: str, methods: Mapping[str, Any], runs: int, paper: list[Any]) -> list[Any]:
    """Run a study, and lay out each method's row beside the paper's (R, IQR, S), if it has one."""
    results = qa.simulate.study(design, methods, runs)
    return [
        (
            design,
            row.Index,
            row.active,
            f"{row.R_median:g} ({row.R_iqr:.0f})",
            f"{theirs[0]} ({theirs[1]})" if theirs else "",
            f"{row.S_mean:.2f} ({row.S_se:.3f})",
            f"{theirs[2]:.2f}" if theirs else "",
        )
        for row, theirs in zip(results.itertuples(), paper, strict=True)
    ]


def run() -> None:
    """Print both tables."""
    studies = [study_rows(design, COMPLETE, 500, paper) for design, paper in TABLE_1.items()]
    print_table(HEADER, [row for rows in studies for row in rows])
    methods = {label: options for label, (options, _) in TABLE_2.items()}
    rows = study_rows("4", methods, 100, [paper for _, paper in TABLE_2.values()])
    print_table(HEADER, rows + study_rows("study_end", STUDY_END, 100, [None] * len(STUDY_END)))
    drawn = qa.simulate.example("4", n=200_000, p=4, seed=0)
    print(f"Example 4 censors {1 - drawn.data['status'].mean():.0%} of the rows.")
