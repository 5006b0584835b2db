"""The twin of the sums of untied features, in `methods/score/statistic/untied_sums.py`.

It runs the kernels of the separate steps on one small tile of features after another, and every
tile's columns are written over those of the last. There are b features, c contrasts, m loadings
and n rows.
"""

from typing import NamedTuple, Protocol

import numpy as np

from qascreen.core.arrays import Floats, Ints, aligned_empty
from qascreen.numerics.compiled._arguments import plain
from qascreen.numerics.compiled._score_shared import (
    BEND,
    N_COLUMNS,
    RAW,
    TREND,
    WAVE,
    ContrastPlan,
    ContrastsRecord,
    ResidualsRecord,
    RiskSetTermsRecord,
)
from qascreen.numerics.compiled.decorators import Function, kernel, routine, vector_routine
from qascreen.numerics.compiled.score_centring import CentringWork, SetsAndEvents, sum_complete
from qascreen.numerics.compiled.score_columns import fill_from_table, fold_trends
from qascreen.numerics.compiled.score_sums import Moments, add_row_sums, moments_of

CELLS_IN_TILE = 6400  # features times rows, whose 200 kB of columns stay in the second cache
NORMAL_KURTOSIS = 3  # a shape is sparse if its own is higher


class RankTableRecord(Protocol):
    columns: Floats
    column_of_shape: Ints
    bend_multiples: Floats
    power_sums: Floats


class UntiedRecord(Protocol):
    x: Floats
    order: Ints
    scalings: Floats
    table: RankTableRecord


class NullRecord(Protocol):
    residuals: ResidualsRecord
    terms: RiskSetTermsRecord
    is_log_rank: bool
    is_centred: bool


class SketchRecord(Protocol):
    entries: Ints
    factors: Floats
    width: int


class _Untied(NamedTuple):
    """The arguments of `look_up_columns`, and what is to be summed of their columns."""

    x: Floats  # (b, n)
    order: Ints  # (b, n) unsigned
    table: Floats  # (4, n)
    scalings: Floats  # (b, 2)
    shapes: Ints  # (c,) of each contrast
    is_centred: bool  # the sums over risk sets are all 0


class _Tile(NamedTuple):
    """What the t features of one tile write, and those of the next overwrite."""

    basis: Floats  # (t, 1, 4, n)
    plan: ContrastPlan
    centring: CentringWork


class _UntiedSums(NamedTuple):
    powers: Floats  # (b, 3, 1, 6)
    over_rows: Floats  # (3 or 6, b, 1, c)
    over_sets: Floats  # (4, b, 1, c)
    folded: Floats  # (b, width)
    products: Floats  # (b, 1, 4, m)


