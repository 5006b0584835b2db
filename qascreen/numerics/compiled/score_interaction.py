"""Twins of the score test's routines for an interaction.

Their definitions are in `main_effects.py` and `exposure.py`, in `methods/score/statistic`. There
are b features, e columns of the exposure, k time weights, s slots and n rows.
"""

from typing import NamedTuple, Protocol

import numpy as np

from qascreen.core.arrays import Flags, Floats, Ints, aligned_empty
from qascreen.numerics.compiled._arguments import plain
from qascreen.numerics.compiled._inlining import inlined
from qascreen.numerics.compiled._score_shared import BEND
from qascreen.numerics.compiled._walks import add_over_rows, add_over_slots
from qascreen.numerics.compiled.decorators import kernel, vector_routine
from qascreen.numerics.compiled.loops import fill, multiply
from qascreen.numerics.risk_sets import MOST_BINOMIAL_GAIN, RiskSets
from qascreen.numerics.sweep import Sweep

# The powers of the time weight w, and of the chance h, in the sums that the cumulants need.
CUMULANT_POWERS = ((1, 1), (2, 1), (2, 2), (3, 1), (3, 2), (3, 3))


def write_spline(design: Floats, ranks: Floats, knots: Floats, scale: float) -> None:
    _write_spline(design, plain(ranks, np.float64), plain(knots, np.float64), float(scale))


@kernel
def _write_spline(design: Floats, ranks: Floats, knots: Floats, scale: float) -> None:
    n_features, _, n_rows = ranks.shape
    for f in range(n_features):
        for i in range(n_rows):
            normal_score = ranks[f, 0, i]
            design[f, 0, i] = normal_score
            design[f, 1, i] = normal_score * normal_score / 2
        for j in range(len(knots)):
            knot = knots[j]
            for i in range(n_rows):
                design[f, 2 + j, i] = scale * max(ranks[f, 1, i] - knot, 0.0)


def cox_residuals(sets: RiskSets, risk: Floats, weights: Floats) -> tuple[Floats, Floats]:
    events = (plain(sets.event, np.bool_), plain(sets.at_events(weights), np.float64))
    out = aligned_empty(2, *risk.shape)
    _cox_residuals(sets.sweep, events, plain(risk, np.float64), plain(weights, np.float64), out)
    return out[0], out[1]


@kernel
def _cox_residuals(
    sweep: Sweep, events: tuple[Flags, Floats], risk: Floats, weights: Floats, out: Floats
) -> None:
    is_event, events_by_slot = events
    n_fits, n_rows = risk.shape
    weighted_risk = np.empty(n_rows)
    hazard = np.empty(events_by_slot.shape[1])
    exposure = np.empty(n_rows)
    for f in range(n_fits):
        own = f % len(weights)
        multiply(weights[own], risk[f], weighted_risk)
        _find_hazard(sweep, weighted_risk, events_by_slot[own], hazard)
        fill(exposure, 0.0)
        add_over_slots(sweep, hazard, exposure)
        for i in range(n_rows):
            expected = weighted_risk[i] * exposure[i]
            observed = weights[own, i] * np.float64(is_event[i])
            out[0, f, i] = observed - expected
            out[1, f, i] = expected


@inlined
def _find_hazard(sweep: Sweep, weighted_risk: Floats, events: Floats, out: Floats) -> None:
    """Write Breslow's hazard at each slot, given the weight of its events."""
    fill(out, 0.0)
    add_over_rows(sweep, weighted_risk, out)
    for s in range(len(out)):
        out[s] = events[s] / out[s] if out[s] > 0 else 0.0


class ExposureRecord(Protocol):
    sets: RiskSets
    values: Floats
    usual: Floats
    time_weights: Floats


