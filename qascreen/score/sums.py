"""The passes over the rows: sums of the powers of each shape times the moments of its residual."""

from typing import Any, NamedTuple

import numpy as np

from ..arrays import Floats, Ints
from ..jit.compiled import kernel, routine, vector_routine
from ..jit.instructions import unsigned
from ..jit.loops import fill
from ..outcome.sweep import Sweep
from .contrasts import BEND, Contrasts
from .distribution import Events, NullDistribution, OwnTotals
from .shapes import Shapes

TILE = 2048  # rows, whose moments stay in the cache while every feature meets them


class Sums(NamedTuple):
    """What the rows of b features add up to. Each is (b, g, c), for g columns and c contrasts.

    A term is a shape times a residual, summed within a cluster if there are any.
    """

    score: Floats
    variance: Floats  # if the rows were independent, and the shapes centred in every risk set
    third_cumulant: Floats
    jumps_2: Floats  # the squares of the jumps that were seen, and their cubes
    jumps_3: Floats
    clustered: Floats  # the terms' variances
    sandwich: Floats  # their squares
    clustered_2: Floats  # the squares of their variances
    scatter: Floats  # the squared differences of each term's square and its variance
    between: Floats  # the part of the variance that lies between the risk sets' means


SCORE, VARIANCE, THIRD, JUMPS_2, JUMPS_3, CLUSTERED, SANDWICH, CLUSTERED_2, SCATTER = range(9)
BETWEEN = 9


def summed(shapes: Shapes, null: NullDistribution, contrasts: Contrasts, own: OwnTotals) -> Sums:
    """Make all the passes over the rows."""
    lines, at, k = shapes.lines, contrasts.shapes, contrasts.time_weights
    line_of, bends = shapes.line_of[at], shapes.bends.take(at, axis=2)
    sparsity = np.where(shapes.df > 0, shapes.sparsity, -1.0).take(at, axis=2)
    out = np.zeros((len(Sums._fields), *bends.shape))
    # What is passed as None is not compiled, which shortens the wait for a plain screen.
    seen = None if null.exact or null.clusters else out[SANDWICH:BETWEEN]
    uncentred = out[JUMPS_2:CLUSTERED] if null.terms is None else None
    _sum_rows(lines, line_of, bends, k, sparsity, null.moments, out, uncentred, seen)
    if null.clusters is None:
        out[CLUSTERED] = out[VARIANCE]
    else:
        room = np.empty((3, int(null.clusters.numbers.max()) + 1))
        _sum_clusters(lines, line_of, bends, k, null.moments, *null.clusters, room, out)
    if (terms := null.terms) is not None:
        present: Any = np.ones((1, lines.shape[3]), bool)
        present = present if shapes.present is None else shapes.present
        means, owed = np.zeros((6, len(terms.hazard))), np.zeros((2, *terms.variances.shape))
        residuals = None if shapes.present is None else own.residuals.copy()
        at_events = np.empty((4, len(terms.events.rows)))
        _centre_in_risk_sets(
            lines, line_of, bends, k, sparsity, present, residuals, *terms[:-1],
            means, at_events, owed, out,
        )  # fmt: skip
    return Sums(*out)


@kernel
def _sum_rows(
    lines: Floats,
    line_of: Ints,
    bends: Floats,
    time_weights: Ints,
    sparsity: Floats,
    moments: Floats,
    out: Floats,
    jumps: Floats | None,
    sandwich: Floats | None,
) -> None:
    """A negative `sparsity` marks a shape that the feature does not have."""
    for start in range(0, lines.shape[3], TILE):
        tile = slice(start, start + TILE)
        for f in range(len(lines)):
            own = f % len(moments)
            for g in range(lines.shape[1]):
                for c in range(len(line_of)):
                    if sparsity[f, g, c] < 0:
                        continue
                    line, bend = lines[f, g, line_of[c]][tile], lines[f, g, BEND][tile]
                    k, bent = time_weights[c], bends[f, g, c]
                    m, v = moments[own, 0, k][tile], moments[own, 1, k][tile]
                    sums = _by_powers(line, bend, bent, m, v, moments[own, 2, k][tile])
                    out[SCORE, f, g, c] += sums[0]
                    out[VARIANCE, f, g, c] += sums[1]
                    out[THIRD, f, g, c] += sums[2]
                    if jumps is not None:
                        second, third = _jumps(line, bend, bent, moments[own, 3, k][tile])
                        jumps[0, f, g, c] += second
                        jumps[1, f, g, c] += third
                    if sandwich is not None:
                        sums = _sandwich(line, bend, bent, m, v)
                        for place in range(len(sums)):
                            sandwich[place, f, g, c] += sums[place]


