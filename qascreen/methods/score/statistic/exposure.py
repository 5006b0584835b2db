"""Centre an exposure in time, for a test of its interaction with each of b features.

The exposure has e columns, and is centred among the events at about the same time. There are k
time weights, s slots and n rows.
"""

from typing import NamedTuple

import numpy as np

from qascreen.core.arrays import Floats
from qascreen.core.response import Response
from qascreen.methods.score.statistic.contrasts import BEND
from qascreen.methods.score.statistic.main_effects import TWINS
from qascreen.methods.score.statistic.residuals import Residuals, martingales
from qascreen.numerics.grouped import divide_or_zero, group_means
from qascreen.numerics.risk_sets import RiskSets

FEWEST_NEARBY_EVENTS = 5  # on each side of a time. The root of the number of events is added


class NullResiduals(NamedTuple):
    """What b features' null models leave of the outcome and of the exposure."""

    residuals: Residuals  # each (b, k, n), though all may share one set of jumps
    exposure: Floats  # (b, e, n) less its usual value over the row's time at risk
    timing: Floats  # (b, e, k, n) the rest of each row's term, for a shape of 1


class ExposureInTime(NamedTuple):
    """An exposure, with what is usual for it at each slot of some risk sets."""

    sets: RiskSets
    values: Floats  # (e, n) a_i
    usual: Floats  # (e, s) u(t)
    time_weights: Floats  # (k, s) w(t). The last is the overall one

    @classmethod
    def of(cls, response: Response, values: Floats, sets: RiskSets) -> "ExposureInTime":
        """Follow the (e, n) values through the slots of `sets`, over all strata and arms."""
        return cls(
            sets=sets,
            values=values,
            usual=_mean_among_nearby_events(response, values, sets.times),
            time_weights=np.ones((1, len(sets.times))),
        )

    def left_by(self, risk: Floats, weights: Floats) -> NullResiduals:
        """Give what some null models leave. The arguments are those of `split_terms`."""
        (values, variances, third_cumulants), centred, timing = split_terms(self, risk, weights)
        jumps = self.sets.at_own_event(self.time_weights)[None]
        return NullResiduals(Residuals(values, variances, third_cumulants, jumps), centred, timing)


@TWINS.has_twin(saves=70)
def split_terms(
    exposure: ExposureInTime, risk: Floats, weights: Floats
) -> tuple[Floats, Floats, Floats]:
    """Split each row's term into a constant exposure times its residual, and the rest.

    With u_i the mean of u(t) over the row's time at risk:

        int w (a_i - u(t)) dM_i  =  (a_i - u_i) m_i  +  (u_i m_i - int w u(t) dM_i)

    The relative `risk` is (b, n). The case `weights` are (b, n), or (1, n) if all have the same.
    Return the (3, b, k, n) residuals m_i, their variances and their third cumulants; the (b, e, n)
    a_i - u_i; and the (b, e, k, n) rest, times the case weights.
    """
    sets = exposure.sets
    risk = risk[:, None]
    weights = weights[:, None]
    residuals, hazard = martingales(sets, risk, weights, exposure.time_weights)
    weighted_usual = exposure.usual[:, None] * exposure.time_weights
    expected_usual = risk[:, None] * sets.exposure(weighted_usual * hazard[:, None])

    expected_events = residuals.jumps[:, -1:] - residuals.values[:, -1:]
    usual_of_row = divide_or_zero(expected_usual[:, :, -1], expected_events)
    timing = usual_of_row[:, :, None] * residuals.values[:, None]
    timing -= sets.at_own_event(weighted_usual)
    timing += expected_usual
    timing *= weights[:, None]
    cumulants = np.array([residuals.values, residuals.variances, residuals.third_cumulants])
    return cumulants, exposure.values - usual_of_row, timing


@TWINS.has_twin(saves=0.8)
def timing_sums(columns: Floats, timing: Floats) -> Floats:
    """Sum the terms ``columns[l] * timing[k]`` of (m, l, n) columns and their (m, k, n) timing.

    The answer is (3, m, l, k): the sums of the terms, of their squares, and of their products
    with the bend's terms.
    """
    squared_timing = (timing * timing).mT
    totals = columns @ timing.mT
    squares = (columns * columns) @ squared_timing
    by_bend = (columns * columns[:, BEND, None]) @ squared_timing
    return np.array([totals, squares, by_bend])


def _mean_among_nearby_events(response: Response, exposure: Floats, times: Floats) -> Floats:
    """Average the (e, n) exposure over the events at about each of s times: (e, s)."""
    events = np.flatnonzero(response.event)
    events = events[np.argsort(response.time[events], kind="stable")]
    event_times = response.time[events]
    weights = response.case_weights[events]

    # 1. Find the window of events around each time.
    reach = int(np.sqrt(len(events))) + FEWEST_NEARBY_EVENTS
    start = np.maximum(np.searchsorted(event_times, times) - reach, 0)
    stop = np.minimum(np.searchsorted(event_times, times, side="right") + reach, len(events))

    # 2. Let tied events share their mean, so that their order cannot matter.
    _, tie_groups = np.unique(event_times, return_inverse=True)
    terms = np.vstack([weights * exposure[:, events], weights])
    terms[:] = group_means(terms, np.ones(len(events)), tie_groups)

    # 3. Sum over each window. The last row holds the weights.
    running_totals = np.cumsum(np.pad(terms, ((0, 0), (1, 0))), axis=1)
    in_window = running_totals[:, stop] - running_totals[:, start]
    return in_window[:-1] / in_window[-1]
