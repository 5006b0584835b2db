"""The passes over the rows: sums of the powers of each shape times the moments of its residual.

These are the sums of step 4 of docs/method.md. Each is (b, g, c), for b features in g components
and c contrasts. In the formulas, b_i is a shape's value in row i and m_i is the row's residual.
"""

from typing import NamedTuple

import numpy as np

from qascreen.core.arrays import Floats
from qascreen.methods.score.statistic.centring import cells_of_shapes, risk_set_sums, times_matrix
from qascreen.methods.score.statistic.clusters import Clusters
from qascreen.methods.score.statistic.contrasts import Contrasts
from qascreen.methods.score.statistic.distribution import NullDistribution, OwnTotals
from qascreen.methods.score.statistic.level_terms import LevelTerms
from qascreen.methods.score.statistic.residuals import Residuals
from qascreen.methods.score.statistic.shapes import Shapes
from qascreen.numerics.compiled.choice import Twins
from qascreen.numerics.grouped import sum_by_group

TWINS = Twins("score_sums", compile_seconds=3.5)


class Sandwich(NamedTuple):
    """The sums that test the model's variance against the terms that were seen.

    A *term* is b_i m_i, summed within a cluster if there are any.
    """

    modelled: Floats  # the sum of the terms' variances
    observed: Floats  # the sum of their squares: the sandwich itself
    modelled_squares: Floats  # the sum of their squared variances
    scatter: Floats  # the sum of the squared differences between a term's square and its variance


class Sums(NamedTuple):
    """What the rows of some features add up to."""

    score: Floats  # high for a short life, and so of the opposite sign to U
    variance: Floats  # if the rows were independent, and no shape were centred in the risk sets
    third_cumulant: Floats
    between: Floats  # the part of the variance that lies between the risk sets' means
    jump_squares: Floats  # of the jumps that were seen, if the shape is sparse
    jump_cubes: Floats
    sandwich: Sandwich | None  # None where the log-rank test's variance holds
    added_variance: Floats | float = 0.0  # by the error in a named level's quantile

    @classmethod
    def of(cls, over_rows: Floats, over_sets: Floats) -> "Sums":
        """Name the answers of `row_sums` and of `risk_set_sums`."""
        score, variance, third_cumulant, *for_sandwich = over_rows
        score_of_means, between, jump_squares, jump_cubes = over_sets
        return cls(
            score=score - score_of_means,
            variance=variance,
            third_cumulant=third_cumulant,
            between=between,
            jump_squares=jump_squares,
            jump_cubes=jump_cubes,
            sandwich=Sandwich(variance, *for_sandwich) if for_sandwich else None,
        )

    def at_levels(self, levels: LevelTerms, contrasts: Contrasts, products: Floats) -> "Sums":
        """Adjust the variances at named levels. `products` is as in `added_variance`."""
        most_between = levels.most_between[contrasts.time_weights] * self.variance
        return self._replace(
            between=np.minimum(self.between, most_between),
            added_variance=levels.added_variance(products, contrasts, self.variance),
        )


def summed(shapes: Shapes, null: NullDistribution, contrasts: Contrasts, own: OwnTotals) -> Sums:
    """Make all the passes over the rows that a null distribution calls for."""
    has_sandwich_by_row = not null.is_log_rank and null.clusters is None
    over_rows = row_sums(shapes, contrasts, null.residuals, has_sandwich_by_row)
    if null.is_centred:
        over_sets = _zeros(4, shapes, contrasts)
    elif null.terms is None:  # the shapes come centred, so only their jumps are left to sum
        over_sets = _zeros(4, shapes, contrasts)
        over_sets[2:] = jump_sums(shapes, contrasts, null.residuals.jumps)
    else:
        over_sets = risk_set_sums(shapes, contrasts, null.terms, own.residuals)

    sums = Sums.of(over_rows, over_sets)
    if null.levels is not None:
        products = shapes.all_combined(column_products(shapes.basis, null.levels.flat_loadings))
        sums = sums.at_levels(null.levels, contrasts, products)
        sums = sums._replace(score=null.levels.least_score(shapes, contrasts, sums.score))
    if null.clusters is None:
        return sums
    over_clusters = cluster_sums(shapes, contrasts, null.residuals, null.clusters)
    return sums._replace(sandwich=Sandwich._make(over_clusters))


