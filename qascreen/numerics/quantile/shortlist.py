"""Reach the optimum on a shortlist of rows, setting aside those whose side is settled.

One Newton step from the constant fit lands close to the answer. Only the rows near that guess can
still change sides, so the simplex pivots among them alone. Its vertex is then checked against
every row, so a poor guess costs time and never accuracy.
"""

from typing import NamedTuple

import numpy as np

from qascreen.core.arrays import Floats, Ints, aligned_zeros
from qascreen.jit.compiled import routine
from qascreen.jit.instructions import choose
from qascreen.jit.loops import add_multiple, combine, dot, fill, project, weighted_dot
from qascreen.numerics.order_statistics import list_at_most
from qascreen.numerics.quantile.simplex import (
    JITTERS,
    LANES,
    LOOSE,
    Workspace,
    descend,
    is_optimal,
    side_of,
    sum_gradient,
    tilted,
)

BAND = 2.7  # how far from the guess rows are listed, in units of the guess's likely error


class Shortlist(NamedTuple):
    """Copies of the listed rows."""

    rows: Ints  # (n,) their places among all rows
    design: Floats  # (k, n + LANES)
    values: Floats  # (3, n + LANES) their weights, residuals and sides
    gram: Floats  # (k, k) the weighted products of the basis functions, over all rows


def shortlist(width: int, n: int) -> Shortlist:
    """Allocate for fits of up to `width` coefficients to `n` observations."""
    room = n + LANES - n % LANES
    copies = aligned_zeros(width + 3, room)
    return Shortlist(np.zeros(n, np.int64), copies[3:], copies[:3], np.zeros((width, width)))


@routine
def solve_on_shortlist(
    design: Floats,
    width: int,
    overlap: int,
    y: Floats,
    w: Floats,
    tau: float,
    spread: float,
    work: Workspace,
    near: Shortlist,
) -> bool:
    """Try to do as `simplex.solve` does. On failure `work.anchors` is a good start for it.

    `y` is centred at its quantile, and functions more than `overlap` apart share no rows.
    """
    n, tau = len(y), tilted(tau)
    for m in range(width):
        work.anchors[m] = LOOSE
    if not _conjugate_edges(design, width, overlap, w, near.gram, work):
        return False
    _guess(design, width, y, w, tau, spread, work)
    count = _list_unsettled(design, width, y, w, tau, spread, work, near.rows)
    sum_gradient(design, width, w, tau, work)

    padded = count + -count % LANES
    weights, residual, side = near.values[0], near.values[1], near.values[2]
    rows, guess, all_sides, noise = near.rows, work.fitted, work.side, work.noise
    for c in range(count):
        row = np.uint64(rows[c])
        weights[c], side[c] = w[row], all_sides[row]
        jitter = JITTERS[0] * abs(noise[c]) * (abs(y[row]) + spread)
        residual[c] = y[row] - guess[row] + side[c] * jitter
    for c in range(count, padded):
        weights[c] = side[c] = 0.0
    for j in range(width):
        function, copy = design[j], near.design[j]
        for c in range(count):
            copy[c] = function[np.uint64(rows[c])]
    descend(near.design, width, weights[:padded], residual, side, tau, spread * count / n, work)

    for c in range(count):
        all_sides[np.uint64(rows[c])] = side[c]
    anchored = True
    for m in range(width):
        anchored &= work.anchors[m] >= 0
        work.anchors[m] = rows[work.anchors[m]] if work.anchors[m] >= 0 else LOOSE
    return anchored and is_optimal(design, width, y, w, tau, spread, work)


@routine
def _conjugate_edges(
    design: Floats, width: int, overlap: int, w: Floats, gram: Floats, work: Workspace
) -> bool:
    """Make the edges orthonormal in the weighted fit, unless the functions are near dependent."""
    for m in range(width):
        for j in range(m + 1):
            gram[m, j] = weighted_dot(design[m], design[j], w, len(w)) if m - j <= overlap else 0.0
        edge, square = work.edges[m], gram[m, m]
        fill(edge, 0.0)
        edge[m], work.mass[m] = 1.0, square
        for j in range(m):
            shared = dot(work.edges[j], gram[m], j + 1)
            add_multiple(edge, -shared, work.edges[j], j + 1)
            square -= shared * shared
        if not square > 1e-6 * gram[m, m]:
            return False
        scale = 1.0 / np.sqrt(square)
        for j in range(m + 1):
            edge[j] *= scale
    return True


@routine
def _guess(
    design: Floats, width: int, y: Floats, w: Floats, tau: float, spread: float, work: Workspace
) -> None:
    """Put one Newton step in `work.fitted`. Along conjugate edges it needs no matrix solved."""
    pull = work.motion
    for i in range(len(y)):
        pull[i] = w[i] * (tau - choose(y[i] < 0.0, 1.0, 0.0))
    project(design, pull, width, work.gradient, len(y))
    fill(work.coefficients, 0.0)
    for m in range(width):
        step = spread * dot(work.edges[m], work.gradient, width)
        add_multiple(work.coefficients, step, work.edges[m], width)
    combine(design, work.coefficients, width, work.fitted, len(y))


@routine
def _list_unsettled(
    design: Floats,
    width: int,
    y: Floats,
    w: Floats,
    tau: float,
    spread: float,
    work: Workspace,
    rows: Ints,
) -> int:
    """Record each row's side of the guess. List and count the rows within its likely error."""
    # That error is larger where a function rests on fewer rows: it goes as their number to the
    # power -3/4, as in Bahadur's representation.
    n, margin, side, fitted = len(y), work.motion, work.side, work.fitted
    typical_weight = dot(w, w, n) / n
    for j in range(width):
        root = np.sqrt(typical_weight / work.mass[j])
        work.column[j] = BAND * spread * root * np.sqrt(root * np.sqrt(tau * (1.0 - tau)))
    combine(design, work.column, width, margin, n)
    for i in range(n):
        residual = y[i] - fitted[i]
        side[i] = side_of(residual, w[i])
        margin[i] = choose(w[i] > 0.0, abs(residual) - margin[i], np.inf)
    return list_at_most(margin, n, 0.0, rows)
