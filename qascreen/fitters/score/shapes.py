"""The shapes of a feature: a trend and two curves in its ranks, or a factor's indicators."""

import numpy as np

from ...arrays import Floats
from ...jit.compiled import kernel, routine
from .ranks import Ranking, rank

TREND, BEND, WAVE = range(3)


def curved_shapes(ranking: Ranking, roots: Floats) -> Floats:
    """Return the (b, 3, n) shapes, times the `roots` of one set of rows, or of a set for each."""
    shapes = np.zeros((len(ranking.x), 3, ranking.x.shape[1]))
    _draw_each(ranking, roots, shapes)
    return shapes


def level_shapes(x: Floats) -> Floats:
    """Return an indicator for each level but the last to appear, so that names do not matter."""
    known = x[x == x]
    levels = known[np.sort(np.unique(known, return_index=True)[1])]
    return (x == levels[:-1, None]).astype(float)


@kernel
def _draw_each(ranking: Ranking, roots: Floats, shapes: Floats) -> None:
    for f in range(len(shapes)):
        draw(ranking, f, roots[f % len(roots)], shapes[f])


@routine
def draw(ranking: Ranking, f: int, root: Floats, shapes: Floats) -> None:
    """Write one feature's three shapes."""
    trend, bend, wave = shapes[TREND], shapes[BEND], shapes[WAVE]
    rank(ranking, f, trend, bend)
    for i in range(len(root)):
        u = bend[i]
        trend[i], bend[i], wave[i] = root[i] * trend[i], root[i] * u * u, root[i] * u * u * u
