"""Set each shape of each feature against each score of the response.

For unit vectors b and m, ``z = b'm / sqrt(v)``. The pooled variance is exact if the rows are
exchangeable, and the sandwich ``sum b^2 m^2`` holds if they are not; v is the larger. With
clusters, the terms ``b m`` are summed within each before they are squared.

A real correlation r swells the sandwich by about ``2 r^2 / n``, which would cost power, so that is
taken off.
"""

from typing import NamedTuple

import numpy as np

from ...arrays import Flags, Floats, Ints, aligned_zeros
from ...jit.compiled import kernel, routine, vector_routine
from ...jit.loops import dot, fill
from .ranks import Ranking
from .shapes import draw
from .space import make_unit
from .targets import Null, Targets

Three = tuple[float, float, float]
MOST_INFLATION = 3.0  # of a sandwich over clusters


class Statistics(NamedTuple):
    """Those of b features against k scores. z is positive for a longer life."""

    z: Floats  # (b, 3, k) of the trend and the two curves; for a factor, of its first contrasts
    total: Floats  # (b, k) the sum of z^2 over all shapes
    shapes: Ints  # (b,) how many the feature has left
    unordered: Flags  # (b,) it is a factor with over two levels, so it has no trend
    alive: Flags  # (b, k) the score varies on the feature's rows


class Design(NamedTuple):
    """How the rows belong together, with room to sum by cluster."""

    bounds: Ints  # of the strata
    uneven: bool  # there are case weights or clusters
    clusters: Ints  # (n,) unsigned; empty if there are none
    inflation: float  # of a sandwich over clusters
    sums: Floats  # (3, clusters)
    ones: Floats  # (clusters,)
    every_row: Floats  # (n,) ones too


class Contrasts(NamedTuple):
    """The s shapes of b features, less the given functions. The test leaves them orthonormal."""

    shapes: Floats  # (b, s, n) with s a multiple of 3; or room for one feature, if not yet drawn
    sizes: Floats  # (b, s) their squares before anything was taken out
    drawn: bool


def undrawn(n: int) -> Contrasts:
    """With nothing to project, each feature is drawn as it is tested, and stays in the cache."""
    return Contrasts(aligned_zeros(3, n)[None], np.zeros((1, 3)), False)


def design_of(null: Null) -> Design:
    """Describe the rows of a null model."""
    response, bounds = null.response, null.space.bounds
    if response.cluster is None:
        uneven, none = bool(np.ptp(response.shares)), np.empty(0, np.uint64)
        return Design(bounds, uneven, none, 1.0, np.zeros((3, 0)), np.ones(0), np.ones(0))
    clusters, count = null.clusters, int(null.clusters.max()) + 1
    mixed = np.maximum.reduceat(clusters, bounds[:-1]) > np.minimum.reduceat(clusters, bounds[:-1])
    free = max(count - null.space.width - mixed.sum(), count / MOST_INFLATION)
    room = np.zeros((3, count)), np.ones(count), np.ones(len(clusters))
    return Design(bounds, True, clusters.astype(np.uint64), count / free, *room)


def statistics(
    ranking: Ranking, contrasts: Contrasts, unordered: Flags, targets: Targets, design: Design
) -> Statistics:
    """Test some features, which share one set of `targets` or have one each."""
    b, k = len(unordered), targets.scores.shape[1]
    alive = np.broadcast_to(targets.pooled > 0, (b, k)).copy()
    found = Statistics(np.zeros((b, 3, k)), np.zeros((b, k)), np.zeros(b, int), unordered, alive)
    _test_each(ranking, contrasts, targets, design._replace(sums=design.sums.copy()), found)
    return found


@kernel
def _test_each(
    ranking: Ranking, contrasts: Contrasts, targets: Targets, design: Design, found: Statistics
) -> None:
    for f in range(len(found.z)):
        if ranking.distinct[f] < 2:
            continue
        own = f % len(targets.roots)
        root, place = targets.roots[own], f if contrasts.drawn else 0
        shapes, sizes = contrasts.shapes[place], contrasts.sizes[place]
        if not contrasts.drawn:
            draw(ranking, f, root, shapes)
            for s in range(3):
                sizes[s] = dot(shapes[s], shapes[s], len(root))
        wanted = ranking.distinct[f] - 1
        found.shapes[f] = _orthonormalise(
            shapes, sizes, wanted, found.unordered[f], root, design.bounds
        )
        for first in range(0, len(shapes) if found.shapes[f] else 0, 3):
            three, rows = shapes[first : first + 3], ranking.present[f]
            _test_three(three, targets, own, rows, design, found.z[f], found.total[f])


