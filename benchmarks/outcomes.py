"""A biobank's hundred diseases in one call, and thousands of gene sets."""

import warnings
from functools import partial

import numpy as np
import pandas as pd

import qascreen as qa

from .biobank import PROTEINS, ROWS, cohort, coxph_seconds, once, peak
from .harness import print_table

OUTCOMES, LOOPED = 100, 3
OPTIONS = {"features": r"^p\d", "n_jobs": 2, "progress": False}


def add_diseases(data: pd.DataFrame, count: int) -> dict[int, str]:
    """Add the columns of some diseases, which each lack up to 5% of the rows. Give the formulas."""
    warnings.simplefilter("ignore", pd.errors.PerformanceWarning)
    rng, formulas = np.random.default_rng(1), {}
    for number in range(count):
        index = 0.07 * data["age"] + 0.2 * data[f"p{number}"].fillna(0) - 3.85
        life, end = rng.exponential(50_000 * np.exp(-index)), rng.uniform(3500, 5500, ROWS)
        prevalent = rng.random(ROWS) < rng.uniform(0, 0.05)
        data[f"t{number}"] = np.where(prevalent, np.nan, np.ceil(np.minimum(life, end)))
        data[f"s{number}"], formulas[number] = life <= end, f"Surv(t{number}, s{number}) ~ ."
    return formulas


def screen_all(formulas: dict[int, str], data: pd.DataFrame, given: list[str]) -> qa.Atlas:
    return qa.screen_outcomes(formulas, data, given=given, **OPTIONS)


def measure() -> None:
    """A loop of `screen` is timed on the first few diseases."""
    warnings.simplefilter("ignore", qa.ScreenWarning)
    data, given = cohort(ROWS, PROTEINS)
    loop, formulas = coxph_seconds(data, given)[0], add_diseases(data, OUTCOMES)
    together = partial(screen_all, formulas, data, given)
    alone = partial(qa.screen, data=data, tau="all", given=given, **OPTIONS)
    each = once(lambda: [alone(formulas[k]) for k in range(LOOPED)])
    seconds, megabytes = peak(together)
    times = {
        "`screen_outcomes`": seconds / OUTCOMES / PROTEINS,
        "a loop of `screen`": each / LOOPED / PROTEINS,
    }
    rows = [(name, f"{1000 * t:.2f}", f"{loop / t:,.0f}x") for name, t in times.items()]
    print_table([f"{OUTCOMES} outcomes", "ms a pair", "times as fast as `coxph`"], rows)
    print(f"The peak beyond the input, with the results, was {megabytes:,.0f} MB.\n")


def measure_sets() -> None:
    rng, rows = np.random.default_rng(0), []
    for genes in 5000, 20_000:
        data = pd.DataFrame(rng.standard_normal((1000, genes), np.float32)).add_prefix("g")
        sets = {k: data.columns[rng.choice(genes, 100, replace=False)] for k in range(5000)}
        seconds, megabytes = peak(partial(qa.gene_sets, data, sets))
        rows.append((f"{genes:,}", f"{seconds:.1f}", f"{megabytes:.0f}"))
    print_table(["genes, in 5,000 sets of 100, on 1,000 rows", "seconds", "peak MB"], rows)
