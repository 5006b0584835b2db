"""Breslow's hazards on many sets of rows at once: one for each feature with gaps.

`outcome/risk_sets.py` defines slots and lingering. Here the slots are those of events of either
kind, so that each set of rows can have its own chance of being under observation.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...arrays import Flags, Floats, Ints
from ...jit.compiled import kernel
from ...jit.loops import fill
from ...outcome.response import Response
from ...outcome.risk_sets import RiskSets, ordinary_sets


class Runs(NamedTuple):
    """The slots over which each row counts, and its relative risk in each period of them."""

    first: Ints  # (n,) unsigned, so that indexing with them needs no test for a negative
    stop: Ints  # (n,)
    staggered: bool  # some row does not count from the first slot
    risks: Floats  # (periods, n)
    period: Ints  # (slots,)

    @classmethod
    def of(cls, first: Ints, stop: Ints, risks: Floats, period: Ints) -> "Runs":
        """Put the arrays in the form that the kernels take."""
        first, stop = first.astype(np.uint64), stop.astype(np.uint64)
        return cls(first, stop, bool(first.any()), risks, period.astype(np.int64))

    @property
    def riskless(self) -> "Runs":
        """The same runs with every risk 1."""
        return self._replace(risks=np.ones((1, len(self.stop))), period=0 * self.period)

    def sums(self, weights: Floats) -> Floats:
        """Sum (b, n) weights, times the risks, over the rows at each slot."""
        out = np.empty((len(weights), len(self.period)))
        _sum_over_runs(self, weights, np.empty(len(self.period) + 1), out)
        return out

    def exposure(self, increments: Floats) -> Floats:
        """Sum (b, k, slots) increments, times the risks, over each row's run."""
        lines = np.ascontiguousarray(increments).reshape(-1, len(self.period))
        out = np.zeros((len(lines), len(self.stop)))
        _expose(self, lines, np.empty(len(self.period) + 1), out)
        return out.reshape(*increments.shape[:-1], -1)


class Clock(NamedTuple):
    """When each row of a response is at risk, and when it lingers after a competing event."""

    sets: RiskSets
    event: Flags
    competing: Flags | None
    at_risk: Runs
    lingering: Runs

    @classmethod
    def of(cls, response: Response) -> "Clock":
        """Lay out a response, with every risk 1."""
        sets = ordinary_sets(response, response.ended)
        alike = np.ones((1, len(response))), np.zeros(len(sets.times), np.int64)
        runs = Runs.of(sets.first, sets.stop, *alike), Runs.of(sets.stop, sets.end, *alike)
        return cls(sets, response.event, response.competing, *runs)

    def with_risks(self, risks: Floats, period: Ints) -> "Clock":
        """Give the rows their relative risks."""
        at_risk, lingering = (
            runs._replace(risks=risks, period=period) for runs in (self.at_risk, self.lingering)
        )
        return self._replace(at_risk=at_risk, lingering=lingering)

    def by_slot(self, values: Floats, rows: Flags) -> Floats:
        """Sum (..., n) values over the `rows` that end at each slot."""
        out = np.zeros((*values.shape[:-1], len(self.sets.times)))
        lines = values.reshape(-1, len(rows)), out.reshape(-1, out.shape[-1])
        _add_by_slot(np.flatnonzero(rows).astype(np.uint64), self.at_risk.stop, *lines)
        return out

    def add_at_own_slot(self, values: Floats, rows: Flags, out: Floats) -> None:
        """Add (b, k, slots) values to the `rows` of `out` that end at those slots."""
        lines = values.reshape(-1, values.shape[-1]), out.reshape(-1, len(rows))
        _add_to_rows(np.flatnonzero(rows).astype(np.uint64), self.at_risk.stop, *lines)


