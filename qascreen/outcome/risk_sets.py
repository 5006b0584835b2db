"""Who is at risk at each event. Strata, entry, case weights and competing risks enter here, once.

A *slot* is a time within a stratum. Slots are listed by stratum and then by time, so a row is at
risk over one run of them. After a competing event a row lingers to the end of its stratum, with
the chance that it would still have been under observation (Fine and Gray, 1999; Geskus, 2011).
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Flags, Floats, Ints
from .response import Response


class RiskSets(NamedTuple):
    """The risk sets of n rows at s slots."""

    times: Floats  # (s,)
    origin: Ints  # (s,) the first slot of the same stratum
    observed: Floats  # (s,) in proportion to the chance of being under observation
    first: Ints  # (n,) the first slot at which the row is at risk
    stop: Ints  # (n,) one past its last. An event's own slot is the last
    end: Ints  # (n,) one past the last slot of its stratum
    lingering: Floats  # (n,) 1 over `observed` at a competing event, and otherwise 0
    event: Flags  # (n,)
    weights: Floats  # (n,) 0 for a row that is set aside

    def only(self, rows: Flags) -> "RiskSets":
        """Set the other rows aside."""
        return self._replace(event=self.event & rows, weights=self.weights * rows)

    def at_events(self, values: Floats) -> Floats:
        """Sum (..., n) values over the events of each slot."""
        return totals(values[..., self.event], self.stop[self.event] - 1, len(self.times))

    def at_risk(self, values: Floats) -> Floats:
        """Sum (..., n) values over the risk set of each slot."""
        sums = self._over_runs(values, self.first, self.stop)
        if self.lingering.any():
            sums += self.observed * self._over_runs(values * self.lingering, self.stop, self.end)
        return sums

    def exposure(self, increments: Floats) -> Floats:
        """Sum (..., s) increments over the slots at which each row is at risk."""
        before = _running(increments)
        sums = before[..., self.stop] - before[..., self.first]
        if self.lingering.any():
            before = _running(increments * self.observed)
            sums += self.lingering * (before[..., self.end] - before[..., self.stop])
        return sums

    def earlier(self, increments: Floats) -> Floats:
        """Sum (..., s) increments over the earlier slots of each slot's stratum."""
        before = _running(increments)
        return before[..., :-1] - before[..., self.origin]

    def elapsed(self, deaths: Floats) -> tuple[Floats, Floats]:
        """Return the shares of its stratum's (..., s) deaths before each slot, and at it."""
        running, ends = _running(deaths), np.searchsorted(self.origin, self.origin, side="right")
        before, whole = running[..., :-1], running[..., -1:]
        if self.origin.any():
            start = running[..., self.origin]
            before, whole = before - start, running[..., ends] - start
        whole = np.where(whole > 1e-11, whole, np.inf)
        return before / whole, deaths / whole

    def hazard(self, risk: Floats | float = 1.0) -> Floats:
        """Return Breslow's increments for these relative risks: Nelson and Aalen's for 1."""
        return self.at_events(self.weights) / self.at_risk(self.weights * risk)

    def surviving(self) -> Floats:
        """Return the product-limit curve just before each slot.

        Under delayed entry a risk set can die out before others enter. Only ratios of the curve
        are used, so it then carries on from where it was.
        """
        hazard = self.hazard()
        return np.exp(self.earlier(np.log1p(-np.where(hazard < 1 - 1e-9, hazard, 0.0))))

    def _over_runs(self, values: Floats, first: Ints, stop: Ints) -> Floats:
        room = len(self.times) + 1
        changes = totals(values, stop, room)
        if first.any():
            changes -= totals(values, first, room)
        return np.cumsum(changes[..., :0:-1], axis=-1)[..., ::-1]


def risk_sets(response: Response) -> RiskSets:
    """Lay out the risk sets of a response's events."""
    sets = ordinary_sets(response, response.event)
    if response.competing is None:
        return sets
    # Those at risk are those who survive, times the chance of being under observation.
    either = ordinary_sets(response, response.ended)
    observed = (either.at_risk(either.weights) / either.surviving())[either.stop - 1]
    sets.observed[sets.stop[sets.event] - 1] = observed[sets.event]
    sets.lingering[response.competing] = 1 / observed[response.competing]
    return sets


def ordinary_sets(response: Response, event: Flags) -> RiskSets:
    """Lay out the slots of the rows in `event`. Every row leaves at its own time."""
    distinct = np.unique(response.time[event])
    width, n = len(distinct) + 1, len(response)
    base = response.groups * width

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
        response.shares,
    )  # fmt: skip


def totals(values: Floats, places: Ints, size: int) -> Floats:
    """Add up the last axis of `values` by place."""
    lines = int(np.prod(values.shape[:-1]))
    flat = (places + size * np.arange(lines)[:, None]).ravel()
    totals = np.bincount(flat, values.ravel(), size * lines).astype(float, copy=False)
    return totals.reshape(*values.shape[:-1], size)


def _running(increments: Floats) -> Floats:
    sums = np.zeros((*increments.shape[:-1], increments.shape[-1] + 1))
    np.cumsum(increments, axis=-1, out=sums[..., 1:])
    return sums
