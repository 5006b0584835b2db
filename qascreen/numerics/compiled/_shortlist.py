"""Reach the optimum on a shortlist of rows, setting aside those whose side is settled.

One Newton step from the constant fit lands close to the answer. Only the rows near that guess can
still change sides, so the simplex pivots among them alone. Its vertex is then checked against
every row, so a poor guess costs time and never accuracy.
"""

from typing import NamedTuple

import numpy as np

from qascreen.core.arrays import Floats, aligned_zeros
from qascreen.numerics.compiled._inlining import (
    expanded,
    inlined,
    inlined_sums,
)
from qascreen.numerics.compiled._order_statistics import list_at_most
from qascreen.numerics.compiled._pivots import (
    LANES,
    Problem,
    Rows,
    Vertex,
    combine,
    descend,
    is_only_optimum,
    new_rows,
    padded,
    project,
    row_dot,
)
from qascreen.numerics.compiled._simplex import is_optimal, side_of, sum_gradient
from qascreen.numerics.compiled.loops import dot
from qascreen.numerics.quantile.simplex import JITTERS, LOOSE

BAND = 2.7  # how far from the guess rows are listed, in units of the guess's likely error
# The guess is no use if a column keeps less of its sum of squares once the others are taken out.
SMALLEST_OWN_FRACTION = 1e-6


class Shortlist(NamedTuple):
    """Copies of the listed rows, and work arrays for them."""

    design: Floats
    w: Floats
    rows: Rows


def new_shortlist(k: int, n: int) -> Shortlist:
    """Allocate for up to k coefficients and n rows."""
    return Shortlist(aligned_zeros(k, padded(n)), aligned_zeros(padded(n)), new_rows(n))


@expanded
def solve_on_shortlist(
    problem: Problem, degree: int, vertex: Vertex, rows: Rows, shortlist: Shortlist
) -> bool:
    """Try to do as `solve` does, for B-splines of some degree and a centred response.

    On failure `vertex.anchors` is a good start for `solve`.
    """
    # 1. Guess the fit, and list the rows near it.
    for m in range(problem.k):
        vertex.anchors[m] = LOOSE
    independent = _make_edges_orthonormal(problem, degree, vertex)  # if not, the guess is void
    _guess(problem, vertex, rows.motions, rows.fitted)
    count = _list_unsettled(problem, vertex, rows)
    sum_gradient(problem, rows.sides, rows.motions, vertex.gradient)

    # 2. Pivot among them. The gradient goes on counting the other rows, on their settled sides.
    size = _copy_listed(problem, rows, count, shortlist)
    among_listed = Problem(
        design=shortlist.design,
        y=problem.y,  # the pivots read only the residuals
        w=shortlist.w,
        k=problem.k,
        n=size,
        tau=problem.tau,
        spread=problem.spread * count / problem.n,
    )
    descend(among_listed, vertex, shortlist.rows)

    # 3. Check the vertex against all rows. They must also break any tie between fits.
    for place in range(count):
        rows.sides[np.uint64(rows.listed[place])] = shortlist.rows.sides[place]
    proven = True
    for m in range(problem.k):
        place = vertex.anchors[m]
        is_anchored = independent & (place >= 0)
        vertex.anchors[m] = rows.listed[place] if is_anchored else LOOSE
        proven &= is_anchored
    proven &= is_optimal(problem, vertex, rows)
    return proven & is_only_optimum(problem, vertex)


@inlined_sums
def _product(problem: Problem, first: int, second: int) -> float:
    """Sum the weighted product of two basis columns."""
    total = 0.0
    for i in range(problem.n):
        total += problem.w[i] * problem.design[first, i] * problem.design[second, i]
    return total


@inlined
def _make_edges_orthonormal(problem: Problem, degree: int, vertex: Vertex) -> bool:
    """Choose loose edges whose motions are orthonormal under the weights, by Gram and Schmidt.

    Returns False if the basis columns are nearly dependent.
    """
    edges = vertex.edges
    products = vertex.scratch
    independent = True
    for m in range(problem.k):
        for j in range(m + 1):  # B-splines that are more than `degree` apart share no rows
            products[j] = _product(problem, m, j) if m - j <= degree else 0.0
        vertex.squares[m] = products[m]
        for j in range(problem.k):
            edges[m, j] = 0.0
        edges[m, m] = 1.0

        own_square = products[m]
        for earlier in range(m):
            overlap = row_dot(edges, earlier, products, earlier + 1)
            for j in range(earlier + 1):
                edges[m, j] -= overlap * edges[earlier, j]
            own_square -= overlap**2
        independent &= own_square > SMALLEST_OWN_FRACTION * products[m]
        scale = 1.0 / np.sqrt(own_square)
        for j in range(m + 1):
            edges[m, j] *= scale
    return independent


@inlined
def _guess(problem: Problem, vertex: Vertex, scores: Floats, fitted: Floats) -> None:
    """Put one Newton step from 0 in `fitted`. Along orthonormal edges it needs no matrix solved."""
    k = problem.k
    for i in range(problem.n):
        slope = problem.tau - 1.0 if problem.y[i] < 0.0 else problem.tau
        scores[i] = problem.w[i] * slope
    project(problem.design, scores, k, problem.n, vertex.gradient)
    for j in range(k):
        vertex.coefficients[j] = 0.0
    for m in range(k):
        step = problem.spread * row_dot(vertex.edges, m, vertex.gradient, k)
        for j in range(k):
            vertex.coefficients[j] += step * vertex.edges[m, j]
    combine(problem.design, vertex.coefficients, k, problem.n, fitted)


@inlined
def _list_unsettled(problem: Problem, vertex: Vertex, rows: Rows) -> int:
    """Record each row's side of the guess. List and count the rows within its likely error."""
    # That error is larger where a basis column rests on fewer rows: it goes as their number to the
    # power -3/4, as in Bahadur's representation.
    n = problem.n
    w = problem.w
    typical_weight = dot(w, w, n) / n
    score_deviation = np.sqrt(problem.tau * (1.0 - problem.tau))
    for j in range(problem.k):
        root = np.sqrt(typical_weight / vertex.squares[j])
        vertex.scratch[j] = BAND * problem.spread * root * np.sqrt(root * score_deviation)
    combine(problem.design, vertex.scratch, problem.k, n, rows.distances)

    for i in range(n):
        residual = problem.y[i] - rows.fitted[i]
        beyond_band = abs(residual) - rows.distances[i]
        rows.sides[i] = side_of(residual, w[i])
        rows.distances[i] = beyond_band if w[i] > 0.0 else np.inf
    return list_at_most(rows.distances, n, 0.0, rows.listed)


@inlined
def _copy_listed(problem: Problem, rows: Rows, count: int, shortlist: Shortlist) -> int:
    """Copy the listed rows, jittered away from the guess. Pad them, and return the padded count."""
    copies = shortlist.rows
    for place in range(count):
        row = np.uint64(rows.listed[place])  # an unsigned index needs no test for a negative
        y = problem.y[row]
        side = rows.sides[row]
        jitter = JITTERS[0] * abs(rows.noise[place]) * (abs(y) + problem.spread)
        shortlist.w[place] = problem.w[row]
        copies.sides[place] = side
        copies.residuals[place] = y - rows.fitted[row] + side * jitter
    for j in range(problem.k):
        for place in range(count):
            shortlist.design[j, place] = problem.design[j, np.uint64(rows.listed[place])]

    size = (count + LANES - 1) // LANES * LANES
    for place in range(count, size):
        shortlist.w[place] = 0.0
        copies.sides[place] = 0.0
    return size
