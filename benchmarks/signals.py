"""The search for signals, in screens of the same data. For k signals the bound is 2k + 2."""

import warnings
from functools import partial

import dask.array as da
import numpy as np

import qascreen as qa

from . import biobank
from .harness import N, P, features, frame, print_table, seconds

PROTEINS = 600


def biobank_screen(proteins: int) -> partial:
    """Let three proteins act: the cohort's own, and two more that hasten the ends."""
    data, given = biobank.cohort(biobank.ROWS, proteins)
    ended = data["status"] * np.ptp(data["time"]) / (data["time"] + np.ptp(data["time"]))
    for name in ("p1", "p2"):
        data[name] += 0.3 * ended
    return partial(biobank.screen, data, given, tau="all")


def measure() -> None:
    """Print a row for each kind of study."""
    warnings.simplefilter("ignore", qa.ScreenWarning)
    x = features()
    data = frame(x, censored=True)
    y, quiet = qa.Surv(data["time"], data["status"]), {"progress": False}
    screens = {
        f"n = {N}, p = {P:,}": lambda: partial(qa.screen_matrix, x, y, "all", **quiet),
        "the same under Cox": lambda: partial(qa.screen_matrix, x, y, method="cox", **quiet),
        "the same under Dask": lambda: partial(
            qa.screen_matrix, da.from_array(x, (N, 1000)), y, "all", **quiet
        ),
        f"a biobank of {PROTEINS} proteins": partial(biobank_screen, PROTEINS),
        "with four times as many": partial(biobank_screen, 4 * PROTEINS),
    }
    rows = []
    for number, (name, make) in enumerate(screens.items()):
        screen = make()
        fit, found = screen(), []
        elapsed, megabytes = biobank.peak(lambda fit=fit, found=found: found.append(fit.signals()))
        if number < 3:
            once, elapsed = seconds({"screen": screen, "signals": fit.signals}, 5).values()
        else:
            once = biobank.once(screen)
        k = len(found[0])
        rows.append((name, k, f"{elapsed / once:.1f}", 2 * k + 2, f"{megabytes:.0f}"))
    print_table(["`signals()`", "signals", "time, in screens", "bound", "peak MB"], rows)
