"""The shapes of a feature, and the space in which they meet the scores.

Every vector is multiplied by the root of the case weights, and is 0 where the feature is missing.
The strata's constants and the given functions are taken out of shapes and scores alike.
"""

from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Ints
from ...jit.compiled import routine, vector_routine
from ...jit.loops import add_multiple, dot

TREND, BEND, WAVE = range(3)
VANISHED = 1e-10  # the share of its square below which a vector counts as explained


class Space(NamedTuple):
    """What is to be taken out, on the rows where the current feature is present."""

    bounds: Ints  # (g + 1,) the rows are listed by stratum
    root: Floats  # (n,)
    squares: Floats  # (n,) of the roots
    mass: Floats  # (g,) each stratum's sum of squared roots
    vectors: Floats  # (q + s, n) the given functions, then the shapes: orthonormal or 0


@routine
def rank_shapes(
    x: Floats, keys: Ints, mask: int, present: int, table: Floats, trend: Floats, u: Floats
) -> tuple[int, int]:
    """Write each value's normal score, and its midrank less a half.

    Returns the number of distinct values, or -1 if the keys were out of order; and the most ties.
    """
    start, distinct, longest, scale = 0, 0, 1, 0.5 / present
    close = 0
    for i in range(present - 1):
        close += (keys[i] ^ keys[np.uint64(i + 1)]) & ~mask == 0
    if close == 0:  # the keys alone tell the values apart, as they do for most continuous features
        for i in range(present):
            row = np.uint64(keys[i] & mask)
            trend[row], u[row] = table[np.uint64(2 * i + 1)], (2 * i + 1) * scale - 0.5
        return present, 1
    value = x[np.uint64(keys[0] & mask)]
    for stop in range(1, present + 1):
        following = x[np.uint64(keys[np.uint64(stop)] & mask)] if stop < present else np.inf
        if following < value:
            return -1, 0
        if following > value:
            score, rank = table[np.uint64(start + stop)], (start + stop) * scale - 0.5
            longest = stop - start if stop - start > longest else longest
            while start < stop:
                row = np.uint64(keys[np.uint64(start)] & mask)
                trend[row], u[row] = score, rank
                start += 1
            distinct, value = distinct + 1, following
    return distinct, longest


@routine
def curved_shapes(root: Floats, trend: Floats, bend: Floats, wave: Floats) -> None:
    """Turn what `rank_shapes` left in `trend` and `bend` into the three shapes."""
    for i in range(len(root)):
        u = bend[i]
        trend[i], bend[i], wave[i] = root[i] * trend[i], root[i] * u * u, root[i] * u * u * u


@routine
def level_shapes(x: Floats, seen: Floats, q: int, space: Space) -> int:
    """Write an indicator for each level, in order of appearance so that names do not matter."""
    root, count = space.root, 0
    for level in range(len(seen)):
        seen[level] = 0.0
    for code in x:
        if code == code and not seen[int(code)]:
            seen[int(code)], shape = 1.0, space.vectors[q + count]
            for i in range(len(x)):
                shape[i] = root[i] * (x[i] == code)
            count += 1
    return count


@vector_routine
def make_unit(vector: Floats, earlier: int, space: Space) -> bool:
    """Take out the strata and the first `earlier` vectors, and scale anything left."""
    n, root, bounds = len(vector), space.root, space.bounds
    before = dot(vector, vector, n)
    for g in range(len(bounds) - 1):
        start, size = np.uint64(bounds[g]), np.uint64(bounds[g + 1] - bounds[g])
        total = 0.0
        for i in range(size):
            total += vector[start + i] * root[start + i]
        mean = total / space.mass[g] if total else 0.0
        for i in range(size):
            vector[start + i] -= mean * root[start + i]
    for j in range(earlier):
        other = space.vectors[j]
        add_multiple(vector, -dot(vector, other, n), other, n)
    left = dot(vector, vector, n)
    scale = 1.0 / np.sqrt(left) if left > VANISHED * before + 1e-22 else 0.0
    for i in range(n):
        vector[i] *= scale
    return scale > 0.0
