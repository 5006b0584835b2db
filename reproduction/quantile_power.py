"""The power of the tests at named levels, beside quantreg's rank test and `anova.rq`."""

from pathlib import Path

import numpy as np
from numpy.random import Generator

from benchmarks.harness import has_r, in_r, print_table
from qascreen.errors import held_warnings

from .calibration.cells import DEFAULT
from .calibration.copies import Effect, draw_copies
from .calibration.screens import screen
from .calibration.studies import Study
from .common import columns_with_errors

CELL = DEFAULT | {"response": "continuous", "given": "one"}
TAUS = (0.1, 0.5, 0.9)
TESTED = [1, 2]  # the places of the levels whose tests are shown
STUDIES = 60
COPIES = 10  # in each study, as the R script expects
FOUND_AT = 0.01
SCRIPT = Path(__file__).with_suffix(".R")

EFFECTS = {
    "none": Effect(),
    "a shift": Effect(slope=0.25),
    "spread about the median": Effect(spread=0.15),
    "a U": Effect(curve=0.18),
}


def our_p_values(study: Study) -> np.ndarray:
    """Give (copies, 5): the screen's and the slope's p-value at two levels, and that it varies."""
    with held_warnings():
        fit = screen(study.x, study, tau=TAUS, utility="score")
        table = fit.estimates(list(range(COPIES)), tau=TAUS, scale="raw")
    screened = fit.to_frame().pivot(index="feature", columns="tau", values="p_value")
    of_slopes = table.pivot(index="feature", columns="tau", values="p_value")
    varies = table.groupby("feature")["varies_p_value"].first()
    return np.column_stack([screened.iloc[:, TESTED], of_slopes.iloc[:, TESTED], varies])


def shares_found(effect: Effect, rng: Generator) -> np.ndarray:
    """Give (studies, 8) shares of the copies that each test finds, in the order of the table."""
    studies = [draw_copies(CELL, effect, COPIES, rng) for _ in range(STUDIES)]
    ours = np.array([our_p_values(study) for study in studies])
    variables = [np.vstack([own.y, own.options["given"]["a"], own.x.T]) for own in studies]
    theirs = np.reshape(in_r(SCRIPT, np.vstack(variables)), (STUDIES, COPIES, 3))

    columns = []
    for level in range(len(TESTED)):
        columns += [ours[..., level], ours[..., len(TESTED) + level], theirs[..., level]]
    columns += [ours[..., -1], theirs[..., -1]]
    return np.mean(np.stack(columns, axis=2) < FOUND_AT, axis=1)


def run() -> None:
    """Print a row for each kind of effect."""
    if not has_r("quantreg"):
        print("This needs R, with quantreg.")
        return
    rng = np.random.default_rng(0)
    rows = []
    for name, effect in EFFECTS.items():
        rows.append([name, *columns_with_errors(shares_found(effect, rng), digits=2)])
    header = [f"found at {FOUND_AT} (error)"]
    for level in TESTED:
        header += [f"at {TAUS[level]}: the screen", "`estimates`", "rank test"]
    print_table([*header, "`varies_p_value`", "`anova.rq`"], rows)
