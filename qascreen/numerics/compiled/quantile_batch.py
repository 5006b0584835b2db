"""The twin of `quantile.batch.solve_batch`. It fits one problem at a time, within the cache."""

import numpy as np

from qascreen.core.arrays import Floats, Ints
from qascreen.numerics.compiled._arguments import plain
from qascreen.numerics.compiled._pivots import Problem, Rows, Vertex, new_rows, new_vertex
from qascreen.numerics.compiled._simplex import solve
from qascreen.numerics.compiled.decorators import kernel
from qascreen.numerics.quantile.problems import Problems, problems_of_design, tilted
from qascreen.numerics.quantile.simplex import LOOSE, REDUNDANT, SimplexFits


def solve_batch(problems: Problems, start: Ints) -> SimplexFits:
    """Run the simplex on every problem."""
    n_problems, n = problems.weights.shape
    shared, own = problems.designs
    k = problems.designs.width

    design = np.zeros((k, n))
    design[: len(shared)] = shared
    problem = Problem(
        design=design,
        y=plain(problems.y, float),
        w=np.zeros(n),
        k=k,
        n=n,
        tau=tilted(float(problems.tau)),
        spread=float(problems.spread),
    )
    fits = SimplexFits(
        coefficients=np.zeros((n_problems, k)),
        anchors=np.full((n_problems, k), LOOSE),
        proven=np.zeros(n_problems, bool),
    )
    fits.anchors[:, : start.shape[1]] = np.where(start == REDUNDANT, LOOSE, start)
    weights = plain(problems.weights, float)
    _solve_each(problem, plain(own, float), weights, fits, new_vertex(k), new_rows(n))
    return fits


@kernel
def _solve_each(
    problem: Problem, own: Floats, weights: Floats, fits: SimplexFits, vertex: Vertex, rows: Rows
) -> None:
    """Write each problem's own columns and weights into `problem`, and solve it."""
    n_problems, n_own, n = own.shape
    first_own = problem.k - n_own
    for b in range(n_problems):
        for j in range(n_own):
            for i in range(n):
                problem.design[first_own + j, i] = own[b, j, i]
        for i in range(n):
            problem.w[i] = weights[b, i]
        for j in range(problem.k):
            vertex.anchors[j] = fits.anchors[b, j]

        fits.proven[b] = solve(problem, vertex, rows)
        for j in range(problem.k):
            fits.coefficients[b, j] = vertex.coefficients[j]
            fits.anchors[b, j] = vertex.anchors[j]


def warm_up() -> None:
    """Compile the kernel."""
    problems = problems_of_design(np.ones((1, 3)), np.arange(3.0), np.ones((1, 3)), 0.5, 1.0)
    solve_batch(problems, np.array([[LOOSE]]))
