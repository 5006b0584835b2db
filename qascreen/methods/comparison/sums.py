"""The sums behind the comparison methods for complete data.

Throughout, `x` is (b, n) with NaN at a missing value, and the (n,) response `y` is in rising order.
Each feature's sums and means are over the m rows at which it is present.
"""

import numpy as np

from qascreen.core.arrays import Flags, Floats, Ints
from qascreen.core.features import as_index
from qascreen.numerics.bases.splines import SMALLEST_LEVEL, Layout, rows_at_level, spline_designs
from qascreen.numerics.compiled.choice import Twins
from qascreen.numerics.grouped import divide_or_zero

TWINS = Twins("comparison", compile_seconds=3.7)

# A basis column is passed over if those before it leave less than this share of its sum of squares.
SPANNED = 1e-20


def least_squares_norms(
    x: Floats, features: Ints, layout: Layout, degree: int, y: Floats, out: Floats
) -> None:
    """Write ``mean((f(x) - mean(y))^2)`` for the least-squares fit f of each of `features`."""
    is_discrete = layout.discrete[features]
    discrete = features[is_discrete]
    if len(discrete) > 0:
        out[discrete] = variance_of_level_means(x[as_index(discrete)], layout.take(discrete), y)
    smooth = features[~is_discrete]
    if len(smooth) > 0:
        out[smooth] = variance_of_spline_fit(x[as_index(smooth)], layout.take(smooth), degree, y)


def _centred(values: Floats, present: Flags) -> Floats:
    """Take each feature's mean off (b, n) values, and put 0 where the feature is missing.

    One of the values is taken off first, so that a common offset costs the mean no digits.
    """
    first_rows = np.argmax(present, axis=1)
    centred = values - np.take_along_axis(values, first_rows[:, None], axis=1)
    missing = ~present
    centred[missing] = 0.0
    centred -= (centred.sum(axis=1) / np.count_nonzero(present, axis=1))[:, None]
    centred[missing] = 0.0
    return centred


@TWINS.has_twin(saves=5.0)
def variance_of_level_means(x: Floats, layout: Layout, y: Floats) -> Floats:
    """Return ``sum over levels of size * (level's mean - mean(y))^2 / m``, for discrete features.

    A level with too few rows adds nothing.
    """
    present = ~np.isnan(x)
    residuals = _centred(np.broadcast_to(y, x.shape), present)
    explained = np.zeros(len(x))
    for level in range(layout.counts.max()):
        at_level = rows_at_level(x, layout, level)
        size = np.count_nonzero(at_level, axis=1)
        total = np.einsum("fi,fi->f", at_level, residuals)
        explained += np.where(size >= SMALLEST_LEVEL, divide_or_zero(total**2, size), 0.0)
    return explained / np.count_nonzero(present, axis=1)


@TWINS.has_twin(saves=120.0)
def variance_of_spline_fit(x: Floats, layout: Layout, degree: int, y: Floats) -> Floats:
    """Return ``sum over j of (q_j . y)^2 / (q_j . q_j) / m``, for features that are not discrete.

    Here y is centred, and the q_j are the B-splines made orthogonal by modified Gram-Schmidt.
    """
    present = ~np.isnan(x)
    residuals = _centred(np.broadcast_to(y, x.shape), present)
    basis = np.where(present[:, None], spline_designs(x, layout, degree), 0.0)
    first_squares = np.einsum("fji,fji->fj", basis, basis)
    explained = np.zeros(len(x))
    for j in range(basis.shape[1]):
        q = basis[:, j]
        square = np.einsum("fi,fi->f", q, q)
        square[square <= SPANNED * first_squares[:, j]] = np.inf  # which makes its slopes 0
        product = np.einsum("fi,fi->f", q, residuals)
        slope = product / square
        explained += slope * product

        # Take this column out of the response and out of the later columns.
        residuals -= slope[:, None] * q
        later = basis[:, j + 1 :]
        later_slopes = np.einsum("fji,fi->fj", later, q) / square[:, None]
        later -= later_slopes[:, :, None] * q[:, None]
    return explained / np.count_nonzero(present, axis=1)


