"""An exact simplex for weighted quantile regression, which pivots a whole batch at once.

It minimises ``sum_i w_i rho(y_i - f_i)``, as `problems.py` states it. Some minimiser is a *vertex*:
a fit that passes through as many observations as it has coefficients, its *anchors*. Letting go of
one anchor while holding the rest moves the fit along an *edge*. Each pivot takes the steepest edge
downhill, follows it past as many observations as pays, and anchors the fit at the one where it
stops. This is the method of Barrodale and Roberts (1973).

Ties would let pivots stall or cycle, so they run on a slightly jittered response. The answer is
then recomputed from the true response, and must pass the optimality conditions there.

Shapes are given for b problems, each with k coefficients and n rows.
"""

from typing import NamedTuple

import numpy as np

from qascreen.core.arrays import Flags, Floats, Ints, take_from_record
from qascreen.numerics.quantile.problems import UNEVENNESS, Problems, row_noise, tilted

# Two anchors that are not observations.
LOOSE = -1  # the coefficient is still held at 0
REDUNDANT = -2  # it stays at 0, because its basis column is a combination of the others

# The relative jitter of each attempt. A smaller one is needed where responses all but tie.
JITTERS = (1e-9, 1e-12, 1e-14)
# An edge is flat if the loss changes by less than this, for each unit that it moves all rows.
SLOPE_TOLERANCE = 1e-13
# The final check sums the slopes afresh, so it allows for the rounding that pivots gathered.
CHECKED_SLOPE_TOLERANCE = 100 * SLOPE_TOLERANCE
# A residual under this fraction of its response is rounding, and lies on either side of the fit.
RESIDUAL_TOLERANCE = 1e-12
# The anchors must balance the other rows to this fraction of each basis column's size.
BALANCE_TOLERANCE = 1e-9
# An edge that moves the fit by under this fraction of its own length does not move it at all.
RANK_TOLERANCE = 1e-10
# A row that a loose edge moves less than this would make an ill-conditioned anchor.
SMALLEST_SUGGESTED_MOTION = 1e-7
SMALLEST_LOOSE_MOTION = 1e-8

# An attempt that takes many more pivots than usual is lost in rounding, and is started afresh.
SPARE_PIVOTS = 100
PIVOTS_PER_COEFFICIENT = 40

# These three set only the speed.
SHRINK_AT = 0.75  # finished problems are dropped once no more than this fraction go on
NEAREST_ROWS = 40  # a line search takes up to so many rows one by one before it sorts the rest
FEW_PROBLEMS = 8  # for so few, sorting at once is quicker


class SimplexFits(NamedTuple):
    """The answers to a batch."""

    coefficients: Floats  # (b, k)
    anchors: Ints  # (b, k) rows, or REDUNDANT
    proven: Flags  # (b,) whether the fit passed the optimality conditions


class _Vertices(NamedTuple):
    """Where the search stands in each problem."""

    anchors: Ints  # (b, k)
    edges: Floats  # (b, k, k) edge m moves the fit by 1 at anchor m, and by 0 at the other anchors
    residuals: Floats  # (b, n) of the jittered response; inf at an anchor, so that it is never met
    squares: Floats  # (b, k) the weighted sum of squares of each basis column
    heights: Floats  # (b, k) how much each coefficient raises the fit, for breaking ties

    def take(self, chosen: Ints | Flags) -> "_Vertices":
        """Copy the vertices of some problems."""
        return take_from_record(self, chosen)

    def put(self, chosen: Ints, vertices: "_Vertices") -> None:
        """Overwrite the vertices of some problems."""
        for array, values in zip(self, vertices, strict=True):
            array[chosen] = values


class _Slopes(NamedTuple):
    """How the loss changes along each of the (b, k) edges, taken in its better direction."""

    directions: Floats  # 1 if that raises the fit at the edge's anchor, and -1 if it lowers it
    falls: Floats  # how fast the loss falls, which is negative uphill
    lengths: Floats  # about the root of the weighted sum of squares of the fit's motion


class _Moves(NamedTuple):
    """The edge that each of b problems follows next."""

    going: Flags  # false at an optimum, where the other fields mean nothing
    leaving: Ints  # the number of the edge, and of the anchor that is let go
    directions: Floats
    falls: Floats
    lengths: Floats


