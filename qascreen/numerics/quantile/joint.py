"""Fit every feature of a block together with the same given functions."""

import numpy as np

from qascreen.core.arrays import Flags, Floats, Ints, aligned_zeros
from qascreen.jit.compiled import by_reference, kernel, routine
from qascreen.jit.loops import add_multiple, dot, fill, weighted_dot
from qascreen.numerics.bases.splines import SMALLEST_LEVEL, Layout, spline_design
from qascreen.numerics.quantile.marginal import Targets, Weights, measure
from qascreen.numerics.quantile.simplex import (
    JITTERS,
    LOOSE,
    Workspace,
    solve,
    solve_from_edges,
    workspace,
)


def fit_block_jointly(
    x: Floats,
    layout: Layout,
    usable: Flags,
    degree: int,
    targets: Targets,
    weights: Weights,
    given: Floats,
    given_anchors: Ints,
) -> Floats:
    """Return measures like `fit_block`'s, against the fit of the `given` (q, n) functions alone.

    `targets.y` holds the residuals of that fit under the shared weights, and `given_anchors`
    (t, q) its vertex, from which every joint fit starts.
    """
    n, q = x.shape[1], len(given)
    width = q + layout.points.shape[1] + degree
    design, work = aligned_zeros(width + 1, n), workspace(width, n)
    design[:q] = given
    measures = np.full((len(x), len(targets.taus), 4), np.nan)
    features = np.flatnonzero(usable)
    room_to_work = design, work, workspace(q, 0)  # the last holds just the starting vertex
    _fit_jointly(
        x, features, layout, degree, targets, weights, given_anchors, *room_to_work, measures
    )
    return measures


@kernel
def _fit_jointly(
    x: Floats,
    features: Ints,
    layout: Layout,
    degree: int,
    targets: Targets,
    weights: Weights,
    given_anchors: Ints,
    design: Floats,
    arrays: Workspace,
    spare: Workspace,
    measures: Floats,
) -> None:
    q, work, start = given_anchors.shape[1], by_reference(arrays), by_reference(spare)
    own, base = design[q:], design[len(design) - 1]
    for t in range(len(targets.taus)):
        y, tau, spread = targets.y[t], targets.taus[t], targets.spreads[t]
        for m in range(q):
            work.anchors[m] = given_anchors[t, m]
        solve(design, q, y, weights.values[0, t], tau, spread, work)
        _copy_vertex(work, start, q)
        for f in features:
            points, count = layout.points[f], layout.counts[f]
            w = weights.values[weights.sets[f], t]
            if layout.discrete[f]:
                added = _level_contrasts(x[f], points, count, w, own)
            else:  # the given functions span the constant, so the last spline is not needed
                added = spline_design(x[f], layout.origins[f], points, count, degree, own) - 1
            fill(base, 1.0)
            for j in range(added):
                _centre(own[j], w, base)

            _copy_vertex(start, work, q)
            fill(base, 0.0)
            if weights.sets[f] > 0:  # other weights, so another fit to compare with
                if not solve(design, q, y, w, tau, spread, work):
                    continue
                for i in range(len(y)):
                    base[i] = work.fitted[i]
            width = q + added
            _widen_vertex(design, q, width, w, work)
            proven = solve_from_edges(design, width, y, w, tau, spread, JITTERS[0], work)
            if proven or solve(design, width, y, w, tau, spread, work):
                measure(x[f], targets.shares, y, w, tau, base, work.fitted, measures[f, t])


@routine
def _copy_vertex(source: Workspace, target: Workspace, width: int) -> None:
    """Copy what `solve_from_edges` starts from, which is cheaper than building it again."""
    for m in range(width):
        target.anchors[m], target.mass[m] = source.anchors[m], source.mass[m]
        edge, copy = source.edges[m], target.edges[m]
        for j in range(width):
            copy[j] = edge[j]


@routine
def _widen_vertex(design: Floats, q: int, width: int, w: Floats, work: Workspace) -> None:
    """Give each function past the first `q` a loose edge that holds the fit at their anchors."""
    for j in range(q, width):
        edge = work.edges[j]
        work.anchors[j], work.mass[j] = LOOSE, weighted_dot(design[j], design[j], w, len(w))
        fill(edge, 0.0)
        edge[j] = 1.0
        for m in range(q):
            work.edges[m, j] = 0.0
            if work.anchors[m] >= 0:
                add_multiple(edge, -design[j, work.anchors[m]], work.edges[m], q)


@routine
def _centre(function: Floats, w: Floats, ones: Floats) -> None:
    """Take off the weighted mean. Edges then stand more nearly square, and fewer pivots do."""
    mean = dot(function, w, len(w)) / dot(ones, w, len(w))
    for i in range(len(w)):
        function[i] -= mean


@routine
def _level_contrasts(x: Floats, levels: Floats, count: int, w: Floats, out: Floats) -> int:
    """Write an indicator for each level with rows enough but the commonest, and count them."""
    added = commonest = most = 0
    for level in range(count):
        size = 0
        for i in range(len(x)):
            out[added, i] = x[i] == levels[level]
            size += (x[i] == levels[level]) & (w[i] > 0.0)
        if size >= SMALLEST_LEVEL:
            if size > most:
                commonest, most = added, size
            added += 1
    if added == 0:
        return 0
    for i in range(len(x)):
        out[commonest, i] = out[added - 1, i]
    return added - 1
