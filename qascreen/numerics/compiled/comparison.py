"""Twins of the routines in `methods/comparison/sums.py`.

Each takes one feature at a time, and first gathers the rows at which that feature is present.
"""

import math

import numpy as np

from qascreen.core.arrays import Floats, Ints, aligned_empty
from qascreen.numerics.bases.splines import SMALLEST_LEVEL, Layout
from qascreen.numerics.compiled._arguments import plain
from qascreen.numerics.compiled._block_fits import plain_layout, write_splines
from qascreen.numerics.compiled.decorators import kernel, routine, vector_routine
from qascreen.numerics.compiled.loops import add_multiple, dot

CACHE_LINE = 8  # numbers of double precision
SPANNED = 1e-20  # as in the definition, which lies in a later folder and so cannot be imported


@routine
def _gather_present(values: Floats, y: Floats, x_out: Floats, y_out: Floats) -> int:
    """Copy the pairs whose value is present to the front of the outputs, and count them."""
    # Most features are complete, and this first loop vectorises.
    missing = 0
    for i in range(len(values)):
        x_out[i] = values[i]
        y_out[i] = y[i]
        if np.isnan(values[i]):
            missing += 1
    if missing == 0:
        return len(values)

    m = 0
    for i in range(len(values)):
        if not np.isnan(values[i]):
            x_out[np.uint64(m)] = values[i]
            y_out[np.uint64(m)] = y[i]
            m += 1
    return m


@vector_routine
def _centre(values: Floats, m: int) -> None:
    """Take the mean off the first m values, in two steps so that no offset costs digits."""
    first = values[0]
    for i in range(m):
        values[i] -= first
    total = 0.0
    for i in range(m):
        total += values[i]
    mean = total / m
    for i in range(m):
        values[i] -= mean


def variance_of_level_means(x: Floats, layout: Layout, y: Floats) -> Floats:
    """Return the variance of the fit of one mean to each level, for discrete features."""
    levels = plain(layout.points, np.float64)
    counts = plain(layout.counts, np.int64)
    return _fit_levels(plain(x, np.float64), levels, counts, plain(y, np.float64))


@kernel
def _fit_levels(x: Floats, levels: Floats, counts: Ints, y: Floats) -> Floats:
    variances = np.empty(len(x))
    values = np.empty(len(y))
    residuals = np.empty(len(y))
    for f in range(len(x)):
        m = _gather_present(x[f], y, values, residuals)
        _centre(residuals, m)
        explained = 0.0
        for k in range(counts[f]):
            size, total = _sum_at_level(values, residuals, m, levels[f, k])
            if size >= SMALLEST_LEVEL:
                explained += total * total / size
        variances[f] = explained / m
    return variances


@vector_routine
def _sum_at_level(values: Floats, residuals: Floats, m: int, level: float) -> tuple[int, float]:
    size = 0
    total = 0.0
    for i in range(m):
        residual = residuals[i]
        if values[i] == level:
            size += 1
            total += residual
    return size, total


def variance_of_spline_fit(x: Floats, layout: Layout, degree: int, y: Floats) -> Floats:
    """Return the variance of the least-squares spline fit, for features that are not discrete."""
    layout = plain_layout(layout)
    # The fit is half again as fast if every row of the workspace starts on a cache line.
    row_length = math.ceil(len(y) / CACHE_LINE) * CACHE_LINE
    workspace = aligned_empty(2 + layout.points.shape[1] + degree, row_length)
    return _fit_splines(plain(x, np.float64), layout, int(degree), plain(y, np.float64), workspace)


@kernel
def _fit_splines(x: Floats, layout: Layout, degree: int, y: Floats, workspace: Floats) -> Floats:
    variances = np.empty(len(x))
    values = workspace[0]
    residuals = workspace[1]
    basis = workspace[2:]
    for f in range(len(x)):
        m = _gather_present(x[f], y, values, residuals)
        _centre(residuals, m)
        knots = layout.points[f, : layout.counts[f]]
        width = write_splines(values[:m], layout.origins[f], knots, degree, basis)
        variances[f] = _explained_by(basis[:width], residuals, m) / m
    return variances


