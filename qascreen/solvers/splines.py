"""Choose and evaluate the basis of every feature in a block.

A feature is a spline or, if it is categorical or takes few values, one constant for each level.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Flags, Floats, Ints
from ..compiled import kernel, routine
from .loops import fill


class Layout(NamedTuple):
    """The bases of a block of features."""

    discrete: Flags  # (b,) fitted level by level
    origins: Floats  # (b,) a middle value, taken off a spline's x so that no offset costs digits
    points: Floats  # (b, room) the levels, or the boundary and inner knots less the origin
    counts: Ints  # (b,) how many points are in use; below 2 the feature is constant or empty


def lay_out(x: Floats, present: Ints, categorical: Flags, degree: int, knots: int) -> Layout:
    """Choose the basis for each row of `x`, which has `present` values that are not NaN."""
    room = degree + knots + 2
    if categorical.any():  # levels are numbered from 0
        room = max(room, int(np.fmax.reduce(x[categorical], axis=None, initial=0)) + 2)
    b = len(x)
    layout = Layout(np.zeros(b, bool), np.zeros(b), np.zeros((b, room)), np.zeros(b, np.int64))
    _place_points(np.sort(x, axis=1), present, categorical, degree, knots, layout)
    return layout


@kernel
def _place_points(
    ordered: Floats, present: Ints, categorical: Flags, degree: int, knots: int, layout: Layout
) -> None:
    for f in range(len(ordered)):
        values, points, n = ordered[f], layout.points[f], present[f]
        most_levels = len(points) - 1 if categorical[f] else degree + knots + 1
        count = 0
        for i in range(n):
            if i == 0 or values[i] != values[i - 1]:
                points[count] = values[i]
                count += 1
                if count > most_levels:
                    break
        layout.discrete[f] = count <= most_levels
        if count > most_levels:
            origin = layout.origins[f] = values[n // 2]
            points[0], last = values[0] - origin, values[n - 1] - origin
            count = 1
            for k in range(1, knots + 1):
                # R's quantile type 7, in whole numbers so that a knot on a value is exactly on it.
                below, rest = divmod((n - 1) * k, knots + 1)
                step = values[below + 1] - values[below]
                knot = (values[below] - origin) + step * rest / (knots + 1)
                if points[count - 1] < knot < last:
                    points[count] = knot
                    count += 1
            points[count] = last
            count += 1
        layout.counts[f] = count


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
        at[i] = min(shifted, highest) if shifted > lowest else lowest

    # Degree 1: a tent on each knot. The two outer tents have one slope each.
    for j in range(count):
        left, right = points[max(j - 1, 0)], points[min(j + 1, last)]
        rise, lift = (1.0 / (points[j] - left), 0.0) if j > 0 else (0.0, 1.0)
        drop, hold = (1.0 / (right - points[j]), 0.0) if j < last else (0.0, 1.0)
        tent = design[j]
        for i in range(n):
            tent[i] = max(min((at[i] - left) * rise + lift, (right - at[i]) * drop + hold), 0.0)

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


def unit_ranks(x: Floats, present: Ints) -> Floats:
    """Replace each row of `x` by ``(midrank - 0.5) / n``. NaN stays NaN."""
    ranks = np.full_like(x, np.nan)
    # numpy's fast sort gives way to a slow one when it meets NaN.
    sortable = np.where(np.isnan(x), np.inf, x) if (present < x.shape[1]).any() else x
    _midranks(x, np.argsort(sortable, axis=1), present, ranks)
    return ranks


@kernel
def _midranks(x: Floats, orders: Ints, present: Ints, ranks: Floats) -> None:
    for f in range(len(x)):
        values, order, n = x[f], orders[f], present[f]
        start = 0
        for stop in range(1, n + 1):
            if stop == n or values[order[stop]] != values[order[start]]:
                for i in range(start, stop):
                    ranks[f, order[i]] = (start + stop) / (2 * n)
                start = stop
