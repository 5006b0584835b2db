"""A biobank: many people, a dozen covariates with a 22-level centre, and gaps in every feature."""

import shutil
import threading
import time
import tracemalloc
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
from scipy import sparse
from threadpoolctl import threadpool_limits

import qascreen as qa

from .harness import in_r, print_table, seconds

ROWS, PROTEINS, CENTRES, GAPS, GENOTYPES = 50_000, 3000, 22, 0.05, 20_000
FITTED_IN_R, FEW = 8, 160  # features, for R's loops and for the variants
SURV = "Surv(time, status) ~ ."
METHODS = {'`tau="all"`': {"tau": "all"}, '`method="cox"`': {"method": "cox"}}


def cohort(n: int, p: int) -> tuple[pd.DataFrame, list[str]]:
    """Draw the proteins, and then the rest. About one in eight has the event, timed in days."""
    rng = np.random.default_rng(0)
    given = pd.DataFrame(rng.standard_normal((n, 9))).add_prefix("c")
    given = given.assign(age=rng.uniform(40, 70, n), sex=rng.integers(0, 2, n))
    given["centre"] = pd.Categorical(rng.integers(0, CENTRES, n))
    ageing = (given["age"].to_numpy() - 55) / 9
    x = np.empty((p, n))
    for protein in x:
        protein[:] = 0.3 * ageing + rng.standard_normal(n)
    index = 0.7 * ageing + 0.3 * given["sex"] + 0.2 * (given["c0"] + given["c1"] + x[0])
    life, end = rng.exponential(50_000 * np.exp(-index)), rng.uniform(3500, 5500, n)
    for protein in x:
        protein[rng.random(n) < GAPS] = np.nan
    outcome = pd.DataFrame({"time": np.ceil(np.minimum(life, end)), "status": 1 * (life <= end)})
    data = pd.DataFrame(x.T, columns=[f"p{number}" for number in range(p)], copy=False)
    for name, values in outcome.join(given).items():
        data[name] = values
    return data, list(given)


def screen(
    data: pd.DataFrame, given: list[str], formula: str = SURV, **options: object
) -> qa.ScreenResult:
    return qa.screen(formula, data, given=given, n_jobs=2, progress=False, **options)


def first(data: pd.DataFrame, p: int) -> pd.DataFrame:
    """Keep some of the proteins."""
    return data.drop(columns=data.filter(regex=r"^p\d").columns[p:])


def once(call: Callable[[], object]) -> float:
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def peak(call: Callable[[], object]) -> tuple[float, float]:
    """Return a call's seconds, and the most megabytes that the process held beyond its start."""
    process, done = psutil.Process(), threading.Event()
    seen = [process.memory_info().rss]

    def watch() -> None:
        while not done.wait(0.01):
            seen.append(process.memory_info().rss)

    threading.Thread(target=watch).start()
    try:
        return once(call), (max(seen) - seen[0]) / 1e6
    finally:
        done.set()


def coxph_seconds(data: pd.DataFrame, given: list[str]) -> tuple[float, float]:
    """Time R's `coxph` and its bare `coxph.fit` on a feature, and check our ratios against R's."""
    if not shutil.which("Rscript"):
        return np.nan, np.nan
    few = first(data, FITTED_IN_R)
    columns = ["time", "status", *given, *few.columns[:FITTED_IN_R]]
    whole, bare, *theirs = in_r(
        Path(__file__).with_suffix(".R"), few[columns].to_numpy(float).T.copy()
    )
    ours = screen(few, given, method="cox").to_frame().set_index("feature")["hazard_ratio"]
    np.testing.assert_allclose(np.log(ours[columns[-FITTED_IN_R:]]), theirs, atol=1e-6)
    return whole / FITTED_IN_R, bare / FITTED_IN_R


def beside_r(data: pd.DataFrame, given: list[str]) -> float:
    """Print the screens' speeds, and return the seconds of one `coxph` fit."""
    set_up = seconds(
        {k: partial(screen, first(data, 1), given, **v) for k, v in METHODS.items()}, 1
    )
    each = {name: once(partial(screen, data, given, **o)) / PROTEINS for name, o in METHODS.items()}
    loop, bare = coxph_seconds(data, given)
    each |= {"R, a loop of `coxph`": loop, "R, a loop of the bare `coxph.fit`": bare}
    rows = [
        (
            name,
            f"{1000 * t:,.1f}",
            f"{loop / t:,.0f}x",
            f"{set_up[name] / loop:.1f}" if name in set_up else "",
        )
        for name, t in each.items()
    ]
    header = ["ms a feature", "times as fast as the loop", "set-up, in `coxph` fits"]
    print_table([f"n = {ROWS:,}, p = {PROTEINS:,}", *header], rows)
    return loop


