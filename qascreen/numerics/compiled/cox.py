"""The twin of `cox_point` in `numerics/regression/partial_likelihood.py`, which has the formulas.

It takes one fit at a time through every step, so that its arrays stay in the processor's cache.
Exponentials and logarithms are left to numpy, whose own are vectorised.
"""

from typing import NamedTuple

import numpy as np

from qascreen.core.arrays import Floats, Ints
from qascreen.core.response import Response
from qascreen.numerics.compiled._arguments import plain
from qascreen.numerics.compiled._inlining import inlined, inlined_sums
from qascreen.numerics.compiled.decorators import kernel
from qascreen.numerics.compiled.loops import fill
from qascreen.numerics.regression.likelihood import Point
from qascreen.numerics.regression.partial_likelihood import PartialLikelihood
from qascreen.numerics.risk_sets import risk_sets
from qascreen.numerics.sweep import Sweep


class _KernelEvents(NamedTuple):
    """The d events, which fall at t times."""

    rows: Ints  # (d,)
    slots: Ints  # (d,)
    spans: Floats  # (d,)
    bounds: Ints  # (t + 1,) the first event at each time, and then d
    efron: bool


class _Chains(NamedTuple):
    """A sweep, with the bounds of its chains, so that no walk need look out for their ends."""

    sweep: Sweep
    first_cells: Ints  # of each chain, and then the number of cells
    first_pieces: Ints  # of each chain, and then the number of pieces
    latest_pieces: Ints  # (cells,) the last piece to join each cell's chain by that cell, or else p


def _chains_of(sweep: Sweep) -> _Chains:
    n_cells = len(sweep.slots)
    starts_chain = sweep.carries == 0
    first_cells = np.append(np.flatnonzero(starts_chain), n_cells)
    pieces_before = np.searchsorted(sweep.cells, np.arange(n_cells + 1, dtype=np.uint32))
    first_pieces = pieces_before[first_cells]
    chain_of_cell = np.cumsum(starts_chain) - 1
    has_piece = pieces_before[1:] > first_pieces[chain_of_cell]
    latest_pieces = np.where(has_piece, pieces_before[1:] - 1, len(sweep.rows))
    return _Chains(
        sweep=sweep,
        first_cells=first_cells.astype(np.uint32),
        first_pieces=first_pieces.astype(np.uint32),
        latest_pieces=latest_pieces.astype(np.uint32),
    )


class _CoxWorkspace(NamedTuple):
    """What one fit writes, and the next overwrites."""

    risks: Floats  # (n,) r_i
    expected: Floats  # (n,) E_i
    by_row: Floats  # (n,)
    by_slot: Floats  # (s,)
    by_cell: Floats  # (cells,) of the sweep
    by_piece: Floats  # (p + 1,) of the sweep, and then a 0
    by_event: Floats  # (d,)
    event_weights: Floats  # (d,) w_e
    fractions: Floats  # (d,) k / m
    hazards: Floats  # (d,) h_e
    means: Floats  # (d,) xbar_e


class _CoxResults(NamedTuple):
    """What the kernel finds for all b fits."""

    numerators: Floats  # (b,) the sum of w_e eta_e
    denominators: Floats  # (b, d) D_e
    term_weights: Floats  # (b, d) or (1, d), as the case weights are: u_e, times the span
    residuals: Floats  # (b, n) which hold exp(eta) at the start
    curvature: Floats  # (b, c, n)


def cox_point(
    cox: PartialLikelihood, index: Floats, weights: Floats, columns: Floats, influences: bool
) -> Point:
    """Evaluate the partial likelihood at (b, n) indexes, none of which is steep."""
    sweep = cox.sets.sweep
    events = cox.events
    index = plain(index, float)
    n_fits, n_rows = index.shape
    n_events = len(events.rows)
    listed = _KernelEvents(
        rows=events.rows.astype(np.uint32),
        slots=events.slots.astype(np.uint32),
        spans=plain(events.spans, float),
        bounds=np.append(events.firsts, n_events).astype(np.uint32),
        efron=bool(events.efron),
    )
    work = _CoxWorkspace(
        risks=np.empty(n_rows),
        expected=np.empty(n_rows),
        by_row=np.empty(n_rows),
        by_slot=np.empty(events.n_slots),
        by_cell=np.empty(len(sweep.slots)),
        by_piece=np.zeros(len(sweep.rows) + 1),
        by_event=np.empty(n_events),
        event_weights=np.empty(n_events),
        fractions=np.empty(n_events),
        hazards=np.empty(n_events),
        means=np.empty(n_events),
    )
    results = _CoxResults(
        numerators=np.empty(n_fits),
        denominators=np.empty((n_fits, n_events)),
        term_weights=np.empty((len(weights), n_events)),
        residuals=np.exp(index),
        curvature=np.empty(columns.shape),
    )
    inputs = (index, plain(weights, float), plain(columns, float))
    _evaluate(_chains_of(sweep), listed, inputs, bool(influences), work, results)

    logarithms = np.log(results.denominators, out=results.denominators)
    log_likelihood = results.numerators - np.vecdot(logarithms, results.term_weights)
    return Point(log_likelihood, results.residuals, results.curvature)


