"""Set each shape of each feature against each score of the response.

For unit vectors b and m, ``z = b'm / sqrt(v)``. The pooled variance is exact if the rows are
exchangeable, and the sandwich ``sum b^2 m^2`` holds if they are not; v is the larger.
A real correlation r swells the sandwich by about ``2 r^2 / n``, which would cost power, so that is
taken off.
"""

from typing import NamedTuple

import numpy as np

from ...arrays import Flags, Floats, Ints, aligned_zeros
from ...features import Block
from ...jit.compiled import kernel, routine, vector_routine
from ...jit.loops import add_multiple, dot, weighted_dot
from ...jit.references import by_reference
from .ranks import normal_scores, place_mask, sorted_keys
from .response_scores import LOCATION, SPREAD, ResponseScores
from .shapes import BEND, TREND, WAVE, Space, curved_shapes, level_shapes, make_unit, rank_shapes
from .sparse import SPARSE, sharpen

OUT_OF_ORDER = -1

Three = tuple[float, float, float]


class Null(NamedTuple):
    """All that a feature is tested against, with the rows listed by stratum."""

    scores: ResponseScores
    basis: Floats  # (q, n) the given functions
    root: Floats  # (n,) of the case weights
    bounds: Ints  # (g + 1,)
    table: Floats  # the normal scores of a feature with no gaps
    has_spread: bool  # which is made orthogonal to location
    weighted: bool


class Statistics(NamedTuple):
    """Those of b features against k scores. z is positive for a longer life."""

    z: Floats  # (b, 3, k) of the trend and the two curves
    total: Floats  # (b, k) the sum of z^2 over all shapes
    shapes: Ints  # (b,) how many the feature has left
    distinct: Ints  # (b,) its values
    sparse: Flags  # (b,) most of its rows share one value
    unordered: Flags  # (b,) it is a factor with over two levels, so it has no trend
    alive: Flags  # (b, k) the score varies on the feature's rows
    leading: Floats  # (b, m) the trend's z on the scores that lead a test, sharpened if sparse


class Ranking(NamedTuple):
    """What it takes to rank the features of a block."""

    keys: Ints  # (b, n) see `ranks.py`
    mask: int
    tables: Floats  # of normal scores, one for each number of values present
    table_of: Ints  # (b,)
    trends: Floats  # (b, n) a sparse feature's unit trend, in the room of its spent keys


class Scratch(NamedTuple):
    """What changes when a feature has gaps."""

    scores: Floats  # (k, n) as unit vectors
    pooled: Floats  # (k,) their pooled variances
    seen: Floats  # (levels,)


def statistics(block: Block, null: Null) -> Statistics:
    """Compute those of a block whose rows are in the order of `null`."""
    x, (k, n), q = block.x, null.scores.values.shape, len(null.basis)
    b, levels = len(x), int(np.fmax.reduce(x[block.categorical], axis=None, initial=2)) + 1
    counts, table_of = np.unique(block.present, return_inverse=True)
    tables = np.array([null.table if c == n else normal_scores(c, n) for c in counts.tolist()])
    keys, features = sorted_keys(x), np.arange(b)
    ranking = Ranking(keys, place_mask(n), tables, table_of, keys.view(np.float64))
    space = Space(
        null.bounds,
        np.zeros(n),
        np.zeros(n),
        np.zeros(len(null.bounds)),
        aligned_zeros(q + levels + 1, n),
    )
    scratch = Scratch(aligned_zeros(k, n), np.zeros(k), np.zeros(levels))
    found = Statistics(
        z=np.zeros((b, 3, k)),
        total=np.zeros((b, k)),
        shapes=np.zeros(b, np.int64),
        distinct=np.zeros(b, np.int64),
        sparse=np.zeros(b, bool),
        unordered=np.zeros(b, bool),
        alive=np.zeros((b, k), bool),
        leading=np.zeros((b, len(null.scores.laws))),
    )
    while len(features):
        _test_each(features, block, ranking, null, space, scratch, found)
        features = np.flatnonzero(found.distinct == OUT_OF_ORDER)
        keys[features] = np.argsort(x[features], axis=1)
    found.leading[:] = found.z[:, TREND, : len(null.scores.laws)]
    sharpen(x, ranking.trends, np.flatnonzero(found.sparse), null.scores, found.leading)
    return found


