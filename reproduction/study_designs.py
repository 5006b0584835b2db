"""What ignoring a study's design costs, in false positives and in the real feature's rank."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator

import qascreen as qa
from benchmarks.harness import print_table

from .cohorts import with_error

RUNS, NULLS = 500, 200


def censored(life: np.ndarray, end: np.ndarray) -> qa.Surv:
    return qa.Surv(np.minimum(life, end), life <= end)


def p_values(x: np.ndarray, y: Any, options: dict[str, Any]) -> pd.Series:
    fit = qa.screen_matrix(
        x, y, names=range(x.shape[1]), progress=False, **{"tau": "all"} | options
    )
    return fit.to_frame().set_index("feature")["p_value"]


# Each study of a design gives a cause with no effect of its own, a real feature, and two analyses.
Designed = tuple[np.ndarray, np.ndarray, tuple[Any, dict[str, Any]], Any]


def by_site(rng: Generator) -> Designed:
    site, real = rng.integers(0, 4, 400), rng.standard_normal(400)
    y = censored(rng.exponential(np.exp(0.5 * site - 0.4 * real)), rng.exponential(5, 400))
    return site / site.std(), real, (y, {"strata": site}), y


def by_entry(rng: Generator) -> Designed:
    entry, real = rng.uniform(0, 2, 550), rng.standard_normal(550)
    life = 2 * np.sqrt(rng.exponential(np.exp(-0.4 * real)))
    entry, real, life = (each[life > entry] for each in (entry, real, life))
    end = entry + rng.exponential(2, len(entry))
    y = qa.Surv(np.minimum(life, end), life <= end, entry=entry)
    return entry / entry.std(), real, (y, {}), censored(life, end)


def by_sampling(rng: Generator) -> Designed:
    cause, real = rng.standard_normal((2, 3000))
    life, end = rng.exponential(25 * np.exp(-0.4 * real)), rng.uniform(0, 3, 3000)
    chance = np.where(life <= end, 1, 0.04 + 0.16 / (1 + np.exp(-2 * cause)))
    drawn = rng.random(3000) < chance
    y = censored(life[drawn], end[drawn])
    return cause[drawn], real[drawn], (y, {"weights": 1 / chance[drawn]}), y


def by_competing(rng: Generator) -> Designed:
    """The cause hastens the other event, and leaves this one's cumulative incidence as it is."""
    cause, real = rng.standard_normal((2, 400))
    destined = rng.random(400) < 1 / (1 + np.exp(0.3 - 0.7 * real))
    life, end = rng.exponential(np.where(destined, 1, np.exp(-cause))), rng.exponential(4, 400)
    time, ended = np.minimum(life, end), life <= end
    y = qa.Surv(time, ended & destined, competing=ended & ~destined)
    return cause, real, (y, {}), qa.Surv(time, ended & destined)


def run() -> None:
    """Print the false positives with and without each design, and if a real feature is first."""
    warnings.simplefilter("ignore", qa.ScreenWarning)
    rng, rows = np.random.default_rng(0), []
    studies = {
        "strata": by_site,
        "delayed entry": by_entry,
        "case weights": by_sampling,
        "competing risks": by_competing,
    }
    for label, study in studies.items():
        found = []
        for _ in range(RUNS):
            cause, real, (y, options), ignoring = study(rng)
            x = np.c_[real, 0.8 * cause[:, None] + 0.6 * rng.standard_normal((len(real), NULLS))]
            ours, plain = p_values(x, y, options), p_values(x, ignoring, {})
            cox = p_values(x, y, options | {"method": "cox", "tau": 0.5})
            rates = [(each.drop(0) < 0.05).mean() / 0.05 for each in (ours, cox, plain)]
            found.append([*rates, ours.idxmin() == 0, plain.idxmin() == 0])
        rows.append((label, *(with_error(each, 2) for each in np.array(found).T)))
    header = [
        'false positives over 0.05: `"all"`',
        "Cox",
        "design ignored",
        "real feature first",
        "design ignored",
    ]
    print_table(["mean (error)", *header], rows)