def solve(problems: Problems, start: Ints | None = None) -> SimplexFits:
    """Minimise the check loss of every problem.

    `start` is (b, s). It suggests anchors for the first s coefficients, such as those of a related
    fit, and a negative entry suggests none.
    """
    b, n = problems.weights.shape
    if start is None:
        start = np.empty((b, 0), np.int64)

    # Rows that have no weight in any problem, such as censored ones, are left out.
    rows = np.flatnonzero(problems.weights.any(axis=0))
    if len(rows) in (0, n):
        return _solve_with_retries(problems, row_noise(n), start)
    places = np.full(n, LOOSE)
    places[rows] = np.arange(len(rows))
    start = _renumber(start, places)
    fits = _solve_with_retries(problems.on_rows(rows), row_noise(n)[rows], start)
    return fits._replace(anchors=_renumber(fits.anchors, rows))


def _renumber(anchors: Ints, numbers: Ints) -> Ints:
    """Give new numbers to those anchors that are rows."""
    return np.where(anchors >= 0, numbers[np.maximum(anchors, 0)], anchors)


def _solve_with_retries(problems: Problems, noise: Floats, start: Ints) -> SimplexFits:
    """Try each jitter in turn on the problems that are left, from where the last one ended."""
    fits = _attempt(problems, noise, JITTERS[0], start)
    for jitter in JITTERS[1:]:
        left = np.flatnonzero(~fits.proven)
        if len(left) == 0:
            break
        again = _attempt(problems.take(left), noise, jitter, fits.anchors[left])
        fits.coefficients[left] = again.coefficients
        fits.anchors[left] = again.anchors
        fits.proven[left] = again.proven
    return fits


# Rows that lie on the fit divide by 0. Whatever harm that or an overflow does, the check finds.
@np.errstate(all="ignore")
def _attempt(problems: Problems, noise: Floats, jitter: float, start: Ints) -> SimplexFits:
    """Pivot to the optimum for a jittered response, and check it against the true one."""
    problems = problems._replace(tau=tilted(problems.tau))
    vertices = _first_vertices(problems, noise, start)

    jittered = problems.y + jitter * noise * (np.abs(problems.y) + problems.spread)
    coefficients = _interpolate(problems, vertices, jittered)
    vertices.residuals[:] = jittered - problems.designs.fitted(coefficients)
    anchored, edges = np.nonzero(vertices.anchors >= 0)
    vertices.residuals[anchored, vertices.anchors[anchored, edges]] = np.inf
    _descend(problems, vertices)

    coefficients = _interpolate(problems, vertices, problems.y)
    return SimplexFits(
        coefficients, vertices.anchors, _is_optimal(problems, vertices, coefficients)
    )


def _first_vertices(problems: Problems, noise: Floats, start: Ints) -> _Vertices:
    """Give each coefficient a loose edge, and then take up the suggested anchors that fit."""
    designs = problems.designs
    weights = problems.weights
    squares = designs.squared().products(weights)
    scales = np.where(squares > 0, 1 / np.sqrt(squares), 1.0)
    vertices = _Vertices(
        anchors=np.where(squares == 0, REDUNDANT, LOOSE),
        edges=scales[:, :, None] * np.eye(designs.width),
        residuals=np.empty(weights.shape),
        squares=squares,
        heights=designs.products(weights * (1 - UNEVENNESS * noise)),
    )

    each = np.arange(len(weights))
    suggested = start.shape[1]
    for rows in start.T:
        # The row anchors the loose edge that moves it most. If none does, it depends on the others.
        motions = _motions_at(problems, vertices, np.maximum(rows, 0))
        loose_motions = np.where(vertices.anchors == LOOSE, np.abs(motions), 0.0)
        leaving = loose_motions[:, :suggested].argmax(axis=1)
        largest = loose_motions[each, leaving] * np.sqrt(_at_anchors(weights, rows[:, None])[:, 0])
        _replace_anchors(vertices, largest > SMALLEST_SUGGESTED_MOTION, leaving, rows, motions)
    return vertices


def _at_anchors(values: Floats, anchors: Ints) -> Floats:
    """Read (b, n) values at the anchors, with 0 for an anchor that is not a row."""
    each = np.arange(len(anchors))[:, None]
    return np.where(anchors >= 0, values[each, np.maximum(anchors, 0)], 0.0)


def _times(matrices: Floats, vectors: Floats) -> Floats:
    """Multiply each problem's matrix by its vector."""
    return (matrices @ vectors[:, :, None])[:, :, 0]


def _motions_at(problems: Problems, vertices: _Vertices, rows: Ints) -> Floats:
    """Find how fast each of the (b, k) edges moves the fit at one row of its problem."""
    return _times(vertices.edges, problems.designs.at_rows(rows[:, None])[:, 0])


