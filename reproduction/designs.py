"""The screen over all quantiles on simulated designs: its ranks and patterns, and the notices."""

import warnings
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

import qascreen as qa
from benchmarks.harness import print_records, print_table

from .common import with_error

Options = dict[str, object]


class Pattern(NamedTuple):
    """The features of a design whose effect has a name, and that name."""

    features: list[str]
    name: str


RUNS = 100
BOOTSTRAPS = 1000  # for the error of a median
PATTERN_WIDTH = 30  # features; a pattern is each feature's own, so few nulls are needed
DESIGNS = ["hazards", "valley", "crossing", "early", "1b", "1c", "2", "3a", "3b", "4", "study_end"]
PATTERNS = {
    "hazards": Pattern(["x1", "x2", "x3", "x4"], "falling"),
    "valley": Pattern(["x1", "x2", "x3", "x4"], "hump"),
    "crossing": Pattern(["x1", "x2", "x3", "x4"], "spread"),
    "early": Pattern(["x1", "x2", "x3", "x4"], "early"),
    "2": Pattern(["x20", "x21", "x22"], "spread"),
    "3a": Pattern(["x1", "x2"], "U"),
    "study_end": Pattern(["x1", "x2", "x3"], "rising"),
}
REPORTED_LEVELS = {  # those at which the manual's tables screen each design
    "1b": (0.5, 0.75),
    "2": (0.5, 0.75),
    "3a": (0.5, 0.75),
    "4": (0.25, 0.5),
    "study_end": (0.2, 0.4),
}


def quantile_methods(is_censored: bool) -> dict[str, Options]:
    """List the quantile screens. Censoring hides the upper levels."""
    if is_censored:
        level = 0.4
        levels = [0.1, 0.2, 0.3, 0.4, 0.5]
    else:
        level = 0.5
        levels = [0.1, 0.25, 0.5, 0.75, 0.9]
    return {
        '`tau="all"`': {"tau": "all"},
        "one level": {"tau": level},
        "five levels": {"tau": levels, "scale": "rank"},
    }


def other_methods(is_censored: bool) -> dict[str, Options]:
    """List the other marginal methods that can take a design."""
    if is_censored:
        return {"Cox": {"method": "cox"}}
    return {name: {"method": name} for name in ("nis", "sirs", "dcsis")}


def minimum_size(example: qa.simulate.Example, options: Options) -> int:
    """Give R, the worst rank of a feature that is active at any level."""
    ranking = qa.screen(example.formula, example.data, progress=False, **options).ranking
    return max(ranking.index(name) for name in example.active()) + 1


def median_with_error(sizes: list[int], rng: Generator) -> str:
    """Write a median with its bootstrap error."""
    resamples = rng.choice(sizes, (BOOTSTRAPS, len(sizes)))
    error = np.median(resamples, axis=1).std()
    digits = 1 if error < 10 else 0
    return f"{np.median(sizes):g} ({error:.{digits}f})"


def sizes_record(design: str, rng: Generator) -> dict[str, str]:
    """Give the median R of each quantile screen, and of the best other method, on one design."""
    is_censored = "status" in qa.simulate.example(design, n=30, p=30, seed=0).data
    ours = quantile_methods(is_censored)
    others = other_methods(is_censored)
    methods = ours | others

    sizes: dict[str, list[int]] = {name: [] for name in methods}
    for _ in range(RUNS):
        example = qa.simulate.example(design, seed=rng)
        for name, options in methods.items():
            sizes[name].append(minimum_size(example, options))

    medians = {name: median_with_error(sizes[name], rng) for name in methods}
    best_other = min(others, key=lambda name: np.median(sizes[name]))
    record = {"median R (error)": design}
    record |= {name: medians[name] for name in ours}
    record["best other"] = f"{medians[best_other]}, {best_other}"
    return record


def pattern_record(design: str, pattern: Pattern, rng: Generator) -> dict[str, str]:
    """Give how often the screen names the pattern of a design's features rightly."""
    shares_right = []
    for _ in range(RUNS):
        example = qa.simulate.example(design, p=PATTERN_WIDTH, seed=rng)
        table = qa.screen(example.formula, example.data, "all").to_frame().set_index("feature")
        shares_right.append(np.mean(table.loc[pattern.features, "pattern"] == pattern.name))
    return {
        "design": design,
        "features": f"{pattern.features[0]} to {pattern.features[-1]}",
        "pattern": pattern.name,
        "share right (error)": with_error(shares_right, digits=2),
    }


def run() -> None:
    """Print the median R of each method, then how often `pattern` is right."""
    warnings.simplefilter("ignore", qa.ScreenWarning)
    rng = np.random.default_rng(0)
    print_records([sizes_record(design, rng) for design in DESIGNS])
    print_records([pattern_record(design, pattern, rng) for design, pattern in PATTERNS.items()])


def gives_a_warning(example: qa.simulate.Example, tau: float) -> bool:
    """Tell whether the screen at one level warns of anything."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        qa.screen(example.formula, example.data, tau, progress=False)
    return bool(caught)


def run_notices() -> None:
    """Count the runs of the one-level screen on sound data that get any notice."""
    rng = np.random.default_rng(0)
    rows = []
    for design, levels in REPORTED_LEVELS.items():
        noticed = dict.fromkeys(levels, 0)
        for _ in range(RUNS):
            example = qa.simulate.example(design, seed=rng)
            for tau in levels:
                if gives_a_warning(example, tau):
                    noticed[tau] += 1
        rows.append([design, ", ".join(f"{count} at {tau}" for tau, count in noticed.items())])
    print_table(["design", f"runs of {RUNS} with a notice"], rows)
