"""A short cut to the basis columns of features with no ties, missing values, strata or covariates.

All such features have the same ranks, in different orders. So their trend, bend and wave are one
table, read in each feature's order, and only the raw values need any arithmetic.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike
from scipy.special import ndtri

from qascreen.core.arrays import Floats, Ints, aligned_empty
from qascreen.core.features import as_index
from qascreen.methods.score.statistic.basis_columns import (
    COLUMN_OF_SHAPE,
    N_COLUMNS,
    TWINS,
    ShapeBasis,
    multiples_of_bend,
    unit_scaling,
)
from qascreen.methods.score.statistic.contrasts import BEND, RAW, TREND, WAVE
from qascreen.numerics.grouped import divide_or_zero


class _RankTable(NamedTuple):
    """The `ShapeBasis` of one feature whose n values rise. Its raw column is left at 0."""

    columns: Floats  # (4, n)
    column_of_shape: Ints  # (6,)
    bend_multiples: Floats  # (6,)
    power_sums: Floats  # (3, 6)

    def all_combined(self, columns: Floats) -> Floats:
        """Combine (b, 1, 4, m) figures of the basis columns into the six shapes' (b, 1, 6, m)."""
        from_bend = self.bend_multiples[:, None] * columns[:, :, BEND, None]
        return columns.take(self.column_of_shape, axis=2) + from_bend


class UntiedFeatures(NamedTuple):
    """b features on n rows, which are treated as if none had ties."""

    x: Floats  # (b, n)
    order: Ints  # (b, n) the rows, by rising value
    scalings: Floats  # (b, 2) the answer of `unit_scaling`
    table: _RankTable

    @classmethod
    def of(cls, x: Floats, order: Ints) -> "UntiedFeatures":
        """Find the range of each feature, and the table of so many ranks."""
        n_features, n_rows = x.shape
        features = np.arange(n_features)
        least = x[features, order[:, 0]]
        most = x[features, order[:, -1]]
        return cls(x, order, np.column_stack(unit_scaling(least, most)), _rank_table(n_rows))

    def take(self, features: Ints) -> "UntiedFeatures":
        """Keep some of the features."""
        chosen = as_index(features)
        return UntiedFeatures(self.x[chosen], self.order[chosen], self.scalings[chosen], self.table)


def untied_basis(features: UntiedFeatures, dtype: DTypeLike) -> ShapeBasis:
    """Look up the basis of some features."""
    x, order, scalings, table = features
    n_features, n_rows = x.shape
    columns = aligned_empty(n_features, N_COLUMNS, n_rows, dtype=dtype)
    power_sums = np.tile(table.power_sums, (n_features, 1, 1))
    power_sums[:, :, RAW] = look_up_columns(columns, x, order, table.columns, scalings)
    return ShapeBasis(
        columns=columns[:, None],
        bend_multiples=np.tile(table.bend_multiples.astype(dtype), (n_features, 1, 1)),
        power_sums=power_sums[:, :, None],
        distinct=np.full(n_features, n_rows),
    )


@lru_cache(1)
def _rank_table(n_rows: int) -> _RankTable:
    midranks = (np.arange(n_rows) + 0.5) / n_rows
    centred = midranks - 0.5
    trend = ndtri(midranks)
    # The bend is even, and the other two are odd, so it is orthogonal to them already.
    bend = centred**2 - np.mean(centred**2)
    wave = centred**3 - trend * (trend @ centred**3) / (trend @ trend)

    columns = np.zeros((N_COLUMNS, n_rows))
    columns[TREND] = trend
    columns[BEND] = bend / bend.std()
    columns[WAVE] = wave / wave.std()
    bend_multiples = multiples_of_bend(trend.std(keepdims=True))[0]
    shapes = columns[COLUMN_OF_SHAPE] + bend_multiples[:, None] * columns[BEND]
    power_sums = np.array([(shapes**power).sum(axis=1) for power in (2, 3, 4)])
    return _RankTable(columns, COLUMN_OF_SHAPE, bend_multiples, power_sums)


@TWINS.has_twin(saves=2)
def look_up_columns(
    columns: Floats, x: Floats, order: Ints, table: Floats, scalings: Floats
) -> Floats:
    """Fill (b, 4, n) columns: three from the (4, n) table, and the raw one by standardising `x`.

    `scalings` is (b, 2), the answer of `unit_scaling`. Return the (b, 3) sums of the raw column's
    squares, cubes and fourth powers.
    """
    n_rows = x.shape[1]
    ranks = np.empty(x.shape, np.intp)
    np.put_along_axis(ranks, order, np.arange(n_rows), axis=1)
    for column in (TREND, BEND, WAVE):
        columns[:, column] = table[column].take(ranks)

    origin, scale = scalings.T[:, :, None]
    raw = (x / 2 - origin) * scale
    raw -= raw.mean(axis=1, keepdims=True)
    deviations = np.sqrt(np.vecdot(raw, raw) / n_rows)
    raw = divide_or_zero(raw, deviations[:, None])
    columns[:, RAW] = raw

    squares = raw * raw
    sums = [squares.sum(axis=1), np.vecdot(squares, raw), np.vecdot(squares, squares)]
    return np.column_stack(sums)
