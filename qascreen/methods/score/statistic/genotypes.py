"""Features with at most three values need no sorting, and only two indicators to project."""

import numpy as np
from scipy.special import ndtri

from qascreen.core.arrays import Flags, Floats, Ints, aligned_empty
from qascreen.jit.compiled import kernel, vector_routine
from qascreen.jit.instructions import choose, larger, smaller
from qascreen.jit.loops import extremes
from qascreen.methods.score.statistic.contrasts import BEND, TREND
from qascreen.methods.score.statistic.lines import draw_curves
from qascreen.numerics.bases.projection import Projection, summing


def few_values(x: Floats) -> tuple[Floats, Floats] | None:
    """If no feature has over three values, give the (b, 3) values and how many rows have each."""
    if len({value for value in x[0, :32].tolist() if value == value}) > 3:
        return None  # a glance spares continuous features the count
    values, counts = np.empty((2, len(x), 3))
    return (values, counts) if _tally(x, values, counts) else None


def from_indicators(
    x: Floats, values: Floats, counts: Floats, projection: Projection, present: Flags | None
) -> tuple[Floats, Ints]:
    """Project the indicators of the two rarer values, of which every line is a sum.

    A rare variant's products with the covariates need only its carriers.
    """
    (b, n), dtype = x.shape, projection.basis.dtype
    u = (np.cumsum(counts, axis=1) - counts / 2) / counts.sum(axis=1, keepdims=True).clip(1)
    u, distinct = np.where(counts > 0, u, 0.5), np.count_nonzero(counts, axis=1)
    heights, values = np.zeros((b, 4, 3), dtype), np.where(counts > 0, values, np.nan)
    heights[:, TREND], heights[:, BEND] = ndtri(u), u
    draw_curves(values, distinct, heights)
    order = np.argsort(-counts, axis=1, kind="stable")[:, : max(distinct.max(), 2)]
    heights = np.take_along_axis(heights, order[:, None], 2)
    carriers = x[:, None] == np.take_along_axis(values, order[:, 1:], 1)[:, :, None]
    lines = carriers.astype(dtype)
    if projection.width:
        products = summing(carriers.reshape(-1, n), dtype) @ projection.weighted
        projection.subtract_fit(lines, present, products)
    out = aligned_empty(b, 4, n, dtype=dtype)
    _mix(np.ascontiguousarray(heights[:, :, 1:] - heights[:, :, :1]), lines, out)
    return out, distinct


@kernel
def _mix(heights: Floats, indicators: Floats, out: Floats) -> None:
    """Multiply each feature's matrices, which is slow in BLAS for only one or two indicators."""
    last = indicators.shape[1] - 1
    for f in range(len(out)):
        first, second = indicators[f, 0], indicators[f, last]
        for line in range(4):
            a, b, own = heights[f, line, 0], heights[f, line, last], out[f, line]
            b = b if last else b - b
            for i in range(len(own)):
                own[i] = a * first[i] + b * second[i]


@kernel
def _tally(x: Floats, values: Floats, counts: Floats) -> bool:
    for f in range(len(x)):
        least, most = extremes(x[f])
        lower, upper, counts[f, 0], counts[f, 1], counts[f, 2] = _between(x[f], least, most)
        values[f, 0], values[f, 1], values[f, 2] = least, lower, most
        if lower < upper:
            return False
    return True


@vector_routine
def _between(x: Floats, least: float, most: float) -> tuple[float, ...]:
    """Find the extremes of the values within the ends. Count the rows at each end, and within."""
    lower, upper, at_least, within, at_most = most, least, 0.0, 0.0, 0.0
    for i in range(len(x)):
        above, below = x[i] > least, x[i] < most
        lower = smaller(lower, choose(above & below, x[i], most))
        upper = larger(upper, choose(above & below, x[i], least))
        at_least += choose(x[i] == least, 1.0, 0.0)
        within += choose(above & below, 1.0, 0.0)
        at_most += choose(above & (x[i] == most), 1.0, 0.0)
    return lower, upper, at_least, within, at_most
