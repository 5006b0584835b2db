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


class Path(NamedTuple):
    """The fits at g rising levels."""

    grid: Floats  # (g,)
    coefficients: Floats  # (g, k) NaN from the level at which follow-up runs out
    tolerance: float  # a time this near to a fit lies on it

    def at(self, taus: Floats) -> Floats:
        """Pick out the (t, k) coefficients of some of the levels."""
        return self.coefficients[np.searchsorted(self.grid, taus)]


def portnoy(design: Floats, time: Floats, event: Flags, counts: Floats, taus: Floats) -> Path:
    """Fit some levels, and all those below on which they depend.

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
    return Path(grid, path, ON_THE_FIT * rows.spread)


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
        _note_crossings(crossed_at, residuals, ON_THE_FIT * rows.spread, (previous_tau + tau) / 2)
        previous_tau = tau
    return path


def _note_crossings(crossed_at: Floats, residuals: Floats, tolerance: float, tau: float) -> None:
    """Update the level at which each censored time was crossed. It is inf above the fit."""
    passed = residuals < -tolerance
    crossed_at[passed] = np.minimum(crossed_at[passed], tau)
    crossed_at[residuals > tolerance] = np.inf


class Censoring(NamedTuple):
    """What censoring does to the equation ``sum_i z_i (tau - w_i [y_i <= z_i beta]) = 0``."""

    weights: Floats  # (n,) w, which is 1 for an event
    covariance: Floats  # (k, k) of that sum, with the error that the lower levels hand on
    pooled_variance: float  # of one row's term, were all rows followed alike


def censoring_at(tau: float, path: Path, design: Floats, time: Floats, event: Flags) -> Censoring:
    """Follow a path of fits up to one of its levels.

    The covariance is Greenwood's formula, with a matrix for the number still followed:

        V = (1 - tau)^2 A(tau) [integral from 0 to tau of A(u)^-1 / (1 - u)^2 du] A(tau),
        A(u) = sum_i z_i z_i' - sum over the rows crossed at some c_i < u of z_i z_i' / (1 - c_i).

    A(u) estimates ``sum_i z_i z_i' G_i``, where G_i is the chance that row i is followed to its own
    u-quantile. V is exact in a large study if the rows' densities are alike at each level, or if
    the columns only tell groups apart. With nothing censored it is ``tau (1 - tau) sum z z'``.
    """
    # 1. In orthonormal columns, the eigenvalues of A are shares that are still followed.
    basis, triangle = np.linalg.qr(design.T)
    censored = basis[~event]
    levels = path.grid[path.grid <= tau]
    previous_levels = np.append(0.0, levels[:-1])
    followed = np.tile(np.eye(len(design)), (len(levels), 1, 1))
    crossed_at = np.full(len(censored), np.inf)
    censored_times = time[~event]
    censored_design = design[:, ~event]
    for step in range(len(levels) - 1):
        residuals = censored_times - path.coefficients[step] @ censored_design
        midway = (previous_levels[step] + levels[step]) / 2
        _note_crossings(crossed_at, residuals, path.tolerance, midway)
        followed[step + 1] -= (censored.T / (1 - crossed_at)) @ censored

    crossing = np.minimum(crossed_at, tau)
    weights = np.ones(len(time))
    weights[~event] = (tau - crossing) / (1 - crossing)

    # 2. The first of those columns is the constant, whose share is that of all the rows.
    covariance = triangle.T @ _greenwood(followed, levels, len(time)) @ triangle
    pooled_variance = _greenwood(followed[:, :1, :1], levels, len(time)).item()
    return Censoring(weights, covariance, pooled_variance)


def _greenwood(followed: Floats, levels: Floats, n: int) -> Floats:
    """Give V at the last of g levels, from the (g, k, k) A of orthonormal columns at each."""
    shares, axes = np.linalg.eigh(followed)
    shares = shares.clip(1 / n)[:, None]  # chance can take a share below one row's, or below 0
    steps = np.diff(1 / (1 - levels), prepend=1.0)
    integral = np.tensordot(steps, (axes / shares) @ axes.mT, axes=1)
    last = (1 - levels[-1]) * (axes[-1] * shares[-1]) @ axes[-1].T
    return last @ integral @ last
