"""A Cox model for each feature of a block, beside given features and on any risk sets.

These are the sums of `model.Likelihood`, compiled. Each fit starts from that of the given
features alone, and the feature's own coefficient is the last.
"""

from typing import NamedTuple

import numpy as np

from ...arrays import Flags, Floats, Ints
from ...jit.compiled import kernel, routine, vector_routine
from ...jit.instructions import larger
from ...jit.loops import combine, dot, fill, weighted_dot
from ...jit.references import by_reference
from ...outcome.risk_sets import RiskSets
from .model import needs_sandwich
from .plain import COEFFICIENT, ERROR, GAIN, MAX_STEPS, RUNAWAY

TOLERANCE = 1e-9  # of the gain that one more step promises


class Work(NamedTuple):
    """The risk sets, and every array that a fit writes: for n rows, s slots and d deaths."""

    first: Ints  # (n,) these five are as in `RiskSets`
    stop: Ints
    end: Ints
    lingering: Floats
    observed: Floats
    deaths: Ints  # (d,) their rows, by slot
    slot: Ints  # (d,)
    rivals: Ints  # the rows with a competing event
    staggered: bool  # some row is not at risk from the first slot
    tied: bool
    design: Floats  # (k, n) the given features, then the feature
    weights: Floats  # (n,) 0 where the feature is missing
    died: Floats  # (n,) the weight of an event
    share: Floats  # (d,) these two are as in `Likelihood`
    weight: Floats
    risk: Floats  # (n,)
    row: Floats  # (n,) scratch
    exposure: Floats  # (n,)
    changes: Floats  # (s + 1,) scratch
    sums: Floats  # (s + 1,) scratch
    hazard: Floats  # (d,)
    inverse: Floats  # (d,) 1 over each term's total risk
    means: Floats  # (k, d)
    factor: Floats  # (k, k) the information, then its Cholesky factor
    beta: Floats  # (k,)
    trial: Floats  # (k,)
    slope: Floats  # (k,)
    step: Floats  # (k,)


def adjusted_gains(x: Floats, sets: RiskSets, given: Floats, start: Floats) -> tuple[Floats, Flags]:
    """Do as `cox_gains` does. The error is inf for a feature that adds no information."""
    n, k = x.shape[1], len(given) + 1
    deaths = np.flatnonzero(sets.event)
    deaths = deaths[np.argsort(sets.stop[deaths], kind="stable")]
    d, rivals = len(deaths), np.flatnonzero(sets.lingering)
    # Unsigned, so that indexing with them needs no test for a negative.
    runs = [each.astype(np.uint64) for each in (sets.first, sets.stop, sets.end)]
    lists = [each.astype(np.uint64) for each in (deaths, sets.stop[deaths] - 1, rivals)]
    design = np.ascontiguousarray(np.vstack([given, np.zeros(n)]))
    work = Work._make([
        *runs, sets.lingering.copy(), sets.observed.copy(), *lists, bool(sets.first.any()),
        d > len(sets.times), design, *np.zeros((2, n)), *np.zeros((2, d)), *np.zeros((3, n)),
        *np.zeros((2, len(sets.times) + 1)), *np.zeros((2, d)), np.zeros((k, d)), np.zeros((k, k)),
        *np.zeros((4, k)),
    ])  # fmt: skip
    fits, unbounded = np.zeros((len(x), 3)), np.zeros(len(x), bool)
    _fit_each(
        x, sets.weights.copy(), np.r_[start, 0.0], needs_sandwich(sets), work, fits, unbounded
    )
    return fits, unbounded


@kernel
def _fit_each(
    x: Floats,
    weights: Floats,
    start: Floats,
    robust: bool,
    arrays: Work,
    fits: Floats,
    unbounded: Flags,
) -> None:
    work, q = by_reference(arrays), len(start) - 1
    base, gapped = 0.0, True
    for f in range(len(x)):
        stale = gapped
        deviation, gapped = _standardise(x[f], work.design[q])
        for j in range(q + 1):
            work.beta[j] = start[j]
        if gapped or stale:
            _set_rows(x[f], weights, work)
            base = _maximise(q, work)
        for j in range(0 if gapped else q):
            work.beta[j] = start[j]
        fits[f, GAIN] = max(_maximise(q + 1, work) - base, 0.0)
        unbounded[f] = abs(work.step[q]) > RUNAWAY
        fits[f, COEFFICIENT] = (work.beta[q] + work.step[q]) / deviation
        error = 1.0 / work.factor[q, q]
        fits[f, ERROR] = (_sandwich(work) if robust and error < np.inf else error) / deviation