def _replace_anchors(
    vertices: _Vertices, chosen: Flags, leaving: Ints, rows: Ints, motions: Floats
) -> None:
    """In the chosen problems, anchor an edge at a new row, by one Gauss-Jordan step.

    `motions` are those of the edges at the new row. The leaving edge is scaled to move it by 1, and
    each other edge loses the multiple of the leaving one that makes it hold the row still.
    """
    each = np.arange(len(chosen))
    divisors = np.where(chosen, motions[each, leaving], 1.0)
    new_edges = vertices.edges[each, leaving] / divisors[:, None]
    multiples = np.where(chosen[:, None], motions, 0.0)
    vertices.edges[:] -= np.einsum("bm,bj->bmj", multiples, new_edges)
    vertices.edges[each, leaving] = new_edges
    vertices.anchors[chosen, leaving[chosen]] = rows[chosen]


def _interpolate(problems: Problems, vertices: _Vertices, y: Floats) -> Floats:
    """Find the (b, k) coefficients of the fits that pass through `y` at the anchors."""
    rows = np.maximum(vertices.anchors, 0)
    columns = problems.designs.at_rows(rows)
    coefficients = np.zeros(rows.shape)
    # The second round stops a huge response from leaking rounding into small coefficients.
    for _ in range(2):
        misses = np.where(vertices.anchors >= 0, y[rows] - _times(columns, coefficients), 0.0)
        coefficients += _times(vertices.edges.mT, misses)
    return coefficients


def _descend(problems: Problems, vertices: _Vertices) -> None:
    """Pivot every problem until no edge leads downhill, or it is time to start afresh."""
    members = np.arange(len(problems.weights))
    batch = vertices
    for _ in range(SPARE_PIVOTS + PIVOTS_PER_COEFFICIENT * problems.designs.width):
        moves = _choose_moves(problems, batch)
        going = np.flatnonzero(moves.going)
        if len(going) == 0:
            break
        if len(going) <= SHRINK_AT * len(members):
            vertices.put(members, batch)
            members = members[going]
            problems = problems.take(going)
            batch = batch.take(going)
            moves = take_from_record(moves, going)
        _pivot(problems, batch, moves)
    vertices.put(members, batch)


def _gradients(problems: Problems, vertices: _Vertices) -> Floats:
    """Find how fast the loss falls in each coefficient: ``sum_i w_i (tau - [r_i < 0]) B_ji``.

    An anchor counts as a row above the fit.
    """
    scores = problems.tau - np.signbit(vertices.residuals)
    scores *= problems.weights
    return problems.designs.products(scores)


def _slopes(problems: Problems, vertices: _Vertices, gradients: Floats) -> _Slopes:
    """Weigh the pull of the other rows along each edge against the cost of leaving its anchor.

    An anchor of weight w costs ``(1 - tau) w`` as the fit rises from it, and ``tau w`` as it sinks.
    """
    tau = problems.tau
    anchor_weights = _at_anchors(problems.weights, vertices.anchors)
    pulls = _times(vertices.edges, gradients) - tau * anchor_weights
    rising = pulls > 0
    falls = np.abs(pulls) - anchor_weights * np.where(rising, 1 - tau, tau)
    return _Slopes(
        directions=np.where(rising, 1.0, -1.0),
        falls=np.where(vertices.anchors == REDUNDANT, -np.inf, falls),
        lengths=np.sqrt(_times(vertices.edges**2, vertices.squares)),
    )


def _choose_moves(problems: Problems, vertices: _Vertices) -> _Moves:
    """Choose the first loose edge, or else the steepest, or else a flat one that breaks a tie."""
    slopes = _slopes(problems, vertices, _gradients(problems, vertices))
    flat = SLOPE_TOLERANCE * np.sqrt(len(problems.y))
    steepness = slopes.falls / slopes.lengths
    lowers_fit = slopes.directions * _times(vertices.edges, vertices.heights) < 0

    priorities = np.where(steepness > flat, steepness, 0.0)
    priorities[(np.abs(steepness) <= flat) & lowers_fit] = flat
    priorities[vertices.anchors == LOOSE] = np.inf
    leaving = priorities.argmax(axis=1)

    chosen = np.arange(len(leaving)), leaving
    lengths = slopes.lengths[chosen]
    return _Moves(
        going=priorities[chosen] > 0,
        leaving=leaving,
        directions=slopes.directions[chosen],
        falls=np.maximum(slopes.falls[chosen], flat * lengths),
        lengths=lengths,
    )


