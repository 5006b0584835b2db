"""The twin of `quantile.portnoy.fit_grid`.

A fit moves little from one level to the next. So in a tall study each level is first fitted to a
band of rows around the last fit, with all the rows above the band merged into one, and all those
below it into another (Portnoy and Koenker, 1997). The answer stands if no merged row has changed
sides. Otherwise the band is widened.
"""

from typing import NamedTuple

import numpy as np

from qascreen.core.arrays import Floats, Ints
from qascreen.numerics.compiled._arguments import plain
from qascreen.numerics.compiled._inlining import (
    expanded,
    inlined,
    inlined_sums,
)
from qascreen.numerics.compiled._order_statistics import list_at_most
from qascreen.numerics.compiled._pivots import (
    Problem,
    Rows,
    Vertex,
    combine,
    is_only_optimum,
    new_rows,
    new_vertex,
    project,
)
from qascreen.numerics.compiled._simplex import solve
from qascreen.numerics.compiled.decorators import kernel
from qascreen.numerics.compiled.loops import dot
from qascreen.numerics.quantile.portnoy import FAR, ON_THE_FIT, SplitRows
from qascreen.numerics.quantile.problems import tilted
from qascreen.numerics.quantile.simplex import LOOSE

# These set only the speed. A band's radius is its half-width, in the units of the response.
FEWEST_ROWS_FOR_BAND = 400
WIDENING = 3.0  # of a band that failed, and of the last move of the fit
FASTEST_NARROWING = 0.8  # from one level to the next
SMALLEST_RADIUS = 1e-3  # in local spreads
LARGEST_RADIUS = 100.0
LARGEST_FRACTION = 0.25  # of the rows; a band that fails with more gives way to all of them


class Band(NamedTuple):
    """Copies of the rows near the last fit, followed by the two merged rows."""

    members: Ints  # (n,) their places among all the rows, rising
    design: Floats  # (k, n + 2)
    y: Floats  # (n + 2,)
    w: Floats  # (n + 2,)
    last_fit: Floats  # (n,) at all the rows
    scratch: Floats  # (n,)


class PortnoyWorkspace(NamedTuple):
    """The arrays that all levels reuse."""

    aims: Floats  # the tilted levels
    weights: Floats
    crossed_at: Floats
    vertex: Vertex
    rows: Rows
    band: Band


def fit_grid(rows: SplitRows, grid: Floats) -> Floats:
    """Fit each of some rising levels, and return a row of coefficients for each."""
    k, n = rows.design.shape
    rows = SplitRows(
        design=plain(rows.design, float),
        y=plain(rows.y, float),
        counts=plain(rows.counts, float),
        censored=plain(rows.censored, np.int64),
        spread=float(rows.spread),
    )
    band = Band(
        members=np.zeros(n, np.int64),
        design=np.zeros((k, n + 2)),
        y=np.zeros(n + 2),
        w=np.zeros(n + 2),
        last_fit=np.zeros(n),
        scratch=np.zeros(n),
    )
    work = PortnoyWorkspace(
        aims=tilted(plain(grid, float)),
        weights=np.concatenate([rows.counts, rows.counts[rows.censored]]),
        crossed_at=np.full(len(rows.censored), np.inf),
        vertex=new_vertex(k),
        rows=new_rows(n + 2),
        band=band,
    )
    path = np.full((len(grid), k), np.nan)
    _fit_grid(rows, plain(grid, float), work, path)
    return path


@kernel
def _fit_grid(split: SplitRows, grid: Floats, work: PortnoyWorkspace, path: Floats) -> None:
    design, y, counts, censored, spread = split
    aims, weights, crossed_at, vertex, rows, band = work
    k, size = design.shape
    n = len(counts)
    radius = np.inf
    previous_tau = 0.0
    for step in range(len(grid)):
        # 1. Split the weight of each censored row that the fit has crossed.
        tau = grid[step]
        for c in range(len(censored)):
            crossing = crossed_at[c]
            fraction = (tau - crossing) / (1.0 - crossing) if crossing < tau else 0.0
            weights[censored[c]] = counts[censored[c]] * fraction
            weights[n + c] = counts[censored[c]] * (1.0 - fraction)

        # 2. Fit, from the anchors of the level before.
        problem = Problem(design, y, weights, k=k, n=size, tau=aims[step], spread=spread)
        good, radius = _fit_level(problem, radius, vertex, rows, band)
        for m in range(k):
            good &= 0 <= vertex.anchors[m] < n
        if not good:
            break
        for j in range(k):
            path[step, j] = vertex.coefficients[j]

        # 3. Note which censored times the fit has passed, and which it has fallen back under.
        for c in range(len(censored)):
            residual = y[censored[c]] - band.last_fit[censored[c]]
            if residual < -ON_THE_FIT * spread:
                crossed_at[c] = min(crossed_at[c], (previous_tau + tau) / 2)
            elif residual > ON_THE_FIT * spread:
                crossed_at[c] = np.inf
        previous_tau = tau


