"""Pool estimates by their precision, with fixed or random effects, and test that they agree."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, fdtrc

from qascreen.core.arrays import Floats, Ints
from qascreen.inference.estimates.slopes import Slopes
from qascreen.numerics.grouped import divide_or_zero

GRID_POINTS = 100  # of tau^2. Two maxima lie some factors of 2 apart, which is many points
AMPLE_CLUSTERS = 50  # in each group, from which Wald's test of several is near its level
# Of a group's degrees of freedom, its baseline takes one. Its slope takes from one, if the feature
# varies within clusters, to three, if it varies only between them.
SPENT_CLUSTERS = 3
BISECTIONS = 52  # one for each binary digit of a float


class Meta(NamedTuple):
    """The slopes of b features, each pooled over k estimates."""

    slopes: Slopes
    i_squared: Floats  # (b,) the per cent of the estimates' scatter that chance does not explain
    heterogeneity_p_value: Floats  # (b,) of Cochran's test
    weights: Floats  # (k, b) each estimate's share of the pooled one


@np.errstate(all="ignore")  # a feature with under two estimates gets NaN for what needs two
def meta_analysis(
    values: Floats, errors: Floats, random: bool, deviance: Floats | None = None
) -> Meta:
    """Pool (k, b) estimates y, whose variances are v. Any of them may be NaN.

    With weights w = 1 / (v + tau^2), the pooled estimate is m = sum w y / sum w, and its variance
    is 1 / sum w. The variance between cohorts, tau^2, is 0 in those weights, unless the effects are
    `random`. With the weights of a fixed effect,

        Q = sum w (y - m)^2, on k - 1 degrees of freedom,
        s^2 = (k - 1) / (sum w - sum w^2 / sum w), a typical v, and
        I^2 = tau^2 / (tau^2 + s^2).

    Where the likelihoods' own (b,) `deviance` is known, it stands for Q.
    """
    # 1. Give a missing estimate an infinite variance, and so no weight.
    is_known = np.isfinite(values + errors)
    values = np.where(is_known, values, 0.0)
    variances = np.where(is_known, errors**2, np.inf)
    df = is_known.sum(axis=0) - 1.0
    df[df < 1] = np.nan

    # 2. Measure the scatter about a fixed effect.
    weights = 1 / variances
    total = weights.sum(axis=0)
    q = (weights * (values - _weighted_mean(values, weights)) ** 2).sum(axis=0)
    if deviance is not None:
        q = np.where(np.isnan(deviance), q, deviance)
    typical = df / (total - (weights**2).sum(axis=0) / total)

    # 3. Estimate tau^2 by REML for random effects, and otherwise as DerSimonian and Laird do.
    if random:
        between = _reml_variance(values, variances)
        weights = 1 / (variances + between)
        total = weights.sum(axis=0)
    else:
        between = np.nan_to_num(np.maximum(q / df - 1, 0) * typical)

    error = np.where(total > 0, total**-0.5, np.nan)
    return Meta(
        slopes=Slopes.normal(_weighted_mean(values, weights), error),
        i_squared=100 * between / (between + typical),
        heterogeneity_p_value=chdtrc(df, q),
        weights=divide_or_zero(weights, total),
    )


def _weighted_mean(values: Floats, weights: Floats) -> Floats:
    return (weights * values).sum(axis=0) / weights.sum(axis=0)


def _reml_variance(values: Floats, variances: Floats) -> Floats:
    """Find the (b,) tau^2 at which the restricted likelihood is highest.

    It may have several maxima, so an iteration from one start may end at a lower one. Each maximum
    is therefore bracketed on a grid, and found by bisection, which cannot fail to converge.
    The arrays are (k, b), and a missing estimate has an infinite variance.
    """
    between = np.zeros(values.shape[1])
    several = np.flatnonzero(np.isfinite(variances).sum(axis=0) > 1)
    values = values[:, several]
    variances = variances[:, several]

    # 1. Bracket the places where the likelihood stops rising.
    grid = _reml_grid(values, variances)
    is_rising = np.array([_reml_score(values, variances, point) > 0 for point in grid])
    points, features = np.nonzero(is_rising[:-1] & ~is_rising[1:])
    low = grid[points, features]
    high = grid[points + 1, features]

    # 2. Narrow each bracket.
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        rises = _reml_score(values[:, features], variances[:, features], middle) > 0
        low = np.where(rises, middle, low)
        high = np.where(rises, high, middle)

    # 3. Take each feature's highest. The last point starts no bracket, so its row stands for 0.
    maxima = np.zeros(grid.shape)
    maxima[points, features] = high
    heights = np.full(grid.shape, -np.inf)
    heights[points, features] = _reml_likelihood(values[:, features], variances[:, features], high)
    heights[-1] = _reml_likelihood(values, variances, maxima[-1])
    between[several] = maxima[heights.argmax(axis=0), np.arange(len(several))]
    return between


def _reml_grid(values: Floats, variances: Floats) -> Floats:
    """Lay (g, b) values of tau^2 from 0 to beyond any maximum, evenly in log(least v + tau^2).

    Once tau^2 passes every v and 4 times the squared range of y, the likelihood only falls.
    """
    is_known = np.isfinite(variances)
    lowest = values.min(axis=0, where=is_known, initial=np.inf)
    highest = values.max(axis=0, where=is_known, initial=-np.inf)
    least_variance = variances.min(axis=0, initial=np.inf)
    greatest_variance = variances.max(axis=0, where=is_known, initial=0.0)
    end = greatest_variance + 4 * (highest - lowest) ** 2
    logarithms = np.linspace(0, 1, GRID_POINTS)[:, None] * np.log1p(end / least_variance)
    return least_variance * np.expm1(logarithms)


def _reml_likelihood(values: Floats, variances: Floats, between: Floats) -> Floats:
    """Give twice the restricted log likelihood: sum log w - log sum w - sum w (y - m)^2."""
    weights = 1 / (variances + between)
    squares = (values - _weighted_mean(values, weights)) ** 2
    log_weights = np.log(weights).sum(axis=0, where=weights > 0)
    return log_weights - np.log(weights.sum(axis=0)) - (weights * squares).sum(axis=0)


def _reml_score(values: Floats, variances: Floats, between: Floats) -> Floats:
    """Give its derivative in tau^2: sum w^2 (y - m)^2 - sum w + sum w^2 / sum w."""
    weights = 1 / (variances + between)
    pulls = weights * (values - _weighted_mean(values, weights))
    return (pulls**2).sum(axis=0) - weights.sum(axis=0) + _weighted_mean(weights, weights)


def heterogeneity_p_values(values: Floats, errors: Floats, influences: Floats) -> Floats:
    """Test by Wald's rule that k groups have one slope, for each of b features.

    With y the groups' slopes, V their covariance, and D the matrix that takes the differences of
    neighbours, the statistic is (D y)' (D V D')^-1 (D y), on k - 1 degrees of freedom.

    `values` and `errors` are (k, b). `influences` is (k, b, m): the part of each of m clusters in
    each slope, from which the correlations in V follow. If no two groups share a cluster, m may be
    0, and this is Cochran's test. If a group has few clusters, its variance is biased low and is
    unsteady, and the test allows for both.
    """
    is_known = np.isfinite(values + errors)
    p_values = np.full(values.shape[1], np.nan)
    for f in np.flatnonzero(is_known.sum(axis=0) > 1):
        groups = np.flatnonzero(is_known[:, f])
        parts = influences[groups, f]
        directions = divide_or_zero(parts, np.linalg.norm(parts, axis=1, keepdims=True))
        correlations = directions @ directions.T
        np.fill_diagonal(correlations, 1.0)
        n_clusters = np.count_nonzero(parts, axis=1)
        has_few_clusters = parts.any(axis=1).all() and n_clusters.min() < AMPLE_CLUSTERS
        own_errors = errors[groups, f]
        if has_few_clusters:
            df = np.maximum(n_clusters - SPENT_CLUSTERS, 1)
            own_errors = own_errors * np.sqrt(n_clusters / df)
        covariance = correlations * np.outer(own_errors, own_errors)

        differencing = np.diff(np.eye(len(groups)), axis=0)
        differences = differencing @ values[groups, f]
        precision = np.linalg.pinv(differencing @ covariance @ differencing.T, hermitian=True)
        statistic = differences @ precision @ differences
        if has_few_clusters:
            p_values[f] = _welch_p_value(statistic, own_errors, df)
        else:
            p_values[f] = chdtrc(len(groups) - 1, statistic)
    return p_values


def _welch_p_value(statistic: float, errors: Floats, df: Ints) -> float:
    """Refer Wald's statistic to Welch's (1951) F, where k errors have these degrees of freedom.

    With w each group's share of the precision, and h = sum (1 - w)^2 / df / (k^2 - 1),

        F = statistic / (k - 1) / (1 + 2 (k - 2) h), on k - 1 and 1 / (3 h) degrees of freedom.
    """
    k = len(errors)
    precisions = (errors.min() / errors) ** 2
    shares = precisions / precisions.sum()
    h = np.sum((1 - shares) ** 2 / df) / (k**2 - 1)
    f_ratio = statistic / (k - 1) / (1 + 2 * (k - 2) * h)
    return float(fdtrc(k - 1, 1 / (3 * h), f_ratio))
