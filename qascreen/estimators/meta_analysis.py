"""Pool estimates by their precision, with fixed or random effects."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from ..arrays import Floats
from .slopes import Slopes


class Meta(NamedTuple):
    """The pooled slopes of b features."""

    slopes: Slopes
    i_squared: Floats  # per cent
    heterogeneity_p_value: Floats


@np.errstate(all="ignore")
def meta_analysis(values: Floats, errors: Floats, random: bool) -> Meta:
    """Pool (k, b) estimates, of which some may be NaN. Random effects are fitted by REML."""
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
    return Meta(Slopes.normal(mean, error), 100 * between / (between + typical), chdtrc(df, q))
