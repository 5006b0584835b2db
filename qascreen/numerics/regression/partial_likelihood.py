"""Cox's partial likelihood with Efron's ties, for many fits at once, on any risk sets."""

from typing import NamedTuple

import numpy as np

from qascreen.core.arrays import Floats, Ints
from qascreen.jit.compiled import kernel, routine
from qascreen.jit.elementary import scaled_exponentials, sum_of_logs
from qascreen.jit.loops import fill, multiply
from qascreen.numerics.regression.newton import Fits, Point, fit_one
from qascreen.numerics.risk_sets import RiskSets
from qascreen.numerics.sweep import Sweep, add_over_rows, add_over_slots

STEEP = 300.0  # the size of an index past which one scale cannot hold all of its risks
NO_ONE = -1e300  # the largest index of an empty set


class Deaths(NamedTuple):
    """The rows with an event."""

    rows: Ints
    slots: Ints
    spans: Floats  # what each one's term is multiplied by
    most_terms: float  # at one slot: 1 for Breslow's rule


class Work(NamedTuple):
    """What one fit writes. A slot's sums are relative to the largest risk in it."""

    rescaled: Sweep  # for a steep index: the risk sets, times each row's risk
    tops: Floats  # (cells,) the largest index so far along each of its chains
    risks: Floats  # (n,) weighted; for a steep index the weights alone
    room: Floats  # (n,)
    own: Floats  # (deaths,) the risk of each; empty if Efron's rule has no ties to mend
    terms: Floats  # (2, deaths) the risk set's sum in each term, and the term's weight
    slots: Floats  # (LINES, s)


# Efron's rule gives each of several tied deaths a term, in which a share of them has gone. Each
# slot sums its terms' hazards, and their hazards over their risks, by powers of that share.
TOP, COUNT, MASS, ALL, TIED, HAZARD, HAZARD_1, RATE, RATE_1, RATE_2, OWED, LINES = range(12)


class PartialLikelihood:
    """A `Likelihood` whose index is a log hazard. `spans` weigh the terms of each slot."""

    def __init__(self, sets: RiskSets, efron: bool = True, spans: Floats | None = None) -> None:
        self.sets, self.weights, self.counted = sets, sets.weights, sets.event
        rows = np.flatnonzero(sets.event)
        slots = (sets.stop[rows] - 1).astype(np.uint32)
        self.tied = efron and bool(np.bincount(slots).max(initial=0) > 1)
        spans = np.ones(len(rows)) if spans is None else spans[slots]
        self.deaths = Deaths(rows.astype(np.uint32), slots, spans, np.inf if efron else 1.0)

    def __call__(self, index: Floats, weights: Floats, columns: Floats) -> Point:
        return self._run(index, weights, columns, False)[0]

    def influences(self, index: Floats, weights: Floats, columns: Floats) -> Floats:
        return self._run(index, weights, columns, True)[0].curvature

    def hazards(self, index: Floats) -> Floats:
        """Return the baseline's increment at each slot, for an index of 0."""
        slots = self._run(index[None], self.weights[None], np.empty((1, 0, len(index))), False)[1]
        return slots[HAZARD] * np.exp(-slots[TOP])

    def _run(
        self, index: Floats, weights: Floats, columns: Floats, influences: bool
    ) -> tuple[Point, Floats]:
        sweep, deaths = self.sets.sweep, len(self.deaths.rows)
        own = {k: np.empty_like(getattr(sweep, k)) for k in ("scales", "carries", "factors")}
        slots, (risks, room) = np.empty((LINES, len(self.sets.times))), np.empty((2, len(index.T)))
        work = Work(
            sweep._replace(**own), np.empty(len(sweep.slots)), risks, room,
            np.empty(deaths * self.tied), np.empty((2, deaths)), slots,
        )  # fmt: skip
        found = Point(np.empty(len(index)), np.empty(index.shape), np.empty(columns.shape))
        index, weights, columns = (
            np.require(a, float, ["C", "W"]) for a in (index, weights, columns)
        )
        _evaluate(sweep, self.deaths, index, weights, columns, influences, work, found)
        return found, slots


