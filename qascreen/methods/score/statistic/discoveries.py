"""From p-values to q-values, under weights for the contrasts that the whole study teaches.

Learnt weights find more, but a module of null features would teach them its own luck. So only
strong evidence teaches, correlated features count for less, and none is weighed by its own.
"""

from typing import NamedTuple

import numpy as np

from qascreen.core.arrays import Floats, take_from_record
from qascreen.methods.score.statistic.contrasts import Contrasts
from qascreen.methods.score.statistic.statistics import CHUNK, ScoreStatistics, evidence
from qascreen.numerics.p_values import benjamini_hochberg

FEWEST = 50  # features that teach nothing. Twice as many teach in full
PRIOR_COUNT = 3.0  # of real features, that the fixed weights are worth
PRIOR_REAL = 0.005  # the chance that a feature is real, before its z are seen
SIZES = (2.0, 8.0, 32.0)  # the variances of a real z's mean, which are taken as equally likely
SURE = 12.0  # the z past which a feature is surely real, and only its best contrast's lead matters
STEPS = 15  # of EM


class Discoveries(NamedTuple):
    """The q-values of some features, and what they follow from."""

    q_value: Floats
    p_weighted: Floats  # of which the q-value is Benjamini and Hochberg's, but for a floor
    counts: Floats | None = None  # of the real features that show each contrast, if any were learnt
    trust: float = 0.0  # the share of the weights that is learnt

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
        factors, witnesses = _bayes_factors(statistics.z), statistics.redundancy**-0.5
        counts = np.zeros(len(factors))
        for _ in range(STEPS):
            prior = _prior_odds(counts, contrasts.weights)
            counts = prior * (factors @ (witnesses / (prior @ factors + 1))).astype(float)
        found, p_weighted = fixed._replace(counts=counts, trust=trust), np.empty(len(p_values))
        for part in (slice(start, start + CHUNK) for start in range(0, len(p_values), CHUNK)):
            own = take_from_record(statistics, part)
            p_weighted[part] = 10.0 ** -evidence(
                own, found.weighed(own, contrasts, factors[:, part])
            )
        q_values = np.maximum(benjamini_hochberg(p_weighted), fixed.q_value.min())
        return found._replace(q_value=q_values, p_weighted=p_weighted)

    def shares(self, contrasts: Contrasts) -> Floats | None:
        """Give the weights that the whole study teaches, if it teaches any."""
        return None if self.counts is None else self._blended(self.counts, contrasts.weights)

    def weighed(
        self, statistics: ScoreStatistics, contrasts: Contrasts, factors: Floats | None = None
    ) -> Contrasts:
        """Give some of the features their own (b, c) weights: what the others have taught."""
        if self.counts is None:
            return contrasts
        factors = _bayes_factors(statistics.z) if factors is None else factors
        odds = _prior_odds(self.counts, contrasts.weights).astype(float)[:, None] * factors
        # Its nearest neighbours share its luck, so more than its own count is taken off.
        own = odds * (statistics.redundancy**0.25 / (odds.sum(axis=0) + 1))
        others = np.maximum(self.counts - own.T, 0)
        return contrasts._replace(weights=self._blended(others, contrasts.weights))

    def _blended(self, counts: Floats, fixed: Floats) -> Floats:
        scale = self.trust / (counts.sum(axis=-1, keepdims=True) + PRIOR_COUNT)
        return scale * (counts + PRIOR_COUNT * fixed) + (1 - self.trust) * fixed


def _prior_odds(counts: Floats, fixed: Floats) -> Floats:
    """Give the odds that a feature shows each contrast, against its being null."""
    shares = (counts + PRIOR_COUNT * fixed) / (counts.sum() + PRIOR_COUNT)
    return (PRIOR_REAL / (1 - PRIOR_REAL) * shares).astype(np.float32)


def _bayes_factors(z: Floats) -> Floats:
    """Set each contrast's being real against its being null. The answer is (c, b)."""
    half = np.fmax(np.square(z.T, dtype=np.float32, order="C") / 2, 0)
    half -= np.maximum(half.max(axis=0) - SURE**2 / 2, 0)
    parts = (np.exp(half * (size / (1 + size))) * (1 + size) ** -0.5 for size in SIZES)
    return sum(parts, np.zeros_like(half)) / len(SIZES)
