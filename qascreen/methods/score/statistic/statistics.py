"""The record of each feature's contrasts, from which every later figure follows."""

from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtr

from qascreen.core.arrays import Flags, Floats, Ints
from qascreen.methods.score.statistic.contrasts import Contrasts
from qascreen.numerics.p_values import TINY, cauchy_mean

CHUNK = 20_000  # features whose p-values are held at once, to keep memory flat


class ScoreStatistics(NamedTuple):
    """The c contrasts of b features. One that a feature does not have is NaN.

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
    redundancy: Floats  # (b,) the features that say the same as each, itself included

    @classmethod
    def of_z(cls, z: Floats, raw_share: Floats, signed: Flags) -> "ScoreStatistics":
        """Make a record of which only the z are known: a pool's, or one of format 4."""
        blank = np.full(z.shape, np.nan, np.float32)
        return cls(
            blank, blank, blank, np.ones(z.shape, np.int16), z, raw_share, signed, blank[:, 0]
        )


def two_sided(z: Floats) -> Floats:
    """Give the p-values of normal deviates."""
    return 2 * ndtr(-np.abs(z, dtype=float))


def evidence(statistics: ScoreStatistics, contrasts: Contrasts) -> Floats:
    """Return -log10 of each feature's p-value: the Cauchy mean of its contrasts'."""
    return joined_evidence(statistics.z, statistics.raw_share, contrasts)


def joined_evidence(z: Floats, raw_share: Floats, contrasts: Contrasts) -> Floats:
    """Do that for (b, c) z."""
    out = np.empty(len(z))
    for part in (slice(start, start + CHUNK) for start in range(0, len(z), CHUNK)):
        p_values, logarithms = two_sided(z[part]), None
        if (p_values <= TINY).any():
            logarithms = log_ndtr(-np.abs(z[part], dtype=float)) + np.log(2)
        weights = contrasts.own_weights(z[part], raw_share[part])
        out[part] = cauchy_mean(p_values, weights, logarithms)
    return out
