"""The shapes of a feature: its trend, two curves, its raw values and its ends; or its levels."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from ..arrays import Flags, Floats, Ints, product_type
from ..features import Block
from ..jit.compiled import kernel, vector_routine
from ..jit.loops import extremes
from ..solvers.bases.basis import indicators
from ..solvers.bases.projection import Projection, summing
from ..solvers.ranks import SHORT_KEYS, own_scale, rank
from .contrasts import BEND, BOTTOM, RAW, SHAPES, TOP, TREND, WAVE

END = 0.7  # of the bend, which levels off one half of the trend and steepens the other
VANISHED = 1e-10  # the mean square below which a shape is all rounding. They start near 1
LINE_OF_SHAPE = np.array([TREND, BEND, RAW, WAVE, TREND, TREND])
BATCH_CELLS = 125_000  # whose shapes stay in the cache
FEWEST_IN_BATCH = 16  # for a product with the covariates' functions to run near full speed


class Shapes(NamedTuple):
    """Those of b features, each in g columns: one, or one for each level or arm.

    A shape is one of the lines, plus a multiple of the bend.
    """

    lines: Floats  # (b, g, l, n) 0 at a gap
    line_of: Ints  # (6,)
    bends: Floats  # (b, g, 6)
    sparsity: Floats  # (b, g, 6) 0 up to a normal's kurtosis, and near 1 if a few rows hold it all
    df: Floats  # (b, g, 6) each column's share of the degrees of freedom; 0 for no such shape
    raw_share: Floats  # (b,) as in `Contrasts.own_weights`
    distinct: Ints  # (b,) values
    present: Flags | None  # (b, n) if there are gaps
    gaps: Any  # the matrix that then sums over them

    @classmethod
    def of(
        cls, lines: Floats, bends: Floats, mass: Floats, distinct: Ints, present: Flags | None
    ) -> "Shapes":
        """Measure the shapes. `mass` is (b, n) or (1, n), and 0 at a gap."""
        line_of = np.arange(len(SHAPES)) if lines.shape[2] == len(SHAPES) else LINE_OF_SHAPE
        sums = np.empty((3, *bends.shape))
        _sum_powers(lines, line_of, bends, mass, sums)
        second, third, fourth = sums
        flat = second**2 / np.maximum(mass.sum(axis=1)[:, None, None] * fourth, 1e-300)
        # Skewness squared plus 1 equals the kurtosis for two values, and is less for any more.
        raw = (slice(None), 0, RAW)
        two_valued = third[raw] ** 2 / np.maximum(second[raw] * fourth[raw], 1e-300) + flat[raw]
        sparsity, df = np.clip(1 - 3 * flat, 0, 1), 1.0 * (second > 0)
        raw_share, gaps = (
            2 / 3 * two_valued**8,
            None if present is None else summing(~present, lines.dtype),
        )
        return cls(lines, line_of, bends, sparsity, df, raw_share, distinct, present, gaps)

    def values(self, shape: int) -> Floats:
        """Return one shape's (b, g, n) values."""
        bend = self.bends[:, :, shape, None] * self.lines[:, :, BEND]
        return (self.lines[:, :, self.line_of[shape]] + bend) * (self.df[:, :, shape, None] > 0)


def has_many_levels(block: Block) -> Flags:
    """Flag the factors with over two levels, which have no trend."""
    flags = block.categorical.copy()
    for f in np.flatnonzero(flags):
        flags[f] = len(np.unique(block.x[f][block.x[f] == block.x[f]])) > 2
    return flags


