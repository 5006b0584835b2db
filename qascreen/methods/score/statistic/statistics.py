"""The record of each feature's contrasts, and the p-value that follows from it.

This is step 6 of docs/method.md.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtr

from qascreen.core.arrays import Flags, Floats, Ints
from qascreen.methods.score.statistic.contrasts import Contrasts
from qascreen.numerics.p_values import SMALLEST_P, cauchy_mean

FEATURES_IN_CHUNK = 20_000  # whose temporary arrays are held at once, which keeps memory flat


class ScoreStatistics(NamedTuple):
    """The c contrasts of b features. A contrast that a feature does not have is NaN.

    The score and z are positive for a longer life. A factor with over two levels, or a feature
    under over two arms, is not `signed`: its score is a chi-squared on `df`, with no variance.
    Single precision halves what results store, and p-values are made from the z as it is stored.
    """

    score: Floats  # (b, c)
    variance: Floats  # (b, c)
    skewness: Floats  # (b, c) that the tail allows for, on the side where the score fell
    df: Ints  # (b, c)
    z: Floats  # (b, c) the normal deviate with the same two-sided p-value
    raw_share: Floats  # (b,) as in `Contrasts.own_weights`
    signed: Flags  # (b,)
    redundancy: Floats  # (b,) the number of features that say the same as each, itself included

    @classmethod
    def of_z(cls, z: Floats, raw_share: Floats, signed: Flags) -> "ScoreStatistics":
        """Make a record of which only the z are known, as in a pool or a result of format 4."""
        unknown = np.full(z.shape, np.nan, np.float32)
        return cls(
            score=unknown,
            variance=unknown,
            skewness=unknown,
            df=np.ones(z.shape, np.int16),
            z=z,
            raw_share=raw_share,
            signed=signed,
            redundancy=unknown[:, 0],
        )


def chunks(n_features: int) -> Iterator[slice]:
    """Cut some features into runs that are small enough to work on at once."""
    for start in range(0, n_features, FEATURES_IN_CHUNK):
        yield slice(start, start + FEATURES_IN_CHUNK)


def two_sided(z: Floats) -> Floats:
    """Give the two-sided p-values of normal deviates."""
    return 2 * ndtr(-np.abs(z, dtype=float))


def log_two_sided(z: Floats) -> Floats:
    """Give the logarithms of two-sided p-values, even of those too small for a float."""
    return log_ndtr(-np.abs(z, dtype=float)) + np.log(2)


def evidence(statistics: ScoreStatistics, contrasts: Contrasts) -> Floats:
    """Return -log10 of each feature's p-value, which joins those of its contrasts."""
    return evidence_of_z(statistics.z, statistics.raw_share, contrasts)


def evidence_of_z(z: Floats, raw_share: Floats, contrasts: Contrasts) -> Floats:
    """Join the (b, c) z of some contrasts by the Cauchy rule, and return -log10 p.

    p = 1/2 - arctan(sum_k omega_k cot(pi p_k)) / pi,    p_k = 2 Phi(-|z_k|)
    """
    joined = np.empty(len(z))
    for chunk in chunks(len(z)):
        p_values = two_sided(z[chunk])
        logarithms = None
        if (p_values <= SMALLEST_P).any():
            logarithms = log_two_sided(z[chunk])
        weights = contrasts.own_weights(z[chunk], raw_share[chunk])
        joined[chunk] = cauchy_mean(p_values, weights, logarithms)
    return joined
