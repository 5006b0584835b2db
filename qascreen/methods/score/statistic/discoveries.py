"""From p-values to q-values, under weights for the contrasts that the whole study teaches.

This is step 7 of docs/method.md. Learnt weights find more, but a module of correlated null
features would teach them its own luck. So only strong evidence teaches, correlated features count
for less, and no feature is weighed by what it taught itself.
"""

from typing import NamedTuple

import numpy as np

from qascreen.core.arrays import Floats, take_from_record
from qascreen.methods.score.statistic.contrasts import Contrasts
from qascreen.methods.score.statistic.statistics import ScoreStatistics, chunks, evidence
from qascreen.numerics.p_values import benjamini_hochberg

# A study with no more features than this keeps the fixed weights. The learnt weights take over by
# degrees, and have done so fully once there are twice as many.
FEWEST_TO_LEARN_FROM = 50
PRIOR_COUNT = 3.0  # C_0: the fixed weights count for as much as so many real features
PRIOR_REAL = 0.005  # pi_1: the chance that a feature is real, before its z are seen
EFFECT_VARIANCES = (2.0, 8.0, 32.0)  # of a real z's mean, which are taken as equally likely
SURELY_REAL_Z = 12.0  # past this, only the lead of a feature's best contrast over the rest matters
EM_STEPS = 15


class Discoveries(NamedTuple):
    """The q-values of some features, and what they follow from."""

    q_value: Floats
    p_weighted: Floats  # of which the q-value is Benjamini and Hochberg's, but for a floor
    counts: Floats | None = None  # C_k: the real features that show each contrast, if learnt
    trust: float = 0.0  # the share of the weights that is learnt

    @classmethod
    def plain(cls, p_values: Floats) -> "Discoveries":
        """Adjust some p-values by Benjamini and Hochberg's rule, with no weights learnt."""
        return cls(q_value=benjamini_hochberg(p_values), p_weighted=p_values)

    @classmethod
    def learnt(
        cls, statistics: ScoreStatistics, contrasts: Contrasts, p_values: Floats
    ) -> "Discoveries":
        """Learn the contrasts' weights, and adjust the p-values that the features have under them.

        No q-value is below the least of those without learning, so learning never makes a first
        discovery.
        """
        plain = cls.plain(p_values)
        trust = min(len(p_values) / FEWEST_TO_LEARN_FROM - 1, 1.0)
        if trust <= 0 or np.isnan(statistics.redundancy).any():
            return plain

        bayes_factors = _bayes_factors(statistics.z)
        counts = _count_real_features(bayes_factors, statistics.redundancy, contrasts.weights)
        taught = plain._replace(counts=counts, trust=trust)

        p_weighted = np.empty(len(p_values))
        for chunk in chunks(len(p_values)):
            some = take_from_record(statistics, chunk)
            weighed = taught.weighed(some, contrasts, bayes_factors[:, chunk])
            p_weighted[chunk] = 10.0 ** -evidence(some, weighed)
        q_values = np.maximum(benjamini_hochberg(p_weighted), plain.q_value.min())
        return taught._replace(q_value=q_values, p_weighted=p_weighted)

    def shares(self, contrasts: Contrasts) -> Floats | None:
        """Give the (c,) weights that the whole study teaches, if it teaches any."""
        if self.counts is None:
            return None
        return self._blended(self.counts, contrasts.weights)

    def weighed(
        self, statistics: ScoreStatistics, contrasts: Contrasts, bayes_factors: Floats | None = None
    ) -> Contrasts:
        """Give each of b features the weights that the others have taught.

            omega*_jk is in proportion to max(C_k - L_j^(1/4) P_jk, 0) + C_0 omega_k

        A feature's nearest neighbours share its luck, so more than its own part is taken off.
        """
        if self.counts is None:
            return contrasts
        if bayes_factors is None:
            bayes_factors = _bayes_factors(statistics.z)
        prior_odds = _prior_odds(self.counts, contrasts.weights).astype(float)
        odds = prior_odds[:, None] * bayes_factors
        own_part = odds * (statistics.redundancy**0.25 / (odds.sum(axis=0) + 1))
        taught_by_others = np.maximum(self.counts - own_part.T, 0)
        return contrasts._replace(weights=self._blended(taught_by_others, contrasts.weights))

    def _blended(self, counts: Floats, fixed_weights: Floats) -> Floats:
        """Turn (..., c) counts into weights, and mix those with the fixed ones by the trust."""
        scale = self.trust / (counts.sum(axis=-1, keepdims=True) + PRIOR_COUNT)
        learnt = scale * (counts + PRIOR_COUNT * fixed_weights)
        return learnt + (1 - self.trust) * fixed_weights


def _count_real_features(bayes_factors: Floats, redundancy: Floats, fixed: Floats) -> Floats:
    """Estimate how many real features show each contrast, by the EM algorithm.

    P_jk = odds_k B_jk / (1 + sum_l odds_l B_jl),    C_k = sum_j P_jk / sqrt(L_j)
    """
    feature_weights = redundancy**-0.5
    counts = np.zeros(len(bayes_factors))
    for _ in range(EM_STEPS):
        odds = _prior_odds(counts, fixed)
        normalisers = odds @ bayes_factors + 1
        counts = odds * (bayes_factors @ (feature_weights / normalisers)).astype(float)
    return counts


def _prior_odds(counts: Floats, fixed_weights: Floats) -> Floats:
    """Give the odds that a feature shows each contrast, against its being null."""
    chance_if_real = (counts + PRIOR_COUNT * fixed_weights) / (counts.sum() + PRIOR_COUNT)
    odds_of_real = PRIOR_REAL / (1 - PRIOR_REAL)
    return (odds_of_real * chance_if_real).astype(np.float32)


def _bayes_factors(z: Floats) -> Floats:
    """Give the (c, b) Bayes factors of (b, c) z, for being real against being null.

    B = mean over the effect variances s of  exp(z^2 / 2 * s / (1 + s)) / sqrt(1 + s)
    """
    squares = np.square(z.T, dtype=np.float32, order="C")
    exponents = np.fmax(squares / 2, 0)  # a contrast that a feature lacks counts as a z of 0
    # Lowering all of a strong feature's exponents alike keeps them from overflowing.
    exponents -= np.maximum(exponents.max(axis=0) - SURELY_REAL_Z**2 / 2, 0)
    total = np.zeros_like(exponents)
    for variance in EFFECT_VARIANCES:
        shrinkage = variance / (1 + variance)
        total += np.exp(exponents * shrinkage) * (1 + variance) ** -0.5
    return total / len(EFFECT_VARIANCES)
