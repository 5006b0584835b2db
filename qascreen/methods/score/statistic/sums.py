"""The passes over the rows: sums of the powers of each shape times the moments of its residual."""

from typing import NamedTuple

import numpy as np

from qascreen.core.arrays import Floats, Ints
from qascreen.jit.compiled import kernel, vector_routine
from qascreen.methods.score.statistic.centring import jump_powers
from qascreen.methods.score.statistic.contrasts import BEND, Contrasts
from qascreen.methods.score.statistic.distribution import NullDistribution, OwnTotals
from qascreen.methods.score.statistic.shapes import Shapes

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
    columns = shapes.columns(contrasts)
    out = np.zeros((len(Sums._fields), *columns.bends.shape))
    if null.nested is not None and shapes.present is None:
        out[[SCORE, VARIANCE, THIRD, BETWEEN, JUMPS_2, JUMPS_3]] = null.nested.sums(
            columns, null.moments
        )
        return Sums(*out)._replace(clustered=out[VARIANCE])
    # What is passed as None is not compiled, which shortens the wait for a plain screen.
    seen = None if null.exact or null.clusters else out[SANDWICH:BETWEEN]
    uncentred = out[JUMPS_2:CLUSTERED] if null.terms is None else None
    _sum_rows(*columns, null.moments, out, uncentred, seen)
    if null.clusters is None:
        out[CLUSTERED] = out[VARIANCE]
    else:
        room = np.empty((3, int(null.clusters.numbers.max()) + 1))
        _sum_clusters(*columns[:-1], null.moments, *null.clusters, room, out)
    if null.terms is not None:
        taken = null.terms.centring(columns, shapes.present, own.residuals)
        out[SCORE] -= taken[0]
        out[BETWEEN], out[JUMPS_2], out[JUMPS_3] = taken[1:]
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
                    third = moments[own, 2, k][tile]
                    if sandwich is None:
                        score, variance, cumulant = _by_powers(line, bend, bent, m, v, third)
                    else:
                        score, variance, cumulant, more = _with_sandwich(
                            line, bend, bent, m, v, third
                        )
                        for place in range(len(more)):
                            sandwich[place, f, g, c] += more[place]
                    out[SCORE, f, g, c] += score
                    out[VARIANCE, f, g, c] += variance
                    out[THIRD, f, g, c] += cumulant
                    if jumps is not None:
                        squares, cubes = jump_powers(line, bend, bent, moments[own, 3, k][tile])
                        jumps[0, f, g, c] += squares
                        jumps[1, f, g, c] += cubes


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
def _with_sandwich(
    line: Floats, bend: Floats, bent: float, residuals: Floats, variances: Floats, third: Floats
) -> tuple[float, float, float, tuple[float, float, float]]:
    """Make those sums, and in the same pass the three that test the model's variance."""
    score = variance = cumulant = sandwich = variances_2 = scatter = bent - bent
    for i in range(len(line)):
        b = line[i] + bent * bend[i]
        term, square = b * residuals[i], b * b
        seen, modelled = term * term, square * variances[i]
        score, variance, cumulant = (
            score + term,
            variance + modelled,
            cumulant + square * b * third[i],
        )
        sandwich, variances_2 = sandwich + seen, variances_2 + modelled * modelled
        scatter += (seen - modelled) * (seen - modelled)
    return score, variance, cumulant, (sandwich, variances_2, scatter)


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
