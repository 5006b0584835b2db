"""Choose and evaluate the basis of every feature in a block.

A feature is a spline or, if it is categorical or takes few values, one constant for each level.
"""

from typing import NamedTuple

import numpy as np

from qascreen.core.arrays import Flags, Floats, Ints
from qascreen.jit.compiled import kernel, routine, vector_routine
from qascreen.jit.instructions import choose, larger, smaller
from qascreen.jit.loops import fill
from qascreen.numerics.order_statistics import sharpen, survey, weighted_select

SMALLEST_LEVEL = 5  # a level with fewer rows of positive weight is fitted at the centre


class Layout(NamedTuple):
    """The bases of a block of features."""

    discrete: Flags  # (b,) fitted level by level
    origins: Floats  # (b,) a value by the first inner knot, taken off x so no offset costs digits
    points: Floats  # (b, room) the levels, or the boundary and inner knots less the origin
    counts: Ints  # (b,) how many points are in use; below 2 the feature is constant or empty


def lay_out(x: Floats, present: Ints, categorical: Flags, degree: int, knots: int) -> Layout:
    """Choose the basis for each row of `x`, which has `present` values that are not NaN."""
    room = degree + knots + 2
    if categorical.any():  # levels are numbered from 0
        room = max(room, int(np.fmax.reduce(x[categorical], axis=None, initial=0)) + 2)
    b = len(x)
    layout = Layout(np.zeros(b, bool), np.zeros(b), np.zeros((b, room)), np.zeros(b, np.int64))
    _place_points(x, present, categorical, degree, knots, np.ones((2, x.shape[1])), layout)
    return layout


@kernel
def _place_points(
    x: Floats,
    present: Ints,
    categorical: Flags,
    degree: int,
    knots: int,
    scratch: Floats,
    layout: Layout,
) -> None:
    keys, ones = scratch[0], scratch[1]
    for f in range(len(x)):
        values, points = x[f], layout.points[f]
        for i in range(len(keys)):
            keys[i] = choose(np.isnan(values[i]), np.inf, values[i])
        most_levels = len(points) - 1 if categorical[f] else degree + knots + 1
        count = most_levels + 1
        if not _starts_distinct(keys, count):
            count = _list_levels(keys, ones, most_levels, points)
        layout.discrete[f] = count <= most_levels
        if count > most_levels:
            layout.origins[f], count = _place_knots(keys, ones, present[f], knots, points)
        layout.counts[f] = count


@routine
def _starts_distinct(keys: Floats, count: int) -> bool:
    """Tell whether the first `count` keys are present and differ, as a continuous feature's do."""
    distinct = count <= len(keys)
    for i in range(count if distinct else 0):
        distinct &= keys[i] < np.inf
        for j in range(i):
            distinct &= keys[i] != keys[j]
    return distinct


@routine
def _list_levels(keys: Floats, ones: Floats, most: int, points: Floats) -> int:
    """List the distinct values from the lowest, stopping at one more than `most`."""
    value = -np.inf
    for count in range(most + 1):
        points[count] = value = survey(keys, ones, len(keys), value, np.inf)[2]
        if value == np.inf:
            return count
    return most + 1


@routine
def _place_knots(
    keys: Floats, ones: Floats, present: int, knots: int, points: Floats
) -> tuple[float, int]:
    """Put knots at the range and at equally spaced quantiles. Return the origin and their count."""
    n, origin, count = len(keys), 0.0, 1
    lowest, highest = _range(keys, np.inf)
    density = 2.2 * present / (highest - lowest)  # about right for the middle of a bell
    value, rank = (lowest + highest) / 2, present / 2
    for k in range(1, knots + 1):
        # R's quantile type 7, in whole numbers so that a knot on a value is exactly on it.
        below, rest = divmod((present - 1) * k, knots + 1)
        guess = sharpen(keys, n, below + 1, value + (below + 1.0 - rank) / density, density)
        rank, value, following = survey(keys, ones, n, guess, np.inf)
        if rank != below + 1:
            value = weighted_select(keys, ones, n, below + 1.0, guess, density)
            rank, _, following = survey(keys, ones, n, value, np.inf)
        step = following - value if rank == below + 1 else 0.0
        origin = value if k == 1 else origin
        knot = (value - origin) + step * rest / (knots + 1)
        if (points[count - 1] if count > 1 else lowest - origin) < knot < highest - origin:
            points[count] = knot
            count += 1
    points[0], points[count] = lowest - origin, highest - origin
    return origin, count + 1


@vector_routine
def _range(keys: Floats, far: float) -> tuple[float, float]:
    lowest, highest = far, -far
    for i in range(len(keys)):
        lowest = smaller(lowest, keys[i])
        highest = larger(highest, choose(keys[i] < far, keys[i], -far))
    return lowest, highest


@kernel
def spline_design(
    x: Floats, origin: float, points: Floats, count: int, degree: int, design: Floats
) -> int:
    """Write the B-splines at `x` into the first rows of `design`, and return how many they are.

    `design` needs one spare row. Values past a boundary knot count as that knot; so does NaN.
    """
    at, n, last = design[len(design) - 1], len(x), count - 1
    lowest, highest = points[0], points[last]
    for i in range(n):
        shifted = x[i] - origin
        at[i] = smaller(choose(shifted > lowest, shifted, lowest), highest)

    # Degree 1: a tent on each knot. The two outer tents have one slope each.
    for j in range(count):
        left, right = points[max(j - 1, 0)], points[min(j + 1, last)]
        rise, lift = (1.0 / (points[j] - left), 0.0) if j > 0 else (0.0, 1.0)
        drop, hold = (1.0 / (right - points[j]), 0.0) if j < last else (0.0, 1.0)
        tent = design[j]
        for i in range(n):
            height = smaller((at[i] - left) * rise + lift, (right - at[i]) * drop + hold)
            tent[i] = larger(height, 0.0)

    # Cox-de Boor: each spline hands a share of itself to the next, and the rest stays.
    for power in range(2, degree + 1):
        width = count + power - 2
        fill(design[width], 0.0)
        for j in range(width - 1, -1, -1):
            left, right = points[max(j - power + 1, 0)], points[min(j + 1, last)]
            spline, following, scale = design[j], design[j + 1], 1.0 / (right - left)
            for i in range(n):
                following[i] += spline[i] * (at[i] - left) * scale
                spline[i] *= (right - at[i]) * scale
    return count + degree - 1


@routine
def level_numbers(x: Floats, points: Floats, count: int, out: Ints) -> None:
    """Number each value by its place among the levels. NaN is numbered 0."""
    for i in range(len(x)):
        out[i] = 0
    for level in range(1, count):
        value = points[level]
        for i in range(len(x)):
            out[i] += x[i] >= value