@kernel
def _evaluate(
    chains: _Chains,
    events: _KernelEvents,
    inputs: tuple[Floats, Floats, Floats],
    influences: bool,
    work: _CoxWorkspace,
    results: _CoxResults,
) -> None:
    """Fill `results`, from the indexes, the case weights and the columns."""
    index, weights, columns = inputs
    numerators, all_denominators, all_term_weights, residuals, curvature = results
    risks, expected, by_row, _, _, _, by_event, event_weights, _, hazards, means = work
    rows, _, spans, _, _ = events
    for f in range(len(index)):
        # 1. The risks, and the rule for ties, which is applied once if the fits share weights.
        own = min(f, len(weights) - 1)
        term_weights = all_term_weights[own]
        if own == f:
            _weigh_terms(events, weights[own], work, term_weights)
        for i in range(len(risks)):
            risks[i] = weights[own, i] * residuals[f, i]
        numerators[f] = _sum_event_indexes(events, event_weights, index[f])

        # 2. The denominators and the hazard increments.
        denominators = all_denominators[f]
        _sum_over_rows(chains, events, risks, work, denominators)
        for e in range(len(rows)):
            denominators[e] = denominators[e] if event_weights[e] > 0 else 1.0
            hazards[e] = term_weights[e] / denominators[e]

        # 3. The residuals.
        _sum_over_events(chains, events, hazards, work)
        for i in range(len(risks)):
            expected[i] = risks[i] * by_row[i]
            residuals[f, i] = -expected[i]
        for e in range(len(rows)):
            residuals[f, rows[e]] += spans[e] * event_weights[e]

        # 4. Each column's curvature.
        for j in range(columns.shape[1]):
            for i in range(len(risks)):
                by_row[i] = risks[i] * columns[f, j, i]
            _sum_over_rows(chains, events, by_row, work, means)
            for e in range(len(rows)):
                means[e] /= denominators[e]
                by_event[e] = hazards[e] * means[e]
            _sum_over_events(chains, events, by_event, work)
            for i in range(len(risks)):
                curvature[f, j, i] = expected[i] * columns[f, j, i] - risks[i] * by_row[i]
            if influences:
                _turn_into_scores(events, columns[f, j], work, curvature[f, j])


@inlined
def _weigh_terms(
    events: _KernelEvents, weights: Floats, work: _CoxWorkspace, term_weights: Floats
) -> None:
    """Find each event's own weight, its term's weight and, under Efron's rule, its fraction."""
    rows, _, spans, bounds, efron = events
    event_weights = work.event_weights
    fractions = work.fractions
    for e in range(len(rows)):
        event_weights[e] = weights[rows[e]]
        term_weights[e] = spans[e] * event_weights[e]
    if not efron:
        return
    for time in range(len(bounds) - 1):
        count = 0.0
        total = 0.0
        for e in range(bounds[time], bounds[time + 1]):
            fractions[e] = count
            if event_weights[e] > 0:
                count += 1.0
                total += term_weights[e]
        reciprocal = 1 / max(count, 1.0)
        for e in range(bounds[time], bounds[time + 1]):
            fractions[e] *= reciprocal
            term_weights[e] = total * reciprocal if event_weights[e] > 0 else 0.0


@inlined_sums
def _sum_event_indexes(events: _KernelEvents, event_weights: Floats, index: Floats) -> float:
    rows, _, spans, _, _ = events
    total = 0.0
    for e in range(len(rows)):
        total += spans[e] * event_weights[e] * index[rows[e]]
    return total


