"""Twins of the score test's passes over the rows, which `methods/score/statistic/sums.py` defines.

No shape is stored: each is formed from its basis column and the bend as it is summed. A sum starts
from a zero as precise as the columns, so that the loop uses the widest vectors that it can.
"""

import numpy as np

from qascreen.core.arrays import Floats, Ints
from qascreen.numerics.compiled._arguments import plain
from qascreen.numerics.compiled._score_shared import (
    BEND,
    PRECISIONS,
    ClustersRecord,
    ContrastPlan,
    ContrastsRecord,
    ResidualsRecord,
    ShapesRecord,
    jump_powers,
)
from qascreen.numerics.compiled.decorators import kernel, vector_routine

# The rows and the features are worked through in tiles. One contrast's moments then stay in the
# innermost cache while a tile's features meet them, and those stay in the next for every contrast.
# Short runs of rows also keep sums in single precision accurate.
ROWS_IN_TILE = 2048
FEATURES_IN_TILE = 16

# The residuals, their variances and their third cumulants. Each is (models, k, n).
Moments = tuple[Floats, Floats, Floats]


def row_sums(
    shapes: ShapesRecord,
    contrasts: ContrastsRecord,
    residuals: ResidualsRecord,
    with_sandwich: bool,
) -> Floats:
    precision = shapes.basis.dtype.type
    plan = ContrastPlan.of(shapes, contrasts)
    sums = np.zeros((6 if with_sandwich else 3, *plan.is_tested.shape))
    add_row_sums(plain(shapes.basis, precision), plan, moments_of(residuals, precision), sums)
    return sums


def moments_of(residuals: ResidualsRecord, precision: type) -> Moments:
    """Take the moments out of their record, in the precision of the basis."""
    return (
        plain(residuals.values, precision),
        plain(residuals.variances, precision),
        plain(residuals.third_cumulants, precision),
    )


@kernel
def add_row_sums(basis: Floats, plan: ContrastPlan, moments: Moments, sums: Floats) -> None:
    n_features, _, _, n_rows = basis.shape
    for start in range(0, n_rows, ROWS_IN_TILE):
        rows = (np.uint64(start), np.uint64(min(start + ROWS_IN_TILE, n_rows)))
        for first in range(0, n_features, FEATURES_IN_TILE):
            features = (first, min(first + FEATURES_IN_TILE, n_features))
            _add_tile(basis, plan, moments, features, rows, sums)


@vector_routine
def _add_tile(
    basis: Floats,
    plan: ContrastPlan,
    moments: Moments,
    features: tuple[int, int],
    rows: tuple[np.uint64, np.uint64],
    sums: Floats,
) -> None:
    """Add some rows to the sums of some features. Six `sums` ask for the sandwich."""
    residuals, variances, third_cumulants = moments
    zero = basis.dtype.type(0)
    for c in range(len(plan.columns)):
        column = plan.columns[c]
        k = plan.time_weights[c]
        for f in range(*features):
            model = f if len(residuals) > 1 else 0
            for g in range(basis.shape[1]):
                if not plan.is_tested[f, g, c]:
                    continue
                multiple = plan.bend_multiples[f, g, c]
                score = variance = third = observed = modelled_squares = scatter = zero
                # The compiler takes both tests out, and makes a loop for each of their answers.
                for i in range(*rows):
                    b = basis[f, g, column, i]
                    if multiple != 0:
                        b += multiple * basis[f, g, BEND, i]
                    square = b * b
                    term = b * residuals[model, k, i]
                    modelled = square * variances[model, k, i]
                    score += term
                    variance += modelled
                    third += square * b * third_cumulants[model, k, i]
                    if len(sums) > 3:
                        difference = term * term - modelled
                        observed += term * term
                        modelled_squares += modelled * modelled
                        scatter += difference * difference
                sums[0, f, g, c] += score
                sums[1, f, g, c] += variance
                sums[2, f, g, c] += third
                if len(sums) > 3:
                    sums[3, f, g, c] += observed
                    sums[4, f, g, c] += modelled_squares
                    sums[5, f, g, c] += scatter


