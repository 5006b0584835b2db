"""Fit every feature of a block together with the same given functions."""

import numpy as np

from ..arrays import Flags, Floats, Ints
from ..compiled import kernel, routine
from .loops import dot, fill
from .marginal import SMALLEST_LEVEL, Targets, Weights, measure
from .references import by_reference
from .simplex import LOOSE, Workspace, aligned_zeros, solve, workspace
from .splines import Layout, spline_design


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
    _fit_jointly(
        x, features, layout, degree, targets, weights, given_anchors, design, work, measures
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
    measures: Floats,
) -> None:
    q, work = given_anchors.shape[1], by_reference(arrays)
    own, base = design[q:], design[len(design) - 1]
    for f in features:
        points, count = layout.points[f], layout.counts[f]
        for t in range(len(targets.taus)):
            y, w = targets.y[t], weights.values[weights.sets[f], t]
            tau, spread = targets.taus[t], targets.spreads[t]
            if layout.discrete[f]:
                added = _level_contrasts(x[f], points, count, w, own)
            else:  # the given functions span the constant, so the last spline is not needed
                added = spline_design(x[f], layout.origins[f], points, count, degree, own) - 1
            fill(base, 1.0)
            for j in range(added):
                _centre(own[j], w, base)

            for j in range(q + added):
                work.anchors[j] = given_anchors[t, j] if j < q else LOOSE
            fill(base, 0.0)
            if weights.sets[f] > 0:  # other weights, so another fit to compare with
                if not solve(design, q, y, w, tau, spread, work):
                    continue
                for i in range(len(y)):
                    base[i] = work.fitted[i]
            if solve(design, q + added, y, w, tau, spread, work):
                measure(x[f], y, w, tau, base, work.fitted, measures[f, t])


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
