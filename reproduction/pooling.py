"""Set `pool`, from summaries alone, beside the analysis of the stacked cohorts."""

import pickle
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.random import Generator

import qascreen as qa
from benchmarks.harness import print_records

from .common import SURV

WIDTH = 200  # the features of each study
REPEATS = 5  # the studies of each kind
PLANTED_Z = 5  # about what each real feature gets in all the cohorts together
EVENT_SHARE = 0.4  # roughly, in what `drawn` gives
NORMAL_QUANTILE = 1.96  # the standard errors from an estimate to the end of its interval

Shape = tuple[int, int]
Draw = Callable[[int, Shape, Generator], np.ndarray]  # it is told which cohort to draw features for


def normal(cohort: int, shape: Shape, rng: Generator) -> np.ndarray:
    """Draw standard normal features."""
    return rng.standard_normal(shape)


def carriers(share: float) -> Draw:
    """Make a function that draws allele counts, of which about this share are not zero."""

    def draw(cohort: int, shape: Shape, rng: Generator) -> np.ndarray:
        return rng.binomial(2, share / 2, shape).astype(float)

    return draw


def calls_and_dosages(cohort: int, shape: Shape, rng: Generator) -> np.ndarray:
    """Give the first cohort of each three calls, the next good dosages, and the last poor ones."""
    frequencies = np.geomspace(0.02, 0.4, shape[1])
    calls = rng.binomial(2, frequencies, shape)
    blur = [0, 0.03, 0.2][cohort % 3]
    return np.clip(calls + blur * rng.standard_normal(shape), 0, 2)


def with_gaps(cohort: int, shape: Shape, rng: Generator) -> np.ndarray:
    """Draw normal features, of which the cohorts lack 0%, 15%, 30% and 45% in turn."""
    is_missing = rng.random(shape) < 0.15 * (cohort % 4)
    return np.where(is_missing, np.nan, rng.standard_normal(shape))


class Study(NamedTuple):
    """Some cohorts to pool."""

    draw: Draw
    sizes: list[int]


STUDIES = {
    "normal features, 12 cohorts of 30": Study(normal, [30] * 12),
    "2% carriers, 12 of 300": Study(carriers(0.02), [300] * 12),
    "50% carriers, 3 of 300": Study(carriers(0.5), [300] * 3),
    "calls with dosages, 6 of 500": Study(calls_and_dosages, [500] * 6),
    "up to 45% missing, 4 of 200": Study(with_gaps, [200] * 4),
    "2% carriers, 30 to 30,000": Study(carriers(0.02), [30, 300, 3000, 30_000]),
}