@TWINS.has_twin(saves=12, cells=cells_of_shapes)
def row_sums(
    shapes: Shapes, contrasts: Contrasts, residuals: Residuals, with_sandwich: bool
) -> Floats:
    """Give three sums over the rows, and `with_sandwich` three more. With v_i = var(m_i):

    0.  b_i m_i                          3.  (b_i m_i)^2
    1.  b_i^2 v_i                        4.  (b_i^2 v_i)^2
    2.  b_i^3 third_cumulant(m_i)        5.  ((b_i m_i)^2 - b_i^2 v_i)^2
    """
    sums = _zeros(6 if with_sandwich else 3, shapes, contrasts)
    for shape, positions, k in contrasts.by_shape():
        b = shapes.values(shape).astype(float, copy=False)
        m = residuals.values[:, k].astype(float, copy=False)
        v = residuals.variances[:, k].astype(float, copy=False)
        squares = b * b
        sums[0][:, :, positions] = _products(b, m)
        sums[1][:, :, positions] = _products(squares, v)
        sums[2][:, :, positions] = _products(squares * b, residuals.third_cumulants[:, k])
        if with_sandwich:
            fourth_powers = squares * squares
            sums[3][:, :, positions] = _products(squares, m * m)
            sums[4][:, :, positions] = _products(fourth_powers, v * v)
            sums[5][:, :, positions] = _products(fourth_powers, (m * m - v) ** 2)
    return sums


@TWINS.has_twin(saves=10, cells=cells_of_shapes)
def jump_sums(shapes: Shapes, contrasts: Contrasts, jumps: Floats) -> Floats:
    """Sum the squares and the cubes of b_i times the (models, k, n) jumps, for sparse shapes."""
    sums = _zeros(2, shapes, contrasts)
    for shape, positions, k in contrasts.by_shape():
        is_sparse = shapes.sparsity[:, :, shape, None] > 0
        b = np.where(is_sparse, shapes.values(shape), 0.0).astype(float, copy=False)
        squares = b * b
        squared_jumps = jumps[:, k] ** 2
        sums[0][:, :, positions] = _products(squares, squared_jumps)
        sums[1][:, :, positions] = _products(squares * b, squared_jumps * jumps[:, k])
    return sums


@TWINS.has_twin(saves=90, cells=cells_of_shapes)
def cluster_sums(
    shapes: Shapes, contrasts: Contrasts, residuals: Residuals, clusters: Clusters
) -> Floats:
    """Give the four sums of `Sandwich`, over clusters. With sums over a cluster's rows:

    term     = sum b_i m_i
    variance = independent * sum b_i^2 var(m_i) + (sum b_i loading_i)^2
    """
    numbers = clusters.numbers.astype(int)
    n_clusters = clusters.n_clusters

    def within_clusters(values: Floats, factors: Floats) -> Floats:
        """Sum (b, g, n) values times (models, n) factors over each cluster."""
        return sum_by_group(values * factors[:, None], numbers, n_clusters)

    sums = _zeros(len(Sandwich._fields), shapes, contrasts)
    for shape, positions, time_weights in contrasts.by_shape():
        b = shapes.values(shape).astype(float, copy=False)
        squares = b * b
        for position, k in zip(positions, time_weights, strict=True):
            observed = within_clusters(b, residuals.values[:, k]) ** 2
            modelled = within_clusters(squares, residuals.variances[:, k])
            modelled *= clusters.independent[:, k, None, None]
            modelled += within_clusters(b, clusters.loadings[:, k]) ** 2
            differences = observed - modelled
            sums[0, :, :, position] = modelled.sum(axis=2)
            sums[1, :, :, position] = observed.sum(axis=2)
            sums[2, :, :, position] = np.vecdot(modelled, modelled)
            sums[3, :, :, position] = np.vecdot(differences, differences)
    return sums


def column_products(basis: Floats, loadings: Floats) -> Floats:
    """Sum (b, g, l, n) basis columns times (m, n) loadings over the rows: (b, g, l, m)."""
    n_features, _, _, n_rows = basis.shape
    products = times_matrix(basis.reshape(n_features, -1, n_rows), loadings.T.astype(basis.dtype))
    return products.reshape(*basis.shape[:3], len(loadings))


def _zeros(n_sums: int, shapes: Shapes, contrasts: Contrasts) -> Floats:
    """Make the array for so many (b, g, c) sums."""
    n_features, n_components = shapes.basis.shape[:2]
    return np.zeros((n_sums, n_features, n_components, len(contrasts.shapes)))


def _products(powers: Floats, moments: Floats) -> Floats:
    """Sum (b, g, n) powers of a shape times (models, k, n) moments over the rows: (b, g, k)."""
    if len(moments) == 1:
        return times_matrix(powers, moments[0].T)
    return powers @ moments.swapaxes(1, 2)
