"""The first call beside the warm one, since in a classroom every run is a first run."""

import os
import statistics
import tempfile
from typing import NamedTuple

from .harness import in_new_process, print_table

RUNS = 3
YARDSTICK = "import numba, pandas, scipy.stats, sklearn.linear_model"
SCRIPT = """
import time, warnings
warnings.simplefilter("ignore")
{setup}
for _ in range({repeats}):
    start = time.perf_counter()
    exec({call!r})
    print(time.perf_counter() - start)
"""

LYMPHOMA = """
import qascreen as qa
data = qa.datasets.load_dlbcl("train")
print(qa.screen("Surv(time, status) ~ .", data, {tau}).summary(), file=open(os.devnull, "w"))
"""
EVERYDAY = """
import numpy as np, qascreen as qa
from benchmarks.harness import N, features, frame
screen, surv = qa.screen, "Surv(time, status) ~ ."
censored, complete = frame(features(), censored=True), frame(features())
trial = censored.assign(arm=np.arange(N) % 2)
"""
BIOBANK = """
import qascreen as qa
from benchmarks import biobank, outcomes
data, given = biobank.cohort(biobank.ROWS, biobank.PROTEINS)
qa.screen
"""
DISEASES = """
import qascreen as qa
from benchmarks import outcomes
data, given, formulas = outcomes.prevalent_study()
qa.screen_outcomes
"""


class Call(NamedTuple):
    """One of the calls whose warm speed is published."""

    name: str
    setup: str
    code: str


HEADLINES = [
    Call('n = 400, p = 5,000, `tau="all"`', EVERYDAY, "screen(surv, censored, 'all').to_frame()"),
    Call("the same under `interaction`", EVERYDAY, "screen(surv, trial, 'all', interaction='arm')"),
    Call("the same, by the paper's screen", EVERYDAY, "screen('y ~ .', complete)"),
    Call('the biobank, `tau="all"`', BIOBANK, "biobank.screen(data, given, tau='all')"),
    Call("30 outcomes of 30,000 people", DISEASES, "outcomes.screen_all(formulas, data, given)"),
]


def timed(call: str, cache: str, setup: str = "", repeats: int = 1) -> list[float]:
    """Give the seconds of a call, made so many times in a new process with this cache."""
    script = SCRIPT.format(setup=setup, call=call, repeats=repeats)
    printed = in_new_process(script, os.environ | {"NUMBA_CACHE_DIR": cache})
    return [float(line) for line in printed.split()]


def with_empty_cache(call: str, setup: str = "") -> float:
    """Give the seconds of a call that is the first on its machine."""
    with tempfile.TemporaryDirectory() as cache:
        return timed(call, cache, setup)[0]


def first_answer() -> None:
    """Time all that a student waits for: the import, the data, the screen and its summary."""
    calls = {
        f"`{YARDSTICK}`": YARDSTICK,
        "the lymphoma study, by default": LYMPHOMA.format(tau=0.5),
        'the lymphoma study, with `tau="all"`': LYMPHOMA.format(tau='"all"'),
    }
    times: dict[str, list[float]] = {name: [] for name in calls}
    for _ in range(2 * RUNS + 1):  # the calls take turns, so drift falls on all alike
        for name, call in calls.items():
            times[name].append(with_empty_cache(call, "import os"))

    medians = {name: statistics.median(each) for name, each in times.items()}
    yardstick = medians[f"`{YARDSTICK}`"]
    rows = [(name, f"{each:.2f}", f"{each / yardstick:.2f}x") for name, each in medians.items()]
    print_table(["in a new process, with an empty cache", "seconds", "over the import"], rows)


def first_and_warm() -> None:
    """Time each headline call with an empty cache, with a full one, and once it is warm."""
    rows = []
    with tempfile.TemporaryDirectory() as cache:
        (compiling,) = timed("qa.precompile()", cache, "import qascreen as qa")
        for name, setup, code in HEADLINES:
            first_ever = with_empty_cache(code, setup)
            first_in_process, *later = timed(code, cache, setup, repeats=1 + RUNS)
            times = (first_ever, first_in_process, statistics.median(later))
            rows.append((name, *(f"{each:.2g}" if each < 1 else f"{each:.1f}" for each in times)))
    print_table(["seconds", "first call, empty cache", "first call, full cache", "warm"], rows)
    print(f"`precompile()` took {compiling:.0f} seconds.\n")


def measure() -> None:
    """Print both tables."""
    first_answer()
    first_and_warm()
