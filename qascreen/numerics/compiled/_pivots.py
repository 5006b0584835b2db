"""The pivots of the simplex, for one problem at a time. `quantile/simplex.py` explains them.

The definition sums the gradient afresh at each pivot. Here each row's side of the fit is recorded,
and the gradient is updated only for the few rows that change sides. Shapes are given for k
coefficients and n rows; the arrays may be larger, so that one allocation serves many fits.
"""

from typing import NamedTuple

import numpy as np

from qascreen.core.arrays import Floats, Ints, aligned_zeros
from qascreen.numerics.compiled._inlining import (
    inlined,
    inlined_sums,
)
from qascreen.numerics.compiled._order_statistics import list_at_most, weighted_select
from qascreen.numerics.quantile.problems import UNEVENNESS, row_noise
from qascreen.numerics.quantile.simplex import (
    LOOSE,
    PIVOTS_PER_COEFFICIENT,
    RANK_TOLERANCE,
    REDUNDANT,
    SLOPE_TOLERANCE,
    SMALLEST_LOOSE_MOTION,
    SPARE_PIVOTS,
)

LANES = 16  # a vectorised loop over a multiple of this many rows has no slow tail
NO_EDGE = -1


class Problem(NamedTuple):
    """One quantile regression."""

    design: Floats  # (k, n)
    y: Floats  # (n,)
    w: Floats  # (n,)
    k: int
    n: int
    tau: float  # already tilted
    spread: float


class Vertex(NamedTuple):
    """The work arrays that have an entry for each coefficient."""

    anchors: Ints  # (k,)
    edges: Floats  # (k, k)
    squares: Floats  # (k,) the weighted sum of squares of each basis column
    gradient: Floats  # (k,) how fast the loss of all rows but the anchors falls in each coefficient
    coefficients: Floats  # (k,)
    one_row: Floats  # (k,) a copy of the basis columns at one row, or of one edge
    scratch: Floats  # (k,)


class Rows(NamedTuple):
    """The work arrays that have an entry for each row."""

    fitted: Floats
    residuals: Floats  # of the jittered response
    sides: Floats  # 1 above the fit, -1 below it, and 0 for anchors and rows with no weight
    motions: Floats  # how fast the fit moves at each row along the current edge
    distances: Floats  # how far along that edge the fit meets each row
    rises: Floats  # how much passing the row adds to the slope of the loss
    noise: Floats  # see `problems.row_noise`
    listed: Ints


def new_vertex(k: int) -> Vertex:
    """Allocate for up to k coefficients."""
    return Vertex(
        anchors=np.full(k, LOOSE),
        edges=np.zeros((k, k)),
        squares=np.zeros(k),
        gradient=np.zeros(k),
        coefficients=np.zeros(k),
        one_row=np.zeros(k),
        scratch=np.zeros(k),
    )


def padded(n: int) -> int:
    """Give the next multiple of `LANES` above n."""
    return n + LANES - n % LANES


def new_rows(n: int) -> Rows:
    """Allocate for up to n rows."""
    size = padded(n)
    fitted, residuals, sides, motions, distances, rises = aligned_zeros(6, size)
    return Rows(
        fitted=fitted,
        residuals=residuals,
        sides=sides,
        motions=motions,
        distances=distances,
        rises=rises,
        noise=row_noise(size),
        listed=np.zeros(size, np.int64),
    )