def _pivot(problems: Problems, vertices: _Vertices, moves: _Moves) -> None:
    """Follow each chosen edge to its lowest point, and anchor the fit at the row that is there."""
    each = np.arange(len(moves.going))
    residuals = vertices.residuals
    released = vertices.anchors[each, moves.leaving]

    # 1. Find how fast the fit moves at every row.
    edges = vertices.edges[each, moves.leaving] * moves.directions[:, None]
    motions = problems.designs.fitted(edges)

    # 2. A loose edge that moves no row of positive weight belongs to a redundant column.
    going = moves.going
    falls = moves.falls
    loose = released == LOOSE
    if loose.any():
        sizes = np.sqrt(np.vecdot(problems.weights * motions, motions))
        redundant = loose & ~(sizes > RANK_TOLERANCE * moves.lengths)
        vertices.anchors[redundant, moves.leaving[redundant]] = REDUNDANT
        going = going & ~redundant
        falls = np.where(loose, np.maximum(falls, SMALLEST_LOOSE_MOTION * sizes), falls)

    # 3. Find the row at which the loss stops falling, and how far off it is.
    entering = _line_search(residuals, motions, problems.weights, np.where(going, falls, 0.0))
    steps = residuals[each, entering] / motions[each, entering]
    going = going & (steps >= 0) & (steps < np.inf)
    steps[~going] = 0.0

    # 4. Move there, and exchange the anchors.
    motions *= steps[:, None]
    residuals -= motions
    freed = going & ~loose
    residuals[freed, released[freed]] = -(steps * moves.directions)[freed]
    residuals[going, entering[going]] = np.inf
    edge_motions = _motions_at(problems, vertices, entering)
    _replace_anchors(vertices, going, moves.leaving, entering, edge_motions)


def _line_search(residuals: Floats, motions: Floats, weights: Floats, falls: Floats) -> Ints:
    """Find the row at which each problem's loss stops falling: a weighted quantile of distances.

    The fit meets row i after a distance of ``r_i / m_i``, if that is positive. Passing the row adds
    ``w_i |m_i|`` to the slope of the loss, which starts at minus the fall.
    """
    nearness = motions / residuals  # the rows that the fit never meets come last
    entering = np.zeros(len(falls), np.int64)
    searching = np.arange(len(falls))

    # Most searches end within a few rows, and picking those out is far quicker than sorting.
    for _ in range(NEAREST_ROWS):
        if len(searching) <= FEW_PROBLEMS:
            break
        rows = nearness.argmax(axis=1)
        nearness[np.arange(len(rows)), rows] = -np.inf
        entering[searching] = rows
        falls = falls - weights[searching, rows] * np.abs(motions[searching, rows])
        still_falling = falls > 0
        if not still_falling.all():
            searching = searching[still_falling]
            nearness = nearness[still_falling]
            falls = falls[still_falling]

    order = np.argsort(-nearness, axis=1)
    in_order = searching[:, None], order
    rises = np.cumsum(weights[in_order] * np.abs(motions[in_order]), axis=1)
    stops = (rises >= falls[:, None]).argmax(axis=1)
    entering[searching] = order[np.arange(len(order)), stops]
    return entering


def _is_optimal(problems: Problems, vertices: _Vertices, coefficients: Floats) -> Flags:
    """Check each vertex against the true response, trusting nothing that pivots accumulated."""
    y = problems.y
    root_n = np.sqrt(len(y))
    residuals = y - problems.designs.fitted(coefficients)
    sizes = np.abs(y) + problems.spread

    # 1. Every row lies on the side of the fit that the pivots recorded.
    changed_sides = np.signbit(residuals) != np.signbit(vertices.residuals)
    clear_of_fit = np.abs(residuals) > RESIDUAL_TOLERANCE * sizes
    counted = (problems.weights > 0) & (vertices.residuals != np.inf)
    sides_hold = ~(changed_sides & clear_of_fit & counted).any(axis=1)

    # 2. No edge leads downhill.
    gradients = _gradients(problems, vertices)
    slopes = _slopes(problems, vertices, gradients)
    downhill = slopes.falls > CHECKED_SLOPE_TOLERANCE * root_n * slopes.lengths
    is_lowest = ~(downhill | (vertices.anchors == LOOSE)).any(axis=1)

    # 3. The fit passes through its anchors.
    rows = np.maximum(vertices.anchors, 0)
    columns = problems.designs.at_rows(rows)
    allowed = RESIDUAL_TOLERANCE * (sizes[rows] + _times(np.abs(columns), np.abs(coefficients)))
    is_anchored = (np.abs(_at_anchors(residuals, vertices.anchors)) <= allowed).all(axis=1)

    # 4. The edges are true: the pulls along them, applied at the anchors, add up to the gradient.
    pulls = np.where(vertices.anchors >= 0, _times(vertices.edges, gradients), 0.0)
    imbalance = np.abs(gradients - _times(columns.mT, pulls))
    is_balanced = (imbalance <= BALANCE_TOLERANCE * root_n * np.sqrt(vertices.squares)).all(axis=1)
    return sides_hold & is_lowest & is_anchored & is_balanced