def jump_sums(shapes: ShapesRecord, contrasts: ContrastsRecord, jumps: Floats) -> Floats:
    # Only a test of interaction needs these, and it works in double precision.
    plan = ContrastPlan.of(shapes, contrasts)
    plan = plan._replace(bend_multiples=plain(plan.bend_multiples, np.float64))
    sums = np.zeros((2, *plan.is_tested.shape))
    _jump_sums(plain(shapes.basis, np.float64), plan, plain(jumps, np.float64), sums)
    return sums


@kernel
def _jump_sums(basis: Floats, plan: ContrastPlan, jumps: Floats, sums: Floats) -> None:
    for f in range(len(basis)):
        own_jumps = jumps[f % len(jumps)]
        for g in range(basis.shape[1]):
            columns = basis[f, g]
            for c in range(len(plan.columns)):
                if plan.is_sparse[f, g, c]:
                    multiple = plan.bend_multiples[f, g, c]
                    k = plan.time_weights[c]
                    powers = jump_powers(columns, plan.columns[c], multiple, own_jumps, k)
                    sums[0, f, g, c], sums[1, f, g, c] = powers


def cluster_sums(
    shapes: ShapesRecord,
    contrasts: ContrastsRecord,
    residuals: ResidualsRecord,
    clusters: ClustersRecord,
) -> Floats:
    precision = shapes.basis.dtype.type
    plan = ContrastPlan.of(shapes, contrasts)
    moments = (
        plain(residuals.values, precision),
        plain(residuals.variances, precision),
        plain(clusters.loadings, precision),
    )
    sums = np.zeros((4, *plan.is_tested.shape))
    _cluster_sums(
        plain(shapes.basis, precision),
        plan,
        moments,
        plain(clusters.numbers, np.uint32),
        plain(clusters.independent, np.float64),
        sums,
    )
    return sums


@kernel
def _cluster_sums(
    basis: Floats,
    plan: ContrastPlan,
    moments: Moments,
    numbers: Ints,
    independent: Floats,
    sums: Floats,
) -> None:
    """The third of the `moments` is here the loadings."""
    residuals, variances, loadings = moments
    by_cluster = np.zeros((3, np.int64(numbers.max()) + 1))
    for f in range(len(basis)):
        model = f % len(residuals)
        for g in range(basis.shape[1]):
            for c in range(len(plan.columns)):
                if not plan.is_tested[f, g, c]:
                    continue
                column = plan.columns[c]
                k = plan.time_weights[c]
                multiple = plan.bend_multiples[f, g, c]
                for i in range(len(numbers)):
                    b = basis[f, g, column, i] + multiple * basis[f, g, BEND, i]
                    term = b * residuals[model, k, i]
                    variance = b * b * variances[model, k, i]
                    loading = b * loadings[model, k, i]
                    cluster = numbers[i]
                    by_cluster[0, cluster] += term
                    by_cluster[1, cluster] += variance
                    by_cluster[2, cluster] += loading
                totals = _over_clusters(by_cluster, independent[model, k])
                for j, total in enumerate(totals):
                    sums[j, f, g, c] = total


@vector_routine
def _over_clusters(by_cluster: Floats, independent: float) -> tuple[float, float, float, float]:
    """Give the sums of a sandwich from each cluster's three sums, and clear those."""
    modelled = observed = modelled_squares = scatter = 0.0
    for i in range(by_cluster.shape[1]):
        square = by_cluster[0, i] * by_cluster[0, i]
        variance = independent * by_cluster[1, i] + by_cluster[2, i] * by_cluster[2, i]
        modelled += variance
        observed += square
        modelled_squares += variance * variance
        scatter += (square - variance) * (square - variance)
    for j in range(len(by_cluster)):
        for i in range(by_cluster.shape[1]):
            by_cluster[j, i] = 0.0
    return modelled, observed, modelled_squares, scatter


def warm_up() -> None:
    """Compile every kernel, in each precision that it takes."""
    for precision in PRECISIONS:
        basis = np.zeros((1, 1, 4, 1), precision)
        plan = ContrastPlan.tiny(precision)
        moment = np.zeros((1, 1, 1), precision)
        moments = (moment, moment, moment)
        sums = np.zeros((6, 1, 1, 1))
        add_row_sums(basis, plan, moments, sums)
        _cluster_sums(basis, plan, moments, np.zeros(1, np.uint32), np.ones((1, 1)), sums)
        if precision is np.float64:
            _jump_sums(basis, plan, moment, sums)
