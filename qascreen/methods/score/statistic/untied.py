"""With no ties, gaps, strata or covariates, the lines of ranks are one table in another order."""

from functools import lru_cache
from typing import Any

import numpy as np
from scipy.special import ndtri

from qascreen.core.arrays import Floats, Ints, aligned_empty
from qascreen.jit.compiled import kernel, vector_routine
from qascreen.jit.instructions import unsigned
from qascreen.methods.score.statistic.contrasts import BEND, BOTTOM, RAW, SHAPES, TOP, TREND, WAVE
from qascreen.methods.score.statistic.lines import END, LINE_OF_SHAPE, Lines, per_half_range, scaled


def looked_up(x: Floats, rows: Ints, distinct: Ints, dtype: Any) -> Lines:
    """Take the features for untied ones, whose `rows` are listed by rising value."""
    table, bends, own_powers = _table(x.shape[1])
    lines, powers = (
        aligned_empty(len(x), 1, 4, x.shape[1], dtype=dtype),
        np.tile(own_powers, (len(x), 1, 1)),
    )
    _look_up(x, rows, table, np.empty(x.shape[1], np.uint32), lines, powers)
    return Lines(lines, np.tile(bends.astype(dtype), (len(x), 1, 1)), powers[:, :, None], distinct)


@lru_cache(1)
def _table(n: int) -> tuple[Floats, Floats, Floats]:
    """Give the lines of the ranks in order, with their bends and powers."""
    u = (np.arange(n) + 0.5) / n - 0.5
    lines, bends = np.zeros((4, n)), np.zeros(len(SHAPES))
    trend = lines[TREND] = ndtri(u + 0.5)
    # By symmetry the bend is free of the other two already.
    bend, wave = u**2 - np.mean(u**2), u**3 - trend * (trend @ u**3) / (trend @ trend)
    lines[BEND], lines[WAVE] = bend / bend.std(), wave / wave.std()
    bends[TOP], bends[BOTTOM] = END * trend.std(), -END * trend.std()
    shapes = lines[LINE_OF_SHAPE] + bends[:, None] * lines[BEND]
    return lines, bends, np.array([(shapes**power).sum(axis=1) for power in (2, 3, 4)])


@kernel
def _look_up(
    x: Floats, rows: Ints, table: Floats, ranks: Ints, lines: Floats, powers: Floats
) -> None:
    for f in range(len(x)):
        values, order, own = x[f], rows[f], lines[f, 0]
        for place in range(len(order)):
            ranks[unsigned(order[place])] = place
        for i in range(len(ranks)):
            place = ranks[i]
            own[TREND, i], own[BEND, i] = table[TREND, place], table[BEND, place]
            own[WAVE, i] = table[WAVE, place]
        least, most = values[unsigned(order[0])], values[unsigned(order[len(order) - 1])]
        sums = _standardise(values, least / 2, per_half_range(least, most), own[RAW])
        powers[f, 0, RAW], powers[f, 1, RAW], powers[f, 2, RAW] = sums


@vector_routine
def _standardise(values: Floats, origin: float, scale: float, out: Floats) -> tuple[float, ...]:
    """Write values of mean 0 and variance 1, and sum their powers."""
    n, total, second, third, fourth = len(values), 0.0, 0.0, 0.0, 0.0
    for i in range(n):
        total += scaled(values[i], origin, scale)
    for i in range(n):
        value = scaled(values[i], origin, scale) - total / n
        square = value * value
        second, third, fourth = second + square, third + square * value, fourth + square * square
    unit = np.sqrt(n / second) if second else 0.0
    for i in range(n):
        out[i] = (scaled(values[i], origin, scale) - total / n) * unit
    square = unit * unit
    return second * square, third * square * unit, fourth * square * square