def sums_from_order(
    features: UntiedRecord,
    contrasts: ContrastsRecord,
    null: NullRecord,
    sketch: SketchRecord,
    loadings: Floats,
) -> tuple[Floats, Floats, Floats, Floats, Floats]:
    n_features, n_rows = features.x.shape
    untied = _Untied(
        x=plain(features.x, np.float64),
        order=plain(features.order, np.int32).view(np.uint32),
        table=plain(features.table.columns, np.float64),
        scalings=plain(features.scalings, np.float64),
        shapes=plain(contrasts.shapes, np.int64),
        is_centred=null.is_centred,
    )
    sets = SetsAndEvents.of(null.terms)
    tile_size = max(CELLS_IN_TILE // n_rows, 1)
    tile = _Tile(
        basis=aligned_empty(tile_size, 1, N_COLUMNS, n_rows),
        plan=_plan_of_tile(features.table, contrasts, tile_size),
        centring=CentringWork.of(sets),
    )
    by_contrast = (n_features, 1, len(contrasts.shapes))
    sums = _UntiedSums(
        powers=np.tile(features.table.power_sums[:, None], (n_features, 1, 1, 1)),
        over_rows=np.zeros((3 if null.is_log_rank else 6, *by_contrast)),
        over_sets=np.zeros((4, *by_contrast)),
        folded=np.zeros((n_features, sketch.width)),
        products=np.zeros((n_features, 1, N_COLUMNS, len(loadings))),
    )
    folding = (plain(sketch.entries, np.uint32), plain(sketch.factors, np.float64))
    moments = moments_of(null.residuals, np.float64)
    _sum_tiles(untied, moments, sets, folding, plain(loadings, np.float64), tile, sums)
    return sums


def _plan_of_tile(table: RankTableRecord, contrasts: ContrastsRecord, size: int) -> ContrastPlan:
    """Plan for features that have every shape. Which of those are sparse is found later."""
    multiples = np.tile(table.bend_multiples[contrasts.shapes], (size, 1, 1))
    return ContrastPlan(
        columns=plain(table.column_of_shape[contrasts.shapes], np.uint64),
        time_weights=plain(contrasts.time_weights, np.uint64),
        bend_multiples=multiples,
        is_tested=np.ones(multiples.shape, bool),
        is_sparse=np.zeros(multiples.shape, bool),
    )


def _borrowed(other_kernel: Function) -> Function:
    """Compile another module's kernel as a routine of this one, which keeps their caches apart."""
    return routine(getattr(other_kernel, "py_func", other_kernel))  # it has none if numba is off


_fill_from_table = _borrowed(fill_from_table)
_add_row_sums = _borrowed(add_row_sums)
_sum_complete = _borrowed(sum_complete)
_fold_trends = _borrowed(fold_trends)


@kernel
def _sum_tiles(
    untied: _Untied,
    moments: Moments,
    sets: SetsAndEvents,
    folding: tuple[Ints, Floats],
    loadings: Floats,
    tile: _Tile,
    sums: _UntiedSums,
) -> None:
    x, order, table, scalings, shapes, is_centred = untied
    entries, factors = folding
    n_features, n_rows = x.shape
    for first in range(0, n_features, len(tile.basis)):
        stop = min(first + len(tile.basis), n_features)
        basis = tile.basis[: stop - first]
        columns = basis.reshape(stop - first, N_COLUMNS, n_rows)
        powers = sums.powers[first:stop, :, 0]

        some = slice(first, stop)
        _fill_from_table(columns, x[some], order[some], table, scalings[some], powers[:, :, RAW])
        _add_row_sums(basis, tile.plan, moments, sums.over_rows[:, some])
        if not is_centred:
            _flag_sparse_shapes(powers, shapes, n_rows, tile.plan)
            _sum_complete(basis, tile.plan, sets, tile.centring, sums.over_sets[:, some])
        _fold_trends(columns, entries, factors, sums.folded[some])
        _multiply_columns(columns, loadings, sums.products[some])


@vector_routine
def _multiply_columns(columns: Floats, loadings: Floats, products: Floats) -> None:
    """Write the (t, 1, 4, m) sums of (t, 4, n) columns times each loading."""
    for f in range(len(columns)):
        for j in range(len(loadings)):
            trend = bend = raw = wave = 0.0
            for i in range(columns.shape[2]):
                trend += columns[f, TREND, i] * loadings[j, i]
                bend += columns[f, BEND, i] * loadings[j, i]
                raw += columns[f, RAW, i] * loadings[j, i]
                wave += columns[f, WAVE, i] * loadings[j, i]
            products[f, 0, TREND, j] = trend
            products[f, 0, BEND, j] = bend
            products[f, 0, RAW, j] = raw
            products[f, 0, WAVE, j] = wave


@routine
def _flag_sparse_shapes(powers: Floats, shapes: Ints, n_rows: int, plan: ContrastPlan) -> None:
    """Flag them in the plan, from the (t, 3, 6) sums of their squares, cubes and fourth powers."""
    for f in range(len(powers)):
        for c in range(len(shapes)):
            squares = powers[f, 0, shapes[c]]
            fourth_powers = powers[f, 2, shapes[c]]
            plan.is_sparse[f, 0, c] = n_rows * fourth_powers > NORMAL_KURTOSIS * squares * squares


def warm_up() -> None:
    """Compile the kernel, on no features."""
    no_rows = np.zeros((0, 1))
    no_shapes = np.zeros(0, np.int64)
    untied = _Untied(no_rows, no_rows.astype(np.uint32), no_rows, no_rows, no_shapes, False)
    moment = np.zeros((1, 1, 1))
    sets = SetsAndEvents.tiny()
    nothing = np.zeros((1, 1, 1, 1))
    tile = _Tile(nothing, ContrastPlan.tiny(np.float64), CentringWork.of(sets))
    sums = _UntiedSums(nothing, nothing, nothing, no_rows, nothing)
    folding = (np.zeros(0, np.uint32), np.zeros(0))
    _sum_tiles(untied, (moment, moment, moment), sets, folding, no_rows, tile, sums)
