"""The search for signals, in screens of the same data. For k signals the bound is 2k + 2."""

import warnings
from collections.abc import Callable
from functools import partial

import dask.array as da
import numpy as np

import qascreen as qa

from . import biobank
from .harness import N, P, features, frame, once, print_records, seconds

PROTEINS = 600
DASK_COLUMNS = 1000  # in each chunk

Screen = Callable[[], qa.ScreenResult]


def everyday_screens() -> dict[str, Screen]:
    """Set up the everyday study's screen in three ways."""
    x = features()
    data = frame(x, censored=True)
    y = qa.Surv(data["time"], data["status"])
    in_chunks = da.from_array(x, (N, DASK_COLUMNS))
    screen = partial(qa.screen_matrix, progress=False)
    return {
        f"n = {N}, p = {P:,}": partial(screen, x, y, "all"),
        "the same under Cox": partial(screen, x, y, method="cox"),
        "the same under Dask": partial(screen, in_chunks, y, "all"),
    }


def biobank_screen(proteins: int) -> Screen:
    """Let three proteins act: the cohort's own, and two more that are high before an early end."""
    data, given = biobank.cohort(biobank.ROWS, proteins)
    span = np.ptp(data["time"])
    earliness = data["status"] * span / (data["time"] + span)
    for name in ("p1", "p2"):
        data[name] += 0.3 * earliness
    return partial(biobank.screen, data, given, tau="all")


def search_record(name: str, screen: Screen, is_quick: bool) -> dict[str, object]:
    """Time the search after a screen. A quick one is timed several times, and a slow one once."""
    fit = screen()
    found = []  # `peak` does not hand back the result
    cost = biobank.peak(lambda: found.append(fit.signals()))
    count = len(found[0])
    if is_quick:
        times = seconds({"screen": screen, "signals": fit.signals}, rounds=5)
        in_screens = times["signals"] / times["screen"]
    else:
        in_screens = cost.seconds / once(screen)
    return {
        "`signals()`": name,
        "signals": count,
        "time, in screens": f"{in_screens:.1f}",
        "bound": 2 * count + 2,
        "peak MB": f"{cost.megabytes:.0f}",
    }


def measure() -> None:
    """Print a row for each kind of study."""
    warnings.simplefilter("ignore", qa.ScreenWarning)
    records = []
    for name, screen in everyday_screens().items():
        records.append(search_record(name, screen, is_quick=True))
    widths = {
        f"a biobank of {PROTEINS} proteins": PROTEINS,
        "with four times as many": 4 * PROTEINS,
    }
    for name, proteins in widths.items():
        records.append(search_record(name, biobank_screen(proteins), is_quick=False))
    print_records(records)
