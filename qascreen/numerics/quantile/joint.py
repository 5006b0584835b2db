"""Fit every feature of a block together with the same covariates.

Shapes are given for b features, q basis columns of the covariates, t quantile levels and n rows.
"""

from typing import NamedTuple

import numpy as np

from qascreen.core.arrays import Floats, Ints
from qascreen.numerics.bases.splines import SMALLEST_LEVEL, rows_at_level, spline_designs
from qascreen.numerics.compiled.choice import Twins
from qascreen.numerics.quantile.measures import (
    Comparison,
    Features,
    Targets,
    Weights,
    batches,
    blank_measures,
    cells_to_fit,
    compare_fits,
)
from qascreen.numerics.quantile.problems import Designs, problems_of_design
from qascreen.numerics.quantile.simplex import solve

TWINS = Twins("quantile_joint", compile_seconds=20)


class CovariateFit(NamedTuple):
    """The covariates' basis, and their own fit under the weights of set 0."""

    design: Floats  # (q, n) independent columns that span the constant
    anchors: Ints  # (t, q) those of that fit, from which every joint fit starts


@TWINS.has_twin(saves=100, cells=cells_to_fit)
def fit_jointly(
    features: Features, chosen: Ints, targets: Targets, weights: Weights, covariates: CovariateFit
) -> Floats:
    """Minimise ``sum_i w_i rho(y_i - g(c_i) - f(x_i))`` for each chosen feature x.

    The function g is additive in the covariates c. `targets.y` must hold the residuals of the
    covariates' own fit. Returns the chosen features' measures against the best g alone, which are
    NaN wherever no fit was proven.
    """
    q, n = covariates.design.shape
    own_width = features.most_columns(chosen)
    measures = blank_measures(len(chosen), targets)
    for batch in batches(len(chosen), n * own_width + (q + own_width) ** 2):
        members = features.take(chosen[batch])
        member_weights = weights._replace(sets=weights.sets[chosen[batch]])
        for level in range(len(targets.taus)):
            measures[batch, level] = _fit_batch(members, targets, member_weights, covariates, level)
    return measures


def _fit_batch(
    features: Features, targets: Targets, weights: Weights, covariates: CovariateFit, level: int
) -> Floats:
    """Give the (b, MEASURES) measures of all the features at one quantile level."""
    w = weights.values[weights.sets, level]
    alone = problems_of_design(
        covariates.design, targets.y[level], w, targets.taus[level], targets.spreads[level]
    )

    # 1. Under the weights of set 0, the best g alone is 0. Other weights need a fit of their own.
    start = np.tile(covariates.anchors[level], (len(w), 1))
    base = np.zeros(w.shape)
    proven = np.ones(len(w), bool)
    reweighted = np.flatnonzero(weights.sets > 0)
    if len(reweighted):
        refits = solve(alone.take(reweighted), start[reweighted])
        start[reweighted] = refits.anchors
        base[reweighted] = refits.coefficients @ covariates.design
        proven[reweighted] = refits.proven

    # 2. Add each feature's columns, and go on from that fit.
    designs = Designs(shared=covariates.design, own=_added_columns(features, w))
    fits = solve(alone._replace(designs=designs), start)
    proven &= fits.proven

    fitted = designs.fitted(np.where(proven[:, None], fits.coefficients, np.nan))
    measures = compare_fits(Comparison(features.x, w, base, fitted), targets, level)
    return np.where(proven[:, None], measures, np.nan)


def _added_columns(features: Features, w: Floats) -> Floats:
    """Make the (b, k, n) basis columns that each feature adds to a constant. Unused ones are 0."""
    b, n = features.x.shape
    columns = np.zeros((b, features.most_columns(np.arange(b)), n))

    smooth = np.flatnonzero(~features.layout.discrete)
    if len(smooth):
        x, layout, degree = features.take(smooth)
        splines = spline_designs(x, layout, degree)
        columns[smooth, : splines.shape[1]] = splines
        last_splines = layout.counts + degree - 2
        columns[smooth, last_splines] = 0.0  # the splines add up to the constant

    discrete = np.flatnonzero(features.layout.discrete)
    if len(discrete):
        contrasts = _level_contrasts(features.take(discrete), w[discrete])
        columns[discrete, : contrasts.shape[1]] = contrasts

    # Centred columns stand more nearly square to the constant, so fewer pivots are needed.
    columns = columns[:, columns.any(axis=(0, 2))]
    means = (columns @ w[:, :, None]) / w.sum(axis=1)[:, None, None]
    return np.ascontiguousarray(columns - means)


def _level_contrasts(features: Features, w: Floats) -> Floats:
    """Make an indicator for each level. It is 0 for the commonest level, and for rare ones."""
    x, layout, _ = features
    levels = range(layout.counts.max())
    members = np.stack([rows_at_level(x, layout, level) for level in levels], axis=1)
    sizes = np.count_nonzero(members & (w[:, None] > 0), axis=2)
    members[sizes < SMALLEST_LEVEL] = False
    members[np.arange(len(x)), sizes.argmax(axis=1)] = False
    return members.astype(float)
