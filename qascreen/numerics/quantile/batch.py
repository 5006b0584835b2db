"""Solve a batch of quantile regressions exactly, whatever it takes."""

import numpy as np

from qascreen.core.arrays import Ints
from qascreen.numerics.compiled.choice import Twins
from qascreen.numerics.quantile.highs import solve_lp
from qascreen.numerics.quantile.problems import Problems
from qascreen.numerics.quantile.simplex import LOOSE, SimplexFits, solve

TWINS = Twins("quantile_batch", compile_seconds=14)


def fit_batch(problems: Problems, start: Ints) -> SimplexFits:
    """Fit by the simplex from the (b, s) anchors `start`, and by HiGHS where that fails."""
    fits = solve_batch(problems, start)
    designs = problems.designs
    for problem in np.flatnonzero(~fits.proven):
        design = np.vstack([designs.shared, designs.own[problem]])
        weights = problems.weights[problem]
        fits.coefficients[problem] = solve_lp(design, problems.y, weights, problems.tau)
        fits.anchors[problem] = LOOSE
    return fits


def _cells(problems: Problems, start: Ints) -> int:
    """Measure the work of a batch. Its pivots grow in number with its coefficients."""
    return problems.weights.size * problems.designs.width


@TWINS.has_twin(saves=20, cells=_cells)
def solve_batch(problems: Problems, start: Ints) -> SimplexFits:
    """Run the simplex on every problem."""
    return solve(problems, start)
