"""Twins of the routines in `numerics/censoring/kaplan_meier.py`.

They do the same arithmetic in the same order, since a quantile fit with ties can turn on the last
bit of a weight.
"""

import numpy as np

from qascreen.core.arrays import Flags, Floats, Ints
from qascreen.numerics.censoring.kaplan_meier import ROUNDING, Periods
from qascreen.numerics.compiled._arguments import plain
from qascreen.numerics.compiled.decorators import kernel, routine


def fill_kaplan_meier_weights(x: Floats, periods: Periods, horizons: Floats, out: Floats) -> None:
    """Fill the (b, t, n) `out` with each feature's weights, from the rows where it is present."""
    x = plain(x, np.float64)
    periods = Periods(
        time=plain(periods.time, np.float64),
        ended=plain(periods.ended, np.bool_),
        case_weights=plain(periods.case_weights, np.float64),
        entry=plain(periods.entry, np.float64),
        arrivals=plain(periods.arrivals, np.int64),
    )
    for t, horizon in enumerate(horizons.tolist()):
        _fill_level(x, periods, periods.seen_by(horizon), float(horizon), t, out)


@kernel
def _fill_level(
    x: Floats, periods: Periods, seen: Flags, horizon: float, t: int, out: Floats
) -> None:
    n = len(seen)
    entry = periods.entry
    case_weights = periods.case_weights
    weights = np.empty(n)
    at_risk = np.empty(n)
    others_at_risk = np.empty(n)
    ratios = np.empty(n)
    for f in range(len(x)):
        values = x[f]
        too_late = 0.0  # the weight of those who enter after the horizon
        for i in range(n):
            weights[i] = 0.0 if np.isnan(values[i]) else case_weights[i]
        if entry[periods.arrivals[n - 1]] >= horizon:
            for i in range(n):
                if entry[i] >= horizon:
                    too_late += weights[i]
                    weights[i] = 0.0

        in_time = _sum_risk_sets(weights, periods, at_risk, others_at_risk)
        ratios[0] = (in_time + too_late) / at_risk[0]
        for i in range(n - 1):
            is_counted = seen[i] & (weights[i] > 0)
            numerator = others_at_risk[i] if is_counted else at_risk[i]
            ratios[i + 1] = numerator / at_risk[i + 1]

        own = out[f, t]
        inverse_g = 1.0
        for i in range(n):
            inverse_g *= ratios[i]
            own[i] = weights[i] * inverse_g if seen[i] else 0.0


@routine
def _sum_risk_sets(weights: Floats, periods: Periods, at_risk: Floats, others: Floats) -> float:
    """Find the weight at risk as each row leaves, with and without that row. Return the total."""
    time = periods.time
    entry = periods.entry
    arrivals = periods.arrivals
    not_left = 0.0
    not_entered = 0.0
    entered = len(weights)
    latest_entry = entry[arrivals[entered - 1]]
    for step in range(len(weights)):
        i = np.uint64(len(weights) - 1 - step)
        while entered > 0 and latest_entry >= time[i]:
            entered -= 1
            not_entered += weights[arrivals[entered]]
            latest_entry = entry[arrivals[max(entered - 1, 0)]]
        without_row = not_left - not_entered
        not_left += weights[i]
        with_row = not_left - not_entered
        others[i] = without_row if without_row > ROUNDING * not_entered else 0.0
        at_risk[i] = with_row if with_row > 0 else 1.0
    return not_left


def lower_quantiles(y: Floats, orders: Ints, weights: Floats, wanted: Floats, out: Floats) -> None:
    """For each set of weights and each level, find the lowest y that has `wanted` up to it."""
    out[:] = _lower_quantiles(
        plain(y, np.float64),
        plain(orders, np.int64),
        plain(weights, np.float64),
        plain(wanted, np.float64),
    )


@kernel
def _lower_quantiles(y: Floats, orders: Ints, weights: Floats, wanted: Floats) -> Floats:
    quantiles = np.empty(wanted.shape)
    for m in range(len(weights)):
        for t in range(len(y)):
            quantiles[m, t] = np.nan
            total = 0.0
            for place in range(orders.shape[1]):
                row = orders[t, place]
                total += weights[m, t, row]
                if total >= wanted[m, t] and total > 0.0:
                    quantiles[m, t] = y[t, row]
                    break
    return quantiles


def warm_up() -> None:
    """Compile every kernel for every type that it takes."""
    ones = np.ones(2)
    periods = Periods(ones, ones > 0, case_weights=ones, entry=-ones, arrivals=np.arange(2))
    weights = np.empty((2, 2, 2))
    fill_kaplan_meier_weights(np.ones((2, 2)), periods, ones, weights)
    square = np.ones((2, 2))
    lower_quantiles(square, np.zeros((2, 2), np.int64), weights, square, np.empty((2, 2)))
