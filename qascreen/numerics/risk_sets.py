"""Who is at risk at each event. Strata, entry, case weights and competing risks enter here, once.

A *slot* is a time within a stratum. Slots are listed by stratum and then by time, so a row is at
risk over one run of them. After a competing event a row lingers to the end of its stratum, with
the chance that it would still have been under observation (Fine and Gray, 1999; Geskus, 2011).
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from qascreen.core.arrays import Flags, Floats, Ints
from qascreen.core.response import Response
from qascreen.numerics.grouped import divide_or_zero, sum_by_group
from qascreen.numerics.sweep import Sweep


class _Layout(NamedTuple):
    times: Floats  # (s,)
    origin: Ints  # (s,) the first slot of the same stratum
    observed: Floats  # (s,) in proportion to the chance of being under observation
    first: Ints  # (n,) the first slot at which the row is at risk
    stop: Ints  # (n,) one past its last. An event's own slot is the last
    end: Ints  # (n,) one past the last slot of its stratum
    lingering: Floats  # (n,) 1 over `observed` at a competing event, and otherwise 0
    event: Flags  # (n,)
    weights: Floats  # (n,) 0 for a row that is set aside


class RiskSets(_Layout):
    """The risk sets of n rows at s slots."""

    def __getstate__(self) -> None:
        """The sweep is laid out again when it is needed."""

    @cached_property
    def sweep(self) -> Sweep:
        """Who counts at each slot, and by how much."""
        runs = Sweep.of_runs(self.first, self.stop, self.origin)
        rows = np.flatnonzero((self.lingering > 0) & (self.stop < self.end))
        if not len(rows):
            return runs
        after = Sweep.of(rows, self.stop[rows], np.arange(len(self.times)), self.origin)
        after = after._replace(scales=self.lingering[after.rows], factors=self.observed)
        return Sweep.joined([runs, after])

    def at_events(self, values: Floats) -> Floats:
        """Sum (..., n) values over the events of each slot."""
        return sum_by_group(
            values.compress(self.event, axis=-1), self.stop[self.event] - 1, len(self.times)
        )

    def at_own_event(self, values: Floats) -> Floats:
        """Give each event the (..., s) value of its slot, and the other rows 0."""
        return self.event * values.take(self.stop - 1, axis=-1)

    def at_risk(self, values: Floats) -> Floats:
        """Sum (..., n) values over the risk set of each slot."""
        return self.sweep.over_rows(values, len(self.times))

    def exposure(self, increments: Floats) -> Floats:
        """Sum (..., s) increments over the slots at which each row is at risk."""
        return self.sweep.over_slots(increments, len(self.event))

    def earlier(self, increments: Floats) -> Floats:
        """Sum (..., s) increments over the earlier slots of each slot's stratum."""
        slots = np.arange(len(self.times))
        return Sweep.of_runs(self.origin, slots, self.origin).over_slots(increments, len(slots))

    def product(self, factors: Floats) -> Floats:
        """Multiply the factors of the earlier slots of each stratum: the product-limit curve."""
        slots, starts = np.arange(len(self.times)), np.unique(self.origin)
        chains = Sweep.of(0 * starts, starts, slots, self.origin)
        chains.carries[1:] *= factors[:-1]
        return chains.over_rows(np.ones(1), len(slots))

    def hazard(self, risk: Floats | float = 1.0) -> Floats:
        """Return Breslow's increments for these relative risks: Nelson and Aalen's for 1."""
        return divide_or_zero(self.at_events(self.weights), self.at_risk(self.weights * risk))

    def surviving(self, weights: Floats | None = None) -> Floats:
        """Return the Kaplan-Meier curve just before each slot, under its own or other `weights`.

        Under delayed entry a risk set can die out before others enter. Only ratios of the curve
        are used, so it then carries on from where it was.
        """
        weights = self.weights if weights is None else weights
        hazard = divide_or_zero(self.at_events(weights), self.at_risk(weights))
        return self.product(np.where(hazard < 1 - 1e-9, 1 - hazard, 1.0))


def risk_sets(response: Response, slots_of: Flags | None = None) -> RiskSets:
    """Lay out the risk sets of a response's events: at their own times, or at some more rows'."""
    sets = ordinary_sets(response, response.event if slots_of is None else slots_of)
    if response.competing is None:
        return sets
    # Those at risk are those who survive, times the chance of being under observation.
    either = ordinary_sets(response, response.ended)
    observed = (either.at_risk(either.weights) / either.surviving())[either.stop - 1]
    sets.observed[sets.stop[sets.event] - 1] = observed[sets.event]
    sets.lingering[response.competing] = 1 / observed[response.competing]
    return sets._replace(event=response.event.copy())


def ordinary_sets(response: Response, event: Flags) -> RiskSets:
    """Lay out the slots of the rows in `event`. Every row leaves at its own time."""
    distinct = np.unique(response.time[event])
    width, n = len(distinct) + 1, len(response)
    base = response.stratum_numbers * width

    def keys(times: Floats) -> Ints:
        return base + np.searchsorted(distinct, times, side="right")

    left = keys(response.time)
    slots = np.unique(left[event])
    entered = base if response.entry is None else keys(response.entry)
    first, stop, end = (
        np.searchsorted(slots, each, side="right") for each in (entered, left, base + width - 1)
    )
    times, origin = distinct[slots % width - 1], np.searchsorted(slots, slots - slots % width)
    return RiskSets(
        times, origin, np.ones(len(slots)), first, stop, end, np.zeros(n), event.copy(),
        response.case_weights,
    )  # fmt: skip