@routine
def _explained_by(basis: Floats, residuals: Floats, m: int) -> float:
    """Return the sum of squares that a basis explains, by modified Gram-Schmidt in place."""
    first_squares = np.empty(len(basis))
    for j in range(len(basis)):
        first_squares[j] = dot(basis[j], basis[j], m)
    explained = 0.0
    for j in range(len(basis)):
        q = basis[j]
        square = dot(q, q, m)
        if square > SPANNED * first_squares[j]:
            product = dot(q, residuals, m)
            explained += product / square * product
            add_multiple(residuals, -product / square, q, m)
            for k in range(j + 1, len(basis)):
                later = basis[k]
                add_multiple(later, -dot(q, later, m) / square, q, m)
    return explained


def sirs_utilities(x: Floats, y: Floats) -> Floats:
    """Return ``mean_k (sum_i z_i [y_i < y_k] / m)^2``, where z is the standardised feature."""
    return _sirs(plain(x, np.float64), plain(y, np.float64))


@kernel
def _sirs(x: Floats, y: Floats) -> Floats:
    utilities = np.empty(len(x))
    values = np.empty(len(y))
    response = np.empty(len(y))
    for f in range(len(x)):
        m = _gather_present(x[f], y, values, response)
        _centre(values, m)
        deviation = np.sqrt(dot(values, values, m) / (m - 1))
        scale = 1 / deviation if deviation > 0 else 0.0
        so_far = 0.0
        strictly_below = 0.0
        squares = 0.0
        for k in range(m - 1):
            so_far += scale * values[k]
            if response[k + 1] > response[k]:
                strictly_below = so_far
            squares += strictly_below * strictly_below
        utilities[f] = squares / m / m / m
    return utilities


def distance_covariances(x: Floats, y: Floats, by_level: bool) -> Floats:
    """Return the (b, 3) squared distance covariances of x with y, x with x, and y with y."""
    return _distance_covariances(plain(x, np.float64), plain(y, np.float64), bool(by_level))


@kernel
def _distance_covariances(x: Floats, y: Floats, by_level: bool) -> Floats:
    covariances = np.empty((len(x), 3))
    values = np.empty(len(y))
    response = np.empty(len(y))
    for f in range(len(x)):
        m = _gather_present(x[f], y, values, response)
        xy = xx = yy = a_overall = b_overall = 0.0
        for i in range(m):
            a, b, ab, aa, bb = _sum_distances_from(i, values, response, m, by_level)
            xy += ab - 2.0 * a * b / m
            xx += aa - 2.0 * a * a / m
            yy += bb - 2.0 * b * b / m
            a_overall += a / m
            b_overall += b / m
        covariances[f, 0] = (xy + a_overall * b_overall) / m / m
        covariances[f, 1] = (xx + a_overall * a_overall) / m / m
        covariances[f, 2] = (yy + b_overall * b_overall) / m / m
    return covariances


@vector_routine
def _sum_distances_from(
    i: int, values: Floats, response: Floats, m: int, by_level: bool
) -> tuple[float, float, float, float, float]:
    """Sum over j the distances a_ij and b_ij, their product, and their squares."""
    own_value = values[i]
    own_response = response[i]
    a_sum = b_sum = ab = aa = bb = 0.0
    for j in range(m):
        a = abs(values[j] - own_value)
        if by_level and a > 0:
            a = 1.0
        b = abs(response[j] - own_response)
        a_sum += a
        b_sum += b
        ab += a * b
        aa += a * a
        bb += b * b
    return a_sum, b_sum, ab, aa, bb


def warm_up() -> None:
    """Compile every kernel for every type that it takes."""
    y = np.arange(4.0)
    x = np.array([y, y])
    layout = Layout(discrete=np.zeros(2, bool), origins=np.zeros(2), points=x, counts=np.full(2, 4))
    variance_of_level_means(x, layout, y)
    variance_of_spline_fit(x, layout, 1, y)
    sirs_utilities(x, y)
    distance_covariances(x, y, by_level=False)