@inlined
def _sum_over_rows(
    chains: _Chains, events: _KernelEvents, values: Floats, work: _CoxWorkspace, out: Floats
) -> None:
    """Set ``out[e]`` to ``sum_i a_ei values_i``."""
    rows, slots, _, bounds, efron = events
    by_slot = work.by_slot
    fractions = work.fractions
    _walk_forwards(chains, values, work.by_piece, by_slot)
    for e in range(len(rows)):
        out[e] = by_slot[slots[e]]
    if not efron:
        return
    for time in range(len(bounds) - 1):
        tied = 0.0
        for e in range(bounds[time], bounds[time + 1]):
            tied += values[rows[e]]
        for e in range(bounds[time], bounds[time + 1]):
            out[e] -= fractions[e] * tied


@inlined
def _sum_over_events(
    chains: _Chains, events: _KernelEvents, values: Floats, work: _CoxWorkspace
) -> None:
    """Set ``work.by_row[i]`` to ``sum_e a_ei values_e``."""
    rows, slots, _, bounds, efron = events
    by_slot = work.by_slot
    by_row = work.by_row
    fractions = work.fractions
    fill(by_slot, 0.0)
    for e in range(len(rows)):
        by_slot[slots[e]] += values[e]
    _walk_backwards(chains, by_slot, work.by_cell, by_row)
    if not efron:
        return
    for time in range(len(bounds) - 1):
        already_left = 0.0
        for e in range(bounds[time], bounds[time + 1]):
            already_left += fractions[e] * values[e]
        for e in range(bounds[time], bounds[time + 1]):
            by_row[rows[e]] -= already_left


@inlined
def _turn_into_scores(
    events: _KernelEvents, x: Floats, work: _CoxWorkspace, curvature: Floats
) -> None:
    """Overwrite the curvature of the column x with its score residuals."""
    rows, _, spans, bounds, _ = events
    event_weights = work.event_weights
    means = work.means
    for i in range(len(curvature)):
        curvature[i] = -curvature[i]
    for time in range(len(bounds) - 1):
        count = 0.0
        total = 0.0
        for e in range(bounds[time], bounds[time + 1]):
            if event_weights[e] > 0:
                count += 1.0
                total += means[e]
        mean = total / max(count, 1.0)
        for e in range(bounds[time], bounds[time + 1]):
            curvature[rows[e]] += spans[e] * event_weights[e] * (x[rows[e]] - mean)


@inlined
def _walk_forwards(chains: _Chains, by_row: Floats, by_piece: Floats, by_slot: Floats) -> None:
    """Set `by_slot` to the sums of `by_row` over the risk sets.

    Pieces and cells have a loop each, since the processor mispredicts the ends of nested ones.
    """
    sweep, _, first_pieces, latest_pieces = chains
    rows, _, scales, slots, _, factors = sweep
    for chain in range(len(first_pieces) - 1):
        total = 0.0
        for piece in range(first_pieces[chain], first_pieces[chain + 1]):
            total += scales[piece] * by_row[rows[piece]]
            by_piece[piece] = total

    fill(by_slot, 0.0)
    for cell in range(len(slots)):
        by_slot[slots[cell]] += by_piece[latest_pieces[cell]] * factors[cell]


@inlined
def _walk_backwards(chains: _Chains, by_slot: Floats, by_cell: Floats, by_row: Floats) -> None:
    """Set `by_row` to the sums of `by_slot` over the slots at which each row is at risk."""
    sweep, first_cells, _, _ = chains
    rows, cells, scales, slots, _, factors = sweep
    for chain in range(len(first_cells) - 1):
        total = 0.0
        end = np.int64(first_cells[chain + 1])
        for step in range(end - first_cells[chain]):
            cell = np.uint64(end - 1 - step)  # unsigned, it needs no test for a negative
            total += by_slot[slots[cell]] * factors[cell]
            by_cell[cell] = total

    fill(by_row, 0.0)
    for piece in range(len(rows)):
        by_row[rows[piece]] += scales[piece] * by_cell[cells[piece]]


def warm_up() -> None:
    """Compile every kernel for every type that it takes."""
    one_death = Response(
        time=np.ones(1), event=np.ones(1, bool), rows=np.zeros(1, int), label="time", survival=True
    )
    cox = PartialLikelihood(risk_sets(one_death))
    cox_point(cox, np.zeros((1, 1)), np.ones((1, 1)), np.ones((1, 1, 1)), influences=False)
