"""Whether `estimates` and `replicate` hold in new patients: on cohorts, noise and simulation."""

import warnings
from collections.abc import Iterable

import numpy as np
import pandas as pd

import qascreen as qa
from benchmarks.harness import print_table

from .cohorts import DEVELOPMENT, HELD_BACK, cohort, splits, with_error

SPLITS, RUNS = 10, 40
RATIOS = ["hazard_ratio", "expected_hr"]


def screened(x: np.ndarray, y: np.ndarray) -> qa.ScreenResult:
    return qa.screen_matrix(x, y, "all", names=range(x.shape[1]), progress=False)


def held_out(x: np.ndarray, y: np.ndarray, count: int = SPLITS) -> np.ndarray:
    """Give each split's mean log hazard ratios: seen, expected, held out, and for the other order.

    Each is signed by the direction that training gave it.
    """
    found = []
    for train, test in splits(y, count):
        fit, new = screened(x[train], y[train]), screened(x[test], y[test])
        figures = []
        for order in ("rank", "expected"):
            table = fit.estimates(order=order)
            later = new.estimates(table["feature"].tolist())["hazard_ratio"].to_numpy()
            logs = np.log(np.c_[table[RATIOS], later])
            figures.append(np.nanmean(logs * np.sign(logs[:, [int(order != "rank")]]), axis=0))
        found.append([*figures[0], *figures[1][1:]])
    return np.array(found).T


def print_cohorts(cohorts: Iterable[tuple[str, tuple[np.ndarray, np.ndarray]]], count: int) -> None:
    found = {name: held_out(*data, count) for name, data in cohorts}
    rows = [(name, *map(with_error, each)) for name, each in found.items()]
    rows.append(("**all**", *map(with_error, np.stack([*found.values()], axis=1))))
    header = ["seen", "expected", "held out", '`order="expected"`: expected', "held out"]
    print_table(["mean log hazard ratio (error)", *header], rows)


def simulated(spread: float, share: float, rng: np.random.Generator) -> list[float]:
    """Draw features about one risk factor. Their true slopes come from a far larger study."""
    loadings = spread * rng.standard_normal(1000) * (rng.random(1000) < share)

    def study(n: int, columns: np.ndarray) -> tuple[np.ndarray, qa.Surv]:
        cause = rng.standard_normal(n)
        life, end = rng.exponential(np.exp(-cause)), rng.exponential(1.5, n)
        x = cause[:, None] * loadings[columns] + rng.standard_normal((n, len(columns)))
        return x, qa.Surv(np.minimum(life, end), life <= end)

    fit = screened(*study(200, np.arange(1000)))
    table = fit.estimates()
    large = screened(*study(20_000, table["feature"].to_numpy(int)))
    truth = large.estimates(list(range(len(table))))["hazard_ratio"].to_numpy()
    truth = np.where(loadings[table["feature"].to_numpy(int)] == 0, 1.0, truth)
    covered = [
        ((table[f"{name}_lower"] <= truth) & (truth <= table[f"{name}_upper"])).mean()
        for name in ("hr", "expected")
    ]
    logs = np.log(np.c_[table[RATIOS], truth])
    x, y = study(200, np.arange(1000))
    again = fit.replicate(pd.DataFrame(x), y).p_value < 0.05
    return [*(logs * np.sign(logs[:, :1])).mean(axis=0), *covered, again]


def run() -> None:
    """Print the cohorts, and then the simulations."""
    warnings.simplefilter("ignore", qa.ScreenWarning)
    print_cohorts(((name, cohort(name)) for name in DEVELOPMENT + HELD_BACK), SPLITS)
    rng = np.random.default_rng(0)
    designs = {"noise": (0, 0), "5% real": (0.4, 0.05), "all real, weak": (0.12, 1)}
    rows = [
        (name, *(with_error(v, 2) for v in np.array([simulated(*d, rng) for _ in range(RUNS)]).T))
        for name, d in designs.items()
    ]
    header = ["seen", "expected", "true", "seen covers", "expected covers", "the list replicates"]
    print_table(["n = 200, p = 1000", *header], rows)