@kernel
def _test_each(
    features: Ints,
    block: Block,
    ranking: Ranking,
    null: Null,
    arrays: Space,
    scratch: Scratch,
    found: Statistics,
) -> None:
    x, categorical, present = block
    keys, mask, tables, table_of, trends = ranking
    z, total, shapes, distinct, sparse, unordered, alive, _ = found
    scores, pooled, seen = scratch
    space, q, n = by_reference(arrays), len(null.basis), x.shape[1]
    trend, bend, wave = space.vectors[q + TREND], space.vectors[q + BEND], space.vectors[q + WAVE]
    whole, inflation, weighted = False, 1.0, null.weighted
    for f in features:
        if present[f] == 0:
            continue
        count, ties = rank_shapes(x[f], keys[f], mask, present[f], tables[table_of[f]], trend, bend)
        distinct[f], unordered[f] = count, categorical[f] and count > 2
        if count < 2:
            continue
        if not whole or present[f] < n:
            inflation = _restrict(
                x[f],
                null.scores.values,
                null.basis,
                null.root,
                null.has_spread,
                space,
                scores,
                pooled,
            )
            whole = present[f] == n
        if unordered[f]:
            level_shapes(x[f], seen, q, space)
        else:
            curved_shapes(space.root, trend, bend, wave)
        tried = count - 1 if unordered[f] or count < 4 else 3
        for s in range(tried):
            shapes[f] += make_unit(space.vectors[q + s], q + s, space)
            if shapes[f] == 0 and not unordered[f]:
                break  # the curves of a given feature would test only how well it was fitted
        for k in range(len(scores) if shapes[f] else 0):
            alive[f, k], score = pooled[k] > 0.0, scores[k]
            for first in range(0, tried, 3):
                products, sandwiches = _three_products(space.vectors[q + first :], score)
                for s in range(3 if first + 3 <= tried else tried - first):
                    product, sandwich = products[s], sandwiches[s]
                    if not weighted:
                        sandwich -= 2.0 * product * product / present[f]
                    variance = inflation * (sandwich if sandwich > pooled[k] else pooled[k])
                    value = -product / np.sqrt(variance) if variance > 0.0 else 0.0
                    if weighted and sandwich > 0.0:
                        value = _less_skewed(value, space.vectors[q + first + s], score, sandwich)
                    total[f, k] += value * value
                    if not unordered[f]:
                        z[f, s, k] = value
        sparse[f] = ties >= SPARSE * present[f] and not unordered[f] and shapes[f] > 0
        for i in range(n if sparse[f] else 0):
            trends[f, i] = trend[i]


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
def _less_skewed(z: float, shape: Floats, score: Floats, sandwich: float) -> float:
    """Shrink z by Hall's (1992) transformation, if a few heavy rows all pull against it.

    A sample that happens to lack such rows has both a large sum and a small sandwich.
    """
    cubes = 0.0
    for i in range(len(shape)):
        product = shape[i] * score[i]
        cubes -= product * product * product
    skew = cubes / (sandwich * np.sqrt(sandwich))
    corrected = z + skew * z * z / 3.0 + skew * skew * z * z * z / 27.0
    return corrected if abs(corrected) < abs(z) else z


@routine
def _restrict(
    x: Floats,
    raw_scores: Floats,
    basis: Floats,
    all_roots: Floats,
    has_spread: bool,
    space: Space,
    scores: Floats,
    pooled: Floats,
) -> float:
    """Set up the space and the unit scores on the rows where `x` is present.

    Returns the factor by which variances rise for the degrees of freedom that were taken out.
    """
    root, n, q = space.root, len(x), len(basis)
    rows, spent, mass = 0, 0, 0.0
    for i in range(n):
        root[i] = all_roots[i] if x[i] == x[i] else 0.0
        rows += x[i] == x[i]
    for g in range(len(space.bounds) - 1):
        part = root[space.bounds[g] : space.bounds[g + 1]]
        space.mass[g] = dot(part, part, len(part))
        spent, mass = spent + (space.mass[g] > 0.0), mass + space.mass[g]
    squares = space.squares
    _multiply(root, root, squares)
    for j in range(q):
        _multiply(basis[j], root, space.vectors[j])
        spent += make_unit(space.vectors[j], j, space)
    for k in range(len(scores)):
        _multiply(raw_scores[k], root, scores[k])
        if has_spread and k == SPREAD:
            add_multiple(scores[k], -dot(scores[k], scores[LOCATION], n), scores[LOCATION], n)
        make_unit(scores[k], q, space)
        pooled[k] = weighted_dot(scores[k], scores[k], squares, n) / mass
    return rows / (rows - spent) if rows > spent else np.inf


@routine
def _multiply(a: Floats, b: Floats, out: Floats) -> None:
    for i in range(len(out)):
        out[i] = a[i] * b[i]