@vector_routine
def _by_powers(
    line: Floats, bend: Floats, bent: float, first: Floats, second: Floats, third: Floats
) -> tuple[float, float, float]:
    """Sum a shape times `first`, its square times `second`, and its cube times `third`."""
    one = two = three = bent - bent  # a zero as precise as the lines, to vectorise as widely
    for i in range(len(line)):
        b = line[i] + bent * bend[i]
        one, two, three = one + b * first[i], two + b * b * second[i], three + b * b * b * third[i]
    return one, two, three


@vector_routine
def _jumps(line: Floats, bend: Floats, bent: float, jumps: Floats) -> tuple[float, float]:
    second = third = bent - bent
    for i in range(len(line)):
        jump = (line[i] + bent * bend[i]) * jumps[i]
        second, third = second + jump * jump, third + jump * jump * jump
    return second, third


@vector_routine
def _sandwich(
    line: Floats, bend: Floats, bent: float, residuals: Floats, variances: Floats
) -> tuple[float, float, float]:
    sandwich = variances_2 = scatter = bent - bent
    for i in range(len(line)):
        b = line[i] + bent * bend[i]
        seen, modelled = b * b * residuals[i] * residuals[i], b * b * variances[i]
        sandwich, variances_2 = sandwich + seen, variances_2 + modelled * modelled
        scatter += (seen - modelled) * (seen - modelled)
    return sandwich, variances_2, scatter


@kernel
def _centre_in_risk_sets(
    lines: Floats,
    line_of: Ints,
    bends: Floats,
    time_weights: Ints,
    sparsity: Floats,
    present: Any,
    own_residuals: Floats | None,
    sweep: Sweep,
    events: Events,
    hazard: Floats,
    at_risk: Floats,
    in_time: Floats,
    variances: Floats,
    means: Floats,
    at_events: Floats,
    owed: Floats,
    out: Floats,
) -> None:
    """Find each shape's mean in every risk set, and what centring there takes from the sums.

    On all rows the residuals' increments add up to 0 in each risk set, so the score stays as it
    is. On a feature's own rows they do not, and taking the means off gives it its own baseline.
    Jumps are measured from those means: once its carriers have died, a feature has none.
    """
    own_risk, surplus, increments = means[4], means[5], owed[0]
    own_variances = variances if own_residuals is None else owed[1]
    for f in range(len(lines)):
        here = present[f % len(present)]
        for g in range(lines.shape[1]):
            _risk_set_means(lines[f, g], here, sweep, means)
            if own_residuals is not None and not g:
                for s in range(len(hazard)):
                    surplus[s] = -hazard[s] * own_risk[s]
                    own_risk[s] = own_risk[s] / at_risk[s] if own_risk[s] else 0.0
                for e in range(len(events.rows)):
                    surplus[events.slots[e]] += events.weights[e] * here[events.rows[e]]
                for k in range(len(in_time)):
                    total, into = own_residuals[f, k], (increments[k], own_variances[k])
                    _on_own_rows(in_time[k], variances[k], surplus, own_risk, total, *into)
            for line in range(len(at_events)):
                _less_means(lines[f, g, line], here, means[line], events, at_events[line])
            for c in range(len(line_of)):
                k, bent = time_weights[c], np.float64(bends[f, g, c])
                first, second = increments[k], own_variances[k]
                sums = _by_powers(means[line_of[c]], means[BEND], bent, first, second, first)
                out[SCORE, f, g, c] -= sums[0]
                out[BETWEEN, f, g, c] = sums[1]
                if sparsity[f, g, c] > 0:  # no other shape's tail follows its jumps
                    seen = _jumps(at_events[line_of[c]], at_events[BEND], bent, events.jumps[k])
                    out[JUMPS_2, f, g, c], out[JUMPS_3, f, g, c] = seen


