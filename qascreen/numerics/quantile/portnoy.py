"""Portnoy's (2003) censored quantile regression, on a fine grid of levels.

Levels are fitted from 0 upwards. A censored time that the fit has not reached could lie anywhere
above, so it counts as infinite. Once the fit crosses it, at level c, the row's weight at level tau
is split: ``(tau - c) / (1 - c)`` at the censored time, and the rest at infinity.
"""

from typing import NamedTuple

import numpy as np

from qascreen.core.arrays import Flags, Floats, Ints
from qascreen.jit.compiled import by_reference, kernel, routine, vector_routine
from qascreen.jit.loops import combine, dot, project
from qascreen.numerics.order_statistics import list_at_most
from qascreen.numerics.quantile.simplex import LOOSE, Workspace, local_spread, solve, workspace

GRID_STEP = 0.002
TALL = 400  # rows, from which a level is first fitted to those near the fit of the one before


class Band(NamedTuple):
    """Copies of the rows near a fit, and two more that stand for all those above and below it."""

    rows: Ints  # (n,)
    design: Floats  # (k, n + 2)
    y: Floats  # (n + 2,)
    w: Floats  # (n + 2,)
    fitted: Floats  # (n,) the last level's fit, at all rows
    trial: Floats  # (n,)
    sums: Floats  # (k,)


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
    k, size = doubled.shape
    _climb(
        doubled,
        np.r_[y, np.full(len(censored), infinity)],
        counts.astype(float),
        censored,
        grid,
        local_spread(y, counts, offset),
        np.r_[counts, counts[censored]].astype(float),
        np.full(len(censored), np.inf),
        workspace(k, size + 2),
        Band(
            np.zeros(size, np.int64),
            np.zeros((k, size + 2)),
            np.zeros(size + 2),
            np.zeros(size + 2),
            np.zeros(size),
            np.zeros(size),
            np.zeros(k),
        ),
        size > TALL,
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
    copies: Band,
    tall: bool,
    path: Floats,
) -> None:
    n, width, previous = len(counts), len(design), 0.0
    work, band, fitted, reach = by_reference(arrays), by_reference(copies), copies.fitted, np.inf
    for step in range(len(grid)):
        tau = grid[step]
        for c in range(len(censored)):
            row, level = censored[c], crossed_at[c]
            share = (tau - level) / (1.0 - level) if level < tau else 0.0
            w[row], w[n + c] = counts[row] * share, counts[row] * (1.0 - share)
        # Each level starts from the vertex of the one before.
        reach = _next_level(design, y, w, tau, spread, reach, work, band)
        if not reach > 0.0:
            return
        reach = reach if tall else np.inf
        for m in range(width):
            if work.anchors[m] >= n or work.anchors[m] <= LOOSE:  # at infinity, or not identified
                return
        for j in range(width):
            path[step, j] = work.coefficients[j]
        for c in range(len(censored)):
            row = censored[c]
            if fitted[row] > y[row] + 1e-9 * spread:
                crossed_at[c] = min(crossed_at[c], (previous + tau) / 2)
            elif fitted[row] < y[row] - 1e-9 * spread:
                crossed_at[c] = np.inf
        previous = tau


@routine
def _next_level(
    design: Floats,
    y: Floats,
    w: Floats,
    tau: float,
    spread: float,
    reach: float,
    work: Workspace,
    band: Band,
) -> float:
    """Fit within `reach` of the last fit, widening until no row beyond has changed sides.

    Returns the reach for the next level, or 0 if no fit was proven.
    """
    n, width, anchors, fitted, trial = len(y), len(design), work.anchors, band.fitted, band.trial
    while True:
        count = _gather(design, y, w, reach, band)
        for m in range(width):
            anchors[m] = _place(band.rows, count, anchors[m])
        size = count + 2 if count < n else n
        proven = solve(band.design, width, band.y[:size], band.w[:size], tau, spread, work)
        for m in range(width):
            proven &= anchors[m] < count
            if anchors[m] >= 0:
                anchors[m] = band.rows[anchors[m]] if anchors[m] < count else LOOSE
        combine(design, work.coefficients, width, trial, n)
        crossed, moved = _compare(y, w, fitted, trial, reach)
        if count == n or (proven and not crossed):
            for i in range(n):
                fitted[i] = trial[i]
            wanted = max(3.0 * moved, 1e-3 * spread, 0.8 * reach if reach < np.inf else 0.0)
            return wanted if proven else 0.0
        reach = 3.0 * reach if 4 * count < n and reach < 100.0 * spread else np.inf


@routine
def _gather(design: Floats, y: Floats, w: Floats, reach: float, band: Band) -> int:
    """Fill the band, and count its own rows."""
    n, width, fitted, scratch, rows = len(y), len(design), band.fitted, band.trial, band.rows
    for i in range(n):
        scratch[i] = abs(y[i] - fitted[i])
    count = list_at_most(scratch, n, reach, rows)
    for c in range(count):
        band.y[c], band.w[c] = y[rows[c]], w[rows[c]]
    for j in range(width):
        function, copy = design[j], band.design[j]
        for c in range(count):
            copy[c] = function[np.uint64(rows[c])]
    for c in range(count, count + 2 if count < n else count):
        side = 1.0 if c == count else -1.0
        for i in range(n):
            scratch[i] = w[i] * (side * (y[i] - fitted[i]) > reach)
        project(design, scratch, width, band.sums, n)
        band.w[c] = band.sums[0]  # the first function is the intercept
        for j in range(width):
            band.design[j, c] = band.sums[j] / band.w[c] if band.w[c] else 0.0
        band.y[c] = side * 1e4 * reach + dot(fitted, scratch, n) / max(band.w[c], 1e-300)
    return count


@routine
def _place(rows: Ints, count: int, row: int) -> int:
    """Find a row among the first `count` of the rising `rows`."""
    low, high = 0, count
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if rows[middle] < row else (low, middle)
    return low if low < count and rows[low] == row else LOOSE


@vector_routine
def _compare(
    y: Floats, w: Floats, before: Floats, after: Floats, reach: float
) -> tuple[int, float]:
    """Count the rows outside the band that a fit has passed, and measure how far it moved."""
    crossed, squares = 0, 0.0
    for i in range(len(y)):
        was = y[i] - before[i]
        crossed += (abs(was) > reach) & (w[i] > 0.0) & (was * (y[i] - after[i]) < 0.0)
        squares += (after[i] - before[i]) ** 2
    return crossed, np.sqrt(squares / len(y))
