"""Each row's residuals, high for a short life or a small response, with their cumulants.

This is step 2 of docs/method.md. A survival time has weighted martingale residuals, whose mean is
0 even when follow-up depends on the feature. An uncensored outcome has functions of its rank,
which treat both tails alike. A *slot* is an event time within a stratum, as in `RiskSets`.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from qascreen.core.arrays import Floats
from qascreen.numerics.grouped import divide_or_zero
from qascreen.numerics.risk_sets import MOST_BINOMIAL_GAIN, RiskSets

HEAVY_TIES = 0.02  # the chance that two rows tie, from which a response keeps its own ranks
LARGEST_PREDICTOR = 100  # the cube of its relative risk is still a finite float
COUNT_DIGITS = 9  # to which a number at risk is rounded, so that one subject is exactly 1
WEIGHT_DIGITS = 10  # to which a difference of sums of weights is rounded, so that none is 0


class Residuals(NamedTuple):
    """k residuals of each of n rows. Each array is (k, n), or (b, k, n) for b null models."""

    values: Floats
    variances: Floats
    third_cumulants: Floats
    jumps: Floats  # the part of the value that is the row's own event


def relative_risks(predictor: Floats) -> Floats:
    """Turn a linear predictor into relative risks."""
    bounded = predictor.clip(-LARGEST_PREDICTOR, LARGEST_PREDICTOR)
    return np.exp(bounded, out=bounded)


def weights_in_time(share_of_events: Floats) -> Floats:
    """Give the (5, s) weights w(t), in the order of `TIME_WEIGHTS`.

    `share_of_events` is a(t): the share of all events that come before each of s slots.
    """
    overall = np.ones_like(share_of_events)
    early = (1 - share_of_events) ** 2.5
    late = share_of_events**1.5
    crossing = share_of_events**0.5 - 2 / 3  # its mean over the events is 0
    last = (share_of_events > 0.75).astype(float)
    return np.array([overall, early, late, crossing, last])


def martingales(
    sets: RiskSets, risk: Floats, case_weights: Floats, time_weights: Floats
) -> tuple[Residuals, Floats]:
    """Give the weighted martingale residuals, and Breslow's hazard at each slot.

    With h_i(t) = r_i dLambda(t) the chance that row i fails at t, and sums over its time at risk:

        value          = w(its own event) - sum w h
        variance       = sum w^2 h (1 - h)
        third cumulant = sum w^3 h (1 - h) (1 - 2 h)

    These are a binomial count's, which matters where a row is likely to fail at one time, as in a
    pair. `risk` and `case_weights` are (n,) or (b, 1, n), and `time_weights` is (k, s).
    """
    hazard = divide_or_zero(sets.at_events(case_weights), sets.at_risk(case_weights * risk))

    def expected(weight_power: int, chance_power: int) -> Floats:
        """Sum ``w^weight_power * h^chance_power`` over each row's time at risk."""
        increments = _power(time_weights, weight_power) * _power(hazard, chance_power)
        return _power(risk, chance_power) * sets.exposure(increments)

    w_h = expected(1, 1)
    w2_h2 = expected(2, 2)
    if (time_weights == 1).all():
        # This spares three sums under interaction, where every feature needs its own.
        w2_h = w_h
        w3_h = w_h
        w3_h2 = w2_h2
    else:
        w2_h = expected(2, 1)
        w3_h = expected(3, 1)
        w3_h2 = expected(3, 2)

    jumps = sets.at_own_event(time_weights)
    values = jumps - w_h
    # The chance h can exceed 1 in a small risk set, so both cumulants are kept in bounds.
    variances = np.maximum(w2_h - w2_h2, w2_h / MOST_BINOMIAL_GAIN)
    third_cumulants = w3_h - 3 * w3_h2 + 2 * expected(3, 3)
    bound = variances * np.abs(time_weights).max()
    residuals = Residuals(
        values=values,
        variances=variances,
        third_cumulants=np.clip(third_cumulants, -bound, bound),
        jumps=np.broadcast_to(jumps, values.shape),
    )
    return residuals, hazard


def _power(values: Floats, exponent: int) -> Floats:
    """Raise to a small power by multiplying, which is many times as fast as numpy's cube."""
    result = values
    for _ in range(exponent - 1):
        result = result * values
    return result


def factor_for_ties(sets: RiskSets) -> Floats:
    """Give the log-rank test's (y - d) / (y - 1), where d of the y rows at risk fail at a slot.

    It makes the variance hypergeometric.
    """
    ones = np.ones(len(sets.event))
    at_risk = sets.at_risk(ones)
    surviving = at_risk - sets.at_events(ones)
    others = (at_risk - 1).round(COUNT_DIGITS)
    return divide_or_zero(surviving, others).clip(0, 1)


def follow_up_correction(
    sets: RiskSets, observed: RiskSets, risk: Floats, time_weights: Floats, hazard: Floats
) -> Floats:
    """Correct Fine and Gray's residuals, whose mean is 0 only if all rows are followed alike.

    A row's residual drifts while the row is under observation, and on average makes that up later.
    Taking off the drift, and settling what is still to be made up when the row ends, leaves
    martingales of the two causes. Their mean is 0 under any follow-up if the feature affects
    neither cause. The correction's own mean is 0 if follow-up ignores the feature, so one of the
    two conditions is enough.

    `sets` are Fine and Gray's risk sets. `observed` are the ordinary ones, which a row leaves at
    an event of either cause. Both have the same slots. The answer is (k, n).
    """
    case_weights = sets.weights
    weighted_risk = case_weights * risk
    increments = time_weights * hazard
    under_observation = observed.at_risk(case_weights)
    ending = observed.at_events(case_weights)

    # 1. Find the total drift at each slot: the events, less those that are expected of the rows
    #    under observation, less all that will be expected of the rows that end by the other cause.
    drift = time_weights * sets.at_events(case_weights)
    drift -= increments * observed.at_risk(weighted_risk)
    exposure_after_ending = sets.exposure(increments) - observed.exposure(increments)
    drift -= observed.at_events(weighted_risk * exposure_after_ending)

    # 2. Share the drift so far among the rows that go on, which have yet to make it up.
    going_on = (under_observation - ending).round(WEIGHT_DIGITS)
    outstanding = divide_or_zero(observed.earlier(drift) + drift, going_on)

    # 3. A row settles its share when it ends, and pays the mean drift and settlement until then.
    mean_payment = (drift + outstanding * ending) / under_observation
    return observed.at_own_event(outstanding) - observed.exposure(mean_payment)


def rank_scores(midranks: Floats) -> Floats:
    """Give the (..., k, n) residuals of an uncensored outcome, from its midranks in (0, 1).

    They are in the order of `TAIL_WEIGHTS`.
    """
    overall = -ndtri(midranks)
    lower = (1 - midranks) ** 5
    upper = -(midranks**5)
    spread = np.abs(overall) ** 1.5
    return np.stack([overall, lower, upper, spread], axis=-2)


def degree_of_ties(values: Floats) -> float:
    """Measure how tied a response is: 0 if it is continuous, and 1 for grades and counts."""
    _, counts = np.unique(values, return_counts=True)
    chance_of_tie = float(counts @ (counts - 1)) / len(values) ** 2
    return min(chance_of_tie / HEAVY_TIES, 1.0)