@TWINS.has_twin(saves=8.0)
@np.errstate(over="ignore")  # a feature too large to square gets a utility of 0
def sirs_utilities(x: Floats, y: Floats) -> Floats:
    """Return ``mean_k (sum_i z_i [y_i < y_k] / m)^2``, where z is the standardised feature."""
    present = ~np.isnan(x)
    m = np.count_nonzero(present, axis=1).astype(float)
    z = _centred(x, present)
    deviations = np.sqrt(np.einsum("fi,fi->f", z, z) / (m - 1))
    z *= divide_or_zero(np.ones(len(x)), deviations)[:, None]

    sums_of_first = np.zeros((len(x), len(y) + 1))
    np.cumsum(z, axis=1, out=sums_of_first[:, 1:])
    rows_below = np.searchsorted(y, y, side="left")
    sums_below = sums_of_first.take(rows_below, axis=1)
    sums_below[~present] = 0.0
    return np.einsum("fk,fk->f", sums_below, sums_below) / m**3


def _pairs_of_rows(x: Floats, y: Floats, by_level: bool) -> int:
    return x.size * len(y)


@TWINS.has_twin(saves=1.2, cells=_pairs_of_rows)
@np.errstate(over="ignore", invalid="ignore")  # a feature may be too large to square
def distance_covariances(x: Floats, y: Floats, by_level: bool) -> Floats:
    """Return the (b, 3) squared distance covariances of x with y, x with x, and y with y.

    With ``a_ij = |x_i - x_j|`` and ``b_ij = |y_i - y_j|``, and a dot for a sum over that index::

        dCov^2(x, y) = (sum of a_ij b_ij  -  2 sum of a_i. b_i. / m  +  a.. b.. / m^2) / m^2

    That is the mean product of the doubly centred distances (Szekely, Rizzo and Bakirov, 2007).
    If `by_level`, any two levels lie 1 apart. Time grows with the square of n, and memory with n.
    """
    values = x.T.copy()  # (n, b), so that the rows after any one lie together in memory
    present = (~np.isnan(values)).astype(float)
    has_missing = not present.all()
    a_sums = np.zeros(values.shape)
    b_sums = np.zeros(values.shape)
    ab, aa, bb = np.zeros((3, len(x)))
    for i in range(len(y)):
        b = np.abs(y - y[i])
        b_total, b_squares = np.array([b, b * b]) @ present
        b_sums[i] = present[i] * b_total
        bb += present[i] * b_squares

        # The distances are symmetric, so those to the later rows are enough.
        a = values[i + 1 :] - values[i]
        np.abs(a, out=a)
        if by_level:
            np.sign(a, out=a)
        if has_missing:
            np.fmax(a, 0.0, out=a)  # turns NaN into 0
        a_sums[i] += a.sum(axis=0)
        a_sums[i + 1 :] += a
        ab += 2 * (b[i + 1 :] @ a)
        aa += 2 * np.einsum("jf,jf->f", a, a)

    m = present.sum(axis=0)
    xy = _doubly_centred(ab, a_sums, b_sums, m)
    xx = _doubly_centred(aa, a_sums, a_sums, m)
    yy = _doubly_centred(bb, b_sums, b_sums, m)
    return np.column_stack([xy, xx, yy])


def _doubly_centred(products: Floats, a_sums: Floats, b_sums: Floats, m: Floats) -> Floats:
    """Put together dCov^2 from the (b,) sum of ``a_ij b_ij``, and the (n, b) a_i. and b_i."""
    by_rows = np.einsum("if,if->f", a_sums, b_sums) / m
    overall = (a_sums.sum(axis=0) / m) * (b_sums.sum(axis=0) / m)
    return (products - 2 * by_rows + overall) / m**2
