"""Solve one quantile regression: start the pivots of `_pivots.py`, and check where they end."""

import numpy as np

from qascreen.core.arrays import Floats
from qascreen.numerics.compiled._inlining import (
    expanded,
    inlined,
    inlined_sums,
)
from qascreen.numerics.compiled._pivots import (
    NO_EDGE,
    Problem,
    Rows,
    Vertex,
    combine,
    descend,
    exchange_edges,
    motions_at,
    project,
    row_dot,
    score_of,
    steepest_edge,
    weighted_square,
)
from qascreen.numerics.compiled.decorators import routine
from qascreen.numerics.quantile.simplex import (
    BALANCE_TOLERANCE,
    CHECKED_SLOPE_TOLERANCE,
    JITTERS,
    LOOSE,
    RESIDUAL_TOLERANCE,
    SMALLEST_SUGGESTED_MOTION,
)


@routine
def solve(problem: Problem, vertex: Vertex, rows: Rows) -> bool:
    """Fit, starting from `vertex.anchors`, and tell whether the answer is proven optimal.

    The answer is left in `vertex.coefficients`, `vertex.anchors` and `rows.fitted`.
    """
    for j in range(problem.k):
        vertex.squares[j] = weighted_square(problem.design, j, problem.w, problem.n)
    proven = False
    for jitter in JITTERS:
        _take_up_anchors(problem, vertex)
        proven = attempt(problem, vertex, rows, jitter)
        if proven:
            break
    return proven


@expanded
def attempt(problem: Problem, vertex: Vertex, rows: Rows, jitter: float) -> bool:
    """Make one attempt at `solve`, from the anchors, edges and squares that `vertex` holds."""
    y = problem.y
    for i in range(problem.n):
        rows.residuals[i] = y[i] + jitter * rows.noise[i] * (abs(y[i]) + problem.spread)
    _interpolate(problem, vertex, rows.residuals, rows.fitted)
    for i in range(problem.n):
        rows.residuals[i] -= rows.fitted[i]
        rows.sides[i] = side_of(rows.residuals[i], problem.w[i])
    for m in range(problem.k):
        if vertex.anchors[m] >= 0:
            rows.sides[vertex.anchors[m]] = 0.0
    sum_gradient(problem, rows.sides, rows.motions, vertex.gradient)
    descend(problem, vertex, rows)
    return is_optimal(problem, vertex, rows)


@routine
def _take_up_anchors(problem: Problem, vertex: Vertex) -> None:
    """Build the edges afresh, from those of the vertex's anchors that are independent."""
    k = problem.k
    suggestions = vertex.anchors.copy()
    for m in range(k):
        vertex.anchors[m] = LOOSE
        for j in range(k):
            vertex.edges[m, j] = 0.0
        vertex.edges[m, m] = 1.0 / np.sqrt(vertex.squares[m]) if vertex.squares[m] > 0.0 else 1.0

    motions = vertex.scratch
    for place in range(k):
        row = suggestions[place]
        if row < 0 or problem.w[row] == 0.0:
            continue
        motions_at(problem.design, row, k, vertex)
        leaving = NO_EDGE
        largest = SMALLEST_SUGGESTED_MOTION / np.sqrt(problem.w[row])
        for m in range(k):
            if vertex.anchors[m] == LOOSE and abs(motions[m]) > largest:
                leaving = m
                largest = abs(motions[m])
        if leaving != NO_EDGE:
            exchange_edges(vertex, k, leaving)
            vertex.anchors[leaving] = row


@inlined
def _interpolate(problem: Problem, vertex: Vertex, y: Floats, fitted: Floats) -> None:
    """Pass the fit through `y` at the anchors."""
    k = problem.k
    coefficients = vertex.coefficients
    misses = vertex.scratch
    for j in range(k):
        coefficients[j] = 0.0
    # The second round stops a huge response from leaking rounding into small coefficients.
    for _ in range(2):
        for m in range(k):
            row = vertex.anchors[m]
            miss = 0.0
            if row >= 0:
                miss = y[row]
                for j in range(k):
                    miss -= problem.design[j, row] * coefficients[j]
            misses[m] = miss
        for m in range(k):
            miss = misses[m]
            for j in range(k):
                coefficients[j] += miss * vertex.edges[m, j]
    combine(problem.design, coefficients, k, problem.n, fitted)


@inlined
def side_of(residual: float, weight: float) -> float:
    """Give the sign of a residual that has weight, and 0 for one that has none."""
    sign = -1.0 if residual < 0.0 else 1.0
    return sign if weight > 0.0 else 0.0


@inlined
def sum_gradient(problem: Problem, sides: Floats, scores: Floats, gradient: Floats) -> None:
    """Compute the gradient afresh from the rows' sides. `scores` is overwritten."""
    for i in range(problem.n):
        scores[i] = problem.w[i] * score_of(sides[i], problem.tau)
    project(problem.design, scores, problem.k, problem.n, gradient)


@inlined
def is_optimal(problem: Problem, vertex: Vertex, rows: Rows) -> bool:
    """Check the vertex against the true response, by the four conditions of the definition."""
    _interpolate(problem, vertex, problem.y, rows.fitted)
    sum_gradient(problem, rows.sides, rows.motions, vertex.gradient)
    sides_hold = _count_misplaced(problem, rows.fitted, rows.sides) == 0
    is_lowest = steepest_edge(problem, vertex, CHECKED_SLOPE_TOLERANCE) == NO_EDGE
    is_anchored = _is_anchored(problem, vertex, rows.fitted)
    is_balanced = _is_balanced(problem, vertex)
    return sides_hold & is_lowest & is_anchored & is_balanced


@inlined_sums
def _count_misplaced(problem: Problem, fitted: Floats, sides: Floats) -> int:
    """Count the rows that are clearly not on their recorded side of the fit."""
    y = problem.y
    count = 0
    for i in range(problem.n):
        allowed = RESIDUAL_TOLERANCE * (abs(y[i]) + problem.spread)
        count += 1 if sides[i] * (fitted[i] - y[i]) > allowed else 0
    return count


@inlined
def _is_anchored(problem: Problem, vertex: Vertex, fitted: Floats) -> bool:
    """Tell whether the fit passes through its anchors."""
    anchored = True
    for m in range(problem.k):
        row = vertex.anchors[m]
        if row >= 0:
            size = abs(problem.y[row]) + problem.spread
            for j in range(problem.k):
                size += abs(vertex.coefficients[j] * problem.design[j, row])
            anchored &= abs(problem.y[row] - fitted[row]) <= RESIDUAL_TOLERANCE * size
    return anchored


@inlined
def _is_balanced(problem: Problem, vertex: Vertex) -> bool:
    """Tell whether the pulls along the edges, applied at the anchors, add up to the gradient."""
    k = problem.k
    imbalance = vertex.scratch
    for j in range(k):
        imbalance[j] = vertex.gradient[j]
    for m in range(k):
        row = vertex.anchors[m]
        if row >= 0:
            pull = row_dot(vertex.edges, m, vertex.gradient, k)
            for j in range(k):
                imbalance[j] -= pull * problem.design[j, row]
    balanced = True
    for j in range(k):
        balanced &= imbalance[j] ** 2 <= BALANCE_TOLERANCE**2 * problem.n * vertex.squares[j]
    return balanced
