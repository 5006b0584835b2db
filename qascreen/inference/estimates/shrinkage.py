"""What a z says of the truth, given how all the features' z are spread (Stephens, 2017).

Each z is its true value plus standard normal noise. The true values are taken to come from

    sum over k of  pi_k * N(0, s_k^2),

where s_0 = 0 is a point mass, and the other deviations s_k lie on a geometric grid. The proportions
pi_k are fitted to all the features. A posterior then needs no further allowance for selection.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from qascreen.core.arrays import Floats

# The grid of deviations runs from the narrowest until it has passed twice the largest |z|.
NARROWEST = 0.25
GRID_RATIO = np.sqrt(2.0)
LEAST_REACH = 2.0  # the largest |z| is taken to be at least this

# The proportions are fitted as if these imaginary features had been seen too.
NULL_PSEUDO_COUNT = 9.0  # in the point mass
SPREAD_PSEUDO_COUNT = 1.0  # spread over the grid, so that few features never rule a size out

EM_STEPS = 400
BINS_PER_UNIT = 20  # of z, to which it is rounded for the fit
BISECTIONS = 30  # which find a quantile to a billionth of its bracket
BRACKET_DEVIATIONS = 6  # beyond which a normal has no mass that matters
TINY = 1e-300  # stands for 0 where that would be divided by

# The correction for selection sets in gradually, between these numbers of features.
TOO_FEW = 12
ENOUGH = 50
ENOUGH_FOR_LIMITS = 100  # with fewer, the prior is too unsure to narrow an interval in full


def trust_in(features: int, enough: int = ENOUGH) -> float:
    """Give the fraction of the correction to apply, if so many features estimated the prior."""
    return float(np.clip((features - TOO_FEW) / (enough - TOO_FEW), 0, 1))


class Posterior(NamedTuple):
    """For each of b true values, a mixture of k normals, the first of which is the point mass."""

    proportions: Floats  # (b, k)
    means: Floats  # (b, k)
    deviations: Floats  # (b, k)

    @property
    def mean(self) -> Floats:
        """The (b,) posterior means."""
        return (self.proportions * self.means).sum(axis=1)

    @property
    def wrong_sign(self) -> Floats:
        """The chance that the true value is 0, or on the other side of 0 from the z."""
        at_zero = self.proportions[:, 0]
        across_zero = ndtr(-np.abs(self.means[:, 1:]) / self.deviations[:, 1:])
        return at_zero + (self.proportions[:, 1:] * across_zero).sum(axis=1)

    def quantile(self, level: float) -> Floats:
        """Find a quantile of each mixture, by bisection."""
        high = np.abs(self.means).max(axis=1) + BRACKET_DEVIATIONS * self.deviations.max(axis=1)
        low = -high
        deviations = np.maximum(self.deviations, TINY)
        for _ in range(BISECTIONS):
            middle = (low + high) / 2
            mass_below = ndtr((middle[:, None] - self.means) / deviations)
            is_too_low = (self.proportions * mass_below).sum(axis=1) < level
            low = np.where(is_too_low, middle, low)
            high = np.where(is_too_low, high, middle)
        # A bracket that still holds 0 has closed on the point mass.
        return np.where(low * high <= 0, 0.0, high)


class Prior(NamedTuple):
    """A mixture of k normals about 0, the first of which is the point mass."""

    proportions: Floats  # (k,)
    variances: Floats  # (k,)
    features: int  # how many it was fitted to

    @classmethod
    def fitted(cls, z: Floats) -> "Prior":
        """Fit by EM, to counts of the rounded |z|, so that the cost ignores their number."""
        rounded = np.round(BINS_PER_UNIT * np.abs(z[np.isfinite(z)])) / BINS_PER_UNIT
        sizes, counts = np.unique(rounded, return_counts=True)
        variances = _grid_of_variances(largest=sizes.max(initial=0))

        n_spread = len(variances) - 1
        pseudo_counts = np.full(len(variances), SPREAD_PSEUDO_COUNT / n_spread)
        pseudo_counts[0] = np.clip(len(z) - 1, 1, NULL_PSEUDO_COUNT)

        likelihoods = _relative_likelihoods(sizes, variances)
        proportions = pseudo_counts / pseudo_counts.sum()
        total = counts.sum() + pseudo_counts.sum()
        for _ in range(EM_STEPS):
            densities = likelihoods @ proportions
            expected_counts = proportions * ((counts / densities) @ likelihoods)
            proportions = (expected_counts + pseudo_counts) / total
        return cls(proportions, variances, features=len(z))

    def posterior(self, z: Floats, noise: Floats | None = None) -> Posterior:
        """Update it by each of (b,) z, whose standard errors are 1 or else `noise`.

        Under a normal of variance v, the mean is ``z * v / (v + noise^2)``, and the variance is
        ``noise^2 * v / (v + noise^2)``.
        """
        if noise is None:
            noise = np.ones(len(z))
        signal_to_noise = self.variances / noise[:, None] ** 2
        proportions = self.proportions * _relative_likelihoods(z / noise, signal_to_noise)
        proportions[:, self.proportions > 0] += TINY  # lest they all underflow
        proportions /= proportions.sum(axis=1, keepdims=True)

        kept = signal_to_noise / (1 + signal_to_noise)
        return Posterior(
            proportions=proportions,
            means=z[:, None] * kept,
            deviations=noise[:, None] * np.sqrt(kept),
        )


def _grid_of_variances(largest: float) -> Floats:
    """List the prior's variances, from 0 to beyond what the `largest` |z| could need."""
    widest = 2 * max(largest, LEAST_REACH)
    n_within = int(np.log(widest / NARROWEST) / np.log(GRID_RATIO)) + 1
    deviations = NARROWEST * GRID_RATIO ** np.arange(n_within + 1)
    return np.r_[0.0, deviations] ** 2


def log_likelihoods(z: Floats, variances: Floats) -> Floats:
    """Give the log density of N(0, 1 + variance) at (b,) z, less a constant.

    The k variances lie along the last axis, and the result ends in the shape (b, k).
    """
    return -(z[:, None] ** 2 / (1 + variances) + np.log1p(variances)) / 2


def _relative_likelihoods(z: Floats, variances: Floats) -> Floats:
    """Give the (b, k) likelihoods of the variances, over the largest for each z."""
    logarithms = log_likelihoods(z, variances)
    return np.exp(logarithms - logarithms.max(axis=1, keepdims=True))
