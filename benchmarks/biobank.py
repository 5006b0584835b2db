"""A biobank: many people, a dozen covariates with a 22-level centre, and gaps in every feature."""

import threading
import tracemalloc
import warnings
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import psutil
from scipy import sparse
from threadpoolctl import threadpool_limits

import qascreen as qa

from .harness import (
    SURV,
    Call,
    has_r,
    in_r,
    once,
    over_plain,
    print_columns,
    print_table,
    seconds,
    warm_seconds,
)

ROWS = 50_000
PROTEINS = 3000
GENOTYPES = 20_000
CENTRES = 22
GAPS = 0.05  # the share of each protein that is missing
FITTED_IN_R = 8  # proteins; R would take over half an hour to fit them all
FEW_PROTEINS = 160  # for the variants
GENOTYPES_AT_ONCE = 100  # a copy of all of them as floats would take 4 GB
THREADS = 2
WATCH_INTERVAL = 0.01  # the seconds between two looks at the memory
METHODS = {'`tau="all"`': {"tau": "all"}, '`method="cox"`': {"method": "cox"}}


class Cost(NamedTuple):
    """What a call took."""

    seconds: float
    megabytes: float  # the most that the process held beyond its start


class SecondsInR(NamedTuple):
    """What R takes to fit one protein with the covariates."""

    coxph: float
    bare: float  # by `coxph.fit`, which reads no formula


# The study


def covariates(n: int, rng: np.random.Generator) -> pd.DataFrame:
    """Draw nine measurements, the age, the sex and the centre."""
    given = pd.DataFrame(rng.standard_normal((n, 9))).add_prefix("c")
    given["age"] = rng.uniform(40, 70, n)
    given["sex"] = rng.integers(0, 2, n)
    given["centre"] = pd.Categorical(rng.integers(0, CENTRES, n))
    return given


def cohort(n: int, p: int) -> tuple[pd.DataFrame, list[str]]:
    """Draw a table whose first `p` columns are proteins, and name its covariates.

    Every protein rises with age, and only the first has an effect. About one person in eight
    has the event, which is timed in days.
    """
    rng = np.random.default_rng(0)
    given = covariates(n, rng)
    ageing = (given["age"].to_numpy() - 55) / 9
    # One protein is filled at a time, so that no second copy of the matrix is made.
    proteins = np.empty((p, n))
    for protein in proteins:
        protein[:] = 0.3 * ageing + rng.standard_normal(n)

    index = 0.7 * ageing + 0.3 * given["sex"] + 0.2 * (given["c0"] + given["c1"] + proteins[0])
    life = rng.exponential(50_000 * np.exp(-index))
    end = rng.uniform(3500, 5500, n)
    for protein in proteins:
        protein[rng.random(n) < GAPS] = np.nan

    data = pd.DataFrame(proteins.T, columns=[f"p{number}" for number in range(p)], copy=False)
    data["time"] = np.ceil(np.minimum(life, end))
    data["status"] = (life <= end).astype(int)
    for name in given:
        data[name] = given[name]
    return data, list(given)


def first(data: pd.DataFrame, p: int) -> pd.DataFrame:
    """Keep only the first `p` proteins, and every other column."""
    proteins = data.filter(regex=r"^p\d").columns
    return data.drop(columns=proteins[p:])


def genotypes(count: int) -> np.ndarray:
    """Draw (variants, people) allele counts, from rare to common."""
    rng = np.random.default_rng(2)
    counts = np.empty((count, ROWS), np.int8)
    for variant, frequency in enumerate(np.geomspace(0.001, 0.5, count)):
        alleles = rng.random((2, ROWS), np.float32) < frequency
        counts[variant] = alleles.sum(axis=0)
    return counts


