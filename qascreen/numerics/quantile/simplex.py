"""An exact simplex for weighted quantile regression, built for very many small problems.

It minimises ``sum_i w_i rho_tau(y_i - b_i . beta)``. Some minimiser is a *vertex*: a fit that
passes through as many observations as it has coefficients, its *anchors*. Letting go of one anchor
while holding the rest moves the fit along an *edge*. Each pivot takes the steepest edge downhill,
follows it past as many observations as pays, and anchors the fit at the one where it stops.

Ties would let pivots stall or cycle, so they run on a slightly jittered response. The answer is
then recomputed from the true response and must pass the optimality conditions there.
"""

from typing import NamedTuple

import numpy as np

from qascreen.core.arrays import Floats, Ints, aligned_zeros
from qascreen.jit.compiled import routine, vector_routine
from qascreen.jit.instructions import choose, larger
from qascreen.jit.loops import add_multiple, combine, dot, fill, project, weighted_dot
from qascreen.numerics.order_statistics import list_at_most, weighted_select

# Anchors that are not observations: a coefficient still held at 0, and one left at 0 for good
# because its basis function is a combination of the others.
LOOSE, REDUNDANT = -1, -2

# Where several fits have the least loss, aiming just under tau picks the lowest of them.
TILT = 1e-10
JITTERS = (1e-9, 1e-12, 1e-14)
SLOPE_TOLERANCE = 1e-13
RESIDUAL_TOLERANCE = 1e-12
RANK_TOLERANCE = 1e-20
LANES = 16  # a loop over a multiple of this many rows has no scalar tail


class Workspace(NamedTuple):
    """Every array that `solve` writes, so that one allocation serves any number of fits.

    Those with an entry for each observation are padded to a multiple of `LANES`.
    """

    anchors: Ints  # (k,) in: observations to start from, or LOOSE. Out: those of the answer
    coefficients: Floats  # (k,) out
    fitted: Floats  # (n,) out
    edges: Floats  # (k, k) row m moves the fit by 1 at anchor m and by 0 at the other anchors
    gradient: Floats  # (k,) how fast the loss of the other observations falls in each coefficient
    mass: Floats  # (k,) the weighted square of each basis function: the scale of its coefficient
    column: Floats  # (k,) scratch
    pulls: Floats  # (k,) scratch
    suggested: Ints  # (k,) scratch
    residual: Floats  # (n,)
    side: Floats  # (n,) 1 above the fit, -1 below it, 0 for anchors and weightless observations
    motion: Floats  # (n,) how fast the fit moves at each observation along the current edge
    noise: Floats  # (n,) the pattern of the jitter
    crossers: Ints  # (n,) observations that the fit passes in the current step
    distances: Floats  # (n,) how far along the current edge each observation is met
    brakes: Floats  # (n,) how much each then adds to the slope of the loss


def workspace(width: int, n: int) -> Workspace:
    """Allocate for fits of up to `width` coefficients to `n` observations."""
    coefficients, gradient, mass, column, pulls = np.zeros((5, width))
    room = n + LANES - n % LANES
    fitted, residual, side, motion, noise, distances, brakes = aligned_zeros(7, room)
    noise[:] = np.sin(np.arange(1.0, room + 1) ** 2)  # unrelated to any smooth function of the row
    anchors, suggested = np.full((2, width), LOOSE)
    edges, crossers = np.zeros((width, width)), np.zeros(room, np.int64)
    return Workspace(
        anchors, coefficients, fitted, edges, gradient, mass, column, pulls, suggested,
        residual, side, motion, noise, crossers, distances, brakes,
    )  # fmt: skip