@vector_routine
def _standardise(x: Floats, out: Floats) -> tuple[float, bool]:
    """Standardise `x`, with 0 for a gap. Return its deviation, and whether it has gaps."""
    origin, present, total = np.nan, 0, 0.0
    for i in range(len(x)):
        origin = x[i]
        if origin == origin:
            break
    for i in range(len(x)):
        present += x[i] == x[i]
        total += x[i] - origin if x[i] == x[i] else 0.0
    mean = total / present
    for i in range(len(x)):
        out[i] = x[i] - origin - mean if x[i] == x[i] else 0.0
    deviation = np.sqrt(dot(out, out, len(x)) / present)
    for i in range(len(x)):
        out[i] /= deviation
    return deviation, present < len(x)


@routine
def _set_rows(x: Floats, weights: Floats, work: Work) -> None:
    """Set aside the rows where `x` is missing, and form Efron's terms from the other deaths."""
    deaths, slot, tied, before = work.deaths, work.slot, work.changes, work.sums
    for i in range(len(x)):
        work.weights[i], work.died[i] = weights[i] * (x[i] == x[i]), 0.0
    fill(tied, 0.0)
    fill(before, 0.0)
    for d in range(len(deaths)):
        work.died[deaths[d]] = work.weights[deaths[d]]
        work.share[d] = before[slot[d]]
        before[slot[d]] += work.died[deaths[d]] > 0.0
        tied[slot[d]] += work.died[deaths[d]]
    for d in range(len(deaths)):
        size = before[slot[d]] if work.died[deaths[d]] > 0.0 else np.inf
        work.share[d], work.weight[d] = work.share[d] / size, tied[slot[d]] / size


@routine
def _maximise(k: int, work: Work) -> float:
    """Climb in the first `k` coefficients from `work.beta`, and return the height reached."""
    best, promised, damping = -np.inf, 0.0, 0.0
    for _ in range(MAX_STEPS):
        for j in range(k):
            work.trial[j] = work.beta[j] + (damping * work.step[j] if damping else 0.0)
        height = _evaluate(k, work)
        if best - TOLERANCE <= height < np.inf:
            for j in range(k):
                work.beta[j] = work.trial[j]
            _differentiate(k, work)
            _solve(k, work.factor, work.slope, work.step)
            best, promised, damping = height, dot(work.slope, work.step, k) / 2, 1.0
        else:
            damping /= 2.0
        if not damping * promised > TOLERANCE:
            break
    return best + (promised if damping == 1.0 else 0.0)


@vector_routine
def _evaluate(k: int, work: Work) -> float:
    """Return the log partial likelihood at `work.trial`, leaving the risks and hazards there."""
    risk, weights, inverse, weight = work.risk, work.weights, work.inverse, work.weight
    n, top = len(risk), 0.0
    combine(work.design, work.trial, k, risk, n)
    for i in range(n):
        top = larger(top, risk[i])
    height = dot(work.died, risk, n)
    for i in range(n):
        risk[i] = weights[i] * np.exp(risk[i] - top)
    _sum_at_risk(risk, work, inverse)
    hazard = work.hazard
    for d in range(len(weight)):
        total = inverse[d] if weight[d] > 0.0 else 1.0
        height -= weight[d] * (top + np.log(total)) if total > 1e-290 else np.inf
        inverse[d], hazard[d] = 1.0 / total, weight[d] / total
    return height


@routine
def _differentiate(k: int, work: Work) -> None:
    """Put the slope in `work.slope`, and the information's Cholesky factor in `work.factor`."""
    risk, row, design, factor, inverse = work.risk, work.row, work.design, work.factor, work.inverse
    n, deaths = len(risk), len(inverse)
    for j in range(k):
        values, means = design[j], work.means[j]
        for i in range(n):
            row[i] = risk[i] * values[i]
        _sum_at_risk(row, work, means)
        for d in range(deaths):
            means[d] *= inverse[d]
    exposure = work.exposure
    _expose(work.hazard, work, exposure)
    for i in range(n):
        row[i] = risk[i] * exposure[i]
    for j in range(k):
        work.slope[j] = dot(design[j], work.died, n) - dot(design[j], row, n)
        for m in range(j + 1):
            square = weighted_dot(design[j], design[m], row, n)
            left = square - weighted_dot(work.means[j], work.means[m], work.weight, deaths)
            left -= dot(factor[j], factor[m], m)
            if m < j:
                factor[j, m] = left / factor[m, m] if factor[m, m] > 0.0 else 0.0
            else:  # 0 marks a coefficient that the earlier ones leave nothing to say
                factor[j, j] = np.sqrt(left) if left > 1e-12 * square else 0.0


