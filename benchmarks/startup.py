"""The cost of importing, of the first call ever, and of each later call that compiles."""

import os
import statistics
import subprocess
import tempfile
from pathlib import Path

import numpy as np

from .harness import in_new_process, print_table

RELEASE, RUNS = "0fb413f", 3
TIMED = """
import time
{setup}
for call in {calls}:
    start = time.perf_counter()
    exec(call)
    print(time.perf_counter() - start)
"""
LOAD = """
import functools, warnings, numpy as np, qascreen as qa
warnings.simplefilter("ignore")
small, large = (qa.simulate.example("hazards", n, 50, seed=0).data for n in (400, 12_000))
pairs, surv = np.arange(400) // 2, "Surv(time, status) ~ ."
screen = functools.partial(qa.screen, progress=False)
"""
SESSIONS = {
    '`tau="all"`': {
        "the first screen": "fit = screen(surv, small, 'all')",
        "its `summary()`": "fit.summary()",
        "covariates": "screen(surv, small, 'all', given=['x1', 'x2'])",
        "strata": "screen(surv + '+ strata(s)', small.assign(s=pairs % 3), 'all')",
        "clusters": "screen(surv + '+ cluster(s)', small.assign(s=pairs), 'all')",
        "`interaction`": "screen(surv, small.assign(s=pairs % 2), 'all', interaction='s')",
        "12,000 rows": "screen(surv, large, 'all', given=['x1', 'x2'])",
    },
    '`tau="all"`, with ties': {"the first screen": "screen(surv, small.round(2), 'all')"},
    "the paper's screen": {
        "the first screen": "fit = screen(surv, small, 0.3)",
        "its `summary()`": "fit.summary()",
        "covariates": "screen(surv, small, 0.3, given=['x1', 'x2'])",
        "12,000 rows": "screen(surv, large, 0.3)",
    },
}


def timed(calls: list[str], setup: str = "", **env: str) -> list[float]:
    """Give the seconds of each call, made in turn in a new process."""
    printed = in_new_process(TIMED.format(setup=setup, calls=calls), os.environ | env)
    return [*map(float, printed.split())]


def unpack_release(folder: str) -> None:
    archive = subprocess.run(["git", "archive", RELEASE], check=True, stdout=subprocess.PIPE)
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)


def first_calls(release: str) -> None:
    """The two versions take turns, each time with an empty cache."""
    rows = []
    for name, calls in SESSIONS.items():
        runs = []
        for home in (release, Path(__file__).parents[1]) * RUNS:
            with tempfile.TemporaryDirectory() as cache:
                setup = f"import sys; sys.path.insert(0, {str(home)!r}){LOAD}"
                runs.append(timed([*calls.values()], setup, NUMBA_CACHE_DIR=cache))
        before, now = np.median(runs[::2], axis=0), np.median(runs[1::2], axis=0)
        rows += [
            (f"{name}: {step}", f"{a:.1f}", f"{b:.1f}", f"{b / a:.2f}x" * bool(a > 0.1))
            for step, a, b in zip(calls, before, now, strict=True)
        ]
    print_table(["seconds, with an empty cache", RELEASE, "now", f"now over {RELEASE}"], rows)


def measure() -> None:
    """Print the seconds that each step takes in a new process."""
    with tempfile.TemporaryDirectory() as release:
        unpack_release(release)
        first_calls(release)
    steps = {f"`{line}`": (line, "") for line in ("import pandas", "from qascreen import screen")}
    steps["the first screen of a later process"] = "screen(surv, small, 'all')", LOAD
    times = {
        name: statistics.median(timed([call], setup)[0] for _ in range(5))
        for name, (call, setup) in steps.items()
    }
    print_table(
        ["step", "seconds", "over `import pandas`"],
        [(k, f"{v:.2f}", f"{v / times['`import pandas`']:.2f}x") for k, v in times.items()],
    )
