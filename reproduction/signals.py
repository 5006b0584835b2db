"""Plant causes in real expression matrices, and see whether `signals` and susieR find them."""

import shutil
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import norm, rankdata

import qascreen as qa
from benchmarks.harness import in_r, print_table

from .cohorts import DEVELOPMENT, HELD_BACK, cohort, with_error

MATRICES = ("DBCD", "DLBCL", "chop")  # SurvSet's three with the most patients
GENES, RUNS, NOISE_RUNS = 1500, 40, 200
EFFECT = 0.7  # each cause's log hazard ratio, for one standard deviation of its shape
CENSORED = 0.3
SHAPES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "trend": lambda scores: scores,
    "U": np.square,
    "step": lambda scores: 1.0 * (scores > norm.ppf(2 / 3)),
}
PLANS = {"three trends": ("trend",) * 3, "a trend, a U and a step": ("trend", "U", "step")}


def matrix(name: str, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Draw some of a cohort's genes, and give their normal scores too."""
    x = cohort(name)[0]
    x = x[:, np.sort(rng.permutation(x.shape[1])[:GENES])]
    return x, norm.ppf((rankdata(x, axis=0) - 0.5) / len(x))


def outcome(index: np.ndarray, rng: np.random.Generator) -> qa.Surv:
    life, end = rng.exponential(np.exp(-index)), rng.exponential(size=len(index))
    end *= np.quantile(life / end, 1 - CENSORED)
    return qa.Surv(np.minimum(life, end), life <= end)


def standard(values: np.ndarray) -> np.ndarray:
    return (values - values.mean()) / values.std()


def screened(x: np.ndarray, y: qa.Surv) -> qa.ScreenResult:
    return qa.screen_matrix(x, y, "all", names=range(x.shape[1]), progress=False)


def our_sets(x: np.ndarray, outcomes: list[qa.Surv]) -> list[list[set[int]]]:
    tables = (screened(x, y).signals().to_frame() for y in outcomes)
    return [[set(own) for _, own in table.groupby("signal")["feature"]] for table in tables]


def susies_sets(x: np.ndarray, outcomes: list[qa.Surv]) -> list[list[set[int]]]:
    ends = [column for y in outcomes for column in (y.time, y.event)]
    printed = in_r(
        Path(__file__).with_name("susie.R"), np.vstack([np.full(len(x), x.shape[1]), x.T, *ends])
    )
    table = pd.DataFrame(np.reshape(printed, (-1, 3)).astype(int), columns=["run", "set", "gene"])
    return [
        [set(own) for _, own in table[table["run"] == run].groupby("set")["gene"]]
        for run in range(len(outcomes))
    ]


def finders() -> dict[str, Callable]:
    return {"`signals`": our_sets} | ({"susieR": susies_sets} if shutil.which("Rscript") else {})


def run() -> None:
    """Print how often sets hold a cause and causes are found, and how often noise has a signal."""
    warnings.simplefilter("ignore", qa.ScreenWarning)
    rng, sets, causes, noise = np.random.default_rng(0), [], [], []
    for name in MATRICES:
        x, scores = matrix(name, rng)
        for shapes in PLANS.values():
            planted = [rng.choice(GENES, 3, replace=False) for _ in range(RUNS)]
            indexes = (
                sum(standard(SHAPES[s](scores[:, at])) for s, at in zip(shapes, own, strict=True))
                for own in planted
            )
            outcomes = [outcome(EFFECT * index, rng) for index in indexes]
            for method, find in finders().items():
                for own, found in zip(planted, find(x, outcomes), strict=True):
                    sets += [(method, name, bool(each & set(own)), len(each)) for each in found]
                    causes += [
                        (method, name, shape, any(at in each for each in found))
                        for shape, at in zip(shapes, own, strict=True)
                    ]
        outcomes = [outcome(np.zeros(len(x)), rng) for _ in range(NOISE_RUNS)]
        for method, find in finders().items():
            noise += [(method, name, bool(found)) for found in find(x, outcomes)]
    tables = (
        pd.DataFrame(sets, columns=["method", "matrix", "holds", "size"]),
        pd.DataFrame(causes, columns=["method", "matrix", "shape", "found"]),
        pd.DataFrame(noise, columns=["method", "matrix", "any"]),
    )
    rows = []
    for method in finders():
        for names in (*([name] for name in MATRICES), MATRICES):
            s, c, n = (t[(t["method"] == method) & t["matrix"].isin(names)] for t in tables)
            rates = [s["holds"], *(c["found"][c["shape"] == shape] for shape in SHAPES), n["any"]]
            sizes = f"{s['size'].median():.0f}; {s['size'].mean():.1f}"
            label = f"{method}, {names[0] if len(names) == 1 else '**all**'}"
            rows.append((label, *(with_error(1.0 * each.to_numpy(), 2) for each in rates), sizes))
    header = ["sets that hold a cause", *(f"{shape}: found" for shape in SHAPES)]
    print_table(["share (error)", *header, "noise has a signal", "set size: median; mean"], rows)


def run_hidden() -> None:
    """Let a process that was not measured be the only cause. Twenty genes correlate 0.8 with it."""
    warnings.simplefilter("ignore", qa.ScreenWarning)
    rng, rows = np.random.default_rng(0), []
    for effect in (EFFECT, 2 * EFFECT):
        counts: dict[str, list[int]] = {method: [] for method in finders()}
        noticed, sizes = [], []
        for name in MATRICES:
            x, scores = matrix(name, rng)
            process = scores[:, 0]
            x[:, :20] = 0.8 * process[:, None] + 0.6 * rng.standard_normal((len(x), 20))
            outcomes = [outcome(effect * process, rng) for _ in range(RUNS)]
            for y in outcomes:
                signals = screened(x, y).signals()
                counts["`signals`"].append(len(signals))
                sizes += signals.to_frame().groupby("signal").size().tolist()
                noticed += ["one process" in str(signals.summary())] * (len(signals) > 1)
            if "susieR" in counts:
                counts["susieR"] += map(len, susies_sets(x, outcomes))
        shares = (
            "; ".join(f"{np.mean(np.minimum(own, 2) == k):.2f}" for k in range(3))
            for own in counts.values()
        )
        label = f"hazard ratio {np.exp(effect):.1f} per SD"
        rows.append((label, *shares, f"{np.mean(noticed):.2f}", f"{np.median(sizes):.0f}"))
    header = [f"{method}: none; one; more" for method in finders()]
    last = ["of those with more, noticed", "median set size"]
    print_table(["the process", *header, *last], rows)


def run_real() -> None:
    """Print what each cohort's own discoveries come down to."""
    warnings.simplefilter("ignore", qa.ScreenWarning)
    rows = []
    for name in DEVELOPMENT + HELD_BACK:
        signals = screened(*cohort(name)).signals()
        sizes = ", ".join(map(str, signals.to_frame().groupby("signal").size()))
        rows.append((name, len(signals.explains), len(signals), sizes, signals.explains.count()))
    print_table(["cohort", "discoveries", "signals", "sizes of their sets", "accounted for"], rows)