@routine
def _orthonormalise(
    shapes: Floats, sizes: Floats, wanted: int, unordered: bool, root: Floats, bounds: Ints
) -> int:
    """Make up to `wanted` shapes orthonormal, and the rest 0. Count those that are left."""
    left = 0
    for s in range(len(shapes)):
        # The curves of a given feature would test only how well it was fitted.
        if s < wanted and (unordered or left or s == 0):
            left += make_unit(shapes[s], shapes[:s], sizes[s], root, bounds) > 0.0
        else:
            fill(shapes[s], 0.0)
    return left


@routine
def _test_three(
    shapes: Floats, targets: Targets, own: int, rows: int, design: Design, z: Floats, total: Floats
) -> None:
    """Write the z of three shapes on every score, and add their squares to `total`."""
    clustered, inflation = len(design.clusters) > 0, targets.inflation[own]
    togetherness = (1.0, 1.0, 1.0)  # each shape's square, once it is summed by cluster
    if clustered:
        _sum_by_cluster(shapes, design.every_row, design)
        togetherness = _three_products(design.sums, design.ones)[1]
    for k in range(len(total)):
        terms, score = shapes, targets.scores[own, k]
        if clustered:
            _sum_by_cluster(shapes, score, design)
            terms, score = design.sums, design.ones
        products, sandwiches = _three_products(terms, score)
        cubes = _three_cubes(terms, score) if design.uneven else (0.0, 0.0, 0.0)
        for s in range(3):
            product, sandwich = products[s], sandwiches[s]
            if not design.uneven:
                sandwich -= 2.0 * product * product / rows
            sandwich *= design.inflation if clustered else inflation
            pooled = inflation * targets.pooled[own, k]
            pooled *= 1.0 + targets.likeness[own, k] * (togetherness[s] - 1.0)
            variance = sandwich if sandwich > pooled else pooled
            z[s, k] = -product / np.sqrt(variance) if variance > 0.0 else 0.0
            if cubes[s]:
                z[s, k] = _less_skewed(z[s, k], -cubes[s], sandwiches[s])
            total[k] += z[s, k] * z[s, k]


@routine
def _sum_by_cluster(shapes: Floats, score: Floats, design: Design) -> None:
    """Sum each shape times the score within clusters."""
    first, second, third, clusters = design.sums[0], design.sums[1], design.sums[2], design.clusters
    for s in range(3):
        fill(design.sums[s], 0.0)
    for i in range(len(score)):
        cluster, factor = clusters[i], score[i]
        first[cluster] += shapes[0, i] * factor
        second[cluster] += shapes[1, i] * factor
        third[cluster] += shapes[2, i] * factor


@vector_routine
def _three_products(shapes: Floats, score: Floats) -> tuple[Three, Three]:
    """Sum each of three shapes times the score, and the squares of that, reading the score once."""
    first, second, third = shapes[0], shapes[1], shapes[2]
    a = b = c = aa = bb = cc = 0.0
    for i in range(len(score)):
        x, y, z = first[i] * score[i], second[i] * score[i], third[i] * score[i]
        a, b, c, aa, bb, cc = a + x, b + y, c + z, aa + x * x, bb + y * y, cc + z * z
    return (a, b, c), (aa, bb, cc)


@vector_routine
def _three_cubes(shapes: Floats, score: Floats) -> Three:
    first, second, third = shapes[0], shapes[1], shapes[2]
    a = b = c = 0.0
    for i in range(len(score)):
        x, y, z = first[i] * score[i], second[i] * score[i], third[i] * score[i]
        a, b, c = a + x * x * x, b + y * y * y, c + z * z * z
    return a, b, c


@routine
def _less_skewed(z: float, cubes: float, squares: float) -> float:
    """Shrink z by Hall's (1992) transformation, if a few heavy terms all pull against it.

    A sample that happens to lack such terms has both a large sum and a small sandwich.
    """
    skew = cubes / (squares * np.sqrt(squares))
    corrected = z + skew * z * z / 3.0 + skew * skew * z * z * z / 27.0
    return corrected if abs(corrected) < abs(z) else z
