"""Portnoy's (2003) censored quantile regression, on a fine grid of levels.

Levels are fitted from 0 upwards. A censored time that the fit has not reached could lie anywhere
above, so it counts as infinite. Once the fit crosses it, at level c, the row's weight at level tau
is split: ``(tau - c) / (1 - c)`` at the censored time, and the rest at infinity.
"""

import numpy as np

from ..arrays import Flags, Floats, Ints
from ..compiled import kernel
from .references import by_reference
from .simplex import LOOSE, Workspace, local_spread, solve, workspace

GRID_STEP = 0.002


def portnoy(design: Floats, time: Floats, event: Flags, counts: Floats, taus: Floats) -> Floats:
    """Return the (t, k) coefficients, NaN from the level at which follow-up runs out.

    The design's first row is the intercept. Each observation stands for `counts` of them.
    """
    used = counts > 0
    design, time, event, counts = design[:, used], time[used], event[used], counts[used]
    offset = float(np.median(time))
    y, censored = time - offset, np.flatnonzero(~event)
    infinity = 1e4 * max(float(np.abs(y).max()), 1e-300)
    doubled = np.ascontiguousarray(np.hstack([design, design[:, censored]]))
    grid = np.union1d(np.arange(GRID_STEP, taus.max() if len(censored) else 0, GRID_STEP), taus)
    path = np.full((len(grid), len(design)), np.nan)
    _climb(
        doubled,
        np.r_[y, np.full(len(censored), infinity)],
        counts.astype(float),
        censored,
        grid,
        local_spread(y, counts, offset),
        np.r_[counts, counts[censored]].astype(float),
        np.full(len(censored), np.inf),
        workspace(*doubled.shape),
        path,
    )
    path[:, 0] += offset
    return path[np.searchsorted(grid, taus)]


@kernel
def _climb(
    design: Floats,
    y: Floats,
    counts: Floats,
    censored: Ints,
    grid: Floats,
    spread: float,
    w: Floats,
    crossed_at: Floats,
    arrays: Workspace,
    path: Floats,
) -> None:
    n, width, previous = len(counts), len(design), 0.0
    work = by_reference(arrays)
    for step in range(len(grid)):
        tau = grid[step]
        for c in range(len(censored)):
            row, level = censored[c], crossed_at[c]
            share = (tau - level) / (1.0 - level) if level < tau else 0.0
            w[row], w[n + c] = counts[row] * share, counts[row] * (1.0 - share)
        # Each level starts from the vertex of the one before.
        if not solve(design, width, y, w, tau, spread, work):
            return
        for m in range(width):
            if work.anchors[m] >= n or work.anchors[m] <= LOOSE:  # at infinity, or not identified
                return
        for j in range(width):
            path[step, j] = work.coefficients[j]
        for c in range(len(censored)):
            row = censored[c]
            if work.fitted[row] > y[row] + 1e-9 * spread:
                crossed_at[c] = min(crossed_at[c], (previous + tau) / 2)
            elif work.fitted[row] < y[row] - 1e-9 * spread:
                crossed_at[c] = np.inf
        previous = tau
