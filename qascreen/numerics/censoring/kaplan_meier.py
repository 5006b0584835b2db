"""Kaplan-Meier weights, ``status / G(time-)``.

Under delayed entry G is the chance of being under observation: entered, and not yet censored. A
competing event is a time that was seen, and lies beyond any horizon.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qascreen.core.arrays import Flags, Floats, Ints
from qascreen.core.response import Response
from qascreen.numerics.compiled.choice import Twins
from qascreen.numerics.risk_sets import DIED_OUT, ordinary_sets

TWINS = Twins("kaplan_meier", compile_seconds=1.4)

# A difference of two sums of weights is taken for 0 if it is less than this share of the larger.
ROUNDING = 1e-12


class Periods(NamedTuple):
    """The period, from `entry` to `time`, in which each of n rows was under observation."""

    time: Floats
    ended: Flags  # whether it ended in an event of either kind
    case_weights: Floats
    entry: Floats  # minus infinity, unless entry is delayed
    arrivals: Ints  # the rows in order of entry

    @classmethod
    def of(cls, response: Response) -> "Periods":
        """Copy them from a response."""
        entry = np.full(len(response), -np.inf)
        if response.entry is not None:
            entry[:] = response.entry
        return cls(
            time=response.time.copy(),
            ended=response.ended.copy(),
            case_weights=response.case_weights,
            entry=entry,
            arrivals=np.argsort(entry, kind="stable"),
        )

    def seen_by(self, horizon: float) -> Flags:
        """Flag the rows whose ``min(time, horizon)`` is known, and not censored."""
        return self.ended | (self.time >= horizon)


def censoring_survival(response: Response) -> Floats:
    """Estimate ``G(time-)`` for each row, over all strata.

    With R_j the weight at risk at the j-th distinct time, and D_j that of its events::

        G(t_0-) = R_0 / n        G(t_(j+1)-) = G(t_j-) * R_(j+1) / (R_j - D_j)
    """
    every_row = np.ones(len(response), bool)
    sets = ordinary_sets(replace(response, strata=None), every_row)
    at_risk = sets.at_risk(sets.weights)
    surviving = at_risk - sets.at_events(sets.weights * response.ended)

    # Once a risk set has died out, survival is 0 and later rows stand for no one: G is infinite.
    lasts = surviving[:-1] > DIED_OUT * at_risk[:-1]
    ratios = np.full(len(lasts), np.inf)
    np.divide(at_risk[1:], surviving[:-1], out=ratios, where=lasts)
    by_time = at_risk[0] / len(response) * np.cumprod(np.append(1.0, ratios))
    return by_time[sets.stop - 1]


def capped_weights(periods: Periods, horizons: Floats) -> Floats:
    """Return the (t, n) weights of ``min(time, horizon)``, from all the rows."""
    n = len(periods.time)
    weights = np.empty((1, len(horizons), n))
    fill_kaplan_meier_weights(np.zeros((1, n)), periods, horizons, weights)
    return weights[0]


@TWINS.has_twin(saves=30.0)
def fill_kaplan_meier_weights(x: Floats, periods: Periods, horizons: Floats, out: Floats) -> None:
    """Fill the (b, t, n) `out` with each feature's weights, from the rows where it is present.

    A row whose capped time is seen gets its case weight w_i times ``1 / G_i``, and any other gets
    0. With R_i the weight at risk as row i leaves, and W that of all the present rows::

        1 / G_0 = W / R_0
        1 / G_(i+1) = (1 / G_i) * (R_i - w_i) / R_(i+1)      if row i is seen
        1 / G_(i+1) = (1 / G_i) * R_i / R_(i+1)              if it is censored

    With no censoring and no delayed entry, every one of those ratios is exactly 1.
    """
    present_weights = np.where(np.isnan(x), 0.0, periods.case_weights)
    entered = np.searchsorted(periods.entry[periods.arrivals], periods.time)
    for t, horizon in enumerate(horizons):
        # 1. Those at risk are those who have not left, less those who have not yet entered.
        enters_in_time = periods.entry < horizon
        weights = np.where(enters_in_time, present_weights, 0.0)
        not_left = _sums_from(weights)
        not_entered = _sums_from(weights[:, periods.arrivals])[:, entered]
        at_risk = not_left[:, :-1] - not_entered
        others_at_risk = not_left[:, 1:] - not_entered
        others_at_risk[others_at_risk <= ROUNDING * not_entered] = 0.0
        # No one may be at risk at a row that takes no part. Any positive R_i then cancels out.
        at_risk[at_risk <= 0] = 1.0

        # 2. Multiply the ratios.
        is_counted = periods.seen_by(horizon) & (weights > 0)
        numerators = np.empty(x.shape)
        numerators[:, 0] = not_left[:, 0] + present_weights[:, ~enters_in_time].sum(axis=1)
        numerators[:, 1:] = np.where(is_counted, others_at_risk, at_risk)[:, :-1]
        inverse_g = np.cumprod(numerators / at_risk, axis=1)
        out[:, t] = np.where(is_counted, weights * inverse_g, 0.0)


def _sums_from(values: Floats) -> Floats:
    """Sum (b, n) values from each of the places 0 to n onwards. The last sum is 0."""
    sums = np.zeros((len(values), values.shape[1] + 1))
    sums[:, :-1] = np.cumsum(values[:, ::-1], axis=1)[:, ::-1]
    return sums


@TWINS.has_twin(saves=6.0)
def lower_quantiles(y: Floats, orders: Ints, weights: Floats, wanted: Floats, out: Floats) -> None:
    """For each of m sets of weights and t levels, find the lowest y that has `wanted` up to it.

    `y` is (t, n), and `orders` lists each level's rows by rising y. `weights` is (m, t, n), and
    `wanted` and `out` are (m, t). The answer is NaN where the weights never add up to so much.
    """
    for t, order in enumerate(orders):
        totals = np.cumsum(weights[:, t, order], axis=1)
        is_enough = (totals >= wanted[:, t, None]) & (totals > 0)
        first_rows = order[np.argmax(is_enough, axis=1)]
        out[:, t] = np.where(is_enough.any(axis=1), y[t, first_rows], np.nan)
