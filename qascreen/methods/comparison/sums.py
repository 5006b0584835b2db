"""Compiled sums behind the complete-data comparison methods. The response is in rising order."""

import numpy as np

from qascreen.core.arrays import Floats, Ints
from qascreen.jit.compiled import kernel, routine, vector_routine
from qascreen.jit.loops import add_multiple, centre, dot, standardise
from qascreen.numerics.bases.splines import SMALLEST_LEVEL, Layout, spline_design


@routine
def gather_present(x: Floats, y: Floats, x_out: Floats, y_out: Floats) -> int:
    """Copy the pairs in which `x` is present to the front of the outputs, and count them."""
    n = 0
    for i in range(len(x)):
        if not np.isnan(x[i]):
            x_out[n], y_out[n] = x[i], y[i]
            n += 1
    return n


def least_squares_norms(
    x: Floats, features: Ints, layout: Layout, degree: int, y: Floats, out: Floats
) -> None:
    """Write ``mean((f(x) - mean(y))**2)`` for the least-squares fit f of each of `features`."""
    design = np.zeros((layout.points.shape[1] + degree, len(y)))
    _least_squares(x, features, layout, degree, y, design, np.zeros((2, len(y))), out)


@kernel
def _least_squares(
    x: Floats,
    features: Ints,
    layout: Layout,
    degree: int,
    y: Floats,
    design: Floats,
    scratch: Floats,
    out: Floats,
) -> None:
    at, left = scratch[0], scratch[1]
    for f in features:
        n = gather_present(x[f], y, at, left)
        centre(left, n)
        points, count, explained = layout.points[f], layout.counts[f], 0.0
        if layout.discrete[f]:
            for level in range(count):
                size, total = 0, 0.0
                for i in range(n):
                    size += at[i] == points[level]
                    total += left[i] * (at[i] == points[level])
                explained += total * total / size if size >= SMALLEST_LEVEL else 0.0
        else:
            # Gram-Schmidt, passing over a spline that the others already span.
            width = spline_design(at, layout.origins[f], points, count, degree, design)
            for j in range(width):
                design[len(design) - 1, j] = dot(design[j], design[j], n)
            for j in range(width):
                square = dot(design[j], design[j], n)
                if square > 1e-20 * design[len(design) - 1, j]:
                    slope = dot(design[j], left, n) / square
                    explained += slope * slope * square
                    add_multiple(left, -slope, design[j], n)
                    for k in range(j + 1, width):
                        add_multiple(
                            design[k], -dot(design[j], design[k], n) / square, design[j], n
                        )
        out[f] = explained / n


def sirs_utilities(x: Floats, y: Floats) -> Floats:
    """Compute ``mean_k (sum_i z_i [y_i < y_k] / n)**2`` for each standardised row z of `x`."""
    out = np.zeros(len(x))
    _sirs(x, y, np.zeros((2, len(y))), out)
    return out


@kernel
def _sirs(x: Floats, y: Floats, scratch: Floats, out: Floats) -> None:
    z, response = scratch[0], scratch[1]
    for f in range(len(x)):
        n = gather_present(x[f], y, z, response)
        standardise(z, n)
        so_far = strictly_below = squares = 0.0
        for k in range(n):
            if k > 0 and response[k] > response[k - 1]:
                strictly_below = so_far
            squares += strictly_below * strictly_below
            so_far += z[k]
        out[f] = squares / float(n) ** 3


def distance_covariances(x: Floats, y: Floats, by_level: bool) -> Floats:
    """Compute the squared distance covariances (xy, xx, yy) of each row of `x` with `y`."""
    out = np.zeros((len(x), 3))
    _distance_covariances(x, y, by_level, np.zeros((2, len(y))), out)
    return out


@kernel
def _distance_covariances(
    x: Floats, y: Floats, by_level: bool, scratch: Floats, out: Floats
) -> None:
    a, b = scratch[0], scratch[1]
    cap = 1.0 if by_level else np.inf  # the codes of two levels differ by at least 1
    for f in range(len(x)):
        n = gather_present(x[f], y, a, b)
        xy = xx = yy = total_a = total_b = 0.0
        # Double centring needs only the sums along each row of the two distance matrices.
        for i in range(n):
            sum_a, sum_b, sum_ab, sum_aa, sum_bb = _row_sums(a, b, n, i, cap)
            xy += sum_ab - 2.0 * sum_a * sum_b / n
            xx += sum_aa - 2.0 * sum_a * sum_a / n
            yy += sum_bb - 2.0 * sum_b * sum_b / n
            total_a += sum_a / n
            total_b += sum_b / n
        out[f, 0] = (xy + total_a * total_b) / n / n
        out[f, 1] = (xx + total_a * total_a) / n / n
        out[f, 2] = (yy + total_b * total_b) / n / n


@vector_routine
def _row_sums(
    a: Floats, b: Floats, n: int, row: int, cap: float
) -> tuple[float, float, float, float, float]:
    sum_a = sum_b = sum_ab = sum_aa = sum_bb = 0.0
    own_a, own_b = a[row], b[row]
    for i in range(n):
        in_a, in_b = min(abs(a[i] - own_a), cap), abs(b[i] - own_b)
        sum_a += in_a
        sum_b += in_b
        sum_ab += in_a * in_b
        sum_aa += in_a * in_a
        sum_bb += in_b * in_b
    return sum_a, sum_b, sum_ab, sum_aa, sum_bb