@expanded
def _fit_level(
    problem: Problem, radius: float, vertex: Vertex, rows: Rows, band: Band
) -> tuple[bool, float]:
    """Fit within `radius` of the last fit, and widen the band until the answer stands.

    Returns whether the fit is proven, and the radius for the next level.
    """
    n = problem.n
    new_fit = band.scratch
    while True:
        count = list_at_most(_distances(problem, band), n, radius, band.members)
        if count == n:
            proven = solve(problem, vertex, rows)
        else:
            proven = _solve_on_band(problem, count, radius, vertex, rows, band)
        combine(problem.design, vertex.coefficients, problem.k, n, new_fit)
        crossed, moved = _compare(problem, band.last_fit, new_fit, radius)
        if count == n or (proven and crossed == 0):
            break
        if count < LARGEST_FRACTION * n and radius < LARGEST_RADIUS * problem.spread:
            radius *= WIDENING
        else:
            radius = np.inf

    for i in range(n):
        band.last_fit[i] = new_fit[i]
    if n <= FEWEST_ROWS_FOR_BAND:
        return proven, np.inf
    next_radius = max(WIDENING * moved, SMALLEST_RADIUS * problem.spread)
    if radius < np.inf:
        next_radius = max(next_radius, FASTEST_NARROWING * radius)
    return proven, next_radius


@inlined
def _distances(problem: Problem, band: Band) -> Floats:
    """Find how far each row lies from the last fit, in the band's scratch array."""
    for i in range(problem.n):
        band.scratch[i] = abs(problem.y[i] - band.last_fit[i])
    return band.scratch


@expanded
def _solve_on_band(
    problem: Problem, count: int, radius: float, vertex: Vertex, rows: Rows, band: Band
) -> bool:
    """Fit the band's `count` members and the merged rows. The anchors number all the rows."""
    k = problem.k
    for place in range(count):
        band.y[place] = problem.y[band.members[place]]
        band.w[place] = problem.w[band.members[place]]
    for j in range(k):
        for place in range(count):
            band.design[j, place] = problem.design[j, np.uint64(band.members[place])]
    _merge(problem, 1.0, radius, count, vertex.scratch, band)
    _merge(problem, -1.0, radius, count + 1, vertex.scratch, band)

    for m in range(k):
        vertex.anchors[m] = _place_of(band.members, count, vertex.anchors[m])
    smaller = Problem(
        band.design, band.y, band.w, k=k, n=count + 2, tau=problem.tau, spread=problem.spread
    )
    proven = solve(smaller, vertex, rows)
    # A tie between fits can be broken only by all the rows.
    proven &= is_only_optimum(smaller, vertex)
    for m in range(k):
        place = vertex.anchors[m]
        if place >= count:
            proven = False
            vertex.anchors[m] = LOOSE
        elif place >= 0:
            vertex.anchors[m] = band.members[place]
    return proven


@inlined
def _merge(
    problem: Problem, side: float, radius: float, place: int, sums: Floats, band: Band
) -> None:
    """Put at `place` the weighted mean of the rows beyond one side of the band, moved far out."""
    n = problem.n
    weights = band.scratch
    for i in range(n):
        weight = problem.w[i]
        weights[i] = weight if side * (problem.y[i] - band.last_fit[i]) > radius else 0.0
    project(problem.design, weights, problem.k, n, sums)
    total = sums[0]  # the first basis column is the intercept
    divisor = total if total > 0.0 else 1.0
    band.w[place] = total
    band.y[place] = dot(band.last_fit, weights, n) / divisor + side * FAR * radius
    for j in range(problem.k):
        band.design[j, place] = sums[j] / divisor


@inlined
def _place_of(members: Ints, count: int, row: int) -> int:
    """Find a row among the first `count` of the rising `members`, or else give LOOSE."""
    low = 0
    high = count
    while low < high:
        middle = (low + high) // 2
        if members[middle] < row:
            low = middle + 1
        else:
            high = middle
    return low if low < count and members[low] == row else LOOSE


@inlined_sums
def _compare(problem: Problem, before: Floats, after: Floats, radius: float) -> tuple[int, float]:
    """Count the rows outside the band that a fit has passed, and measure how far it moved."""
    crossed = 0
    squares = 0.0
    for i in range(problem.n):
        old_residual = problem.y[i] - before[i]
        new_residual = problem.y[i] - after[i]
        merged = (abs(old_residual) > radius) & (problem.w[i] > 0.0)
        crossed += 1 if merged & (old_residual * new_residual < 0.0) else 0
        squares += (after[i] - before[i]) ** 2
    return crossed, np.sqrt(squares / problem.n)


def warm_up() -> None:
    """Compile the kernel."""
    rows = SplitRows(np.ones((1, 3)), np.arange(3.0), np.ones(3), np.empty(0, np.int64), 1.0)
    fit_grid(rows, np.array([0.5]))
