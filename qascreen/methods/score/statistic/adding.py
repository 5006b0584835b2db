"""Add up the scores of independent cohorts, as a stratified analysis of their stacked rows does."""

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from qascreen.core.arrays import Flags, Floats, Ints
from qascreen.methods.score.statistic.statistics import ScoreStatistics
from qascreen.methods.score.statistic.tails import LEAST_RISE, poisson_shrinkage
from qascreen.numerics.grouped import divide_or_zero


def added(each: ScoreStatistics, events: Ints, has: Flags) -> ScoreStatistics:
    """Join the (k, b, c) statistics of k cohorts, which have some of b features and their events.

    The tail is allowed for once, in the sum: a cohort's own allowance would bias its z.
    """
    signed = (each.signed.astype(bool) | ~has).all(axis=0)
    variance = np.nansum(each.variance, axis=0)
    variance[variance == 0] = np.nan
    score = np.nansum(each.score, axis=0)
    standard = score / np.sqrt(variance)
    # A cohort knows the size of its jumps only on the side where its own score fell.
    weights = np.where(each.score * score > 0, each.variance, 0.0)
    jumps = np.nansum(weights * each.skewness * np.sqrt(each.variance), axis=0)
    skewness = divide_or_zero(jumps, weights.sum(axis=0)) / np.sqrt(variance)
    with np.errstate(all="ignore"):
        z = standard * poisson_shrinkage(np.maximum(skewness * standard, LEAST_RISE))
    unknown = (np.isnan(each.variance) & (each.z == each.z)).any(axis=(0, 2))
    z[unknown] = _by_events(each.z[:, unknown], events[:, unknown], signed[unknown])
    raw_share, redundancy = (
        np.where(has, values * events, 0.0).sum(axis=0) / events.sum(axis=0).clip(1)
        for values in (each.raw_share, each.redundancy)
    )
    return ScoreStatistics.of_z(z, raw_share, signed)._replace(redundancy=redundancy.clip(1))


def _by_events(z: Floats, events: Ints, signed: Flags) -> Floats:
    """Weigh the z by the events, where there is no variance: for a factor, or from format 4."""
    # A factor's evidence has no sign, so its one-sided normal scores add up instead.
    z[:, ~signed] = -ndtri_exp(np.minimum(log_ndtr(-np.abs(z[:, ~signed])) + np.log(2), -1e-3))
    weights = (z == z) * events[:, :, None]
    whole = np.where(weights.any(axis=0), weights.sum(axis=0), np.nan)
    total = np.nansum(z * np.sqrt(weights), axis=0) / np.sqrt(whole)
    total[~signed] = -ndtri_exp(log_ndtr(-total[~signed]) - np.log(2))
    return total
