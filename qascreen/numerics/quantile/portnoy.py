"""Portnoy's (2003) censored quantile regression, on a fine grid of levels.

Levels are fitted from 0 upwards. A censored time that the fit has not reached could lie anywhere
above, so it counts as infinite. Once the fit crosses it, at level c, the row's weight at level tau
is split: ``(tau - c) / (1 - c)`` at the censored time, and the rest at infinity.
"""

from typing import NamedTuple

import numpy as np

from qascreen.core.arrays import Flags, Floats, Ints
from qascreen.numerics.compiled.choice import Twins
from qascreen.numerics.quantile.problems import OVERHEAD_IN_ROWS, local_spread, problems_of_design
from qascreen.numerics.quantile.simplex import solve

TWINS = Twins("portnoy", compile_seconds=17)

GRID_STEP = 0.002
# "Infinity" is this many times the farthest time from the median, which no sound fit reaches.
FAR = 1e4
# A censored time within this many local spreads of the fit lies on it, and keeps its state.
ON_THE_FIT = 1e-9


class SplitRows(NamedTuple):
    """The n rows of a study, and then a copy at infinity of each of the c censored ones."""

    design: Floats  # (k, n + c)
    y: Floats  # (n + c,) the times, less their median
    counts: Floats  # (n,) how many observations each row stands for
    censored: Ints  # (c,) the rows that were copied
    spread: float  # see `problems.local_spread`


def portnoy(design: Floats, time: Floats, event: Flags, counts: Floats, taus: Floats) -> Floats:
    """Return the (t, k) coefficients, NaN from the level at which follow-up runs out.

    The (k, n) design's first row is the intercept. Each observation stands for `counts` of them.
    """
    used = counts > 0
    design = design[:, used]
    counts = counts[used].astype(float)
    median = float(np.median(time[used]))
    y = time[used] - median
    censored = np.flatnonzero(~event[used])
    infinity = FAR * max(float(np.abs(y).max()), np.finfo(float).tiny)
    rows = SplitRows(
        design=np.hstack([design, design[:, censored]]),
        y=np.concatenate([y, np.full(len(censored), infinity)]),
        counts=counts,
        censored=censored,
        spread=local_spread(y, counts, median),
    )

    # With no censoring, no level depends on those below it.
    grid = np.unique(taus)
    if len(censored):
        grid = np.union1d(np.arange(GRID_STEP, taus.max(), GRID_STEP), taus)
    path = fit_grid(rows, grid)
    path[:, 0] += median
    return path[np.searchsorted(grid, taus)]


def _cells(rows: SplitRows, grid: Floats) -> int:
    """Measure the work of fitting a grid."""
    return len(grid) * (len(rows.y) + OVERHEAD_IN_ROWS)


@TWINS.has_twin(saves=130, cells=_cells)
def fit_grid(rows: SplitRows, grid: Floats) -> Floats:
    """Fit each of some rising levels, and return a row of coefficients for each."""
    n = len(rows.counts)
    censored = rows.censored
    path = np.full((len(grid), len(rows.design)), np.nan)
    weights = np.concatenate([rows.counts, rows.counts[censored]])
    crossed_at = np.full(len(censored), np.inf)
    anchors = None
    previous_tau = 0.0
    for step, tau in enumerate(grid):
        # 1. Split the weight of each censored row that the fit has crossed.
        crossing = np.minimum(crossed_at, tau)
        fractions = (tau - crossing) / (1.0 - crossing)
        weights[censored] = rows.counts[censored] * fractions
        weights[n:] = rows.counts[censored] * (1.0 - fractions)

        # 2. Fit, from the anchors of the level before.
        problem = problems_of_design(rows.design, rows.y, weights[None], tau, rows.spread)
        coefficients, anchors, proven = solve(problem, anchors)
        reaches_infinity = (anchors >= n).any()
        is_identified = (anchors >= 0).all()
        if not proven[0] or reaches_infinity or not is_identified:
            break
        path[step] = coefficients[0]

        # 3. Note which censored times the fit has passed, and which it has fallen back under.
        residuals = rows.y[censored] - coefficients[0] @ rows.design[:, n:]
        passed = residuals < -ON_THE_FIT * rows.spread
        crossed_at[passed] = np.minimum(crossed_at[passed], (previous_tau + tau) / 2)
        crossed_at[residuals > ON_THE_FIT * rows.spread] = np.inf
        previous_tau = tau
    return path
