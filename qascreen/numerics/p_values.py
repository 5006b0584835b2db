"""The two rules by which p-values are joined: over the tests of one feature, and over features."""

import numpy as np
from scipy.special import logsumexp

from qascreen.core.arrays import Floats

LARGEST_P = 0.9  # a p-value near 1 has a Cauchy quantile that could cancel any evidence
SMALLEST_P = 1e-200  # below this, only the logarithm of a p-value is used


def cauchy_mean(p_values: Floats, weights: Floats, logarithms: Floats | None = None) -> Floats:
    """Join the p-values of c tests of each of b features, and return -log10 of the joint p-value.

    ::

        T = sum_c w_c / tan(pi p_c)        p = arctan(1 / T) / pi

    A weighted mean of Cauchy quantiles has a Cauchy tail however the tests are correlated (Liu and
    Xie, 2020). All three arrays are (b, c), and each feature's `weights` add up to 1 or 0. With
    the natural `logarithms` of p-values too small to hold, the strongest features do not tie.
    """
    is_used = weights > 0
    p_values = np.where(is_used, p_values, LARGEST_P).clip(SMALLEST_P, LARGEST_P)
    quantiles = 1 / np.tan(np.pi * p_values)
    mean_quantile = np.einsum("fc,fc->f", weights, quantiles)
    inverse_p = np.pi / np.arctan2(1, mean_quantile)
    is_tested = np.einsum("fc->f", weights) > 0
    evidence = np.where(is_tested, np.log10(inverse_p), 0)

    if logarithms is not None and p_values.min(initial=1) == SMALLEST_P:
        # So far out in the tail, the rule is 1 / p = sum_c w_c / p_c.
        extreme = (p_values == SMALLEST_P).any(axis=1)
        log_inverses = np.where(is_used[extreme], -logarithms[extreme], 0.0)
        evidence[extreme] = logsumexp(log_inverses, axis=1, b=weights[extreme]) / np.log(10)
    return evidence


def benjamini_hochberg(p_values: Floats) -> Floats:
    """Turn m p-values into q-values: ``q_(i) = min over j >= i of m p_(j) / j``.

    NaN is no test, and stays NaN, as in R's `p.adjust`. scipy has this routine too, but importing
    it takes as long as thirty screens.
    """
    tested = np.flatnonzero(~np.isnan(p_values))
    largest_first = tested[np.argsort(-p_values[tested])]
    ranks = np.arange(len(tested), 0, -1)
    scaled = p_values[largest_first] * len(tested) / ranks
    q_values = np.full(len(p_values), np.nan)
    q_values[largest_first] = np.minimum.accumulate(scaled)
    return q_values
