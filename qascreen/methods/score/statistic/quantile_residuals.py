"""The residuals of b features' own quantiles q, which are (b, n), under interaction.

As in `levels.py`, an uncensored outcome has m_i = [y_i < q_i] - tau. A censored time has

    m_i = (1 - tau) integral up to q_i of dM_i(t) / (G(t-) S_i(t-)),

which is the same if nothing is censored. The row's hazard is its cell's, times the factor that
makes S_i(q_i) = 1 - tau. The mean of m_i is then 0 if q_i is its quantile, and either that hazard
is right or the chance G of being followed is.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qascreen.core.arrays import Flags, Floats, Ints
from qascreen.core.response import Response
from qascreen.methods.score.statistic.residuals import Residuals, relative_risks
from qascreen.numerics.grouped import divide_or_zero, sum_by_group
from qascreen.numerics.quantile.observed import (
    LEAST_FOLLOWED,
    Observed,
    Ties,
    chance_of_follow_up,
    greatest_in_pool,
)
from qascreen.numerics.risk_sets import risk_sets

ON_FIT = 1e-9  # in ranges of y: a row that is this near to its quantile lies on it
PERIODS = 6  # of equally many events, in each of which G is taken to be constant


class QuantileResiduals:
    """An outcome, ready to be set against any quantiles.

    The `response` has the cells as its strata, and its rows may be in any order. `offset` is the
    linear predictor of the model with no feature.

    Attributes
    ----------
    observed : Observed
        The outcome, in the order of the response's rows.
    half_widths : (n,) array
        A tied value is spread evenly over this distance on either side.
    rounding : float
        The distance from a fit within which a row lies on it.
    """

    def __init__(self, response: Response, offset: Floats) -> None:
        if response.entry is not None and response.entry.max() < response.time.min():
            response = replace(response, entry=None)  # all were at risk from the start
        by_time = np.lexsort([~response.ended, ~response.event, response.time])
        places = np.argsort(by_time)
        in_time_order = response.subset(by_time)
        observed = Observed.of(in_time_order)
        self.observed = Observed(
            y=observed.y[places],
            is_logarithm=observed.is_logarithm,
            event_weights=observed.event_weights[places],
            subject_weights=observed.subject_weights[places],
            reach=observed.reach[places],
        )

        y = self.observed.y
        ties = Ties.of(y, response.event)
        self.half_widths = ties.half_widths
        self.rounding = ON_FIT * (float(np.ptp(y)) or 1.0)
        self._atoms = np.unique(y[ties.in_atom])
        self._event = response.event

        self._follow_up = None
        if not observed.is_complete:
            risk = relative_risks(offset[by_time])
            self._follow_up = _FollowUp(in_time_order, observed.y, risk, places)

    def can_move(self, quantiles: Floats) -> Flags:
        """Flag the quantiles that no atom holds, such as a mass of zeros.

        A feature may change the size of an atom, and leave a quantile within it where it is.
        """
        y = self.observed.y
        within_range = quantiles.clip(y.min(), y.max())
        is_free = np.ones(quantiles.shape, bool)
        for atom in self._atoms:
            is_free &= np.abs(within_range - atom) > self.rounding
        return is_free

    def residuals(self, quantiles: Floats, tau: float) -> Residuals:
        """Give the (b, n) residuals, with their cumulants."""
        below = self._shares_below(quantiles, tau)
        if self._follow_up is not None:
            return self._follow_up.martingales(quantiles, below, tau)
        variance = tau * (1 - tau)
        return Residuals(
            values=below - tau,
            variances=np.full(below.shape, variance),
            third_cumulants=np.full(below.shape, variance * (1 - 2 * tau)),
            jumps=np.zeros(below.shape),
        )

    def _shares_below(self, quantiles: Floats, tau: float) -> Floats:
        """Give the share of each event that lies below its quantile. It is `tau` on the fit."""
        gaps = quantiles - self.observed.y
        untied = np.where(np.abs(gaps) <= self.rounding, tau, gaps > 0)
        spread = (0.5 + divide_or_zero(gaps, 2 * self.half_widths)).clip(0, 1)
        return np.where(self.half_widths > 0, spread, untied) * self._event


class _Baseline(NamedTuple):
    """The cumulative hazard of the rows of one large cell, or of all the small ones."""

    rows: Ints
    y: Floats  # (s,) at its events
    cumulative: Floats  # (s,)


class _FollowUp:
    """Each row's time at risk, measured by its cell's cumulative hazard L.

    The arguments are in order of time. The rows of the quantiles lie at `places` among those.
    """

    def __init__(self, response: Response, y: Floats, risk: Floats, places: Ints) -> None:
        n = len(response)
        pools = response.rank_pools
        followed = chance_of_follow_up(response)
        followed = (followed / greatest_in_pool(followed, pools)).clip(LEAST_FOLLOWED, 1)

        # The last period follows a competing event, after which the row keeps its weight.
        edges = np.zeros((PERIODS + 2, n))
        weights = np.zeros((PERIODS + 1, n))
        own_weights = np.zeros(n)
        self._baselines = []
        for pool in range(pools.max() + 1):
            rows = np.flatnonzero(pools == pool)
            part = response.subset(rows).unstratified
            if not part.event.any():
                continue
            sets = risk_sets(part)
            cumulative = np.append(0.0, np.cumsum(sets.hazard(risk[rows])))
            slots = sets.stop[part.event] - 1
            slot_y = np.empty(len(sets.times))
            slot_y[slots] = y[rows][part.event]
            own_rows = np.flatnonzero(pools[places] == pool)
            self._baselines.append(_Baseline(own_rows, slot_y, cumulative[1:]))

            bounds, period_weights = _periods(slots, 1 / followed[rows][part.event])
            edges[:-1, rows] = cumulative[bounds[:, None].clip(sets.first, sets.stop)]
            weights[:-1, rows] = period_weights[:, None]
            own_weights[rows] = period_weights[np.searchsorted(bounds[1:-1], sets.stop)]

        edges[-1] = edges[-2]
        if response.competing is not None:
            edges[-1, response.competing] = np.inf
            weights[-1] = 1 / followed
        else:
            edges = edges[:-1]
            weights = weights[:-1]
        self._edges = edges[:, None, places]
        self._weights = weights[:, places]
        self._own_weights = own_weights[places]

    def martingales(self, quantiles: Floats, below: Floats, tau: float) -> Residuals:
        """Integrate up to the (b, n) quantiles. `below` is the share of each event that counts.

        With E(t) = (1 - tau) / S_i(t) = (1 - tau)^(1 - L(t) / L(q_i)), the j-th cumulant adds up
        the rise of E^j / (j G^j) over the periods at risk. The first is what is expected.
        """
        at_quantiles = np.zeros(quantiles.shape)
        for rows, y, cumulative in self._baselines:
            at_quantiles[:, rows] = np.interp(quantiles[:, rows], y, cumulative)
        progress = divide_or_zero(np.minimum(self._edges, at_quantiles), at_quantiles)
        at_edges = np.exp(np.log1p(-tau) * (1 - progress))

        def over_periods(powers: Floats, exponent: int) -> Floats:
            rises = np.diff(powers, axis=0)
            return np.einsum("pfi,pi->fi", rises, self._weights**exponent) / exponent

        squares = at_edges * at_edges
        jumps = below * self._own_weights * at_edges[PERIODS]
        return Residuals(
            values=jumps - over_periods(at_edges, 1),
            variances=over_periods(squares, 2),
            third_cumulants=over_periods(squares * at_edges, 3),
            jumps=jumps,
        )


def _periods(slots: Ints, event_weights: Floats) -> tuple[Ints, Floats]:
    """Cut the rising `slots` of some events into periods.

    Return the first slot of each and then the number of slots, and each period's mean weight.
    """
    first_events = len(slots) * np.arange(PERIODS) // PERIODS
    bounds = np.append(slots[first_events], slots[-1] + 1)
    periods = np.searchsorted(bounds[1:-1], slots, side="right")
    totals = sum_by_group(event_weights, periods, PERIODS)
    counts = sum_by_group(np.ones(len(slots)), periods, PERIODS)
    return bounds, divide_or_zero(totals, counts)