def real_columns(width: int) -> list[int]:
    """Number the three features that have an effect."""
    return [0, width // 2, width - 1]


def drawn(
    draw: Draw, sizes: list[int], width: int, rng: Generator, cases: bool = False
) -> list[pd.DataFrame]:
    """Draw cohorts with their own baselines. With `cases`, the outcome is yes or no."""
    features = [draw(cohort, (size, width), rng) for cohort, size in enumerate(sizes)]
    deviations = np.nanstd(np.vstack(features), axis=0)
    real = real_columns(width)
    slopes = np.zeros(width)
    slopes[real] = PLANTED_Z / np.sqrt(EVENT_SHARE * sum(sizes)) / deviations[real]

    cohorts = []
    for x in features:
        centred = np.nan_to_num(x - np.nanmean(x, axis=0))
        baseline = rng.normal(0, 0.3)
        index = centred @ slopes + baseline
        life = rng.exponential(np.exp(-index))
        end = rng.uniform(0, 1.2, len(x))
        if cases:
            outcome = {"case": (life < 0.5).astype(int)}
        else:
            outcome = {"time": np.minimum(life, end), "status": (life <= end).astype(int)}
        cohorts.append(pd.DataFrame(x).add_prefix("g").assign(**outcome))
    return cohorts


def as_sent(fit: qa.ScreenResult) -> qa.ScreenResult:
    """Give what one centre could send to another: a file that holds no patient."""
    return pickle.loads(pickle.dumps(fit.without_patients()))


def log_ratios(estimates: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Give the log odds or hazard ratios, and the distances to the ends of their intervals."""
    if "odds_ratio" in estimates:
        columns = ["odds_ratio", "or_upper"]
    else:
        columns = ["hazard_ratio", "hr_upper"]
    log_ratio, log_upper = np.log(estimates[columns].to_numpy()).T
    return log_ratio, log_upper - log_ratio


def in_pooled_units(
    stacked: qa.ScreenResult, stack: pd.DataFrame, pooled_estimates: pd.DataFrame
) -> pd.DataFrame:
    """Give the stacked screen's estimates, per allele wherever the pool's are."""
    names = pooled_estimates["feature"].tolist()
    estimates = stacked.estimates(names)
    is_per_allele = pooled_estimates["unit"] != estimates["unit"].str.removesuffix(" within strata")
    if not is_per_allele.any():
        return estimates

    raw = stacked.estimates(names, scale="raw")
    alleles_per_unit = np.where(raw["unit"] == "per SD", stack[names].std().to_numpy(), 1.0)
    for column in raw.filter(regex="ratio|upper"):
        per_allele = raw[column] ** (1 / alleles_per_unit)
        estimates.loc[is_per_allele, column] = per_allele[is_per_allele]
    return estimates


def compared(cohorts: list[pd.DataFrame], formula: str = SURV, **options: object) -> pd.DataFrame:
    """Give each feature's figures from the summaries, beside those of the stratified screen.

    `gap` is the difference of the log ratios, in the stacked one's standard errors. `width` is
    the ratio of the intervals' widths. `pooled` and `stacked` are -log10 p, and the last two
    columns are p-values.
    """
    fits = [qa.screen(formula, data, "all", progress=False, **options) for data in cohorts]
    pooled = qa.pool([as_sent(fit) for fit in fits])
    stack = pd.concat(dict(enumerate(cohorts)), names=["cohort"]).reset_index("cohort")
    stacked = qa.screen(formula, stack, "all", strata="cohort", progress=False, **options)

    names = [name for name in stacked.ranking if name in pooled.ranking]
    pooled_estimates = pooled.estimates(names)
    stacked_estimates = in_pooled_units(stacked, stack, pooled_estimates)
    pooled_ratio, pooled_margin = log_ratios(pooled_estimates)
    stacked_ratio, stacked_margin = log_ratios(stacked_estimates)
    figures = {
        "gap": (pooled_ratio - stacked_ratio) / stacked_margin * NORMAL_QUANTILE,
        "width": pooled_margin / stacked_margin,
        "pooled": -np.log10(pooled_estimates["p_value"]),
        "stacked": -np.log10(stacked_estimates["p_value"]),
        "heterogeneity": pooled_estimates["heterogeneity_p_value"],
        "random": pooled.estimates(names, model="random")["p_value"],
    }
    return pd.DataFrame(figures).set_axis(names)


def summarise(table: pd.DataFrame) -> dict[str, str]:
    """Sum up what `compared` gave for the studies of one kind."""

    def share_significant(p_values: pd.Series) -> str:
        return f"{np.mean(p_values < 0.05):.3f}"

    is_real = table.index.isin([f"g{column}" for column in real_columns(WIDTH)])
    real = table[is_real]
    nulls = table[~is_real]
    ratio_gaps = table["gap"].abs()
    evidence_gaps = (table["pooled"] - table["stacked"]).abs()
    return {
        "gap in the log ratio, in errors: median; largest": (
            f"{ratio_gaps.median():.3f}; {ratio_gaps.max():.2f}"
        ),
        "median gap in log10 p": f"{evidence_gaps.median():.2f}",
        "real features' -log10 p: pooled; stacked": (
            f"{real['pooled'].mean():.1f}; {real['stacked'].mean():.1f}"
        ),
        "nulls below 0.05: `p_value`": share_significant(10 ** -nulls["pooled"]),
        "stacked": share_significant(10 ** -nulls["stacked"]),
        "random effects": share_significant(nulls["random"]),
        "heterogeneity": share_significant(nulls["heterogeneity"]),
    }


def run() -> None:
    """Print how far the pooled figures lie from the stacked ones."""
    warnings.simplefilter("ignore", qa.ScreenWarning)
    rng = np.random.default_rng(0)
    records = []
    for name, study in STUDIES.items():
        tables = [compared(drawn(study.draw, study.sizes, WIDTH, rng)) for _ in range(REPEATS)]
        records.append({"study": name} | summarise(pd.concat(tables)))
    print_records(records)
