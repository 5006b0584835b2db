"""Add up the scores of independent cohorts, as a stratified analysis of their stacked rows does.

docs/method.md has the equations, under "Pooling cohorts". Arrays are (k, b, c), for k cohorts, b
features and c contrasts.
"""

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from qascreen.core.arrays import Flags, Floats, Ints
from qascreen.methods.score.statistic.statistics import ScoreStatistics
from qascreen.methods.score.statistic.tails import LEAST_RISE, poisson_shrinkage
from qascreen.numerics.grouped import divide_or_zero

LARGEST_LOG_P = -1e-3  # a p-value of 1 would have a normal score of minus infinity


def added(each: ScoreStatistics, events: Ints, has: Flags) -> ScoreStatistics:
    """Join the statistics of some cohorts.

    `has` flags the (k, b) features that each cohort has, and `events` counts their events there.
    """
    signed = (each.signed.astype(bool) | ~has).all(axis=0)
    z = _z_of_summed_scores(each)
    # A factor has no variance to add, and a result of format 4 did not store one.
    lacks_variance = (np.isnan(each.variance) & ~np.isnan(each.z)).any(axis=(0, 2))
    z[lacks_variance] = _z_weighted_by_events(
        each.z[:, lacks_variance], events[:, lacks_variance], signed[lacks_variance]
    )

    def mean_by_events(values: Floats) -> Floats:
        totals = np.where(has, values * events, 0.0).sum(axis=0)
        return totals / events.sum(axis=0).clip(1)

    pooled = ScoreStatistics.of_z(z, mean_by_events(each.raw_share), signed)
    return pooled._replace(redundancy=mean_by_events(each.redundancy).clip(1))


def _z_of_summed_scores(each: ScoreStatistics) -> Floats:
    """Give z_0 = sum U_k / sqrt(sum V_k), corrected for its skewness.

    The correction is made once, on the sum: a cohort's own would bias its z.
    """
    score = np.nansum(each.score, axis=0)
    variance = np.nansum(each.variance, axis=0)
    variance[variance == 0] = np.nan
    normal_z = score / np.sqrt(variance)

    # A cohort knows the size of its jumps only on the side where its own score fell.
    weights = np.where(each.score * score > 0, each.variance, 0.0)
    weighted_jumps = np.nansum(weights * each.skewness * np.sqrt(each.variance), axis=0)
    mean_jump = divide_or_zero(weighted_jumps, weights.sum(axis=0))
    skewness = mean_jump / np.sqrt(variance)
    with np.errstate(all="ignore"):
        rise = np.maximum(skewness * normal_z, LEAST_RISE)
        return normal_z * poisson_shrinkage(rise)


def _z_weighted_by_events(z: Floats, events: Ints, signed: Flags) -> Floats:
    """Give sum sqrt(e_k) z_k / sqrt(sum e_k), where e_k is a cohort's events. `z` is overwritten.

    A factor's evidence has no sign. Its p-values are turned into one-sided normal scores, and
    their sum is turned back into the z of a two-sided p-value.
    """
    log_p = log_ndtr(-np.abs(z[:, ~signed])) + np.log(2)
    z[:, ~signed] = -ndtri_exp(np.minimum(log_p, LARGEST_LOG_P))

    weights = np.where(np.isnan(z), 0, events[:, :, None])
    total_weight = np.where(weights.any(axis=0), weights.sum(axis=0), np.nan)
    pooled = np.nansum(z * np.sqrt(weights), axis=0) / np.sqrt(total_weight)

    pooled_log_p = log_ndtr(-pooled[~signed])
    pooled[~signed] = -ndtri_exp(pooled_log_p - np.log(2))
    return pooled