def local_spread(residuals: Floats, weights: Floats, offset: float = 0.0) -> float:
    """Estimate 1 / density of the residuals at 0: the scale that `solve` measures against.

    Only the nearest tenth count, so outliers of any size have no say. Nor have ties, or
    differences that are mere rounding in a response from which `offset` was subtracted.
    """
    sizes = np.abs(residuals[weights > 0])
    sizes = np.sort(sizes[sizes > 1e-12 * abs(offset)])
    return 20.0 * float(sizes[len(sizes) // 10]) if len(sizes) else 1.0


@routine
def solve(
    design: Floats, width: int, y: Floats, w: Floats, tau: float, spread: float, work: Workspace
) -> bool:
    """Fit the first `width` rows of `design`, and tell whether the answer is proven optimal."""
    for j in range(width):
        work.mass[j] = weighted_dot(design[j], design[j], w, len(w))
    for jitter in JITTERS:
        _anchor_suggestions(design, width, w, work)
        if solve_from_edges(design, width, y, w, tau, spread, jitter, work):
            return True
    return False


@routine
def solve_from_edges(
    design: Floats,
    width: int,
    y: Floats,
    w: Floats,
    tau: float,
    spread: float,
    jitter: float,
    work: Workspace,
) -> bool:
    """Make one attempt at `solve`, from the anchors, edges and masses that `work` holds."""
    n, tau = len(y), tilted(tau)
    residual, side, noise, fitted = work.residual, work.side, work.noise, work.fitted
    for i in range(n):
        residual[i] = y[i] + jitter * noise[i] * (abs(y[i]) + spread)
    _interpolate(design, width, residual[:n], work)
    for i in range(n):
        residual[i] -= fitted[i]
        side[i] = side_of(residual[i], w[i])
    for m in range(width):
        if work.anchors[m] >= 0:
            side[work.anchors[m]] = 0.0
    sum_gradient(design, width, w, tau, work)
    descend(design, width, w, residual, side, tau, spread, work)
    return is_optimal(design, width, y, w, tau, spread, work)


@routine
def tilted(tau: float) -> float:
    """The level to aim at in place of `tau`."""
    return tau - TILT * tau * (1.0 - tau)


@routine
def _anchor_suggestions(design: Floats, width: int, w: Floats, work: Workspace) -> None:
    """Build the edges afresh, from those suggested anchors that are independent."""
    for m in range(width):
        work.suggested[m], work.anchors[m] = work.anchors[m], LOOSE
        for j in range(width):
            work.edges[m, j] = 0.0
        work.edges[m, m] = 1.0 / np.sqrt(work.mass[m]) if work.mass[m] > 0.0 else 1.0
    for s in range(width):
        row = work.suggested[s]
        if row < 0 or w[row] == 0.0:
            continue
        _motions_at(design, width, row, work)
        best, largest = -1, 1e-7 / np.sqrt(w[row])
        for m in range(width):
            if work.anchors[m] == LOOSE and abs(work.pulls[m]) > largest:
                best, largest = m, abs(work.pulls[m])
        if best >= 0:
            _replace_anchor(width, best, row, work)


@routine
def _motions_at(design: Floats, width: int, row: int, work: Workspace) -> None:
    """Put in `work.pulls` how fast each edge moves the fit at one observation."""
    for j in range(width):
        work.column[j] = design[j, row]
    for m in range(width):
        work.pulls[m] = dot(work.edges[m], work.column, width)


@routine
def _replace_anchor(width: int, leaving: int, row: int, work: Workspace) -> None:
    """Update the edges by one Gauss-Jordan step, given `_motions_at` the new anchor."""
    edge, inverse = work.edges[leaving], 1.0 / work.pulls[leaving]
    for j in range(width):
        edge[j] *= inverse
    for m in range(width):
        if m != leaving:
            add_multiple(work.edges[m], -work.pulls[m], edge, width)
    work.anchors[leaving] = row


@routine
def _interpolate(design: Floats, width: int, y: Floats, work: Workspace) -> None:
    """Pass the fit through `y` at the anchors."""
    fill(work.coefficients, 0.0)
    # The second round stops a huge response from leaking rounding into small coefficients.
    for _ in range(2):
        for m in range(width):
            row = work.anchors[m]
            work.pulls[m] = 0.0
            if row >= 0:
                work.pulls[m] = y[row]
                for j in range(width):
                    work.pulls[m] -= design[j, row] * work.coefficients[j]
        for m in range(width):
            add_multiple(work.coefficients, work.pulls[m], work.edges[m], width)
    combine(design, work.coefficients, width, work.fitted, len(y))


@routine
def side_of(residual: float, weight: float) -> float:
    """The sign of a residual that has weight, and 0 for one that has none."""
    return choose(weight > 0.0, choose(residual < 0.0, -1.0, 1.0), 0.0)


@routine
def _score(side: float, tau: float) -> float:
    """The derivative of the check function: tau above the fit, tau - 1 below, 0 at an anchor."""
    return 0.5 * side + (tau - 0.5) * abs(side)


@routine
def sum_gradient(design: Floats, width: int, w: Floats, tau: float, work: Workspace) -> None:
    """Compute `work.gradient` afresh from the sides."""
    pull, side = work.motion, work.side
    for i in range(len(w)):
        pull[i] = w[i] * _score(side[i], tau)
    project(design, pull, width, work.gradient, len(w))


@routine
def _steepest_edge(
    width: int, w: Floats, tau: float, slack: float, work: Workspace
) -> tuple[int, float, float]:
    """Choose the anchor to let go of (-1: none), the direction, and how fast the loss falls."""
    best, best_direction, best_fall, best_merit = -1, 0.0, 0.0, 0.0
    for m in range(width):
        row = work.anchors[m]
        if row == REDUNDANT:
            continue
        pull = dot(work.edges[m], work.gradient, width)
        direction = 1.0 if pull > 0.0 else -1.0
        if row == LOOSE:
            return m, direction, abs(pull)
        fall = abs(pull) - w[row] * (1.0 - tau if pull > 0.0 else tau)
        if fall > 0.0:
            merit = fall * fall / weighted_dot(work.edges[m], work.edges[m], work.mass, width)
            if merit > best_merit and merit > slack * slack * len(w):
                best, best_direction, best_fall, best_merit = m, direction, fall, merit
    return best, best_direction, best_fall


@routine
def descend(
    design: Floats,
    width: int,
    w: Floats,
    residual: Floats,
    side: Floats,
    tau: float,
    spread: float,
    work: Workspace,
) -> None:
    """Pivot among the rows of `w` until no edge leads downhill, or it is time to start afresh."""
    n = len(w)
    for _ in range(100 + 40 * width):
        leaving, direction, fall = _steepest_edge(width, w, tau, SLOPE_TOLERANCE, work)
        if leaving < 0:
            return
        edge, released = work.edges[leaving], work.anchors[leaving]
        for j in range(width):
            work.column[j] = direction * edge[j]
        combine(design, work.column, width, work.motion, n)
        curvature = _meet_rows(w, residual, side, work.motion, work.distances, work.brakes)
        if released == LOOSE:
            if curvature <= RANK_TOLERANCE * weighted_dot(edge, edge, work.mass, width):
                work.anchors[leaving] = REDUNDANT
                continue
            fall = max(fall, 1e-8 * np.sqrt(curvature))  # never stop at a barely moved row

        braking = curvature / spread  # how fast a smooth loss would level out
        step = weighted_select(work.distances, work.brakes, n, fall, fall / braking, braking)
        if not 0.0 <= step < np.inf:
            return
        entering, hardest = -1, -1.0
        for c in range(list_at_most(work.distances, n, step, work.crossers)):
            row = work.crossers[c]
            if work.distances[row] < step:
                _move_to_side(design, width, w, tau, row, -side[row], side, work.gradient)
            elif work.brakes[row] > hardest:
                entering, hardest = row, work.brakes[row]
        add_multiple(residual, -step, work.motion, n)
        _move_to_side(design, width, w, tau, entering, 0.0, side, work.gradient)
        if released >= 0:
            _move_to_side(design, width, w, tau, released, -direction, side, work.gradient)
        _motions_at(design, width, entering, work)
        _replace_anchor(width, leaving, entering, work)


@vector_routine
def _meet_rows(
    w: Floats, residual: Floats, side: Floats, motion: Floats, distances: Floats, brakes: Floats
) -> float:
    """Find where the moving fit meets each row, and return the weighted square of its motion."""
    curvature = 0.0
    for i in range(len(w)):
        pushed, distance = w[i] * motion[i], residual[i] / motion[i]
        curvature += pushed * motion[i]
        brake = pushed * side[i]
        brakes[i] = larger(brake, 0.0)
        distances[i] = choose(brake > 0.0, choose(distance > 0.0, distance, 0.0), np.inf)
    return curvature


@routine
def _move_to_side(
    design: Floats,
    width: int,
    w: Floats,
    tau: float,
    row: int,
    new_side: float,
    side: Floats,
    gradient: Floats,
) -> None:
    change = w[row] * (_score(new_side, tau) - _score(side[row], tau))
    for j in range(width):
        gradient[j] += change * design[j, row]
    side[row] = new_side


@routine
def is_optimal(
    design: Floats, width: int, y: Floats, w: Floats, tau: float, spread: float, work: Workspace
) -> bool:
    """Check the vertex against the true response, trusting nothing that pivots accumulated.

    It is optimal if every observation lies on its recorded side, and weights in
    ``[tau - 1, tau] * w`` at the anchors can balance the gradient of the rest.
    """
    _interpolate(design, width, y, work)
    if _count_misplaced(y, work.fitted, work.side, spread) > 0:
        return False
    sum_gradient(design, width, w, tau, work)
    if _steepest_edge(width, w, tau, 100.0 * SLOPE_TOLERANCE, work)[0] >= 0:
        return False
    for m in range(width):
        work.pulls[m] = dot(work.edges[m], work.gradient, width)
    for m in range(width):
        row = work.anchors[m]
        if row >= 0:
            size = abs(y[row]) + spread
            for j in range(width):
                work.gradient[j] -= work.pulls[m] * design[j, row]
                size += abs(work.coefficients[j] * design[j, row])
            if not abs(y[row] - work.fitted[row]) <= RESIDUAL_TOLERANCE * size:
                return False
    unbalanced = 0
    for j in range(width):
        unbalanced += not work.gradient[j] ** 2 <= 1e-18 * len(w) * work.mass[j]
    return unbalanced == 0


@vector_routine
def _count_misplaced(y: Floats, fitted: Floats, side: Floats, spread: float) -> int:
    count = 0
    for i in range(len(y)):
        count += side[i] * (fitted[i] - y[i]) > RESIDUAL_TOLERANCE * (abs(y[i]) + spread)
    return count
