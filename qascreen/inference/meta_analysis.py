"""Pool estimates by their precision, with fixed or random effects, and test that they agree."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from qascreen.core.arrays import Floats
from qascreen.inference.estimates.slopes import Slopes
from qascreen.numerics.grouped import divide_or_zero

MOST_REML_STEPS = 500  # the iteration converges linearly, and at times slowly
REML_TOLERANCE = 1e-14  # the relative change in tau^2 that is round-off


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

    # 3. Estimate tau^2 as DerSimonian and Laird do, and for random effects go on to REML.
    between = np.nan_to_num(np.maximum(q / df - 1, 0) * typical)
    if random:
        between = _reml_variance(values, variances, start=between)
        weights = 1 / (variances + between)
        total = weights.sum(axis=0)

    error = np.where(total > 0, total**-0.5, np.nan)
    return Meta(
        slopes=Slopes.normal(_weighted_mean(values, weights), error),
        i_squared=100 * between / (between + typical),
        heterogeneity_p_value=chdtrc(df, q),
        weights=divide_or_zero(weights, total),
    )


def _weighted_mean(values: Floats, weights: Floats) -> Floats:
    return (weights * values).sum(axis=0) / weights.sum(axis=0)


def _reml_variance(values: Floats, variances: Floats, start: Floats) -> Floats:
    """Find the (b,) tau^2 of restricted maximum likelihood, as a fixed point of

        tau^2 = max(sum w^2 ((y - m)^2 - v) / sum w^2 + 1 / sum w, 0).

    The symbols are those of `meta_analysis`. A missing estimate has an infinite variance.
    """
    is_known = np.isfinite(variances)
    finite_variances = np.where(is_known, variances, 0.0)
    has_several = is_known.sum(axis=0) > 1

    between = start
    for _ in range(MOST_REML_STEPS):
        weights = 1 / (variances + between)
        squares = (values - _weighted_mean(values, weights)) ** 2
        excess = _weighted_mean(squares - finite_variances, weights**2)
        updated = np.maximum(excess + 1 / weights.sum(axis=0), 0)
        updated = np.where(has_several, updated, 0.0)
        has_converged = np.abs(updated - between) <= REML_TOLERANCE * updated
        between = updated
        if has_converged.all():
            break
    return between


def heterogeneity_p_values(values: Floats, errors: Floats, influences: Floats) -> Floats:
    """Test by Wald's rule that k groups have one slope, for each of b features.

    With y the groups' slopes, V their covariance, and D the matrix that takes the differences of
    neighbours, the statistic is (D y)' (D V D')^-1 (D y), on k - 1 degrees of freedom.

    `values` and `errors` are (k, b). `influences` is (k, b, m): the part of each of m clusters in
    each slope, from which the correlations in V follow. If no two groups share a cluster, m may be
    0, and this is Cochran's test.
    """
    is_known = np.isfinite(values + errors)
    p_values = np.full(values.shape[1], np.nan)
    for f in np.flatnonzero(is_known.sum(axis=0) > 1):
        groups = np.flatnonzero(is_known[:, f])
        parts = influences[groups, f]
        directions = divide_or_zero(parts, np.linalg.norm(parts, axis=1, keepdims=True))
        correlations = directions @ directions.T
        np.fill_diagonal(correlations, 1.0)
        covariance = correlations * np.outer(errors[groups, f], errors[groups, f])

        differencing = np.diff(np.eye(len(groups)), axis=0)
        differences = differencing @ values[groups, f]
        precision = np.linalg.pinv(differencing @ covariance @ differencing.T, hermitian=True)
        p_values[f] = chdtrc(len(groups) - 1, differences @ precision @ differences)
    return p_values
