"""Pool estimates by their precision, with fixed or random effects."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtrc

from qascreen.core.arrays import Floats
from qascreen.inference.estimates.slopes import Slopes
from qascreen.numerics.grouped import divide_or_zero


class Meta(NamedTuple):
    """The pooled slopes of b features."""

    slopes: Slopes
    i_squared: Floats  # per cent
    heterogeneity_p_value: Floats
    weights: Floats  # (k, b) each estimate's share


@np.errstate(all="ignore")
def meta_analysis(values: Floats, errors: Floats, random: bool, deviance: Any = np.nan) -> Meta:
    """Pool (k, b) estimates, of which some may be NaN. Random effects are fitted by REML.

    Where the likelihoods' own `deviance` is known, it stands for Cochran's Q.
    """
    known = np.isfinite(values + errors)
    y = np.where(known, values, 0.0)
    variances = np.where(known, errors**2, np.inf)
    df = known.sum(axis=0) - 1.0
    df[df < 1] = np.nan

    def fit(between: Floats | float) -> tuple[Floats, Floats, Floats]:
        weights = 1 / (variances + between)
        mean = (weights * y).sum(axis=0) / weights.sum(axis=0)
        return weights, mean, (y - mean) ** 2

    weights, mean, squares = fit(0.0)
    q, total = (weights * squares).sum(axis=0), weights.sum(axis=0)
    q = np.where(np.isnan(deviance), q, deviance)
    typical = df / (total - (weights**2).sum(axis=0) / total)
    between = np.nan_to_num(np.maximum(q / df - 1, 0) * typical)  # DerSimonian and Laird's
    for _ in range(500 * random):
        weights, mean, squares = fit(between)
        total = weights.sum(axis=0)
        excess = (weights**2 * (squares - np.where(known, variances, 0.0))).sum(axis=0)
        between = np.where(
            df > 0, np.maximum(excess / (weights**2).sum(axis=0) + 1 / total, 0), 0.0
        )
    error = np.where(total > 0, total**-0.5, np.nan)
    i_squared = 100 * between / (between + typical)
    return Meta(
        Slopes.normal(mean, error), i_squared, chdtrc(df, q), divide_or_zero(weights, total)
    )


def heterogeneity_p_values(values: Floats, errors: Floats, influences: Floats) -> Floats:
    """Test by Wald's rule that k groups have one slope, for each of b features.

    `influences` is (k, b, m): each of m clusters' part in each slope, or none if no two groups
    share a cluster. This is then Cochran's test.
    """
    found = np.full(values.shape[1], np.nan)
    for f, known in enumerate(np.isfinite(values + errors).T):
        if (count := known.sum()) > 1:
            parts = influences[known, f]
            parts = divide_or_zero(parts, np.linalg.norm(parts, axis=1, keepdims=True))
            correlations = np.where(np.eye(count), 1.0, parts @ parts.T)
            against = np.diff(np.eye(count), axis=0)
            scaled, differences = against * errors[known, f], against @ values[known, f]
            inverse = np.linalg.pinv(scaled @ correlations @ scaled.T, hermitian=True)
            found[f] = chdtrc(count - 1, differences @ inverse @ differences)
    return found
