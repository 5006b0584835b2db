"""The twin of the score test's sums over risk sets, in `methods/score/statistic/centring.py`.

It finishes one feature at a time, so that the means in its risk sets never leave the cache. There
are s risk sets, e events and k time weights. The kernels take arrays out of their records
before the loop over features, since each such step costs a count of references.
"""

from typing import NamedTuple

import numpy as np

from qascreen.core.arrays import Flags, Floats, Ints, aligned_zeros
from qascreen.numerics.compiled._arguments import plain
from qascreen.numerics.compiled._score_shared import (
    BEND,
    PRECISIONS,
    RAW,
    TREND,
    WAVE,
    ContrastPlan,
    ContrastsRecord,
    RiskSetTermsRecord,
    ShapesRecord,
    jump_powers,
)
from qascreen.numerics.compiled.decorators import kernel, routine, vector_routine
from qascreen.numerics.sweep import Sweep

N_COLUMNS = 4


class _SetsAndEvents(NamedTuple):
    """The fields of `RiskSetTerms`, in the types for which the kernel is compiled."""

    sweep: Sweep
    inverse_risk: Floats
    hazard: Floats
    time_weights: Floats
    variances: Floats
    event_rows: Ints
    event_slots: Ints
    event_weights: Floats
    event_jumps: Floats


class _CentringWork(NamedTuple):
    """The arrays in which one feature is worked on."""

    means: Floats  # (4, s) of the basis columns
    at_events: Floats  # (4, e) the basis columns, less their means
    # The rest describe the rows of a feature that has missing values.
    risk: Floats  # (s,) their total risk, and then its inverse
    surplus: Floats  # (s,) their events, less those that are expected
    increments: Floats  # (k, s) of their residuals
    variances: Floats  # (k, s) of those increments

    @classmethod
    def of(cls, n_time_weights: int, n_sets: int, n_events: int) -> "_CentringWork":
        return cls(
            means=aligned_zeros(N_COLUMNS, n_sets),
            at_events=aligned_zeros(N_COLUMNS, n_events),
            risk=np.zeros(n_sets),
            surplus=np.zeros(n_sets),
            increments=np.zeros((n_time_weights, n_sets)),
            variances=np.zeros((n_time_weights, n_sets)),
        )


def risk_set_sums(
    shapes: ShapesRecord,
    contrasts: ContrastsRecord,
    terms: RiskSetTermsRecord,
    own_residuals: Floats,
) -> Floats:
    plan = ContrastPlan.of(shapes, contrasts)
    sets = _SetsAndEvents(
        sweep=terms.sweep,
        inverse_risk=plain(terms.inverse_risk, np.float64),
        hazard=plain(terms.hazard, np.float64),
        time_weights=plain(terms.time_weights, np.float64),
        variances=plain(terms.variances, np.float64),
        event_rows=plain(terms.event_rows, np.uint32),
        event_slots=plain(terms.event_slots, np.uint32),
        event_weights=plain(terms.event_weights, np.float64),
        event_jumps=plain(terms.event_jumps, np.float64),
    )
    n_time_weights, n_sets = sets.variances.shape
    work = _CentringWork.of(n_time_weights, n_sets, len(sets.event_rows))
    basis = plain(shapes.basis, shapes.basis.dtype.type)
    sums = np.zeros((4, *plan.is_tested.shape))
    if shapes.present is None:
        _sum_complete(basis, plan, sets, work, sums)
    else:
        own_rows = (plain(shapes.present, np.bool_), plain(own_residuals, np.float64))
        _sum_incomplete(basis, own_rows, plan, sets, work, sums)
    return sums


@kernel
def _sum_complete(
    basis: Floats, plan: ContrastPlan, sets: _SetsAndEvents, work: _CentringWork, sums: Floats
) -> None:
    """Make the sums of features that have every row. Centring takes nothing from their scores."""
    sweep = sets.sweep
    inverse_risk = sets.inverse_risk
    variances = sets.variances
    event_rows = sets.event_rows
    event_slots = sets.event_slots
    event_jumps = sets.event_jumps
    means = work.means
    at_events = work.at_events
    for f in range(len(basis)):
        for g in range(basis.shape[1]):
            columns = basis[f, g]
            _find_means(columns, sweep, inverse_risk, means)
            _centre_events(columns, event_rows, event_slots, means, at_events)
            _sum_contrasts(plan, (f, g), variances, event_jumps, work, sums)


@kernel
def _sum_incomplete(
    basis: Floats,
    own_rows: tuple[Flags, Floats],
    plan: ContrastPlan,
    sets: _SetsAndEvents,
    work: _CentringWork,
    sums: Floats,
) -> None:
    """Make the sums of features with missing values, given their rows and their residuals' sums."""
    present, own_residuals = own_rows
    sweep = sets.sweep
    event_rows = sets.event_rows
    event_slots = sets.event_slots
    event_jumps = sets.event_jumps
    means, at_events, risk, _, increments, variances = work
    for f in range(len(basis)):
        has_row = present[f]
        _find_own_risk(has_row, sweep, risk)
        _find_own_increments(has_row, own_residuals[f], sets, work)
        for s in range(len(risk)):
            risk[s] = 1 / risk[s] if risk[s] > 0 else 0.0

        for g in range(basis.shape[1]):
            columns = basis[f, g]
            _find_means(columns, sweep, risk, means)
            _centre_events(columns, event_rows, event_slots, means, at_events)
            for e in range(len(event_rows)):
                if not has_row[event_rows[e]]:
                    for column in range(N_COLUMNS):
                        at_events[column, e] = 0.0
            _sum_contrasts(plan, (f, g), variances, event_jumps, work, sums)
            _sum_scores(plan, (f, g), means, increments, sums)