def fit_cox(design: Floats, sets: RiskSets, ridge: float = 0.0) -> Fits:
    """Fit the rows of `design` together. The log likelihood is over that of the model with none."""
    likelihood, blank = PartialLikelihood(sets), np.zeros((1, design.shape[1]))
    fit = fit_one(likelihood, design, ridge)
    flat = likelihood(blank, sets.weights[None], blank[None, :0]).log_likelihood[0]
    return fit._replace(log_likelihood=fit.log_likelihood - flat)


@kernel
def _evaluate(
    sweep: Sweep,
    deaths: Deaths,
    index: Floats,
    weights: Floats,
    columns: Floats,
    influences: bool,
    work: Work,
    found: Point,
) -> None:
    for f in range(len(index)):
        weight, expected = weights[f % len(weights)], found.residuals[f]
        steep = _is_steep(index[f])
        sets = work.rescaled if steep else sweep
        if steep:
            _rescale(sweep, index[f], weight, work)
        else:
            fill(work.slots[TOP], 0.0)
            scaled_exponentials(index[f], weight, work.risks)
        log_likelihood = _count_deaths(deaths, index[f], weight, steep, work)
        found.log_likelihood[f] = log_likelihood - _sum_terms(sets, deaths, work, expected)
        for j in range(columns.shape[1]):
            _times_information(
                sets,
                deaths,
                columns[f, j],
                weight,
                expected,
                influences,
                work,
                found.curvature[f, j],
            )
        for i in range(len(expected)):
            expected[i] = -expected[i]
        for d in range(len(deaths.rows)):
            expected[deaths.rows[d]] += weight[deaths.rows[d]] * deaths.spans[d]


@routine
def _rescale(sweep: Sweep, index: Floats, weights: Floats, work: Work) -> None:
    """Put the risks into `work.rescaled`, so that none overflows or is lost."""
    rows, cells, scales, slots, carries, factors = sweep
    _, _, risks, _, own_carries, own_factors = work.rescaled
    tops, slot_tops = work.tops, work.slots[TOP]
    fill(tops, NO_ONE)
    fill(slot_tops, NO_ONE)
    for piece in range(len(rows)):
        if weights[rows[piece]] > 0.0 and index[rows[piece]] > tops[cells[piece]]:
            tops[cells[piece]] = index[rows[piece]]
    for cell in range(len(tops)):
        if carries[cell] and tops[cell - 1] > tops[cell]:
            tops[cell] = tops[cell - 1]
        own_carries[cell] = np.exp(tops[cell - 1] - tops[cell]) if carries[cell] else 0.0
        if tops[cell] > slot_tops[slots[cell]]:
            slot_tops[slots[cell]] = tops[cell]
    for cell in range(len(tops)):
        own_factors[cell] = factors[cell] * np.exp(tops[cell] - slot_tops[slots[cell]])
    for piece in range(len(rows)):
        relative = index[rows[piece]] - tops[cells[piece]]
        risks[piece] = scales[piece] * np.exp(relative) if weights[rows[piece]] else 0.0
    for i in range(len(weights)):
        work.risks[i] = weights[i]


@routine
def _is_steep(index: Floats) -> bool:
    count = 0
    for i in range(len(index)):
        count += abs(index[i]) > STEEP
    return count > 0