def in_parts(counts: np.ndarray) -> list[np.ndarray]:
    """Cut the genotypes into parts that are small enough to convert."""
    return np.split(counts, len(counts) // GENOTYPES_AT_ONCE)


def screen(
    data: pd.DataFrame, given: list[str], formula: str = SURV, **options: object
) -> qa.ScreenResult:
    """Screen the proteins, allowing for the covariates."""
    return qa.screen(formula, data, given=given, n_jobs=THREADS, progress=False, **options)


def screen_genotypes(
    data: pd.DataFrame, given: list[str], x: np.ndarray | sparse.sparray
) -> qa.ScreenResult:
    """Screen (people, variants) genotypes, allowing for the covariates."""
    y = qa.Surv(data["time"], data["status"])
    return qa.screen_matrix(x, y, "all", given=data[given], n_jobs=THREADS, progress=False)


# The yardsticks


def peak(call: Call) -> Cost:
    """Time a call, while another thread watches the memory of the process."""
    process = psutil.Process()
    at_start = process.memory_info().rss
    seen = [at_start]
    is_done = threading.Event()

    def watch() -> None:
        while not is_done.wait(WATCH_INTERVAL):
            seen.append(process.memory_info().rss)

    threading.Thread(target=watch).start()
    try:
        elapsed = once(call)
    finally:
        is_done.set()
    return Cost(elapsed, (max(seen) - at_start) / 1e6)


def traced_megabytes(call: Call) -> float:
    """Give the most that Python and numpy had allocated at once during a call."""
    tracemalloc.start()
    call()
    _, most_bytes = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return most_bytes / 1e6


def coxph_seconds(data: pd.DataFrame, given: list[str]) -> SecondsInR:
    """Time R's Cox model on a few proteins, and check that our hazard ratios are R's."""
    if not has_r():
        return SecondsInR(np.nan, np.nan)
    few = first(data, FITTED_IN_R)
    proteins = list(few.columns[:FITTED_IN_R])
    variables = few[["time", "status", *given, *proteins]].to_numpy(float).T
    whole, bare, *their_slopes = in_r(Path(__file__).with_name("biobank.R"), variables)

    table = screen(few, given, method="cox").to_frame().set_index("feature")
    np.testing.assert_allclose(np.log(table.loc[proteins, "hazard_ratio"]), their_slopes, atol=1e-6)
    return SecondsInR(whole / FITTED_IN_R, bare / FITTED_IN_R)


def product_seconds(data: pd.DataFrame, given: list[str], counts: np.ndarray) -> float:
    """Time the least that any test could do: one product, on as many threads as the screen has."""
    held = np.column_stack([pd.get_dummies(data[given]), data["status"]]).astype(np.float32)
    parts = in_parts(counts)

    def multiply() -> list[np.ndarray]:
        return [part.astype(np.float32) @ held for part in parts]

    with threadpool_limits(THREADS):
        return warm_seconds(multiply, rounds=1)


# The tables


def print_speeds(data: pd.DataFrame, given: list[str], in_loop: SecondsInR) -> None:
    """Print the screens' speeds beside R's. The set-up is timed as the screen of one protein."""

    def speed(per_protein: float) -> list[str]:
        return [f"{1000 * per_protein:,.1f}", f"{in_loop.coxph / per_protein:,.0f}x"]

    one_protein = first(data, 1)
    rows = []
    for name, method in METHODS.items():
        set_up = warm_seconds(partial(screen, one_protein, given, **method), rounds=1)
        whole = once(partial(screen, data, given, **method))
        rows.append([name, *speed(whole / PROTEINS), f"{set_up / in_loop.coxph:.1f}"])
    rows.append(["R, a loop of `coxph`", *speed(in_loop.coxph), ""])
    rows.append(["R, a loop of the bare `coxph.fit`", *speed(in_loop.bare), ""])
    header = ["ms a feature", "times as fast as the loop", "set-up, in `coxph` fits"]
    print_table([f"n = {ROWS:,}, p = {PROTEINS:,}", *header], rows)


def cost_of_designs(few: pd.DataFrame, given: list[str], method: dict[str, str]) -> dict[str, str]:
    """Give the time of a method under each design, over its time without one."""
    rng = np.random.default_rng(1)
    age_in_days = 365 * few["age"]
    by_age = few.assign(entry=age_in_days, time=age_in_days + few["time"])
    stratified = few.assign(s=rng.integers(0, 5, ROWS))
    weights = rng.choice([1.0, 5.0], ROWS)

    run = partial(screen, given=given, **method)
    designs = {
        "age as the time scale": partial(run, by_age, formula="Surv(entry, time, status) ~ ."),
        "five strata": partial(run, stratified, formula=f"{SURV} + strata(s)"),
        "case weights": partial(run, few, weights=weights),
    }
    ratios = over_plain(partial(run, few), designs, rounds=1)
    return {name: f"{ratio:.1f}x" for name, ratio in ratios.items()}


def print_variants(data: pd.DataFrame, given: list[str]) -> None:
    """Print what other designs and more rows cost each method, and the memory that it needs."""
    few = first(data, FEW_PROTEINS)
    usual = first(data, FEW_PROTEINS // 2)
    tall, _ = cohort(10 * ROWS, FEW_PROTEINS // 2)
    columns = {}
    for label, method in METHODS.items():
        run = partial(screen, given=given, **method)
        column = cost_of_designs(few, given, method)
        times = seconds({"usual": partial(run, usual), "tall": partial(run, tall)}, rounds=1)
        column["ten times the rows"] = f"{times['tall'] / times['usual']:.1f}x"
        column["peak memory beyond the input"] = f"{traced_megabytes(partial(run, few)):.0f} MB"
        columns[label] = column
    print_columns("over the same screen without it", columns)


def print_afterwards(data: pd.DataFrame, given: list[str], in_loop: SecondsInR) -> None:
    """Print the times of what a user calls after the screen."""
    fit = screen(data, given, tau="all")
    calls = {
        "`summary()`": fit.summary,
        "`effects()` of ten": partial(fit.effects, fit.ranking[:10]),
        "`estimates()` of fifty": partial(fit.estimates, fit.ranking[:50]),
    }
    for kind in ("survival", "forest", "quantiles"):
        calls[f'`plot("{kind}")`'] = partial(fit.plot, kind)
    rows = []
    for name, elapsed in seconds(calls, rounds=3).items():
        rows.append([name, f"{elapsed:.1f}", f"{elapsed / in_loop.coxph:.1f}"])
    print_table(["afterwards", "seconds", "in `coxph` fits"], rows)


def measure() -> None:
    """Print the three tables. Every time includes the set-up."""
    warnings.simplefilter("ignore", qa.ScreenWarning)
    data, given = cohort(ROWS, PROTEINS)
    in_loop = coxph_seconds(data, given)
    print_speeds(data, given, in_loop)
    print_variants(data, given)
    print_afterwards(data, given, in_loop)


def measure_genotypes() -> None:
    """Set the screen of dense and of sparse genotypes against one product with the covariates."""
    warnings.simplefilter("ignore", qa.ScreenWarning)
    data, given = cohort(ROWS, 1)
    counts = genotypes(GENOTYPES)
    product = product_seconds(data, given, counts)
    sparse_counts = sparse.vstack([sparse.csr_array(part) for part in in_parts(counts)])

    def speed(elapsed: float) -> list[str]:
        return [f"{1000 * elapsed / GENOTYPES:.2f}", f"{elapsed / product:.1f}x"]

    rows = [["the float32 product", *speed(product), ""]]
    for name, x in {"int8": counts.T, "sparse": sparse_counts.T}.items():
        screen_genotypes(data, given, x[:, -9:])  # to warm it
        cost = peak(partial(screen_genotypes, data, given, x))
        rows.append([name, *speed(cost.seconds), f"{cost.megabytes:.0f}"])
    print_table([f"{GENOTYPES:,} genotypes", "ms a feature", "over the product", "peak MB"], rows)
