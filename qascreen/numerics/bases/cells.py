"""Least squares within cells, for b fits that each have their own columns and weights.

A cell is a run of neighbouring rows with a constant of its own, such as one arm of one stratum.
Centring the columns in each cell fits those constants, and `products` then gives the normal
equations of the rest.
"""

from itertools import pairwise

import numpy as np

from qascreen.core.arrays import Floats, Ints
from qascreen.numerics.grouped import divide_or_zero

FEW_CELLS = 8  # up to which a loop over the cells is quicker than a pass over all of them at once


def centre_in_cells(columns: Floats, weights: Floats, bounds: Ints) -> None:
    """Subtract ``sum(w x) / sum(w)`` within each cell from (b, c, n) columns, in place.

    `weights` is (b, n). Cell k has the rows from ``bounds[k]`` up to ``bounds[k + 1]``, and the
    bounds run from 0 to n. A cell with no weight is left as it is.
    """
    weights = weights[:, None]
    bounds = np.unique(bounds)  # this drops the cells with no rows
    if len(bounds) - 1 <= FEW_CELLS:
        for start, stop in pairwise(bounds):
            cell = columns[..., start:stop]
            cell_weights = weights[..., start:stop]
            sums = cell @ cell_weights.mT
            cell -= divide_or_zero(sums, cell_weights.sum(axis=2, keepdims=True))
        return
    sums = np.add.reduceat(columns * weights, bounds[:-1], axis=2)
    means = divide_or_zero(sums, np.add.reduceat(weights, bounds[:-1], axis=2))
    columns -= np.repeat(means, np.diff(bounds), axis=2)


def products(left: Floats, right: Floats, weights: Floats) -> Floats:
    """Give the (b, l, r) sums ``sum_i w_i left_ji right_ki``.

    `left` is (b, l, n), `right` is (b, r, n), and `weights` is (b, n).
    """
    return left @ (right * weights[:, None]).mT
