"""Fit the slopes of a batch of linear quantile regressions at several levels, with intervals.

Each of b models has the same shared columns, and some of its own. The slopes that are wanted are
those of its last few own columns, so there are m = b * wanted slopes in all, on n rows.
`linear.py` makes the fits, `inversion.py` the intervals, and `equal_slopes.py` compares the slopes.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

from qascreen.core.arrays import Flags, Floats, Ints
from qascreen.core.response import Response
from qascreen.numerics.grouped import divide_or_zero, group_means, sum_by_group
from qascreen.numerics.quantile.equal_slopes import SlopeScores, equal_slopes_p_values
from qascreen.numerics.quantile.inversion import Crossings, ScoreLines
from qascreen.numerics.quantile.linear import LinearFits, bandwidth, fit_linear
from qascreen.numerics.quantile.observed import Observed, Ties
from qascreen.numerics.quantile.problems import Designs

# The deviations of two normal kernels, over the distance that holds 2 h n rows. A wide one keeps
# the noise of many columns down. The constant alone can bear a narrow one, which sees in full how
# the density follows a feature that moves the spread.
WIDE_KERNEL = 2.0
NARROW_KERNEL = 0.8
KERNEL_REACH = 10  # deviations, beyond which a residual's square might overflow
EVEN_DENSITY = 0.1  # of the mean density, which every row gets, so that no group is without any
RIDGE = 1e-10  # of the total density. It lets a column be redundant
EXPLAINED = 1e-12  # the mean square below which the other columns leave nothing of one
ON_FIT = 1e-11  # of the range of y, under which a residual or a slope is 0

# The rows beyond a quantile that each coefficient needs, for a slope to have an interval, and for
# it to be compared with other levels'. With fewer, simulations missed their rates.
ROWS_FOR_INTERVAL = 1
ROWS_FOR_COMPARISON = 2


class Level(NamedTuple):
    """A quantile level, with the columns that every model has there."""

    tau: float
    shared: Floats  # (q, n) which span the constant
    start: Ints  # (q,) the anchors of their fit alone


class Models(NamedTuple):
    """b models of one response."""

    own: Floats  # (b, o, n) each one's own columns; 0 where a row is not present
    present: Flags  # (b, n)
    wanted: int  # how many of the last own columns have their slopes described
    observed: Observed


class LevelSlopes(NamedTuple):
    """m slopes at one level."""

    fits: LinearFits
    values: Floats  # (m,) NaN if the rows do not identify it
    lines: ScoreLines
    directions: Floats  # (m, n) the d of `inversion.py`
    is_below: Flags  # (m, n) the row lies below the fit
    n_present: Ints  # (b,) the rows of each model, those beyond follow-up among them
    densities: Floats  # (b, n) the weights by which the directions were found
    rows: Crossings


class QuantileSlopes(NamedTuple):
    """m slopes at t levels."""

    values: Floats  # (m, t)
    limits: Floats  # (m, t, 2) of 95% intervals, which may be infinite
    errors: Floats  # (m, t) as those imply; inf if one is open
    equal_p_values: Floats  # (m,) that a slope is the same at all the levels
    by_level: list[LevelSlopes]
    influences: Floats  # (m, t, clusters) each cluster's part of the score; none without clusters
    deviations: Floats  # (m, t) of each score, at the true slope
    scores: list[SlopeScores]  # (t,) by which a slope is compared with others


def fit_slopes(models: Models, levels: Sequence[Level], response: Response) -> QuantileSlopes:
    """Fit every model at every level."""
    half_widths = Ties.of(models.observed.y, response.event).half_widths
    by_level = [_fit_level(models, level, half_widths) for level in levels]
    taus = np.array([level.tau for level in levels])
    covariance, influences = _covariance_of_scores(models, by_level, taus, response)

    # A fit of k coefficients bends to the few rows beyond it, and so they vary more than they seem.
    widths = np.array([slopes.fits.coefficients.shape[1] for slopes in by_level])
    used = np.column_stack([slopes.fits.used.sum(axis=1) for slopes in by_level])
    rows_per_coefficient = np.minimum(taus, 1 - taus) * used.clip(1) / widths
    rows_per_coefficient = np.repeat(rows_per_coefficient, models.wanted, axis=0)
    inflation = np.hypot(1, 1 / rows_per_coefficient)
    covariance *= inflation[:, :, None] * inflation[:, None]

    critical = ndtri(0.975)
    if response.cluster is not None:
        critical = stdtrit(max(response.n_clusters - 1, 1), 0.975)
    deviations = np.sqrt(np.einsum("mtt->mt", covariance))
    margins = critical * deviations.T
    moves = [slopes.lines.limits(own) for slopes, own in zip(by_level, margins, strict=True)]

    values = np.column_stack([slopes.values for slopes in by_level])
    limits = values[:, :, None] + np.stack(moves, axis=1)
    limits[rows_per_coefficient < ROWS_FOR_INTERVAL] = np.nan
    errors = np.diff(limits, axis=2)[:, :, 0] / (2 * critical)

    compared = np.where(rows_per_coefficient < ROWS_FOR_COMPARISON, np.nan, values)
    scores = [
        SlopeScores(compared[:, t], own.lines.unit, deviations[:, t], tau, own.rows)
        for t, (tau, own) in enumerate(zip(taus, by_level, strict=True))
    ]
    equal_p_values = np.full(len(values), np.nan)
    if len(levels) > 1:
        equal_p_values = equal_slopes_p_values(scores, covariance)
    return QuantileSlopes(
        values, limits, errors, equal_p_values, by_level, influences, deviations, scores
    )


def _fit_level(models: Models, level: Level, half_widths: Floats) -> LevelSlopes:
    # 1. Fit.
    observed = models.observed
    designs = Designs(level.shared, models.own)
    fits = fit_linear(designs, observed, models.present, level.tau, level.start)
    values = np.where(fits.is_identified, fits.coefficients, np.nan)[:, -models.wanted :].ravel()
    values[np.abs(values) <= ON_FIT * np.ptp(observed.y)] = 0.0
    residuals = fits.residuals
    residuals[np.abs(residuals) <= ON_FIT * np.ptp(observed.y)] = 0.0
    is_anchor = np.zeros(residuals.shape, bool)
    model_numbers, places = np.nonzero(fits.anchors >= 0)
    is_anchor[model_numbers, fits.anchors[model_numbers, places]] = True

    # 2. Find the direction in which the fit moves with each slope.
    event_weights = np.where(fits.used, observed.event_weights, 0.0)
    subject_weights = np.where(fits.used, observed.subject_weights, 0.0)
    free_weights = event_weights * ~is_anchor
    n_subjects = np.count_nonzero(subject_weights, axis=1)
    window = _window(residuals, free_weights > 0, n_subjects, level.tau)
    densities = free_weights * _kernel(residuals, WIDE_KERNEL * window)
    mean_density = divide_or_zero(densities.sum(axis=1), subject_weights.sum(axis=1))
    densities += EVEN_DENSITY * mean_density[:, None] * subject_weights
    directions = _directions(designs, densities, models.wanted)
    near_fit = free_weights * _kernel(residuals, NARROW_KERNEL * window)
    directions -= group_means(directions, near_fit[:, None], np.zeros(len(observed.y), int))
    directions *= fits.used[:, None]
    directions = directions.reshape(len(values), -1)

    # 3. Lay out the score along it.
    def by_slope(by_model: np.ndarray) -> np.ndarray:
        return by_model if models.wanted == 1 else np.repeat(by_model, models.wanted, axis=0)

    rows = Crossings(
        residuals=by_slope(residuals),
        directions=directions,
        event_weights=by_slope(event_weights),
        subject_weights=by_slope(subject_weights),
        half_widths=half_widths,
        is_anchor=by_slope(is_anchor),
    )
    squares = directions * directions
    values[squares.mean(axis=1) < EXPLAINED] = np.nan
    deviation = np.sqrt(level.tau * (1 - level.tau) * np.vecdot(squares, rows.subject_weights))
    unit = divide_or_zero(deviation, np.vecdot(squares, by_slope(densities)))
    lines = ScoreLines.of(rows, level.tau, np.where(unit > 0, unit, 1.0))

    # An anchor counts on the thinner side, from which the fit has mostly drawn it.
    is_below = (residuals < 0) | (is_anchor & (level.tau <= 0.5))
    n_present = np.count_nonzero(models.present, axis=1)
    return LevelSlopes(
        fits, values, lines, directions, by_slope(is_below), n_present, densities, rows
    )


def _window(residuals: Floats, is_seen: Flags, n_subjects: Ints, tau: float) -> Floats:
    """Give the (b, 1) distance from each fit within which 2 h n rows lie."""
    distances = np.sort(np.where(is_seen, np.abs(residuals), np.inf), axis=1)
    # Ties may fill the window, which then reaches to the first row beyond them.
    in_window = (2 * bandwidth(tau, n_subjects) * n_subjects).astype(int)
    in_window = np.maximum(in_window, np.count_nonzero(distances == 0, axis=1))
    last = np.minimum(in_window, np.count_nonzero(is_seen, axis=1) - 1).clip(0)
    widths = np.take_along_axis(distances, last[:, None], axis=1)
    return np.where((widths > 0) & (widths < np.inf), widths, 1.0)


def _kernel(residuals: Floats, deviations: Floats) -> Floats:
    """Give the normal density of (b, n) residuals, whose mean is their own density at 0."""
    z = np.minimum(np.abs(residuals), KERNEL_REACH * deviations) / deviations
    return np.exp(-z * z / 2) / (np.sqrt(2 * np.pi) * deviations)


def _directions(designs: Designs, densities: Floats, wanted: int) -> Floats:
    """Give the (b, wanted, n) residuals of the last columns, each regressed on all the others.

    With J the columns' products under the `densities`, the residual of column j is the combination
    of all the columns by row j of J's inverse, scaled to a coefficient of 1 on column j.
    """
    shared, own = designs
    q = len(shared)
    weighted_own = own * densities[:, None]
    products = np.empty((len(own), designs.width, designs.width))
    for j, column in enumerate(shared):
        products[:, j, :q] = densities @ (shared * column).T
    products[:, q:, :q] = weighted_own @ shared.T
    products[:, :q, q:] = products[:, q:, :q].mT
    products[:, q:, q:] = weighted_own @ own.mT

    totals = densities.sum(axis=1)[:, None, None]
    identity = np.eye(designs.width)
    products = products / np.where(totals > 0, totals, 1.0) + RIDGE * identity
    last_columns = np.broadcast_to(identity[:, -wanted:], (len(own), designs.width, wanted))
    combinations = np.linalg.solve(products, last_columns).mT
    combinations /= np.einsum("bjj->bj", combinations[:, :, -wanted:])[:, :, None]
    return combinations[:, :, :q] @ shared + combinations[:, :, q:] @ own


def _covariance_of_scores(
    models: Models, by_level: list[LevelSlopes], taus: Floats, response: Response
) -> tuple[Floats, Floats]:
    """Give the (m, t, t) covariance of the levels' scores, and each cluster's part of them.

    If rows are independent and uncensored, it is known:

        cov(S_s, S_t) = (min(tau_s, tau_t) - tau_s tau_t) sum_i d_is d_it.

    Anything else is estimated in two ways, of which the larger is taken. A sandwich is right in a
    large study, but sees nothing of a rare group that happens to have no row in the tail. Pooling
    the residuals over all the rows does.
    """
    observed = models.observed
    directions = np.stack([slopes.directions for slopes in by_level], axis=1)
    no_influences = directions[:, :, :0]
    known = (np.minimum.outer(taus, taus) - np.outer(taus, taus)) * (directions @ directions.mT)
    is_simple_sample = not {"weights", "cluster", "entry"} & set(response.design)
    if is_simple_sample and observed.is_complete:
        return known, no_influences

    def by_slope(weights: Floats) -> Floats:
        weights = np.broadcast_to(weights, models.present.shape)
        return np.repeat(weights, models.wanted, axis=0)[:, None]

    is_used = directions != 0
    is_below = np.stack([slopes.is_below for slopes in by_level], axis=1) & is_used
    event_weights = by_slope(observed.event_weights)
    subject_weights = by_slope(observed.subject_weights) * is_used
    if is_simple_sample:  # censoring adds the variance of an event's weight, given its time
        residuals = is_below * np.sqrt(event_weights * (event_weights - 1).clip(0))
        terms = directions * residuals
        pooled = _pooled(directions, residuals, subject_weights)
        return known + _larger(pooled, terms @ terms.mT), no_influences

    residuals = event_weights * is_below - taus[:, None] * subject_weights
    terms = directions * residuals
    pooled = _pooled(directions, residuals, subject_weights)
    if response.cluster is None:
        return _larger(pooled, terms @ terms.mT), no_influences
    n_clusters = response.n_clusters
    terms = sum_by_group(terms, response.cluster_numbers, n_clusters)
    return _larger(pooled, terms @ terms.mT * n_clusters / max(n_clusters - 1, 1)), terms


def _pooled(directions: Floats, residuals: Floats, subject_weights: Floats) -> Floats:
    """Give the scores' covariance as though every subject's (m, t, n) residuals were alike."""
    roots = np.sqrt(subject_weights)
    sizes = np.linalg.norm(roots, axis=2, keepdims=True)
    scaled_residuals = divide_or_zero(residuals, sizes)
    weighted_directions = directions * roots
    return (scaled_residuals @ scaled_residuals.mT) * (weighted_directions @ weighted_directions.mT)


def _larger(first: Floats, second: Floats) -> Floats:
    """Raise the first of two covariances to the second, in each direction where that is larger."""
    excesses, directions = np.linalg.eigh(second - first)
    return first + (directions * excesses.clip(0)[:, None]) @ directions.mT
