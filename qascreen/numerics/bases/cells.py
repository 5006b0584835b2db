"""Least squares within cells, for b fits that each have their own columns and weights.

A cell is a run of neighbouring rows with a constant of its own, such as one arm of one stratum.
Centring the columns in each cell fits those constants, and leaves the normal equations of the
rest. `ridge_steps` and `ridge_residuals` solve those.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from qascreen.core.arrays import Floats, Ints
from qascreen.core.features import as_index
from qascreen.numerics.compiled.choice import Twins
from qascreen.numerics.grouped import divide_or_zero

TWINS = Twins("cells", compile_seconds=2.5)

FEW_CELLS = 8  # up to which a loop over the cells is quicker than a pass over all of them at once


class CellModels(NamedTuple):
    """b linear models of c columns, each with a constant in every cell."""

    columns: Floats  # (b, c, n)
    bounds: Ints  # (cells + 1,) the first row of each cell, and then n
    ridge: float  # is added to the diagonal of the normal equations, and must be positive


class RidgeSteps(NamedTuple):
    """One step of Newton's method in each of k fits."""

    steps: Floats  # (k, c) in the coefficients
    moves: Floats  # (k, n) in the linear predictor
    chi_squared: Floats  # (k,) the step times the score: twice the gain that it promises


@TWINS.has_twin(saves=0.7)
def centred_in_cells(columns: Floats, weights: Floats, bounds: Ints) -> Floats:
    """Give (b, c, n) columns less ``sum(w x) / sum(w)`` within each cell.

    `weights` is (b, n). Cell k has the rows from ``bounds[k]`` up to ``bounds[k + 1]``, and the
    bounds run from 0 to n. A cell with no weight is left as it is.
    """
    weights = weights[:, None]
    bounds = np.unique(bounds)  # this drops the cells with no rows
    if len(bounds) - 1 <= FEW_CELLS:
        centred = np.empty(columns.shape)
        for start, stop in pairwise(bounds):
            cell = columns[..., start:stop]
            cell_weights = weights[..., start:stop]
            sums = cell @ cell_weights.mT
            means = divide_or_zero(sums, cell_weights.sum(axis=2, keepdims=True))
            np.subtract(cell, means, out=centred[..., start:stop])
        return centred
    sums = np.add.reduceat(columns * weights, bounds[:-1], axis=2)
    means = divide_or_zero(sums, np.add.reduceat(weights, bounds[:-1], axis=2))
    return columns - np.repeat(means, np.diff(bounds), axis=2)


def _products(left: Floats, right: Floats, weights: Floats) -> Floats:
    """Give the (b, l, r) sums ``sum_i w_i left_ji right_ki``.

    `left` is (b, l, n), `right` is (b, r, n), and `weights` is (b, n).
    """
    return left @ (right * weights[:, None]).mT


def _cells_of_models(models: CellModels, *_: object) -> float:
    return models.columns.size


@TWINS.has_twin(saves=3.0, cells=_cells_of_models)
def ridge_steps(
    models: CellModels, fits: Ints, weights: Floats, residuals: Floats, coefficients: Floats
) -> RidgeSteps:
    """Take a step of iteratively reweighted least squares, in the k models at the positions `fits`.

    With X for a model's columns, centred in cells under the working weights W,

        score = X residuals - ridge * coefficients,      step = (X W X' + ridge I)^-1 score.

    `weights` and `residuals` are each (k, n), or (1, n) if the fits share them. `coefficients` is
    (k, c).
    """
    centred = centred_in_cells.definition(models.columns[as_index(fits)], weights, models.bounds)
    scores = centred @ residuals[:, :, None] - models.ridge * coefficients[:, :, None]
    steps = np.linalg.solve(_penalised_gram(centred, weights, models.ridge), scores)
    return RidgeSteps(
        steps=steps[:, :, 0],
        moves=(steps.mT @ centred)[:, 0],
        chi_squared=(steps * scores).sum(axis=(1, 2)),
    )


@TWINS.has_twin(saves=5.5, cells=_cells_of_models)
def ridge_residuals(models: CellModels, weights: Floats, vectors: Floats) -> Floats:
    """Give the residuals of each model's (b, s, n) vectors, under its (b, n) weights.

    With X and v centred in cells, the residual is ``v - X' (X W X' + ridge I)^-1 X W v``.
    """
    centred = centred_in_cells.definition(models.columns, weights, models.bounds)
    vectors = centred_in_cells.definition(vectors, weights, models.bounds)
    gram = _penalised_gram(centred, weights, models.ridge)
    slopes = np.linalg.solve(gram, _products(centred, vectors, weights))
    return vectors - slopes.mT @ centred


def _penalised_gram(columns: Floats, weights: Floats, ridge: float) -> Floats:
    return _products(columns, columns, weights) + ridge * np.eye(columns.shape[1])