@routine
def _less_means(line: Floats, here: Any, means: Floats, events: Events, out: Floats) -> None:
    """Take a line at each event, less its mean in that risk set."""
    rows, slots = events.rows, events.slots
    for e in range(len(rows)):
        out[e] = (line[rows[e]] - means[slots[e]]) * here[rows[e]]


@vector_routine
def _risk_set_means(lines: Floats, here: Any, sweep: Sweep, out: Floats) -> None:
    """Walk the sweep once for four lines, and leave the sum of the risks in the fifth."""
    rows, cells, risks, slots, carries, factors = sweep
    a, b, c, d = lines[0], lines[1], lines[2], lines[3]
    out_a, out_b, out_c, out_d, out_risk = out[0], out[1], out[2], out[3], out[4]
    for line in range(len(out)):
        fill(out[line], 0.0)
    sum_a = sum_b = sum_c = sum_d = sum_risk = 0.0
    piece = 0
    for cell in range(len(slots)):
        carry, slot, factor = carries[cell], slots[cell], factors[cell]
        if not carry:
            sum_a = sum_b = sum_c = sum_d = sum_risk = 0.0
        while cells[unsigned(piece)] == cell:
            row, risk = rows[unsigned(piece)], risks[unsigned(piece)]
            sum_a, sum_b, sum_c = (
                sum_a + risk * a[row],
                sum_b + risk * b[row],
                sum_c + risk * c[row],
            )
            sum_d, sum_risk, piece = sum_d + risk * d[row], sum_risk + risk * here[row], piece + 1
        out_a[slot] += factor * sum_a
        out_b[slot] += factor * sum_b
        out_c[slot] += factor * sum_c
        out_d[slot] += factor * sum_d
        out_risk[slot] += factor * sum_risk
    for s in range(len(out_risk)):
        scale = 1.0 / (out_risk[s] + 1e-300)
        out_a[s], out_b[s] = scale * out_a[s], scale * out_b[s]
        out_c[s], out_d[s] = scale * out_c[s], scale * out_d[s]


@vector_routine
def _on_own_rows(
    in_time: Floats,
    variances: Floats,
    surplus: Floats,
    own_share: Floats,
    total: float,
    increments: Floats,
    own_variances: Floats,
) -> None:
    """Deal out the `total` of a residual over the risk sets. What no event explains goes to all."""
    spread = 1e-300
    for s in range(len(in_time)):
        increments[s], own_variances[s] = in_time[s] * surplus[s], variances[s] * own_share[s]
        total, spread = total - increments[s], spread + own_variances[s]
    for s in range(len(in_time)):
        increments[s] += total * (own_variances[s] / spread)


@kernel
def _sum_clusters(
    lines: Floats,
    line_of: Ints,
    bends: Floats,
    time_weights: Ints,
    moments: Floats,
    clusters: Ints,
    independent: Floats,
    loadings: Floats,
    room: Floats,
    out: Floats,
) -> None:
    terms, variances, loaded = room[0], room[1], room[2]
    for f in range(len(lines)):
        own = f % len(moments)
        for g in range(lines.shape[1]):
            for c in range(len(line_of)):
                line, bend, k = lines[f, g, line_of[c]], lines[f, g, BEND], time_weights[c]
                m, v, loading = moments[own, 0, k], moments[own, 1, k], loadings[own, k]
                for i in range(len(terms)):
                    terms[i] = variances[i] = loaded[i] = 0.0
                bent, share = bends[f, g, c], independent[own, k]
                for i in range(len(line)):
                    b, cluster = line[i] + bent * bend[i], clusters[i]
                    terms[cluster] += b * m[i]
                    variances[cluster] += share * b * b * v[i]
                    loaded[cluster] += b * loading[i]
                sums = _over_clusters(terms, variances, loaded)
                for place in range(len(sums)):
                    out[CLUSTERED + place, f, g, c] = sums[place]


@vector_routine
def _over_clusters(terms: Floats, variances: Floats, loaded: Floats) -> tuple[float, ...]:
    clustered = sandwich = clustered_2 = scatter = 0.0
    for i in range(len(terms)):
        seen, variance = terms[i] * terms[i], variances[i] + loaded[i] * loaded[i]
        clustered, clustered_2 = clustered + variance, clustered_2 + variance * variance
        sandwich, scatter = sandwich + seen, scatter + (seen - variance) * (seen - variance)
    return clustered, sandwich, clustered_2, scatter