@routine
def _count_deaths(deaths: Deaths, index: Floats, weights: Floats, steep: bool, work: Work) -> float:
    """Total each slot's deaths, and return the sum of their indexes."""
    (rows, slots, spans, most_terms), at, own, log_likelihood = deaths, work.slots, work.own, 0.0
    top, count, mass, tied = at[TOP], at[COUNT], at[MASS], at[TIED]
    for line in range(COUNT, LINES):
        fill(at[line], 0.0)
    for d in range(len(rows)):
        weight, s = weights[rows[d]], slots[d]
        count[s] += weight > 0.0 and count[s] < most_terms
        mass[s] += weight * spans[d]
        log_likelihood += weight * spans[d] * (index[rows[d]] - top[s]) if weight else 0.0
    for d in range(len(own)):
        risk, s = work.risks[rows[d]], slots[d]
        own[d] = risk * np.exp(index[rows[d]] - top[s]) if steep and risk else risk
        tied[s] += own[d]
    return log_likelihood


@routine
def _sum_terms(sets: Sweep, deaths: Deaths, work: Work, out: Floats) -> float:
    """Sum the logarithms of the risk sets' sums, and put each row's expected events in `out`."""
    at, own, sums, weights, done = work.slots, work.own, work.terms[0], work.terms[1], 0
    count, mass, every, tied = at[COUNT], at[MASS], at[ALL], at[TIED]
    hazard, hazard_1 = at[HAZARD], at[HAZARD_1]
    rate, rate_1, rate_2 = at[RATE], at[RATE_1], at[RATE_2]
    add_over_rows(sets, work.risks, every)
    for s in range(len(count)):
        if count[s] == 1.0:
            sums[done], weights[done], inverse = every[s], mass[s], 1.0 / every[s]
            hazard[s], rate[s], done = mass[s] * inverse, mass[s] * inverse * inverse, done + 1
            continue
        for gone in range(int(count[s])):
            share, weight = gone / count[s], mass[s] / count[s]
            sums[done], weights[done] = every[s] - share * tied[s], weight
            inverse, done = 1.0 / sums[done], done + 1
            step = weight * inverse
            hazard[s], hazard_1[s] = hazard[s] + step, hazard_1[s] + step * share
            rate[s], rate_1[s] = rate[s] + step * inverse, rate_1[s] + step * inverse * share
            rate_2[s] += step * inverse * share * share
    fill(work.room, 0.0)
    add_over_slots(sets, hazard, work.room)
    multiply(work.room, work.risks, out)
    for d in range(len(own)):
        out[deaths.rows[d]] -= own[d] * hazard_1[deaths.slots[d]]
    return sum_of_logs(sums[:done], weights)


@routine
def _times_information(
    sets: Sweep,
    deaths: Deaths,
    x: Floats,
    weights: Floats,
    expected: Floats,
    influences: bool,
    work: Work,
    out: Floats,
) -> None:
    """Multiply a column by the information or, for `influences`, find its score residuals."""
    (rows, slots, spans, _), at, own = deaths, work.slots, work.own
    sign = -1.0 if influences else 1.0
    every, tied, rate, rate_1, rate_2 = at[ALL], at[TIED], at[RATE], at[RATE_1], at[RATE_2]
    room, risks, owed = work.room, work.risks, at[OWED]
    fill(every, 0.0)
    fill(tied, 0.0)
    multiply(risks, x, room)
    add_over_rows(sets, room, every)
    for d in range(len(own)):
        tied[slots[d]] += own[d] * x[rows[d]]
    for s in range(len(every)):
        owed[s] = rate_1[s] * tied[s] - rate[s] * every[s]
    fill(room, 0.0)
    add_over_slots(sets, owed, room)
    for i in range(len(x)):
        out[i] = sign * (expected[i] * x[i] + risks[i] * room[i])
    for d in range(len(own)):
        s = slots[d]
        out[rows[d]] += sign * own[d] * (rate_1[s] * every[s] - rate_2[s] * tied[s])
    for d in range(len(rows) if influences else 0):
        row, s = rows[d], slots[d]
        if weights[row] and spans[d]:
            mean = (at[HAZARD, s] * every[s] - at[HAZARD_1, s] * tied[s]) / at[MASS, s]
            out[row] += weights[row] * spans[d] * (x[row] - mean)
