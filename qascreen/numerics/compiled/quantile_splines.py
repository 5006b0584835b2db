"""The twin of `quantile.marginal.fit_splines`. It fits one feature at a time, within the cache."""

from typing import NamedTuple

import numpy as np

from qascreen.core.arrays import Floats, Ints, aligned_zeros
from qascreen.numerics.compiled._arguments import plain
from qascreen.numerics.compiled._block_fits import (
    compare_fit,
    plain_arguments,
    tiny_block,
    write_splines,
)
from qascreen.numerics.compiled._pivots import Problem, Rows, Vertex, new_rows, new_vertex, padded
from qascreen.numerics.compiled._shortlist import Shortlist, new_shortlist, solve_on_shortlist
from qascreen.numerics.compiled._simplex import solve
from qascreen.numerics.compiled.decorators import kernel
from qascreen.numerics.compiled.loops import fill
from qascreen.numerics.quantile.measures import (
    Comparison,
    Features,
    Targets,
    Weights,
    blank_measures,
)
from qascreen.numerics.quantile.problems import tilted
from qascreen.numerics.quantile.simplex import REDUNDANT


class Workspace(NamedTuple):
    """The arrays that all the fits of a block reuse."""

    aims: Floats  # the tilted levels
    design: Floats
    base: Floats
    vertex: Vertex
    rows: Rows
    shortlist: Shortlist


def fit_splines(features: Features, chosen: Ints, targets: Targets, weights: Weights) -> Floats:
    """Give the measures of each chosen feature's spline at each level."""
    features, targets, weights = plain_arguments(features, targets, weights)
    n = features.x.shape[1]
    k = features.most_columns(chosen)
    work = Workspace(
        aims=tilted(targets.taus),
        design=aligned_zeros(k + 1, padded(n)),
        base=aligned_zeros(n),
        vertex=new_vertex(k),
        rows=new_rows(n),
        shortlist=new_shortlist(k, n),
    )
    measures = blank_measures(len(chosen), targets)
    _fit_splines(features, plain(chosen, np.int64), targets, weights, work, measures)
    return measures


@kernel
def _fit_splines(
    features: Features,
    chosen: Ints,
    targets: Targets,
    weights: Weights,
    work: Workspace,
    measures: Floats,
) -> None:
    aims, design, base, vertex, rows, shortlist = work
    layout = features.layout
    for place in range(len(chosen)):
        f = chosen[place]
        x = features.x[f]
        knots = layout.points[f, : layout.counts[f]]
        k = write_splines(x, layout.origins[f], knots, features.degree, design)
        for level in range(len(targets.taus)):
            y = targets.y[level]
            w = weights.values[weights.sets[f], level]
            tau = targets.taus[level]
            spread = targets.spreads[level]
            problem = Problem(design, y, w, k=k, n=len(y), tau=aims[level], spread=spread)
            good = solve_on_shortlist(problem, features.degree, vertex, rows, shortlist)
            if not good:
                good = solve(problem, vertex, rows)
            for j in range(k):
                good &= vertex.anchors[j] != REDUNDANT
            if good:
                fill(base, weights.centres[weights.sets[f], level])
                fit = Comparison(x, w, base, rows.fitted)
                compare_fit(fit, y, targets.case_weights, tau, measures[place, level])


def warm_up() -> None:
    """Compile the kernel."""
    features, targets, weights = tiny_block(discrete=False)
    fit_splines(features, np.array([0]), targets, weights)