@routine
def _solve(k: int, factor: Floats, right: Floats, out: Floats) -> None:
    for j in range(k):
        out[j] = (right[j] - dot(factor[j], out, j)) / factor[j, j] if factor[j, j] else 0.0
    for j in range(k - 1, -1, -1):
        for m in range(j + 1, k):
            out[j] -= factor[m, j] * out[m]
        out[j] = out[j] / factor[j, j] if factor[j, j] else 0.0


@routine
def _sum_at_risk(values: Floats, work: Work, out: Floats) -> None:
    """Sum over the risk set of each term."""
    changes, sums, first, stop, slot = work.changes, work.sums, work.first, work.stop, work.slot
    slots, total = len(sums) - 1, 0.0
    fill(changes, 0.0)
    for i in range(len(values)):
        changes[stop[i]] += values[i]
    for i in range(len(values) if work.staggered else 0):
        changes[first[i]] -= values[i]
    for s in range(slots):
        total += changes[np.uint64(slots - s)]
        sums[np.uint64(slots - s - 1)] = total
    if len(work.rivals):
        lingering, end, observed, total = work.lingering, work.end, work.observed, 0.0
        fill(changes, 0.0)
        for row in work.rivals:
            changes[stop[row]] += values[row] * lingering[row]
            changes[end[row]] -= values[row] * lingering[row]
        for s in range(slots):
            total += changes[s]
            sums[s] += total * observed[s]
    for d in range(len(out)):
        out[d] = sums[slot[d]]
    if work.tied:
        deaths, share = work.deaths, work.share
        fill(changes, 0.0)
        for d in range(len(out)):
            changes[slot[d]] += values[deaths[d]]
        for d in range(len(out)):
            out[d] -= share[d] * changes[slot[d]]


@routine
def _expose(increments: Floats, work: Work, out: Floats) -> None:
    """Sum an increment for each term over the terms in whose risk set each row is."""
    by_slot, before, first, stop, slot = work.changes, work.sums, work.first, work.stop, work.slot
    total = 0.0
    fill(by_slot, 0.0)
    for d in range(len(slot)):
        by_slot[slot[d]] += increments[d]
    for s in range(len(before)):
        before[s] = total
        total += by_slot[s]
    for i in range(len(out)):
        out[i] = before[stop[i]] - before[first[i]]
    if len(work.rivals):
        lingering, end, observed, total = work.lingering, work.end, work.observed, 0.0
        for s in range(len(observed)):
            total += by_slot[s] * observed[s]
            before[s + 1] = total
        for row in work.rivals:
            out[row] += lingering[row] * (before[end[row]] - before[stop[row]])
    if work.tied:
        deaths, share = work.deaths, work.share
        fill(by_slot, 0.0)
        for d in range(len(slot)):
            by_slot[slot[d]] += increments[d] * share[d]
        for d in range(len(slot)):
            out[deaths[d]] -= by_slot[slot[d]]


@routine
def _sandwich(work: Work) -> float:
    """Return the robust standard error of the last coefficient, spoiling the fit's arrays."""
    k, n, deaths = len(work.beta), len(work.risk), len(work.slot)
    fill(work.slope, 0.0)
    work.slope[k - 1] = 1.0
    _solve(k, work.factor, work.slope, work.trial)
    # Along that row of the inverse information, the features act as one.
    influence, means, slot, rows = work.row, work.inverse, work.slot, work.deaths
    combine(work.design, work.trial, k, influence, n)
    combine(work.means, work.trial, k, means, deaths)
    died, risk, exposure, hazard = work.died, work.risk, work.exposure, work.hazard
    for i in range(n):
        influence[i] *= died[i] - risk[i] * exposure[i]
    total, weight, by_slot = work.changes, work.weight, work.sums
    fill(total, 0.0)
    fill(by_slot, 0.0)
    for d in range(deaths):
        total[slot[d]] += weight[d] * means[d]
        by_slot[slot[d]] += weight[d]
        hazard[d] *= means[d]
    for d in range(deaths):
        if weight[d] > 0.0:
            influence[rows[d]] -= died[rows[d]] * total[slot[d]] / by_slot[slot[d]]
    _expose(hazard, work, exposure)
    for i in range(n):
        influence[i] += risk[i] * exposure[i]
    return np.sqrt(dot(influence, influence, n))