class _Integrals(NamedTuple):
    """m sums of ``factor(t) h_i(t)^power`` over a row's time at risk, no two of them the same."""

    factors: Floats  # (m, s)
    powers: Ints  # (m,)
    of_cumulants: Ints  # (k, 6) the position of each sum in `CUMULANT_POWERS`
    of_usual: Ints  # (e, k) the position of the sum of w(t) u(t) h_i(t)

    @classmethod
    def of(cls, time_weights: Floats, weighted_usual: Floats) -> "_Integrals":
        """List them. A time weight of 1 is its own square and cube, which spares three sums."""
        factors: list[Floats] = []
        powers: list[int] = []

        def position(factor: Floats, power: int) -> int:
            for known, known_power in enumerate(powers):
                if power == known_power and np.array_equal(factor, factors[known]):
                    return known
            factors.append(factor)
            powers.append(power)
            return len(powers) - 1

        of_cumulants = np.empty((len(time_weights), len(CUMULANT_POWERS)), np.int64)
        of_usual = np.empty(weighted_usual.shape[:2], np.int64)
        for k, weight in enumerate(time_weights):
            of_cumulants[k] = [position(weight**of_w, of_h) for of_w, of_h in CUMULANT_POWERS]
            of_usual[:, k] = [position(usual, 1) for usual in weighted_usual[:, k]]
        return cls(np.array(factors, np.float64), np.array(powers), of_cumulants, of_usual)


class _SharedByFits(NamedTuple):
    """What the features have in common. An axis of b has one entry if all have the same weights."""

    weights: Floats  # (b, n)
    events: Floats  # (b, s) the weight of each slot's events
    exposure: Floats  # (e, n)
    jumps: Floats  # (k, n) w(t) at the row's own event
    usual_jumps: Floats  # (e, k, n) w(t) u(t) at the same
    largest_weight: float


def split_terms(
    exposure: ExposureRecord, risk: Floats, weights: Floats
) -> tuple[Floats, Floats, Floats]:
    sets = exposure.sets
    weighted_usual = exposure.usual[:, None] * exposure.time_weights
    shared = _SharedByFits(
        weights=plain(weights, np.float64),
        events=plain(sets.at_events(weights), np.float64),
        exposure=plain(exposure.values, np.float64),
        jumps=plain(sets.at_own_event(exposure.time_weights), np.float64),
        usual_jumps=plain(sets.at_own_event(weighted_usual), np.float64),
        largest_weight=float(np.abs(exposure.time_weights).max()),
    )
    n_columns, n_time_weights, n_rows = shared.usual_jumps.shape
    cumulants = aligned_empty(3, len(risk), n_time_weights, n_rows)
    centred = aligned_empty(len(risk), n_columns, n_rows)
    timing = aligned_empty(len(risk), n_columns, n_time_weights, n_rows)

    integrals = _Integrals.of(exposure.time_weights, weighted_usual)
    out = (cumulants, centred, timing)
    _split_terms(sets.sweep, integrals, shared, plain(risk, np.float64), out)
    return out


@kernel
def _split_terms(
    sweep: Sweep,
    integrals: _Integrals,
    shared: _SharedByFits,
    risk: Floats,
    out: tuple[Floats, Floats, Floats],
) -> None:
    cumulants, centred, timing = out
    n_integrals, n_slots = integrals.factors.shape
    hazard = np.empty(n_slots)
    by_slot = np.empty(n_slots)
    by_row = np.empty(risk.shape[1])
    expected = np.empty((n_integrals, risk.shape[1]))
    for f in range(len(risk)):
        weights = shared.weights[f % len(shared.weights)]
        events = shared.events[f % len(shared.events)]

        # 1. Breslow's hazard.
        multiply(weights, risk[f], by_row)
        _find_hazard(sweep, by_row, events, hazard)

        # 2. The sums over each row's time at risk, in which h is the hazard times the risk.
        for m in range(n_integrals):
            _times_power(integrals.factors[m], hazard, integrals.powers[m], by_slot)
            fill(by_row, 0.0)
            add_over_slots(sweep, by_slot, by_row)
            _times_power(by_row, risk[f], integrals.powers[m], expected[m])

        # 3. The residuals, and the two parts of each term.
        _write_cumulants(expected, integrals.of_cumulants, shared, f, cumulants)
        for e in range(len(shared.exposure)):
            usual_of_row = by_row
            _find_usual_of_rows(expected, integrals, e, usual_of_row)
            for i in range(len(weights)):
                centred[f, e, i] = shared.exposure[e, i] - usual_of_row[i]
            for k in range(len(shared.jumps)):
                expected_usual = expected[integrals.of_usual[e, k]]
                for i in range(len(weights)):
                    usual_term = shared.usual_jumps[e, k, i] - expected_usual[i]
                    rest = usual_of_row[i] * cumulants[0, f, k, i] - usual_term
                    timing[f, e, k, i] = weights[i] * rest


