"""A short cut to the basis of complete features with few values, such as small counts.

With no strata or covariates, each column is a function of the feature's value. So the columns are
built and finished on one row for each value, weighted by how often it occurs, and then looked up.
There are b features on n rows, with at most d values each.
"""

import numpy as np
from numpy.typing import DTypeLike
from scipy.special import ndtri

from qascreen.core.arrays import Floats, Ints, aligned_empty
from qascreen.methods.score.statistic.basis_columns import (
    N_COLUMNS,
    TWINS,
    ShapeBasis,
    add_curves,
    finished,
)
from qascreen.methods.score.statistic.contrasts import BEND, TREND

MOST_DISTINCT = 16  # each value costs a pass over the rows, so more are ranked as usual


def few_valued_basis(x: Floats, dtype: DTypeLike) -> ShapeBasis | None:
    """Build the basis of (b, n) features, unless one of them has too many values."""
    n_features, n_rows = x.shape
    if len(np.unique(x[0])) > MOST_DISTINCT:  # which spares most batches the listing
        return None
    values, counts, places = list_values(x, MOST_DISTINCT)
    if counts.sum() < x.size:
        return None
    distinct = np.count_nonzero(counts, axis=1)
    n_values = distinct.max()
    values = values[:, :n_values]
    counts = counts[:, :n_values]

    # 1. Find the height of each column at each value.
    is_below = values[:, None, :] < values[:, :, None]
    rows_below = np.einsum("fjk,fk->fj", is_below, counts)
    midranks = np.where(counts > 0, (rows_below + counts / 2) / n_rows, 0.5)
    heights = np.zeros((n_features, N_COLUMNS, n_values), dtype)
    heights[:, TREND] = ndtri(midranks)
    heights[:, BEND] = midranks
    add_curves(heights, values, distinct)
    by_value = finished(heights, distinct, counts, bounds=np.array([0, n_values]))

    # 2. Give each row the heights of its value.
    columns = aligned_empty(n_features, N_COLUMNS, n_rows, dtype=dtype)
    look_up_heights(columns, by_value.columns[:, 0], places)
    return by_value._replace(columns=columns[:, None])


@TWINS.has_twin(saves=11)
def list_values(x: Floats, most: int) -> tuple[Floats, Floats, Ints]:
    """List the first `most` distinct values of (b, n) features, in the order in which they occur.

    Return the (b, most) values and their counts, filled out with NaN and 0; and the (b, n) place
    of each row's value in the list. A row whose value is not listed has the place 0.
    """
    features = np.arange(len(x))
    values = np.full((len(x), most), np.nan)
    counts = np.zeros((len(x), most))
    places = np.zeros(x.shape, np.uint8)
    is_unlisted = np.ones(x.shape, bool)
    for place in range(most):
        has_more = is_unlisted.any(axis=1)
        if not has_more.any():
            break
        values[has_more, place] = x[features, is_unlisted.argmax(axis=1)][has_more]
        has_value = x == values[:, place, None]
        counts[:, place] = np.count_nonzero(has_value, axis=1)
        places[has_value] = place
        is_unlisted &= ~has_value
    return values, counts, places


@TWINS.has_twin(saves=0.5)
def look_up_heights(columns: Floats, heights: Floats, places: Ints) -> None:
    """Fill (b, 4, n) columns from their (b, 4, d) heights, at each row's (b, n) place."""
    n_features, _, n_values = heights.shape
    among_all_lists = places + n_values * np.arange(n_features)[:, None]
    for column in range(N_COLUMNS):
        columns[:, column] = heights[:, column].take(among_all_lists)
