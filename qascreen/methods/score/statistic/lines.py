"""Draw the four lines of a numeric feature: its trend, its bend, its raw values and its wave.

This is the definition. `untied.py` and `genotypes.py` are short cuts to the same lines.
"""

from typing import Any, NamedTuple

import numpy as np

from qascreen.core.arrays import Flags, Floats, Ints, aligned_empty
from qascreen.core.features import Block
from qascreen.jit.compiled import kernel, routine, vector_routine
from qascreen.jit.loops import extremes
from qascreen.methods.score.statistic.contrasts import BEND, BOTTOM, RAW, SHAPES, TOP, TREND, WAVE
from qascreen.numerics.bases.projection import Projection
from qascreen.numerics.ranks import own_scale, rank

END = 0.7  # of the bend, which levels off one half of the trend and steepens the other
VANISHED = 1e-10  # the mean square below which a shape is all rounding. They start near 1
LINE_OF_SHAPE = np.array([TREND, BEND, RAW, WAVE, TREND, TREND])


class Lines(NamedTuple):
    """The lines of b features in g columns, as in `Shapes`."""

    lines: Floats  # (b, g, l, n)
    bends: Floats  # (b, g, 6)
    powers: Floats  # (b, 3, g, 6) the sums of each shape's squares, cubes and fourth powers
    distinct: Ints  # (b,) values

    @classmethod
    def of(cls, lines: Floats, bends: Floats, mass: Floats, distinct: Ints) -> "Lines":
        """Sum the powers."""
        powers = np.empty((len(lines), 3, *bends.shape[1:]))
        _sum_powers(lines, lines_of_shapes(lines), bends, mass, powers)
        return cls(lines, bends, powers, distinct)


def lines_of_shapes(lines: Floats) -> Ints:
    """Say which line each shape starts from. The ends may have lines of their own."""
    return np.arange(len(SHAPES)) if lines.shape[2] == len(SHAPES) else LINE_OF_SHAPE


def drawn(
    batch: Block,
    strata: Ints,
    shares: Floats | None,
    projection: Projection,
    present: Flags | None,
    ranks: Any = None,
    found: Any = None,
) -> tuple[Floats, Ints]:
    """Give the (b, 4, n) lines, less the covariates, and the number of distinct values.

    `ranks` is where to keep the (b, 2, n) normal scores and midranks, if they are wanted. The
    `sorted_rows` may have been `found` already.
    """
    lines = aligned_empty(len(batch.x), 4, len(strata), dtype=projection.basis.dtype)
    if present is not None or strata[-1]:
        lines[:, :2] = 0.0
    distinct = rank(batch, strata, shares, lines, found)
    if ranks is not None:
        ranks[:] = lines[:, :2]
    draw_curves(batch.x, distinct, lines)
    if strata[-1]:
        bounds = strata.searchsorted(np.arange(strata[-1] + 2))
        mass = projection.mass_of(present)
        _rescale_in_strata(lines, mass, bounds, own_scale(strata, shares)[bounds[:-1]])
    projection.subtract_fit(lines, present)
    return lines, distinct


def finished(lines: Floats, distinct: Ints, mass: Floats, projection: Projection) -> Lines:
    """Orthogonalise the lines against one another, and measure them."""
    bends = np.zeros((len(lines), 1, len(SHAPES)), lines.dtype)
    _orthogonalise(lines, mass, projection.bounds, float(np.finfo(lines.dtype).eps) ** 0.6, bends)
    return Lines.of(lines[:, None], bends, mass, distinct)


@routine
def per_half_range(least: float, most: float) -> float:
    """Give the scale for `scaled`, which is 0 for a constant."""
    half_range = most / 2 - least / 2
    return 1.0 / half_range if half_range > 1e-300 else 0.0


@routine
def scaled(value: float, origin: float, scale: float) -> float:
    """Put a value between 0 and 1. Halves cannot overflow."""
    return (value / 2 - origin) * scale


@kernel
def draw_curves(x: Floats, distinct: Ints, lines: Floats) -> None:
    """Turn the midranks into the curves that so many values can have, and scale the raw values."""
    for f in range(len(x)):
        values, bend, raw, wave = x[f], lines[f, BEND], lines[f, RAW], lines[f, WAVE]
        least, most = extremes(values)
        origin, scale = least / 2, per_half_range(least, most)
        bent, waved = 12.0 * (distinct[f] > 2), 20.0 * (distinct[f] > 3)
        for i in range(len(values)):
            known = values[i] == values[i]
            u = bend[i] - 0.5 if known else 0.0
            bend[i], wave[i] = bent * u * u, waved * u * u * u
            raw[i] = scaled(values[i], origin, scale) if known else 0.0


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
                line, bend = lines[f, g, line_of[s]], lines[f, g, BEND]
                sums = _powers(line, bend, bends[f, g, s], masses[f % len(masses)])
                out[f, 0, g, s], out[f, 1, g, s], out[f, 2, g, s] = sums


@vector_routine
def _powers(line: Floats, bend: Floats, bent: float, mass: Floats) -> tuple[float, float, float]:
    second = third = fourth = bent - bent
    for i in range(len(line)):
        value = line[i] + bent * bend[i]
        square = mass[i] * value * value
        second, third = second + square, third + square * value
        fourth += square * value * value
    return second, third, fourth