def genotypes(count: int) -> np.ndarray:
    """Draw a row of allele counts for each variant, from rare to common."""
    rng, calls = np.random.default_rng(2), np.empty((count, ROWS), np.int8)
    for row, frequency in zip(calls, np.geomspace(0.001, 0.5, count), strict=True):
        row[:] = np.add(*(rng.random((2, ROWS), np.float32) < frequency), dtype=np.int8)
    return calls


def product_seconds(data: pd.DataFrame, given: list[str], calls: np.ndarray) -> float:
    """Time the least that any test could do: one product, on as many threads as the screen has."""
    held = np.c_[pd.get_dummies(data[given]), data["status"]].astype(np.float32)
    parts = np.split(calls, len(calls) // 100)
    with threadpool_limits(2):
        return seconds({"": lambda: [part.astype(np.float32) @ held for part in parts]}, 1)[""]


def screen_genotypes(data: pd.DataFrame, given: list[str], x: object) -> qa.ScreenResult:
    y = qa.Surv(data["time"], data["status"])
    return qa.screen_matrix(x, y, "all", given=data[given], n_jobs=2, progress=False)


def measure_genotypes() -> None:
    """Set the screen against one product with the covariates."""
    warnings.simplefilter("ignore", qa.ScreenWarning)
    (data, given), calls = cohort(ROWS, 1), genotypes(GENOTYPES)
    product, run = product_seconds(data, given, calls), partial(screen_genotypes, data, given)
    by_columns = sparse.vstack([*map(sparse.csr_array, np.split(calls, 200))]).T
    rows = [("the float32 product", f"{1000 * product / GENOTYPES:.2f}", "1.0x", "")]
    for name, x in ("int8", calls.T), ("sparse", by_columns):
        run(x[:, -9:])
        elapsed, megabytes = peak(partial(run, x))
        each = f"{1000 * elapsed / GENOTYPES:.2f}"
        rows.append((name, each, f"{elapsed / product:.1f}x", f"{megabytes:.0f}"))
    print_table([f"{GENOTYPES:,} genotypes", "ms a feature", "over the product", "peak MB"], rows)


def variants(data: pd.DataFrame, given: list[str]) -> None:
    rng, few, tall = np.random.default_rng(1), first(data, FEW), cohort(10 * ROWS, FEW // 2)[0]
    aged = few.assign(entry=365 * few["age"], time=365 * few["age"] + few["time"])
    calls = {
        "age as the time scale": (aged, {"formula": "Surv(entry, time, status) ~ ."}),
        "five strata": (few.assign(s=rng.integers(0, 5, ROWS)), {"formula": f"{SURV} + strata(s)"}),
        "case weights": (few, {"weights": rng.choice([1.0, 5.0], ROWS)}),
    }
    table = pd.DataFrame(
        "", [*calls, "ten times the rows", "peak memory beyond the input"], [*METHODS]
    )
    for label, method in METHODS.items():
        runs = {name: partial(screen, d, given, **o, **method) for name, (d, o) in calls.items()}
        times = seconds(runs | {"": partial(screen, few, given, **method)}, rounds=1)
        for name in calls:
            table.loc[name, label] = f"{times[name] / times['']:.1f}x"
        sizes = {"small": first(few, FEW // 2), "large": tall}
        runs = {name: partial(screen, d, given, **method) for name, d in sizes.items()}
        small, large = seconds(runs, rounds=1).values()
        table.loc["ten times the rows", label] = f"{large / small:.1f}x"
        tracemalloc.start()
        screen(few, given, **method)
        table.iloc[-1, [*METHODS].index(label)] = (
            f"{tracemalloc.get_traced_memory()[1] / 1e6:.0f} MB"
        )
        tracemalloc.stop()
    print_table(["over the same screen without it", *METHODS], table.itertuples())


def afterwards(data: pd.DataFrame, given: list[str], coxph: float) -> None:
    fit = screen(data, given, tau="all")
    calls = {
        "`summary()`": fit.summary,
        "`effects()` of ten": partial(fit.effects, fit.ranking[:10]),
        "`estimates()` of fifty": partial(fit.estimates, fit.ranking[:50]),
        **{
            f'`plot("{kind}")`': partial(fit.plot, kind)
            for kind in ("survival", "forest", "quantiles")
        },
    }
    rows = [(name, f"{t:.1f}", f"{t / coxph:.1f}") for name, t in seconds(calls, 3).items()]
    print_table(["afterwards", "seconds", "in `coxph` fits"], rows)


def measure() -> None:
    """Print the three tables. Every time includes the set-up."""
    warnings.simplefilter("ignore", qa.ScreenWarning)
    data, given = cohort(ROWS, PROTEINS)
    coxph = beside_r(data, given)
    variants(data, given)
    afterwards(data, given, coxph)
