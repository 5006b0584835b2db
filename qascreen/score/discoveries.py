"""From p-values to q-values, under weights for the contrasts that the whole study teaches."""

from typing import NamedTuple

import numpy as np

from ..arrays import Floats
from ..solvers.p_values import benjamini_hochberg
from .contrasts import Contrasts
from .statistics import ScoreStatistics, evidence

PRIOR = 2.0  # independent real features' worth of belief in the fixed weights
FEWEST = 50  # features that teach nothing. Twice as many teach in full
SIZES = (2.0, 8.0, 32.0)  # the variances of a real z's mean, which are taken as equally likely
STEPS = 60  # of EM, by when the weights have settled to about two figures
SURE = 12.0  # the z past which a feature is surely real, and only its lead over its others matters


class Discoveries(NamedTuple):
    """The q-values of some features, and what they follow from."""

    q_value: Floats
    p_weighted: Floats  # of which the q-value is Benjamini and Hochberg's, but for a floor
    weights: Floats | None = None  # of the contrasts, if any were learnt

    @classmethod
    def plain(cls, p_values: Floats) -> "Discoveries":
        """Learn nothing."""
        return cls(benjamini_hochberg(p_values), p_values)

    @classmethod
    def learnt(
        cls, statistics: ScoreStatistics, contrasts: Contrasts, p_values: Floats
    ) -> "Discoveries":
        """Learn the weights. No q-value is below the least without them, so they start no list."""
        fixed, trust = cls.plain(p_values), min(len(p_values) / FEWEST - 1, 1.0)
        if trust <= 0 or np.isnan(statistics.redundancy).any():
            return fixed
        weights = trust * _shares(statistics, contrasts.weights) + (1 - trust) * contrasts.weights
        p_weighted = 10.0 ** -evidence(statistics, contrasts._replace(weights=weights))
        q_values = np.maximum(benjamini_hochberg(p_weighted), fixed.q_value.min())
        return cls(q_values, p_weighted, weights)


def _shares(statistics: ScoreStatistics, fixed: Floats) -> Floats:
    """Find the contrasts' shares by EM, if each feature is null or shows just one.

    A module of correlated features is one witness, so each counts as 1 over its redundancy.
    """
    half = np.fmax(np.square(statistics.z.T[fixed > 0]) / 2, 0)
    half -= np.maximum(half.max(axis=0) - SURE**2 / 2, 0)
    bayes_factors = np.zeros((len(fixed), half.shape[1]))
    bayes_factors[fixed > 0] = sum(
        np.exp(half * (size / (1 + size))) * ((1 + size) ** -0.5 / len(SIZES)) for size in SIZES
    )
    witnesses, weights, real = 1 / statistics.redundancy.astype(float), fixed, 0.1
    for _ in range(STEPS):
        likelihoods = (real * weights) @ bayes_factors + (1 - real)
        counts = real * weights * (bayes_factors @ (witnesses / likelihoods))
        weights = (counts + PRIOR * fixed) / (counts.sum() + PRIOR)
        real = min(max(counts.sum() / witnesses.sum(), 1e-6), 0.99)
    return weights
