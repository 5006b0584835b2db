"""The twin of `quantile.joint.fit_jointly`. It fits one feature at a time, within the cache."""

from typing import NamedTuple

import numpy as np

from qascreen.core.arrays import Floats, Ints, aligned_zeros
from qascreen.numerics.bases.splines import SMALLEST_LEVEL
from qascreen.numerics.compiled._arguments import plain
from qascreen.numerics.compiled._block_fits import (
    compare_fit,
    plain_arguments,
    tiny_block,
    write_splines,
)
from qascreen.numerics.compiled._inlining import (
    inlined,
    inlined_sums,
)
from qascreen.numerics.compiled._pivots import (
    Problem,
    Rows,
    Vertex,
    new_rows,
    new_vertex,
    padded,
    weighted_square,
)
from qascreen.numerics.compiled._simplex import attempt, solve
from qascreen.numerics.compiled.decorators import kernel
from qascreen.numerics.compiled.loops import fill
from qascreen.numerics.quantile.joint import CovariateFit
from qascreen.numerics.quantile.measures import (
    Comparison,
    Features,
    Targets,
    Weights,
    blank_measures,
)
from qascreen.numerics.quantile.problems import tilted
from qascreen.numerics.quantile.simplex import JITTERS, LOOSE


class JointWorkspace(NamedTuple):
    """The arrays that all the fits of a block reuse."""

    aims: Floats  # the tilted levels
    design: Floats  # the covariates' q columns, then space for a feature's
    given_anchors: Ints  # (t, q)
    start: Vertex  # that of the covariates alone, at the current level
    vertex: Vertex
    rows: Rows
    base: Floats


def fit_jointly(
    features: Features, chosen: Ints, targets: Targets, weights: Weights, covariates: CovariateFit
) -> Floats:
    """Give the measures of each chosen feature's joint fit at each level."""
    features, targets, weights = plain_arguments(features, targets, weights)
    q, n = covariates.design.shape
    k = q + features.most_columns(chosen)
    work = JointWorkspace(
        aims=tilted(targets.taus),
        design=aligned_zeros(k + 1, padded(n)),
        given_anchors=plain(covariates.anchors, np.int64),
        start=new_vertex(q),
        vertex=new_vertex(k),
        rows=new_rows(n),
        base=aligned_zeros(n),
    )
    work.design[:q, :n] = covariates.design
    measures = blank_measures(len(chosen), targets)
    _fit_jointly(features, plain(chosen, np.int64), targets, weights, work, measures)
    return measures


@kernel
def _fit_jointly(
    features: Features,
    chosen: Ints,
    targets: Targets,
    weights: Weights,
    work: JointWorkspace,
    measures: Floats,
) -> None:
    aims, design, given_anchors, start, vertex, rows, base = work
    q = given_anchors.shape[1]
    n = len(base)
    for level in range(len(targets.taus)):
        y = targets.y[level]
        tau = targets.taus[level]
        aim = aims[level]
        spread = targets.spreads[level]
        for m in range(q):
            start.anchors[m] = given_anchors[level, m]
        w = weights.values[0, level]
        solve(Problem(design, y, w, k=q, n=n, tau=aim, spread=spread), start, rows)

        for place in range(len(chosen)):
            # 1. Under the weights of set 0, the covariates alone fit 0. Others need their own fit.
            f = chosen[place]
            w = weights.values[weights.sets[f], level]
            _copy_vertex(start, vertex, q)
            fill(base, 0.0)
            if weights.sets[f] > 0:
                if not solve(Problem(design, y, w, k=q, n=n, tau=aim, spread=spread), vertex, rows):
                    continue
                for i in range(n):
                    base[i] = rows.fitted[i]

            # 2. Add the feature's columns, and go on from that fit.
            k = q + _write_added_columns(features, f, w, design[q:])
            problem = Problem(design, y, w, k=k, n=n, tau=aim, spread=spread)
            _widen_vertex(problem, q, vertex)
            if attempt(problem, vertex, rows, JITTERS[0]) or solve(problem, vertex, rows):
                fit = Comparison(features.x[f], w, base, rows.fitted)
                compare_fit(fit, y, targets.case_weights, tau, measures[place, level])


@inlined
def _copy_vertex(source: Vertex, target: Vertex, k: int) -> None:
    """Copy what an `attempt` starts from, which is cheaper than building it again."""
    for m in range(k):
        target.anchors[m] = source.anchors[m]
        target.squares[m] = source.squares[m]
        for j in range(k):
            target.edges[m, j] = source.edges[m, j]


@inlined
def _widen_vertex(problem: Problem, q: int, vertex: Vertex) -> None:
    """Give each column past the first q a loose edge that holds the fit at their anchors."""
    edges = vertex.edges
    for added in range(q, problem.k):
        vertex.anchors[added] = LOOSE
        vertex.squares[added] = weighted_square(problem.design, added, problem.w, problem.n)
        for j in range(problem.k):
            edges[added, j] = 0.0
        edges[added, added] = 1.0
        for m in range(q):
            edges[m, added] = 0.0
            if vertex.anchors[m] >= 0:
                motion = problem.design[added, vertex.anchors[m]]
                for j in range(q):
                    edges[added, j] -= motion * edges[m, j]


@inlined
def _write_added_columns(features: Features, f: int, w: Floats, out: Floats) -> int:
    """Write the centred basis columns that feature f adds to a constant, and count them."""
    x = features.x[f]
    layout = features.layout
    points = layout.points[f, : layout.counts[f]]
    if layout.discrete[f]:
        count = _write_contrasts(x, points, w, out)
    else:  # the splines add up to the constant, so the last is left out
        count = write_splines(x, layout.origins[f], points, features.degree, out) - 1
    for j in range(count):
        _centre(out, j, w)
    return count


@inlined_sums
def _centre(design: Floats, j: int, w: Floats) -> None:
    """Take the weighted mean off one basis column."""
    total = 0.0
    total_weight = 0.0
    for i in range(len(w)):
        total += w[i] * design[j, i]
        total_weight += w[i]
    mean = total / total_weight
    for i in range(len(w)):
        design[j, i] -= mean


@inlined
def _level_size(x: Floats, value: float, w: Floats) -> int:
    """Count the rows of positive weight at one level."""
    size = 0
    for i in range(len(x)):
        counted = (x[i] == value) & (w[i] > 0.0)
        size += 1 if counted else 0
    return size


@inlined
def _write_contrasts(x: Floats, levels: Floats, w: Floats, out: Floats) -> int:
    """Write an indicator for each level with rows enough but the commonest, and count them."""
    commonest = 0
    greatest_size = 0
    for level in range(len(levels)):
        size = _level_size(x, levels[level], w)
        if size > greatest_size:
            commonest = level
            greatest_size = size

    count = 0
    for level in range(len(levels)):
        value = levels[level]
        if level != commonest and _level_size(x, value, w) >= SMALLEST_LEVEL:
            for i in range(len(x)):
                out[count, i] = 1.0 if x[i] == value else 0.0
            count += 1
    return count


def warm_up() -> None:
    """Compile the kernel."""
    features, targets, weights = tiny_block(discrete=False)
    intercept = CovariateFit(np.ones(features.x.shape), np.array([[LOOSE]]))
    fit_jointly(features, np.array([0]), targets, weights, intercept)