@vector_routine
def _find_means(columns: Floats, sweep: Sweep, inverse_risk: Floats, means: Floats) -> None:
    """Walk along the sweep's chains with a running total of each of the four columns."""
    for column in range(N_COLUMNS):
        for s in range(means.shape[1]):
            means[column, s] = 0.0
    trend = bend = raw = wave = 0.0
    piece = np.uint64(0)
    for cell in range(len(sweep.slots)):
        if sweep.carries[cell] == 0:
            trend = bend = raw = wave = 0.0
        while sweep.cells[piece] == cell:
            row = sweep.rows[piece]
            risk = sweep.scales[piece]
            trend += risk * columns[TREND, row]
            bend += risk * columns[BEND, row]
            raw += risk * columns[RAW, row]
            wave += risk * columns[WAVE, row]
            piece += np.uint64(1)
        slot = sweep.slots[cell]
        factor = sweep.factors[cell] * inverse_risk[slot]
        means[TREND, slot] += factor * trend
        means[BEND, slot] += factor * bend
        means[RAW, slot] += factor * raw
        means[WAVE, slot] += factor * wave


@routine
def _centre_events(columns: Floats, rows: Ints, slots: Ints, means: Floats, out: Floats) -> None:
    """Write each event's columns, less their means in its risk set."""
    for e in range(len(rows)):
        row = rows[e]
        slot = slots[e]
        for column in range(N_COLUMNS):
            out[column, e] = columns[column, row] - means[column, slot]


@vector_routine
def _sum_contrasts(
    plan: ContrastPlan,
    component: tuple[int, int],
    variances: Floats,
    jumps: Floats,
    work: _CentringWork,
    sums: Floats,
) -> None:
    """Sum the variance between the sets, and the jumps, for one component of one feature."""
    f, g = component
    means = work.means
    for c in range(len(plan.columns)):
        if not plan.is_tested[f, g, c]:
            continue
        column = plan.columns[c]
        k = plan.time_weights[c]
        multiple = np.float64(plan.bend_multiples[f, g, c])
        between = 0.0
        for s in range(means.shape[1]):
            mean = means[column, s] + multiple * means[BEND, s]
            between += mean * mean * variances[k, s]
        sums[1, f, g, c] = between
        if plan.is_sparse[f, g, c]:
            powers = jump_powers(work.at_events, column, multiple, jumps, k)
            sums[2, f, g, c], sums[3, f, g, c] = powers


@vector_routine
def _sum_scores(
    plan: ContrastPlan, component: tuple[int, int], means: Floats, increments: Floats, sums: Floats
) -> None:
    """Sum the means times the residuals' increments, for one component of one feature."""
    f, g = component
    for c in range(len(plan.columns)):
        if not plan.is_tested[f, g, c]:
            continue
        column = plan.columns[c]
        k = plan.time_weights[c]
        multiple = np.float64(plan.bend_multiples[f, g, c])
        score = 0.0
        for s in range(means.shape[1]):
            score += (means[column, s] + multiple * means[BEND, s]) * increments[k, s]
        sums[0, f, g, c] = score


@routine
def _find_own_risk(present: Flags, sweep: Sweep, risk: Floats) -> None:
    """Sum the risks of the rows that are present, in each set."""
    for s in range(len(risk)):
        risk[s] = 0.0
    total = 0.0
    piece = np.uint64(0)
    for cell in range(len(sweep.slots)):
        if sweep.carries[cell] == 0:
            total = 0.0
        while sweep.cells[piece] == cell:
            # A product is quicker than a branch on so unpredictable a flag.
            total += sweep.scales[piece] * np.float64(present[sweep.rows[piece]])
            piece += np.uint64(1)
        risk[sweep.slots[cell]] += sweep.factors[cell] * total


@vector_routine
def _find_own_increments(
    present: Flags, own_residuals: Floats, sets: _SetsAndEvents, work: _CentringWork
) -> None:
    """Share the (k,) sums of the residuals on a feature's rows among the risk sets."""
    n_sets = len(sets.hazard)
    for s in range(n_sets):
        work.surplus[s] = -sets.hazard[s] * work.risk[s]
    for e in range(len(sets.event_rows)):
        is_present = np.float64(present[sets.event_rows[e]])
        work.surplus[sets.event_slots[e]] += sets.event_weights[e] * is_present

    for k in range(len(own_residuals)):
        rest = own_residuals[k]
        total_variance = 0.0
        for s in range(n_sets):
            increment = sets.time_weights[k, s] * work.surplus[s]
            variance = sets.variances[k, s] * work.risk[s] * sets.inverse_risk[s]
            work.increments[k, s] = increment
            work.variances[k, s] = variance
            rest -= increment
            total_variance += variance
        if total_variance > 0:
            rest_per_variance = rest / total_variance
            for s in range(n_sets):
                work.increments[k, s] += rest_per_variance * work.variances[k, s]


def warm_up() -> None:
    """Compile both kernels, in both precisions."""
    first = np.zeros(1, np.uint32)
    ones = np.ones(1)
    table = np.ones((1, 1))
    sets = _SetsAndEvents(
        sweep=Sweep.of(first, first, first, first),
        inverse_risk=ones,
        hazard=ones,
        time_weights=table,
        variances=table,
        event_rows=first,
        event_slots=first,
        event_weights=ones,
        event_jumps=table,
    )
    work = _CentringWork.of(1, 1, 1)
    sums = np.zeros((4, 1, 1, 1))
    for precision in PRECISIONS:
        basis = np.zeros((1, 1, N_COLUMNS, 1), precision)
        plan = ContrastPlan.tiny(precision)
        _sum_complete(basis, plan, sets, work, sums)
        _sum_incomplete(basis, (np.ones((1, 1), bool), table), plan, sets, work, sums)