@inlined
def _times_power(factors: Floats, values: Floats, power: int, out: Floats) -> None:
    """Set `out` to ``factors * values**power``, for a power of 1, 2 or 3."""
    for i in range(len(out)):
        raised = values[i]
        if power > 1:
            raised *= values[i]
        if power > 2:
            raised *= values[i]
        out[i] = factors[i] * raised


@inlined
def _write_cumulants(
    expected: Floats, positions: Ints, shared: _SharedByFits, f: int, cumulants: Floats
) -> None:
    """Write feature f's residuals, variances and third cumulants, as `martingales` defines them."""
    for k in range(len(positions)):
        w_h, w2_h, w2_h2, w3_h, w3_h2, w3_h3 = positions[k]
        for i in range(expected.shape[1]):
            cumulants[0, f, k, i] = shared.jumps[k, i] - expected[w_h, i]
        for i in range(expected.shape[1]):
            poisson = expected[w2_h, i]
            variance = max(poisson - expected[w2_h2, i], poisson / MOST_BINOMIAL_GAIN)
            third = expected[w3_h, i] - 3 * expected[w3_h2, i] + 2 * expected[w3_h3, i]
            bound = variance * shared.largest_weight
            cumulants[1, f, k, i] = variance
            cumulants[2, f, k, i] = min(max(third, -bound), bound)


@inlined
def _find_usual_of_rows(expected: Floats, integrals: _Integrals, e: int, out: Floats) -> None:
    """Average u(t) over each row's time at risk, under the last time weight, which is 1."""
    events = expected[integrals.of_cumulants[-1, 0]]
    usual = expected[integrals.of_usual[e, -1]]
    for i in range(len(out)):
        out[i] = usual[i] / events[i] if events[i] > 0 else 0.0


def timing_sums(columns: Floats, timing: Floats) -> Floats:
    sums = np.empty((3, *columns.shape[:2], timing.shape[1]))
    _timing_sums(plain(columns, np.float64), plain(timing, np.float64), sums)
    return sums


@kernel
def _timing_sums(columns: Floats, timing: Floats, sums: Floats) -> None:
    _, n_features, n_columns, n_time_weights = sums.shape
    for f in range(n_features):
        for column in range(n_columns):
            for k in range(n_time_weights):
                totals = _sums_of_terms(columns[f], column, timing[f, k])
                for j, total in enumerate(totals):
                    sums[j, f, column, k] = total


@vector_routine
def _sums_of_terms(columns: Floats, column: int, timing: Floats) -> tuple[float, float, float]:
    total = squares = by_bend = 0.0
    for i in range(len(timing)):
        term = columns[column, i] * timing[i]
        total += term
        squares += term * term
        by_bend += term * columns[BEND, i] * timing[i]
    return total, squares, by_bend


def warm_up() -> None:
    """Compile every kernel."""
    first = np.zeros(1, np.uint32)
    table = np.ones((1, 1))
    cube = np.ones((1, 1, 1))
    write_spline(np.empty((1, 3, 1)), np.ones((1, 2, 1)), np.ones(1), 1.0)
    shared = _SharedByFits(table, table, table, table, cube, largest_weight=1.0)
    out = (np.empty((3, 1, 1, 1)), np.empty((1, 1, 1)), np.empty((1, 1, 1, 1)))
    sweep = Sweep.of(first, first, first, first)
    _cox_residuals(sweep, (np.ones(1, bool), table), table, table, np.empty((2, 1, 1)))
    timing_sums(np.ones((1, 2, 1)), cube)
    _split_terms(sweep, _Integrals.of(table, cube), shared, table, out)
