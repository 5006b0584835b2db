"""Held-out prediction on SurvSet's ten gene-expression cohorts, and on SUPPORT among decoys."""

import math
import warnings
from collections.abc import Iterator
from functools import cache

import numpy as np
import pandas as pd
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.metrics import concordance_index_censored
from sksurv.nonparametric import kaplan_meier_estimator
from sksurv.util import Surv

import qascreen as qa
from benchmarks.harness import print_table

DEVELOPMENT = ["DLBCL", "MCLcleaned", "gse1992", "gse3143", "gse4335", "vdv"]
HELD_BACK = ["AML_Bull", "chop", "DBCD", "NSBCD"]
CLINICAL = {"num_age", "num_size", "num_erlev"}
SPLITS = 20
DECOY_ROWS, DECOYS, DECOY_RUNS = 800, 100, 50


@cache
def survset(name: str) -> pd.DataFrame:
    from SurvSet.data import SurvLoader

    return SurvLoader().load_dataset(name)["df"]


def cohort(name: str) -> tuple[np.ndarray, np.ndarray]:
    """Return a cohort's genes, without its clinical columns, and its outcome."""
    data = survset(name)
    genes = data[[c for c in data if c.startswith("num_") and c not in CLINICAL]].dropna(axis=1)
    return genes.to_numpy(float), Surv.from_arrays(data["event"], data["time"])


def splits(y: np.ndarray, count: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Hold out a third of the events and of the censorings."""
    rng = np.random.default_rng(0)
    for _ in range(count):
        order = np.lexsort((rng.random(len(y)), y["event"]))
        yield np.sort(np.delete(order, np.s_[::3])), np.sort(order[::3])


def one_level(y: np.ndarray) -> float:
    """The median, or less where the survival curve does not fall well past it."""
    return min(0.5, 0.6 * (1 - kaplan_meier_estimator(y["event"], y["time"])[1][-1]))


def ranked(x: np.ndarray, y: np.ndarray, **options: object) -> np.ndarray:
    fit = qa.screen_matrix(x, y, names=range(x.shape[1]), progress=False, **options)
    return np.array(fit.ranking)


SCREENS = {
    "random genes": lambda x, y, rng: rng.permutation(x.shape[1]),
    "variance filter": lambda x, y, rng: np.argsort(-x.var(axis=0)),
    "the paper's method": lambda x, y, rng: ranked(x, y, tau=one_level(y)),
    "Cox": lambda x, y, rng: ranked(x, y, method="cox"),
    '`tau="all"`': lambda x, y, rng: ranked(x, y, tau="all"),
}


def concordance(y: np.ndarray, risk: np.ndarray) -> float:
    return concordance_index_censored(y["event"], y["time"], risk)[0]


def judge(x: np.ndarray, y: np.ndarray, train: np.ndarray, test: np.ndarray) -> float:
    """Score genes by scikit-survival's ridge Cox model, with the events as its penalty."""
    z = (x - x[train].mean(axis=0)) / np.maximum(x[train].std(axis=0), 1e-12)
    model = CoxPHSurvivalAnalysis(alpha=float(y["event"][train].sum())).fit(z[train], y[train])
    return concordance(y[test], model.predict(z[test]))


def with_error(values: np.ndarray, digits: int = 3) -> str:
    """Write a mean over the last axis, and over any others, with its Monte Carlo error."""
    means = np.reshape(values, (-1, np.shape(values)[-1])).mean(axis=0)
    return f"{means.mean():.{digits}f} ({means.std(ddof=1) / math.sqrt(len(means)):.{digits}f})"


def run(names: list[str] = DEVELOPMENT + HELD_BACK) -> None:
    """Print the mean concordance of each screen's `n / log n` genes."""
    warnings.simplefilter("ignore", qa.ScreenWarning)
    rng, found = np.random.default_rng(0), np.empty((len(names), len(SCREENS), SPLITS))
    for results, name in zip(found, names, strict=True):
        x, y = cohort(name)
        for split, (train, test) in enumerate(splits(y, SPLITS)):
            size = int(len(train) / math.log(len(train)))
            kept = [screen(x[train], y[train], rng)[:size] for screen in SCREENS.values()]
            results[:, split] = [judge(x[:, genes], y, train, test) for genes in kept]
    parts = {name: [at] for at, name in enumerate(names)}
    if names[len(DEVELOPMENT) :]:
        parts["**the first six**"] = range(len(DEVELOPMENT))
        parts["**the last four**"] = range(len(DEVELOPMENT), len(names))
    parts["**all**"] = range(len(names))
    rows = [
        (
            label,
            *map(with_error, found[at].swapaxes(0, 1)),
            with_error(found[at, -1] - found[at, -2]),
        )
        for label, at in parts.items()
    ]
    print_table(["concordance (error)", *SCREENS, "less Cox's"], rows)


def run_decoys() -> None:
    """Count the real variables that outrank every decoy."""
    warnings.simplefilter("ignore", qa.ScreenWarning)
    data, rng = survset("support2"), np.random.default_rng(0)
    real = data.filter(like="num_").drop(columns="fac_num_co")
    screens = {name: SCREENS[name] for name in list(SCREENS)[2:]}
    counts = np.empty((len(screens), DECOY_RUNS))
    for run in range(DECOY_RUNS):
        rows = rng.choice(len(data), DECOY_ROWS, replace=False)
        x, y = real.to_numpy(float)[rows], Surv.from_dataframe("event", "time", data.iloc[rows])
        x = np.hstack([x, *(rng.permuted(x, axis=0) for _ in range(DECOYS))])
        for count, screen in zip(counts, screens.values(), strict=True):
            count[run] = np.argmax(screen(x, y, rng) >= real.shape[1])
    header = [f"of {real.shape[1]} real variables", *screens, "less Cox's"]
    cells = [with_error(each, 1) for each in (*counts, counts[-1] - counts[-2])]
    print_table(header, [("above every decoy", *cells)])
