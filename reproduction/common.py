"""Small steps that several studies take: censoring, screening, and writing means with errors."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.stats import norm, rankdata

import qascreen as qa
from benchmarks.harness import print_table

SURV = "Surv(time, status) ~ ."


def censored(life: np.ndarray, end: np.ndarray | float) -> qa.Surv:
    """Give what is seen of some lives, when follow-up stops at `end`."""
    return qa.Surv(np.minimum(life, end), life <= end)


def pure_noise(rng: np.random.Generator, is_censored: bool = True) -> pd.DataFrame:
    """Draw 400 subjects with 1,000 unrelated features. If any are censored, a third are."""
    life = rng.exponential(1, 400)
    end = rng.exponential(2, 400)
    features = pd.DataFrame(rng.standard_normal((400, 1000)))
    if is_censored:
        return features.assign(time=np.minimum(life, end), status=life <= end)
    return features.assign(time=life, status=True)


def normal_scores(x: np.ndarray) -> np.ndarray:
    """Replace each column by the normal quantiles of its ranks."""
    return norm.ppf((rankdata(x, axis=0) - 0.5) / len(x))


def screen_columns(x: np.ndarray, y: np.ndarray, **options: object) -> qa.ScreenResult:
    """Screen a matrix, and name each feature by the number of its column."""
    return qa.screen_matrix(x, y, names=range(x.shape[1]), progress=False, **options)


def with_error(values: ArrayLike, digits: int = 3) -> str:
    """Write a mean with its Monte Carlo error.

    `values` is (runs,), or (cohorts, runs). The cohorts are fixed and not drawn, so each run is
    first averaged over them.
    """
    runs = np.atleast_2d(np.asarray(values, float)).mean(axis=0)
    error = runs.std(ddof=1) / np.sqrt(len(runs))
    return f"{runs.mean():.{digits}f} ({error:.{digits}f})"


def columns_with_errors(runs: ArrayLike, digits: int = 3) -> list[str]:
    """Write the mean of each figure, given (runs, figures) or (cohorts, runs, figures)."""
    by_figure = np.moveaxis(np.asarray(runs, float), -1, 0)
    return [with_error(values, digits) for values in by_figure]


def print_by_cohort(header: Iterable[str], found: Mapping[str, ArrayLike]) -> None:
    """Print a row for each cohort's (splits, figures), and then one for all of them."""
    rows = [[name, *columns_with_errors(runs)] for name, runs in found.items()]
    rows.append(["**all**", *columns_with_errors(list(found.values()))])
    print_table(header, rows)