class Shaper:
    """Draws shapes on some rows, which it lists by stratum and arm, less some functions of them."""

    def __init__(
        self, strata: Ints, functions: Floats, shares: Floats | None, arms: Any = 0
    ) -> None:
        self.order = np.lexsort((arms + 0 * strata, strata))
        self._moves = bool((np.diff(self.order) < 0).any())
        self.strata, self.dtype = strata[self.order], product_type(len(strata))
        self.shares = None if shares is None else shares[self.order]
        functions = functions[:, self.order] if self._moves else functions
        self.projection = Projection(functions, self.strata, self.shares, self.dtype)

    def batches(self, block: Block) -> Iterator[tuple[Ints, Block]]:
        """Deal out a block, with the places of each batch's features. Factors go singly."""
        block = block.take_rows(self.order) if self._moves else block
        factors = has_many_levels(block)
        size = max(BATCH_CELLS // len(self.order), FEWEST_IN_BATCH if self.projection.width else 1)
        rest = np.flatnonzero(~factors)
        parts = np.array_split(rest, -(-len(rest) // size)) if len(rest) else []
        return ((at, block.take(at)) for at in (*parts, *np.flatnonzero(factors)[:, None]))

    def __call__(self, batch: Block) -> Shapes:
        return shapes_of(batch, self.strata, self.shares, self.projection)


def shapes_of(
    batch: Block, strata: Ints, shares: Floats | None, projection: Projection, ranks: Any = None
) -> Shapes:
    """Draw those of some numbers, or of one factor. Features are ranked within the `strata`.

    `ranks` is where to keep the (b, 2, n) normal scores and midranks, if they are wanted.
    """
    (b, n), dtype = batch.x.shape, projection.basis.dtype
    present = None if (batch.present == n).all() else batch.x == batch.x
    mass = projection.mass[None] if present is None else projection.mass * present
    if has_many_levels(batch).any():
        return _of_levels(batch.x[0], projection, mass, present)
    countable = n >= SHORT_KEYS and not strata[-1] and shares is None and ranks is None
    if countable and (few := _few_values(batch)):
        lines, distinct = _from_indicators(*few, projection, present)
    else:
        lines = np.empty((b, 4, n), dtype)
        if present is not None or strata[-1]:
            lines[:, :2] = 0.0
        distinct = rank(batch, strata, shares, lines)
        if ranks is not None:
            ranks[:] = lines[:, :2]
        _draw_curves(batch.x, distinct, lines)
        if strata[-1]:
            bounds = strata.searchsorted(np.arange(strata[-1] + 2))
            _rescale_in_strata(lines, mass, bounds, own_scale(strata, shares)[bounds[:-1]])
        projection.subtract_fit(lines, present)
    bends = np.zeros((b, 1, len(SHAPES)), dtype)
    _orthogonalise(lines, mass, projection.bounds, np.finfo(dtype).eps ** 0.6, bends)
    return Shapes.of(lines[:, None], bends, mass, distinct, present)


def _of_levels(codes: Floats, projection: Projection, mass: Floats, present: Any) -> Shapes:
    levels = np.nan_to_num(indicators(codes))[None].astype(mass.dtype)
    projection.take_out(levels, present)
    columns, df = decorrelated(levels[:, :, None].astype(float), mass)
    lines = np.zeros((*columns.shape[:2], 4, len(codes)), mass.dtype)
    lines[:, :, :1], bends = columns, np.zeros((*columns.shape[:2], len(SHAPES)), mass.dtype)
    shapes = Shapes.of(lines, bends, mass, np.array([levels.shape[1]]), present)
    return shapes._replace(df=df * (np.arange(len(SHAPES)) == TREND))


def _few_values(batch: Block) -> tuple[Floats, Flags] | None:
    """If no feature has over three values, give the (b, 3) values and their (b, 3, n) rows."""
    x = batch.x
    if len({value for value in x[0, :32].tolist() if value == value}) > 3:
        return None  # a glance spares continuous features the count
    values, rows = np.empty((len(x), 3)), np.empty((len(x), 3, x.shape[1]), bool)
    values[:, 0], values[:, 2] = np.fmin.reduce(x, axis=1), np.fmax.reduce(x, axis=1)
    np.equal(x, values[:, :1], out=rows[:, 0])
    np.equal(
        x, np.where(values[:, 2] > values[:, 0], values[:, 2], np.nan)[:, None], out=rows[:, 2]
    )
    between = (x == x) & ~(rows[:, 0] | rows[:, 2])
    values[:, 1] = np.where(between.any(axis=1), x[range(len(x)), between.argmax(axis=1)], np.nan)
    np.equal(x, values[:, 1:2], out=rows[:, 1])
    return (values, rows) if np.array_equal(between, rows[:, 1]) else None


def _from_indicators(
    values: Floats, rows: Flags, projection: Projection, present: Flags | None
) -> tuple[Floats, Ints]:
    """Project the indicators of the two rarer values, of which every line is a sum."""
    (b, _, n), dtype = rows.shape, projection.basis.dtype
    counts = np.array([*map(np.count_nonzero, rows.reshape(-1, n))]).reshape(b, 3)
    u = (np.cumsum(counts, axis=1) - counts / 2) / counts.sum(axis=1, keepdims=True).clip(1)
    u, distinct = np.where(counts > 0, u, 0.5), np.count_nonzero(counts, axis=1)
    heights = np.zeros((b, 4, 3), dtype)
    heights[:, TREND], heights[:, BEND] = ndtri(u), u
    _draw_curves(values, distinct, heights)
    order = np.argsort(-counts, axis=1, kind="stable")[:, : max(distinct.max(), 2)]
    heights = np.take_along_axis(heights, order[:, None], 2)
    carriers = rows[np.arange(b)[:, None], order[:, 1:]]
    lines = carriers.astype(dtype)
    if projection.width:
        products = summing(carriers.reshape(-1, n), dtype) @ projection.weighted
        projection.subtract_fit(lines, present, products)
    return (heights[:, :, 1:] - heights[:, :, :1]) @ lines, distinct


def decorrelated(columns: Floats, mass: Floats) -> tuple[Floats, Floats]:
    """Make (b, g, s, n) columns as independent as they can be, while moving each the least.

    Their z squared, times the shares of the degrees of freedom that are returned too, then add up
    to a chi-squared.
    """
    columns = columns.transpose(0, 2, 1, 3)
    sizes, directions = np.linalg.eigh((columns * mass[:, None, None]) @ columns.swapaxes(2, 3))
    kept = sizes > np.maximum(1e-5 * sizes[..., -1:], VANISHED * mass.sum(axis=1)[:, None, None])
    scaled = directions / np.sqrt(np.where(kept, sizes, np.inf))[:, :, None]
    df = (directions**2 * kept[:, :, None]).sum(axis=3)
    columns = scaled @ directions.swapaxes(2, 3) @ columns * (df > 1e-8)[..., None]
    return np.ascontiguousarray(columns.transpose(0, 2, 1, 3)), df.transpose(0, 2, 1)


@kernel
def _draw_curves(x: Floats, distinct: Ints, lines: Floats) -> None:
    """Turn the midranks into the curves that so many values can have, and scale the raw values."""
    for f in range(len(x)):
        values, bend, raw, wave = x[f], lines[f, BEND], lines[f, RAW], lines[f, WAVE]
        least, most = extremes(values)
        origin, half_range = least / 2, most / 2 - least / 2
        scale = 1.0 / half_range if half_range > 1e-300 else 0.0
        bent, waved = 12.0 * (distinct[f] > 2), 20.0 * (distinct[f] > 3)
        for i in range(len(values)):
            known = values[i] == values[i]
            u = bend[i] - 0.5 if known else 0.0
            bend[i], wave[i] = bent * u * u, waved * u * u * u
            raw[i] = (values[i] / 2 - origin) * scale if known else 0.0


@kernel
def _rescale_in_strata(lines: Floats, masses: Floats, bounds: Ints, own: Floats) -> None:
    """Let the raw values, like the ranks, take the scale of a large stratum."""
    for f in range(len(lines)):
        raw, mass, pooled, size = lines[f, RAW], masses[f % len(masses)], 0.0, 1e-300
        for g in range(len(own)):
            rows = slice(bounds[g], bounds[g + 1])
            count, _, squares = _mean_and_squares(raw[rows], mass[rows])
            pooled, size = pooled + squares, size + count
        for g in range(len(own)):
            values, masses_here = raw[bounds[g] : bounds[g + 1]], mass[bounds[g] : bounds[g + 1]]
            count, mean, squares = _mean_and_squares(values, masses_here)
            relative = squares * size / (count * pooled) if count * pooled > 0 else 0.0
            relative = own[g] * relative + 1 - own[g]
            scale = 1 / np.sqrt(relative) if relative > 1e-12 else 0.0
            for i in range(len(values)):
                rescaled = (values[i] - mean) * scale + (1 - own[g]) * mean
                values[i] = rescaled if masses_here[i] else 0.0


@vector_routine
def _mean_and_squares(values: Floats, mass: Floats) -> tuple[float, float, float]:
    count = total = squares = 0.0
    for i in range(len(values)):
        count, total = count + mass[i], total + mass[i] * np.float64(values[i])
    mean = total / count if count else 0.0
    for i in range(len(values)):
        squares += mass[i] * (values[i] - mean) * (values[i] - mean)
    return count, mean, squares


@kernel
def _orthogonalise(
    lines: Floats, masses: Floats, bounds: Ints, rounding: float, bends: Floats
) -> None:
    """Centre in the strata. Free each curve of those before. Standardise all but the trend."""
    for f in range(len(lines)):
        t, b, r, w = lines[f, TREND], lines[f, BEND], lines[f, RAW], lines[f, WAVE]
        mass = masses[f % len(masses)]
        size = tt = tb = tw = bb = bw = ww = rr = 0.0
        for g in range(len(bounds) - 1):
            rows = slice(bounds[g], bounds[g + 1])
            sums = _centre(t[rows], b[rows], r[rows], w[rows], mass[rows])
            size, tt, tb, tw = size + sums[0], tt + sums[1], tb + sums[2], tw + sums[3]
            bb, bw, ww, rr = bb + sums[4], bw + sums[5], ww + sums[6], rr + sums[7]
        least, varies = VANISHED * size, tt > VANISHED * size
        b_on_t, w_on_t = (tb / tt, tw / tt) if varies else (0.0, 0.0)
        b_left, bw = bb - b_on_t * tb, bw - b_on_t * tw
        bent = varies and b_left > least + rounding * bb
        w_on_b = bw / b_left if bent else 0.0
        w_left = ww - w_on_t * tw - w_on_b * bw
        by_trend, by_bend = 1.0 * varies, np.sqrt(size / b_left) if bent else 0.0
        by_wave = np.sqrt(size / w_left) if varies and w_left > least + rounding * ww else 0.0
        by_raw = np.sqrt(size / rr) if varies and rr > least else 0.0
        for i in range(len(t)):
            bend = b[i] - b_on_t * t[i]
            w[i] = by_wave * (w[i] - w_on_t * t[i] - w_on_b * bend)
            t[i], b[i], r[i] = by_trend * t[i], by_bend * bend, by_raw * r[i]
        end = END * np.sqrt(tt / size) if varies else 0.0
        bends[f, 0, TOP], bends[f, 0, BOTTOM] = end, -end


@vector_routine
def _centre(t: Floats, b: Floats, r: Floats, w: Floats, mass: Floats) -> tuple[float, ...]:
    """Centre four lines, and return the mass and the sums of the products that are needed."""
    zero = t[0] - t[0]  # as precise as the lines, to vectorise as widely
    size = mean_t = mean_b = mean_r = mean_w = tt = tb = tw = bb = bw = ww = rr = zero
    for i in range(len(t)):
        size, mean_t, mean_b = size + mass[i], mean_t + mass[i] * t[i], mean_b + mass[i] * b[i]
        mean_r, mean_w = mean_r + mass[i] * r[i], mean_w + mass[i] * w[i]
    if size:
        mean_t, mean_b, mean_r, mean_w = mean_t / size, mean_b / size, mean_r / size, mean_w / size
    for i in range(len(t)):
        m = mass[i]
        ti, bi, ri, wi = t[i] - mean_t, b[i] - mean_b, r[i] - mean_r, w[i] - mean_w
        t[i], b[i], r[i], w[i] = (ti, bi, ri, wi) if m else (zero, zero, zero, zero)
        tt, tb, tw, rr = tt + m * ti * ti, tb + m * ti * bi, tw + m * ti * wi, rr + m * ri * ri
        bb, bw, ww = bb + m * bi * bi, bw + m * bi * wi, ww + m * wi * wi
    return size, tt, tb, tw, bb, bw, ww, rr


@kernel
def _sum_powers(lines: Floats, line_of: Ints, bends: Floats, masses: Floats, out: Floats) -> None:
    for f in range(len(lines)):
        for g in range(lines.shape[1]):
            for s in range(len(line_of)):
                line, bend, mass = (
                    lines[f, g, line_of[s]],
                    lines[f, g, BEND],
                    masses[f % len(masses)],
                )
                sums = _powers(line, bend, bends[f, g, s], mass)
                out[0, f, g, s], out[1, f, g, s], out[2, f, g, s] = sums


@vector_routine
def _powers(line: Floats, bend: Floats, bent: float, mass: Floats) -> tuple[float, float, float]:
    second = third = fourth = bent - bent
    for i in range(len(line)):
        value = line[i] + bent * bend[i]
        square = mass[i] * value * value
        second, third, fourth = (
            second + square,
            third + square * value,
            fourth + square * value * value,
        )
    return second, third, fourth
