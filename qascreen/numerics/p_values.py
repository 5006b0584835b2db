"""The two rules by which p-values are joined: over tests of one feature, and over features."""

import numpy as np
from scipy.special import logsumexp

from qascreen.core.arrays import Floats

LARGEST_P = 0.9  # a p-value near 1 has a quantile that could cancel any evidence
TINY = 1e-200  # the p-value below which only its logarithm is used


def cauchy_mean(p_values: Floats, weights: Floats, logarithms: Floats | None = None) -> Floats:
    """Join (b, c) p-values whose weights add up to 1 or 0. Return -log10 of the joint p-value.

    A weighted mean of Cauchy quantiles has a Cauchy tail however the tests are correlated (Liu and
    Xie, 2020). With the `logarithms` of p-values too small to hold, strong features do not tie.
    """
    p_values = np.where(weights > 0, p_values, LARGEST_P).clip(TINY, LARGEST_P)
    mean = np.einsum("fc,fc->f", weights, 1 / np.tan(np.pi * p_values))
    evidence = np.where(np.einsum("fc->f", weights) > 0, np.log10(np.pi / np.arctan2(1, mean)), 0)
    if logarithms is not None and p_values.min(initial=1) == TINY:
        far = (p_values == TINY).any(axis=1)
        inverses = np.where(weights[far] > 0, -logarithms[far], 0.0)
        evidence[far] = logsumexp(inverses, 1, weights[far]) / np.log(10)
    return evidence


def benjamini_hochberg(p_values: Floats) -> Floats:
    """Turn p-values into q-values. NaN is no test, and stays NaN, as in R's `p.adjust`.

    Importing scipy's takes as long as thirty screens.
    """
    tested = np.flatnonzero(p_values == p_values)
    falling, q_values = tested[np.argsort(-p_values[tested])], np.full(len(p_values), np.nan)
    scaled = p_values[falling] * len(tested) / np.arange(len(tested), 0, -1)
    q_values[falling] = np.minimum.accumulate(scaled)
    return q_values