class Hazards:
    """The hazards among b sets of rows, whose (b, n) case `weights` are 0 for a row left out."""

    def __init__(self, clock: Clock, weights: Floats) -> None:
        self.clock, self.weights = clock, weights
        self.deaths = clock.by_slot(weights, clock.event)

    @cached_property
    def under_observation(self) -> Floats:
        """The weight of the rows that are at risk, and not lingering."""
        return self.clock.at_risk.riskless.sums(self.weights)

    @cached_property
    def ended(self) -> Floats:
        """The weight of the events of either kind."""
        return self.clock.by_slot(self.weights, self.clock.sets.event)

    @cached_property
    def observed(self) -> Floats:
        """In proportion to the chance of being under observation."""
        return self.under_observation / self.surviving(ratio(self.ended, self.under_observation))

    @cached_property
    def lingering(self) -> Floats:
        """1 over `observed` at a competing event, and otherwise 0."""
        return ratio(self.clock.competing, self.observed[:, self.clock.sets.stop - 1])

    def surviving(self, hazard: Floats) -> Floats:
        """Return the product-limit curve just before each slot, carried across any empty set."""
        out = np.empty(hazard.shape)
        _multiply_out(hazard, self.clock.sets.origin, out)
        return out

    def increments(self, tilt: Floats | None = None, riskless: bool = False) -> Floats:
        """Return Breslow's hazard at each slot, for the clock's risks times a (b, n) `tilt`."""
        at_risk, lingering = self.clock.at_risk, self.clock.lingering
        if riskless:
            at_risk, lingering = at_risk.riskless, lingering.riskless
        weights = self.weights if tilt is None else self.weights * tilt
        total = at_risk.sums(weights)
        if self.clock.competing is not None:
            total += self.observed * lingering.sums(weights * self.lingering)
        return ratio(self.deaths, total)

    def while_lingering(self, increments: Floats) -> Floats:
        """Sum (b, k, slots) increments over the slots after each row's competing event."""
        sums = self.clock.lingering.exposure(increments * self.observed[:, None])
        return sums * self.lingering[:, None]

    def exposure(self, increments: Floats) -> Floats:
        """Sum (b, k, slots) increments, times its risk, over all the slots of each row."""
        sums = self.clock.at_risk.exposure(increments)
        return sums if self.clock.competing is None else sums + self.while_lingering(increments)


def ratio(above: Floats | Flags | None, below: Floats) -> Floats:
    """Divide, giving 0 where there is nothing but rounding to divide by."""
    return above / np.where(below > 1e-11, below, np.inf)


@kernel
def _sum_over_runs(runs: Runs, weights: Floats, changes: Floats, out: Floats) -> None:
    first, stop, staggered, risks, period = runs
    for f in range(len(weights)):
        for p in range(len(risks)):
            weight, risk, total = weights[f], risks[p], 0.0
            fill(changes, 0.0)
            for i in range(len(weight)):
                changes[stop[i]] += weight[i] * risk[i]
            for i in range(len(weight) if staggered else 0):
                changes[first[i]] -= weight[i] * risk[i]
            for slot in range(len(period) - 1, -1, -1):
                total += changes[np.uint64(slot + 1)]
                if period[np.uint64(slot)] == p:
                    out[f, np.uint64(slot)] = total


@kernel
def _expose(runs: Runs, increments: Floats, before: Floats, out: Floats) -> None:
    first, stop, staggered, risks, period = runs
    for line in range(len(increments)):
        for p in range(len(risks)):
            steps, sums, risk, total, any_step = increments[line], out[line], risks[p], 0.0, False
            for slot in range(len(period)):
                step = steps[slot] if period[slot] == p else 0.0
                before[slot], total, any_step = total, total + step, any_step | (step != 0.0)
            before[len(period)] = total
            if any_step and staggered:
                for i in range(len(sums)):
                    sums[i] += risk[i] * (before[stop[i]] - before[first[i]])
            elif any_step:
                for i in range(len(sums)):
                    sums[i] += risk[i] * before[stop[i]]


@kernel
def _add_by_slot(rows: Ints, stop: Ints, values: Floats, out: Floats) -> None:
    for line in range(len(values)):
        for row in rows:
            out[line, stop[row] - np.uint64(1)] += values[line, row]


@kernel
def _add_to_rows(rows: Ints, stop: Ints, values: Floats, out: Floats) -> None:
    for line in range(len(values)):
        for row in rows:
            out[line, row] += values[line, stop[row] - np.uint64(1)]


@kernel
def _multiply_out(hazard: Floats, origin: Ints, out: Floats) -> None:
    for f in range(len(hazard)):
        curve = 1.0
        for slot in range(len(origin)):
            curve = out[f, slot] = 1.0 if origin[slot] == slot else curve
            curve *= 1.0 - hazard[f, slot] if hazard[f, slot] < 1 - 1e-9 else 1.0
