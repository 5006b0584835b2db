"""Each row's residuals, high for a short life or a small response, with their cumulants.

A survival time has weighted martingale residuals, whose mean is 0 even when follow-up depends on
the feature. An uncensored outcome has functions of its rank, which treat both tails alike.
"""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from qascreen.core.arrays import Flags, Floats
from qascreen.numerics.grouped import divide_or_zero
from qascreen.numerics.risk_sets import RiskSets

HEAVY_TIES = 0.02  # the chance that two rows tie, from which a response keeps its own ranks


class Residuals(NamedTuple):
    """k residuals of each of n rows, for all features or for each of b."""

    values: Floats  # (..., k, n)
    variances: Floats
    third_cumulants: Floats
    jumps: Floats  # the part of the value that is the row's own event


def relative_risks(predictor: Floats) -> Floats:
    """Turn a linear predictor into relative risks whose cubes cannot overflow."""
    return np.exp(predictor.clip(-100, 100))


def time_weights(share: Floats) -> Floats:
    """Weigh time by the share of the events so far, in the order of `Contrasts`."""
    return np.array([share**0, (1 - share) ** 2.5, share**1.5, share**0.5 - 2 / 3, share > 0.75])


def quantile_weights(sets: RiskSets, taus: Sequence[float]) -> Floats:
    """Weigh time for each quantile's rank score, and then for the log-rank score."""
    surviving = sets.surviving()
    return np.array(
        [*((1 - surviving < tau - 1e-9) / surviving for tau in taus), 1 + 0 * surviving]
    )


def martingales(
    sets: RiskSets, risk: Floats, case_weights: Floats, in_time: Floats
) -> tuple[Residuals, Floats]:
    """Give the residuals under (k, s) weights in time, and Breslow's hazard."""
    hazard = divide_or_zero(sets.at_events(case_weights), sets.at_risk(case_weights * risk))
    jumps = sets.at_own_event(in_time)

    def expected(of_weight: int, of_chance: int) -> Floats:
        """Sum powers of the weight, and of a row's chance to fail, over its time at risk."""
        weights, hazards = _power(in_time, of_weight), _power(hazard, of_chance)
        return _power(risk, of_chance) * sets.exposure(weights * hazards)

    mean, ties = expected(1, 1), expected(2, 2)
    flat = (in_time == 1).all()  # as under interaction, where each feature needs these sums
    poisson, *cubes = (
        (mean, mean, ties) if flat else (expected(2, 1), expected(3, 1), expected(3, 2))
    )
    # A count is binomial where a row is likely to fail at one time, as in a pair.
    variances = np.maximum(poisson - ties, poisson / 10)
    third = cubes[0] - 3 * cubes[1] + 2 * expected(3, 3)
    values, bound = jumps - mean, variances * np.abs(in_time).max()
    return Residuals(values, variances, np.clip(third, -bound, bound), jumps + 0 * values), hazard


def _power(values: Floats, exponent: int) -> Floats:
    return reduce(np.multiply, [values] * exponent)  # numpy's cube is many times slower


def follow_up_correction(
    sets: RiskSets, either: RiskSets, risk: Floats, in_time: Floats, hazard: Floats
) -> Floats:
    """Correct Fine and Gray's residuals, whose mean is 0 only if all rows are followed alike.

    A row drifts while it is under observation, and makes that up later, on average. Taking off the
    drift, and settling what is owed when the row ends, leaves martingales of the two causes. Their
    mean is 0 under any follow-up if the feature affects neither cause. The correction's own mean
    is 0 if follow-up ignores the feature, so one of the two conditions is enough.
    """
    w, steps = sets.weights, in_time * hazard
    watched, ended = either.at_risk(w), either.at_events(w)
    gained = in_time * sets.at_events(w) - steps * either.at_risk(w * risk)
    gained -= either.at_events(w * risk * (sets.exposure(steps) - either.exposure(steps)))
    owed = divide_or_zero(either.earlier(gained) + gained, (watched - ended).round(10))
    return either.at_own_event(owed) - either.exposure((gained + owed * ended) / watched)


def rank_scores(u: Floats, taus: Sequence[float]) -> Floats:
    """Give the residuals of midranks in (0, 1), in the order of `Contrasts`."""
    overall = -ndtri(u)
    below: list[Flags] = [u < tau for tau in taus]
    parts = [*below, overall] if taus else [overall, (1 - u) ** 5, -(u**5), np.abs(overall) ** 1.5]
    return np.stack(parts, axis=-2)


def tied_share(values: Floats) -> float:
    """Go from 0 for a continuous response to 1 for grades and counts."""
    counts = np.unique(values, return_counts=True)[1]
    return min(float(counts @ (counts - 1)) / len(values) ** 2 / HEAVY_TIES, 1.0)