@inlined_sums
def combine(design: Floats, coefficients: Floats, k: int, n: int, out: Floats) -> None:
    """Set `out` to ``coefficients @ design``."""
    if k < 4:
        for i in range(n):
            out[i] = 0.0
    # Four columns a pass, to read and write `out` a quarter as often.
    for block in range(k // 4):
        j = 4 * block
        a = coefficients[j]
        b = coefficients[j + 1]
        c = coefficients[j + 2]
        d = coefficients[j + 3]
        for i in range(n):
            part = a * design[j, i] + b * design[j + 1, i]
            part += c * design[j + 2, i] + d * design[j + 3, i]
            out[i] = part if block == 0 else out[i] + part
    for j in range(k - k % 4, k):
        a = coefficients[j]
        for i in range(n):
            out[i] += a * design[j, i]


@inlined_sums
def project(design: Floats, values: Floats, k: int, n: int, out: Floats) -> None:
    """Set `out` to ``design @ values``."""
    for block in range(k // 4):
        j = 4 * block
        a = b = c = d = 0.0
        for i in range(n):
            a += design[j, i] * values[i]
            b += design[j + 1, i] * values[i]
            c += design[j + 2, i] * values[i]
            d += design[j + 3, i] * values[i]
        out[j] = a
        out[j + 1] = b
        out[j + 2] = c
        out[j + 3] = d
    for j in range(k - k % 4, k):
        out[j] = row_dot(design, j, values, n)


@inlined_sums
def row_dot(matrix: Floats, row: int, values: Floats, length: int) -> float:
    """Sum ``matrix[row] * values``. A view of the row would cost a reference count."""
    total = 0.0
    for j in range(length):
        total += matrix[row, j] * values[j]
    return total


@inlined_sums
def weighted_square(matrix: Floats, row: int, weights: Floats, length: int) -> float:
    """Sum ``weights * matrix[row] ** 2``."""
    total = 0.0
    for j in range(length):
        total += weights[j] * matrix[row, j] * matrix[row, j]
    return total


@inlined
def score_of(side: float, tau: float) -> float:
    """Give the slope of the check function: tau above the fit, tau - 1 below, 0 at an anchor."""
    return 0.5 * side + (tau - 0.5) * abs(side)


@inlined_sums
def motions_at(design: Floats, row: int, k: int, vertex: Vertex) -> None:
    """Put in `vertex.scratch` how fast each edge moves the fit at one row."""
    for j in range(k):
        vertex.one_row[j] = design[j, row]
    for m in range(k):
        vertex.scratch[m] = row_dot(vertex.edges, m, vertex.one_row, k)


@inlined_sums
def exchange_edges(vertex: Vertex, k: int, leaving: int) -> None:
    """Take one Gauss-Jordan step, after `motions_at` the new anchor."""
    edges = vertex.edges
    motions = vertex.scratch
    new_edge = vertex.one_row  # a copy, so the compiler knows that the loop does not overwrite it
    inverse = 1.0 / motions[leaving]
    for j in range(k):
        new_edge[j] = edges[leaving, j] * inverse
    for m in range(k):
        multiple = motions[m]
        for j in range(k):
            edges[m, j] -= multiple * new_edge[j]
    for j in range(k):
        edges[leaving, j] = new_edge[j]


@inlined
def slope_along(problem: Problem, vertex: Vertex, m: int) -> tuple[float, float]:
    """Return the better direction along edge m, and how fast the loss falls in it."""
    pull = row_dot(vertex.edges, m, vertex.gradient, problem.k)
    row = vertex.anchors[m]
    anchor_weight = problem.w[row] if row >= 0 else 0.0
    direction = 1.0 if pull > 0.0 else -1.0
    cost = 1.0 - problem.tau if pull > 0.0 else problem.tau
    return direction, abs(pull) - cost * anchor_weight


@inlined
def steepest_edge(problem: Problem, vertex: Vertex, tolerance: float) -> int:
    """Choose the first loose edge, or else the steepest that leads downhill, or else NO_EDGE."""
    edges = vertex.edges
    squares = vertex.squares
    best = NO_EDGE
    steepest = tolerance * tolerance * problem.n  # slopes are compared by their squares
    for m in range(problem.k):
        anchor = vertex.anchors[m]
        _, fall = slope_along(problem, vertex, m)
        steepness = np.inf if anchor == LOOSE else 0.0
        if fall > 0.0 and anchor >= 0:
            steepness = fall * fall / weighted_square(edges, m, squares, problem.k)
        if steepness > steepest:
            best = m
            steepest = steepness
    return best


@inlined
def flat_fall(problem: Problem, vertex: Vertex, m: int) -> float:
    """Give the fall along edge m that cannot be told from 0."""
    squared_length = weighted_square(vertex.edges, m, vertex.squares, problem.k)
    return SLOPE_TOLERANCE * np.sqrt(problem.n * squared_length)


@inlined
def _is_flat(problem: Problem, vertex: Vertex, m: int) -> bool:
    """Tell whether edge m lets go of a row, and the loss does not rise along it."""
    _, fall = slope_along(problem, vertex, m)
    return (vertex.anchors[m] >= 0) & (fall >= -flat_fall(problem, vertex, m))


@inlined
def is_only_optimum(problem: Problem, vertex: Vertex) -> bool:
    """Tell whether the loss rises along every edge, so that no other fit ties with this one."""
    rises = True
    for m in range(problem.k):
        rises &= not _is_flat(problem, vertex, m)
    return rises


@inlined
def _height(problem: Problem, vertex: Vertex, noise: Floats, m: int) -> float:
    """Find how much edge m raises the fit, under the uneven weights that break ties."""
    height = 0.0
    for j in range(problem.k):
        for i in range(problem.n):
            weight = problem.w[i] * (1.0 - UNEVENNESS * noise[i])
            height += weight * problem.design[j, i] * vertex.edges[m, j]
    return height


@inlined
def _next_edge(problem: Problem, vertex: Vertex, noise: Floats) -> int:
    """Choose the steepest edge, or else the first flat one that lowers the fit, or else NO_EDGE."""
    chosen = steepest_edge(problem, vertex, SLOPE_TOLERANCE)
    for m in range(problem.k):
        if chosen == NO_EDGE and _is_flat(problem, vertex, m):
            direction, _ = slope_along(problem, vertex, m)
            if direction * _height(problem, vertex, noise, m) < 0.0:
                chosen = m
    return chosen


@inlined_sums
def _meet_rows(w: Floats, n: int, rows: Rows) -> float:
    """Find where the moving fit meets each row, and return the weighted square of its motion."""
    square = 0.0
    for i in range(n):
        motion = rows.motions[i]
        distance = rows.residuals[i] / motion
        rise = w[i] * motion * rows.sides[i]
        square += w[i] * motion * motion
        distance = distance if distance > 0.0 else 0.0
        rows.distances[i] = distance if rise > 0.0 else np.inf
        rows.rises[i] = rise if rise > 0.0 else 0.0
    return square


@inlined
def _move_to_side(problem: Problem, row: int, side: float, sides: Floats, gradient: Floats) -> None:
    """Record a row's new side of the fit, and update the gradient."""
    change = problem.w[row] * (score_of(side, problem.tau) - score_of(sides[row], problem.tau))
    for j in range(problem.k):
        gradient[j] += change * problem.design[j, row]
    sides[row] = side


@inlined
def _pass_rows(problem: Problem, step: float, rows: Rows, gradient: Floats) -> int:
    """Change the side of each row that a step passes, and return the row at which it ends."""
    entering = 0
    greatest_rise = -1.0
    for place in range(list_at_most(rows.distances, problem.n, step, rows.listed)):
        row = rows.listed[place]
        side = rows.sides[row]
        rise = rows.rises[row]
        passed = rows.distances[row] < step
        _move_to_side(problem, row, -side if passed else side, rows.sides, gradient)
        if not passed and rise > greatest_rise:  # of rows that tie, this is the steadiest anchor
            entering = row
            greatest_rise = rise
    return entering


@inlined
def descend(problem: Problem, vertex: Vertex, rows: Rows) -> None:
    """Pivot until no edge leads downhill, or it is time to start afresh.

    The vertex, and the rows' residuals and sides, must be those of one fit.
    """
    k = problem.k
    n = problem.n
    for _ in range(SPARE_PIVOTS + PIVOTS_PER_COEFFICIENT * k):
        # 1. Choose an edge.
        leaving = _next_edge(problem, vertex, rows.noise)
        if leaving == NO_EDGE:
            break
        released = vertex.anchors[leaving]
        direction, fall = slope_along(problem, vertex, leaving)
        squared_length = weighted_square(vertex.edges, leaving, vertex.squares, k)
        fall = max(fall, SLOPE_TOLERANCE * np.sqrt(n * squared_length))

        # 2. Find how it moves the fit. A loose edge that does not belongs to a redundant column.
        for j in range(k):
            vertex.scratch[j] = direction * vertex.edges[leaving, j]
        combine(problem.design, vertex.scratch, k, n, rows.motions)
        squared_motion = _meet_rows(problem.w, n, rows)
        if released == LOOSE:
            if squared_motion <= RANK_TOLERANCE**2 * squared_length:
                vertex.anchors[leaving] = REDUNDANT
                continue
            fall = max(fall, SMALLEST_LOOSE_MOTION * np.sqrt(squared_motion))

        # 3. Find where the loss stops falling. A smooth loss would curve as `curvature` says.
        curvature = squared_motion / problem.spread
        step = weighted_select(rows.distances, rows.rises, n, fall, fall / curvature, curvature)
        if not 0.0 <= step < np.inf:
            break

        # 4. Move there, and exchange the anchors.
        entering = _pass_rows(problem, step, rows, vertex.gradient)
        for i in range(n):
            rows.residuals[i] -= step * rows.motions[i]
        _move_to_side(problem, entering, 0.0, rows.sides, vertex.gradient)
        if released >= 0:
            _move_to_side(problem, released, -direction, rows.sides, vertex.gradient)
        motions_at(problem.design, entering, k, vertex)
        exchange_edges(vertex, k, leaving)
        vertex.anchors[leaving] = entering
