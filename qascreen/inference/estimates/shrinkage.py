"""What a z says of the truth, given how all the features' z are spread (Stephens, 2017).

The truths are taken to come from a point mass at 0 and a ladder of normals about 0, in shares that
are fitted to all the features. A posterior needs no further allowance for selection.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from qascreen.core.arrays import Floats

NULL_WEIGHT = 9.0  # features' worth of prior belief in the point mass
DOUBT = 1.0  # and in the whole ladder, so that few features never rule a size out
STEPS = 400
NARROWEST, RUNG = 0.25, np.sqrt(2.0)
TOO_FEW, ENOUGH = 12, 50  # features, between which the correction for selection sets in
ENOUGH_FOR_LIMITS = 100  # with fewer, the prior is too unsure to narrow an interval in full


def trust_in(features: int, enough: int = ENOUGH) -> float:
    """Give the share of the correction that so many features can teach. Six cannot teach any."""
    return float(np.clip((features - TOO_FEW) / (enough - TOO_FEW), 0, 1))


class Posterior(NamedTuple):
    """A mixture of normals for each of b truths, the first of which is the point mass."""

    shares: Floats  # (b, k)
    means: Floats  # (b, k)
    deviations: Floats  # (b, k)

    @property
    def mean(self) -> Floats:
        """What to expect."""
        return (self.shares * self.means).sum(axis=1)

    @property
    def wrong_sign(self) -> Floats:
        """The chance that the truth is 0, or on the other side of it."""
        against = ndtr(-np.abs(self.means[:, 1:]) / self.deviations[:, 1:])
        return self.shares[:, 0] + (self.shares[:, 1:] * against).sum(axis=1)

    def quantile(self, level: float) -> Floats:
        """Find a quantile by bisection."""
        high = np.abs(self.means).max(axis=1) + 6 * self.deviations.max(axis=1)
        low = -high
        for _ in range(30):
            middle = (low + high) / 2
            below = ndtr((middle[:, None] - self.means) / np.maximum(self.deviations, 1e-300))
            short = (self.shares * below).sum(axis=1) < level
            low, high = np.where(short, middle, low), np.where(short, high, middle)
        return np.where(low * high <= 0, 0.0, high)


class Prior(NamedTuple):
    """The shares of the truths that have each variance."""

    shares: Floats
    variances: Floats
    features: int  # that it was fitted to

    @classmethod
    def fitted(cls, z: Floats) -> "Prior":
        """Fit by EM, to counts of the rounded z, so that the cost ignores their number."""
        sizes, counts = np.unique(np.round(20 * np.abs(z[np.isfinite(z)])) / 20, return_counts=True)
        rungs = np.log(2 * max(sizes.max(initial=0), 2.0) / NARROWEST) / np.log(RUNG)
        variances = np.r_[0.0, NARROWEST * RUNG ** np.arange(int(rungs) + 2)] ** 2
        belief = np.r_[
            min(NULL_WEIGHT, max(len(z) - 1, 1)),
            np.full(len(variances) - 1, DOUBT / (len(variances) - 1)),
        ]
        likelihoods, shares = _likelihoods(sizes, variances), belief / belief.sum()
        for _ in range(STEPS):
            shares = shares * ((counts / (likelihoods @ shares)) @ likelihoods) + belief
            shares /= counts.sum() + belief.sum()
        return cls(shares, variances, len(z))

    def posterior(self, z: Floats, noise: Floats | None = None) -> Posterior:
        """Update it by each of some z, whose errors are 1 or else `noise`."""
        noise = np.ones(len(z)) if noise is None else noise
        variances = self.variances / noise[:, None] ** 2
        shares = self.shares * _likelihoods(z / noise, variances) + 1e-300 * (self.shares > 0)
        kept = variances / (1 + variances)
        shares /= shares.sum(axis=1, keepdims=True)
        return Posterior(shares, z[:, None] * kept, noise[:, None] * kept**0.5)


def _likelihoods(z: Floats, variances: Floats) -> Floats:
    """Those of each variance, in proportion."""
    logarithms = -(z[:, None] ** 2 / (1 + variances) + np.log1p(variances)) / 2
    return np.exp(logarithms - logarithms.max(axis=1, keepdims=True))
