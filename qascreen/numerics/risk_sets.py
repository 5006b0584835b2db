"""Who is at risk at each event. Strata, entry, case weights and competing risks enter here, once.

A *slot* is an event time within a stratum. Slots are listed by stratum and then by time, so a row
is at risk over one run of them. After a competing event at time T, a row lingers in the risk sets
to the end of its stratum. At time t it then counts as ``G(t-) / G(T-)``, the chance that it would
still have been under observation (Fine and Gray, 1999; Geskus, 2011).
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from qascreen.core.arrays import Flags, Floats, Ints
from qascreen.core.response import Response
from qascreen.numerics.grouped import accumulate_in_runs, divide_or_zero, sum_by_group
from qascreen.numerics.sweep import Sweep

# A risk set has died out if less than this share of it is left. Rounding may leave a trace.
DIED_OUT = 1e-9

# The variance of a binomial count of events is taken to be at least a Poisson count's over this.
MOST_BINOMIAL_GAIN = 10


class _Fields(NamedTuple):
    """The arrays of `RiskSets`, which is a subclass so that it can keep its sweep."""

    times: Floats  # (s,)
    origin: Ints  # (s,) the first slot of the same stratum
    observed: Floats  # (s,) in proportion to G(t-), the chance of being under observation
    first: Ints  # (n,) the first slot at which the row is at risk
    stop: Ints  # (n,) one past its last slot. An event's own slot is its last
    end: Ints  # (n,) one past the last slot of its stratum
    lingering: Floats  # (n,) 1 over `observed` at a competing event, and otherwise 0
    event: Flags  # (n,)
    weights: Floats  # (n,) the case weights, which are 0 for a row that is set aside


class RiskSets(_Fields):
    """The risk sets of n rows at s slots. A sum applies no case weights unless it says so."""

    def __getstate__(self) -> None:
        """Leave the sweep out of a pickle. It is laid out again when it is needed."""

    @cached_property
    def sweep(self) -> Sweep:
        """The matrix of how much each row counts at each slot."""
        while_followed = Sweep.of_runs(self.first, self.stop, self.origin)
        lingerers = np.flatnonzero((self.lingering > 0) & (self.stop < self.end))
        if len(lingerers) == 0:
            return while_followed
        # Such a row stays to the end of its stratum, so it joins a chain that walks forwards.
        slots = np.arange(len(self.times))
        afterwards = Sweep.of(lingerers, self.stop[lingerers], slots, chains=self.origin)
        scales = self.lingering[afterwards.rows]
        afterwards = afterwards._replace(scales=scales, factors=self.observed)
        return Sweep.joined([while_followed, afterwards])

    def at_events(self, values: Floats) -> Floats:
        """Sum (..., n) values over the events of each slot."""
        own_slots = self.stop[self.event] - 1
        return sum_by_group(values.compress(self.event, axis=-1), own_slots, len(self.times))

    def at_own_event(self, values: Floats) -> Floats:
        """Give each event the (..., s) value of its slot, and the other rows 0."""
        return np.where(self.event, values.take(self.stop - 1, axis=-1), 0.0)

    def at_risk(self, values: Floats) -> Floats:
        """Sum (..., n) values over the risk set of each slot."""
        return self.sweep.over_rows(values, len(self.times))

    def exposure(self, increments: Floats) -> Floats:
        """Sum (..., s) increments over the slots at which each row is at risk."""
        return self.sweep.over_slots(increments, len(self.event))

    def earlier(self, increments: Floats) -> Floats:
        """Sum (..., s) increments over the earlier slots of each slot's stratum."""
        return self._accumulate_earlier(np.add, increments)

    def product(self, factors: Floats) -> Floats:
        """Multiply (..., s) factors over the earlier slots of each slot's stratum."""
        return self._accumulate_earlier(np.multiply, factors)

    def _accumulate_earlier(self, operation: np.ufunc, values: Floats) -> Floats:
        starts = np.flatnonzero(self.origin == np.arange(len(self.origin)))
        previous = np.empty(values.shape)
        previous[..., 1:] = values[..., :-1]
        previous[..., starts] = operation.identity
        return accumulate_in_runs(operation, previous, starts)

    def hazard(self, risk: Floats | float = 1.0) -> Floats:
        """Return Breslow's increments of the baseline hazard, for (n,) relative risks r.

        With case weights w, each is ``sum of w over the events / sum of w r over the risk set``.
        Where every r is 1, they are Nelson and Aalen's.
        """
        return divide_or_zero(self.at_events(self.weights), self.at_risk(self.weights * risk))

    def surviving(self, weights: Floats | None = None) -> Floats:
        """Return the Kaplan-Meier curve just before each slot, under its own or other `weights`.

        Under delayed entry a risk set can die out before others enter. Only ratios of the curve
        are used, so it then carries on from where it was.
        """
        if weights is None:
            weights = self.weights
        hazard = divide_or_zero(self.at_events(weights), self.at_risk(weights))
        return self.product(np.where(hazard < 1 - DIED_OUT, 1 - hazard, 1.0))


def risk_sets(response: Response, slots_of: Flags | None = None) -> RiskSets:
    """Lay out the risk sets of a response's events.

    The slots are the times of those events, or of the rows flagged in `slots_of`, which must
    include them.
    """
    sets = ordinary_sets(response, response.event if slots_of is None else slots_of)
    if response.competing is None:
        return sets
    # The number at risk is in proportion to S(t-) G(t-), where S counts events of either kind.
    either = ordinary_sets(response, response.ended)
    observed_by_slot = either.at_risk(either.weights) / either.surviving()
    observed_at_exit = observed_by_slot[either.stop - 1]
    sets.observed[sets.stop[sets.event] - 1] = observed_at_exit[sets.event]
    sets.lingering[response.competing] = 1 / observed_at_exit[response.competing]
    return sets._replace(event=response.event.copy())


def ordinary_sets(response: Response, event: Flags) -> RiskSets:
    """Lay out slots at the times of the rows in `event`. Every row leaves at its own time."""
    # 1. Code each stratum and time as one whole number, which sorts by stratum and then by time:
    #    the stratum's base, plus the number of event times up to and including that time.
    event_times = np.unique(response.time[event])
    width = len(event_times) + 1
    bases = response.stratum_numbers * width
    exit_codes = bases + np.searchsorted(event_times, response.time, side="right")
    entry_codes = bases
    if response.entry is not None:
        entry_codes = bases + np.searchsorted(event_times, response.entry, side="right")

    # 2. The slots are the codes of the events. A row is at risk at those in (entry, exit].
    slot_codes = np.unique(exit_codes[event])
    time_numbers = slot_codes % width
    return RiskSets(
        times=event_times[time_numbers - 1],
        origin=np.searchsorted(slot_codes, slot_codes - time_numbers),
        observed=np.ones(len(slot_codes)),
        first=np.searchsorted(slot_codes, entry_codes, side="right"),
        stop=np.searchsorted(slot_codes, exit_codes, side="right"),
        end=np.searchsorted(slot_codes, bases + width - 1, side="right"),
        lingering=np.zeros(len(response)),
        event=event.copy(),
        weights=response.case_weights,
    )
