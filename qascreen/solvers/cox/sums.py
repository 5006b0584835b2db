"""The sums of `model.Likelihood`, compiled, over the arrays of one fit."""

from typing import Any, NamedTuple

import numpy as np

from ...arrays import Floats, Ints
from ...jit.compiled import routine, vector_routine
from ...jit.instructions import larger
from ...jit.loops import combine, dot, fill, project, weighted_dot
from ...outcome.risk_sets import RiskSets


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
    design: Floats  # (k, n) the given features, then the feature's own columns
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
    factor: Floats  # (k, k) the Cholesky factor of the information, or of a guess at it
    beta: Floats  # (k,)
    trial: Floats  # (k,)
    slope: Floats  # (k,)
    step: Floats  # (k,)
    direction: Floats  # (k,) the last row of the inverse information
    along: Floats  # (n,) scratch
    along_means: Floats  # (d,) scratch
    pulled: Floats  # (n,) scratch
    clusters: Ints  # (n,)


def work_for(sets: RiskSets, given: Floats, own: int, clusters: Ints | None) -> Work:
    """Allocate for fits of the given features and `own` more columns."""
    n, k, slots = len(sets.event), len(given) + own, len(sets.times)
    deaths = np.flatnonzero(sets.event)
    deaths = deaths[np.argsort(sets.stop[deaths], kind="stable")]
    indexes = {
        "first": sets.first,
        "stop": sets.stop,
        "end": sets.end,
        "deaths": deaths,
        "slot": sets.stop[deaths] - 1,
        "rivals": np.flatnonzero(sets.lingering),
        "clusters": np.arange(n) if clusters is None else clusters,
    }
    lengths = {
        "weights died risk row exposure along pulled": n,
        "share weight hazard inverse along_means": len(deaths),
        "changes sums": slots + 1,
        "beta trial slope step direction": k,
    }
    arrays: dict[str, Any] = {
        # Unsigned, so that indexing with them needs no test for a negative.
        **{name: values.astype(np.uint64) for name, values in indexes.items()},
        **{name: np.zeros(size) for names, size in lengths.items() for name in names.split()},
    }
    return Work(
        lingering=sets.lingering.copy(),
        observed=sets.observed.copy(),
        staggered=bool(sets.first.any()),
        tied=len(deaths) > slots,
        design=np.ascontiguousarray(np.vstack([given, np.zeros((own, n))])),
        means=np.zeros((k, len(deaths))),
        factor=np.zeros((k, k)),
        **arrays,
    )


@routine
def set_rows(x: Floats, weights: Floats, work: Work) -> None:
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


@vector_routine
def evaluate(k: int, work: Work) -> float:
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
def differentiate(k: int, work: Work) -> None:
    """Put the slope in `work.slope`, and each row's expected events in `work.row`."""
    risk, row, exposure, died, pulled = work.risk, work.row, work.exposure, work.died, work.pulled
    _expose(work.hazard, work, exposure)
    for i in range(len(risk)):
        row[i] = risk[i] * exposure[i]
        pulled[i] = died[i] - row[i]
    project(work.design, pulled, k, work.slope, len(risk))


@routine
def factorise(k: int, work: Work) -> None:
    """Put the information's Cholesky factor in `work.factor`, once the slope is known."""
    design, column, n, deaths = work.design, work.direction, len(work.risk), len(work.inverse)
    for j in range(k):
        _means_at_risk(design[j], work, work.means[j])
        square = 0.0
        for m in range(j + 1):
            square = weighted_dot(design[j], design[m], work.row, n)
            column[m] = square - weighted_dot(work.means[j], work.means[m], work.weight, deaths)
        extend_factor(j, column, 1e-12 * square, work.factor)


@routine
def extend_factor(j: int, column: Floats, least: float, factor: Floats) -> None:
    """Fill row j from that column of the information. A pivot short of `least` is marked by 0."""
    for m in range(j):
        left = column[m] - dot(factor[j], factor[m], m)
        factor[j, m] = left / factor[m, m] if factor[m, m] > 0.0 else 0.0
    left = column[j] - dot(factor[j], factor[j], j)
    factor[j, j] = np.sqrt(left) if left > least else 0.0


@routine
def times_information(k: int, vector: Floats, work: Work, out: Floats) -> None:
    """Multiply a vector by the information, in two passes over the design."""
    along, means, pulled, hazard = work.along, work.along_means, work.pulled, work.hazard
    risk, row, n = work.risk, work.row, len(work.risk)
    combine(work.design, vector, k, along, n)
    _means_at_risk(along, work, means)
    for d in range(len(means)):
        means[d] *= hazard[d]
    _expose(means, work, pulled)
    for i in range(n):
        pulled[i] = row[i] * along[i] - risk[i] * pulled[i]
    project(work.design, pulled, k, out, n)


@routine
def solve(k: int, factor: Floats, right: Floats, out: Floats) -> None:
    """Solve with a Cholesky factor, leaving at 0 what it has no pivot for."""
    for j in range(k):
        out[j] = (right[j] - dot(factor[j], out, j)) / factor[j, j] if factor[j, j] else 0.0
    for j in range(k - 1, -1, -1):
        for m in range(j + 1, k):
            out[j] -= factor[m, j] * out[m]
        out[j] = out[j] / factor[j, j] if factor[j, j] else 0.0


@routine
def sandwich(work: Work) -> float:
    """Return the robust variance of the last coefficient."""
    # Along that row of the inverse information, the features act as one.
    influence, means, pulled, slot, rows = (
        work.along,
        work.along_means,
        work.pulled,
        work.slot,
        work.deaths,
    )
    died, risk, row, weight, n = work.died, work.risk, work.row, work.weight, len(work.risk)
    combine(work.design, work.direction, len(work.beta), influence, n)
    _means_at_risk(influence, work, means)
    for i in range(n):
        influence[i] *= died[i] - row[i]
    total, by_slot = work.changes, work.sums
    fill(total, 0.0)
    fill(by_slot, 0.0)
    for d in range(len(slot)):
        total[slot[d]] += weight[d] * means[d]
        by_slot[slot[d]] += weight[d]
        means[d] *= work.hazard[d]
    for d in range(len(slot)):
        if weight[d] > 0.0:
            influence[rows[d]] -= died[rows[d]] * total[slot[d]] / by_slot[slot[d]]
    _expose(means, work, pulled)
    by_cluster, clusters = work.exposure, work.clusters
    fill(by_cluster, 0.0)
    for i in range(n):
        by_cluster[clusters[i]] += influence[i] + risk[i] * pulled[i]
    return dot(by_cluster, by_cluster, n)


@routine
def _means_at_risk(values: Floats, work: Work, out: Floats) -> None:
    """Average over the risk set of each term, weighing the rows by their risks."""
    risk, pulled, inverse = work.risk, work.pulled, work.inverse
    for i in range(len(risk)):
        pulled[i] = risk[i] * values[i]
    _sum_at_risk(pulled, work, out)
    for d in range(len(out)):
        out[d] *= inverse[d]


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
