"""The twin of `quantile.single.fit_by_simplex`, for those who make single fits by the thousand."""

import numpy as np

from qascreen.core.arrays import Floats, Ints
from qascreen.numerics.compiled._arguments import plain
from qascreen.numerics.compiled._pivots import Problem, Rows, Vertex, new_rows, new_vertex
from qascreen.numerics.compiled._simplex import solve
from qascreen.numerics.compiled.decorators import kernel
from qascreen.numerics.quantile.problems import local_spread, tilted
from qascreen.numerics.quantile.simplex import LOOSE
from qascreen.numerics.quantile.single import Solution


def fit_by_simplex(
    design: Floats, y: Floats, w: Floats, tau: float, start: Ints
) -> Solution | None:
    """Solve one problem. Returns None if the answer cannot be proven optimal."""
    k, n = design.shape
    problem = Problem(
        design=plain(design, float),
        y=plain(y, float),
        w=plain(w, float),
        k=k,
        n=n,
        tau=tilted(float(tau)),
        spread=local_spread(y, w),
    )
    vertex = new_vertex(k)
    vertex.anchors[:] = start
    if not _solve(problem, vertex, new_rows(n)):
        return None
    return Solution(vertex.coefficients, vertex.anchors)


@kernel
def _solve(problem: Problem, vertex: Vertex, rows: Rows) -> bool:
    return solve(problem, vertex, rows)


def warm_up() -> None:
    """Compile the kernel."""
    fit_by_simplex(np.ones((1, 3)), np.arange(3.0), np.ones(3), 0.5, np.array([LOOSE]))
