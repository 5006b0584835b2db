"""Many diseases of a biobank in one call, and thousands of gene sets.

Those who had a disease at recruitment are left out of its screen. In one study they are a random
few. In the other they are among the older people, whose proteins are higher too.
"""

import warnings
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import qascreen as qa

from . import biobank
from .harness import has_r, in_r, print_table, warm_seconds

OPTIONS = {"features": r"^p\d", "n_jobs": biobank.THREADS, "progress": False}
LOOPED = 3  # the diseases on which a loop of `screen` is timed
FITTED_IN_R = 10  # proteins

DISEASES = 100  # whose rows are missing at random
MOST_MISSING = 0.05

PEOPLE = 30_000  # in the study whose missing rows follow age
PREVALENT_DISEASES = 30
PREVALENCE = 0.1  # in the older half

SETS = 5000
GENES_IN_SET = 100
SCORED_ROWS = 1000


class Study(NamedTuple):
    """Proteins, covariates and diseases."""

    data: pd.DataFrame
    given: list[str]
    formulas: dict[int, str]  # by the disease's number


# The studies


def add_disease(
    data: pd.DataFrame, number: int, is_prevalent: np.ndarray, rng: np.random.Generator
) -> str:
    """Add the columns of a disease that follows age and one protein, and give its formula."""
    index = 0.07 * (data["age"] - 55) + 0.2 * data[f"p{number}"].fillna(0)
    life = rng.exponential(50_000 * np.exp(-index))
    end = rng.uniform(3500, 5500, len(data))
    days = np.ceil(np.minimum(life, end))
    with warnings.catch_warnings():
        # Joining the columns instead, as pandas advises, would copy all the proteins.
        warnings.simplefilter("ignore", pd.errors.PerformanceWarning)
        data[f"t{number}"] = np.where(is_prevalent, np.nan, days)
        data[f"s{number}"] = life <= end
    return f"Surv(t{number}, s{number}) ~ ."


def add_diseases(data: pd.DataFrame, count: int) -> dict[int, str]:
    """Add some diseases whose rows are missing at random, and give their formulas."""
    rng = np.random.default_rng(1)
    formulas = {}
    for number in range(count):
        prevalence = rng.uniform(0, MOST_MISSING)
        is_prevalent = rng.random(len(data)) < prevalence
        formulas[number] = add_disease(data, number, is_prevalent, rng)
    return formulas


def prevalent_study(proteins: int = biobank.PROTEINS, diseases: int = PREVALENT_DISEASES) -> Study:
    """Draw a study in which the missing rows follow age, as does half of each protein's variance.

    The covariates are the age, the sex and the BMI, and no protein has gaps.
    """
    rng = np.random.default_rng(3)
    age = rng.uniform(40, 70, PEOPLE)
    ageing = (age - age.mean()) / age.std()
    values = rng.standard_normal((proteins, PEOPLE))
    values += ageing

    data = pd.DataFrame(values.T, columns=[f"p{number}" for number in range(proteins)], copy=False)
    data["age"] = age
    data["sex"] = rng.integers(0, 2, PEOPLE)
    data["bmi"] = rng.normal(27, 4, PEOPLE)
    formulas = {}
    for number in range(diseases):
        is_prevalent = (ageing > 0) & (rng.random(PEOPLE) < PREVALENCE)
        formulas[number] = add_disease(data, number, is_prevalent, rng)
    return Study(data, ["age", "sex", "bmi"], formulas)


# What is timed


def screen_all(formulas: dict[int, str], data: pd.DataFrame, given: list[str]) -> qa.Atlas:
    """Screen the proteins for every disease, in one call."""
    return qa.screen_outcomes(formulas, data, given=given, **OPTIONS)


def count_proteins(study: Study) -> int:
    """Count the features of each screen."""
    return study.data.columns.str.match(OPTIONS["features"]).sum()


def seconds_in_loop(study: Study) -> float:
    """Time a loop of `screen`, for each pair of a disease and a protein."""

    def loop() -> None:
        for number in range(LOOPED):
            qa.screen(study.formulas[number], study.data, "all", given=study.given, **OPTIONS)

    return warm_seconds(loop, rounds=1) / (LOOPED * count_proteins(study))


def seconds_in_r(study: Study) -> float:
    """Time one `coxph` fit of a `prevalent_study`, and check that our hazard ratios are R's."""
    if not has_r():
        return np.nan
    proteins = [f"p{number}" for number in range(FITTED_IN_R)]
    few = study.data[["t0", "s0", *study.given, *proteins]].dropna()
    each, *their_slopes = in_r(Path(__file__).with_name("outcomes.R"), few.to_numpy(float).T)

    fit = qa.screen(study.formulas[0], few, given=study.given, method="cox", progress=False)
    ratios = fit.to_frame().set_index("feature").loc[proteins, "hazard_ratio"]
    np.testing.assert_allclose(np.log(ratios), their_slopes, atol=1e-6)
    return each


# The tables


def compare(title: str, study: Study, coxph_seconds: float) -> None:
    """Print the speeds of one call and of a loop of `screen`, beside that of R."""
    in_loop = seconds_in_loop(study)
    cost = biobank.peak(partial(screen_all, study.formulas, study.data, study.given))
    together = cost.seconds / (len(study.formulas) * count_proteins(study))
    times = {
        f"`screen_outcomes`, which peaks at {cost.megabytes:,.0f} MB": together,
        "a loop of `screen`": in_loop,
    }
    rows = []
    for name, each in times.items():
        over_coxph = f"{coxph_seconds / each:,.0f}x"
        rows.append((name, f"{1000 * each:.3f}", over_coxph, f"{in_loop / each:.1f}x"))
    print_table([title, "ms a pair", "times as fast as `coxph`", "as the loop"], rows)


def measure_missing_at_random() -> None:
    """Time the biobank's diseases."""
    data, given = biobank.cohort(biobank.ROWS, biobank.PROTEINS)
    coxph_seconds = biobank.coxph_seconds(data, given).coxph
    study = Study(data, given, add_diseases(data, DISEASES))
    title = f"{DISEASES} outcomes, each lacking up to {MOST_MISSING:.0%} of the rows"
    compare(title, study, coxph_seconds)


def measure_missing_with_age() -> None:
    """Time the diseases of the `prevalent_study`."""
    study = prevalent_study()
    title = f"{len(study.formulas)} outcomes of {PEOPLE:,} people, whose missing rows follow age"
    compare(title, study, seconds_in_r(study))


def measure() -> None:
    """Print a table for each study. Every time includes the set-up."""
    warnings.simplefilter("ignore", qa.ScreenWarning)
    measure_missing_with_age()
    measure_missing_at_random()


def measure_sets() -> None:
    """Print the time and the memory that scoring gene sets takes."""
    rng = np.random.default_rng(0)
    rows = []
    for n_genes in (5000, 20_000):
        values = rng.standard_normal((SCORED_ROWS, n_genes), np.float32)
        data = pd.DataFrame(values).add_prefix("g")
        sets = {}
        for number in range(SETS):
            sets[number] = data.columns[rng.choice(n_genes, GENES_IN_SET, replace=False)]
        cost = biobank.peak(partial(qa.gene_sets, data, sets))
        rows.append((f"{n_genes:,}", f"{cost.seconds:.1f}", f"{cost.megabytes:.0f}"))
    title = f"genes, in {SETS:,} sets of {GENES_IN_SET}, on {SCORED_ROWS:,} rows"
    print_table([title, "seconds", "peak MB"], rows)
