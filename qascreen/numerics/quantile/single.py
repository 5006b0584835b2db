"""Solve one quantile regression, with the solver of the user's choice."""

from typing import NamedTuple

import numpy as np

from qascreen.core.arrays import Floats, Ints
from qascreen.numerics.compiled.choice import Twins
from qascreen.numerics.quantile.highs import solve_lp
from qascreen.numerics.quantile.problems import (
    OVERHEAD_IN_ROWS,
    local_spread,
    problems_of_design,
)
from qascreen.numerics.quantile.quantreg import fit_quantreg, working_unit
from qascreen.numerics.quantile.simplex import LOOSE, solve

TWINS = Twins("quantile_single", compile_seconds=14)


class Solution(NamedTuple):
    """The coefficients of a fit, and how they were come by."""

    coefficients: Floats  # (k,)
    anchors: Ints  # (k,) where a related fit may start from
    fell_back: bool = False  # the simplex could not prove its answer, so HiGHS gave this one
    converged: bool = True


def fit_design(
    design: Floats,
    y: Floats,
    w: Floats,
    tau: float,
    solver: str = "simplex",
    start: Ints | None = None,
) -> Solution:
    """Minimise ``sum_i w_i rho(y_i - f_i)`` over the combinations f of a (k, n) design.

    `y` should be centred near its quantile. `start` may hold the anchors of a related fit.
    """
    no_anchors = np.full(len(design), LOOSE)
    if solver == "statsmodels":
        unit = working_unit(y, w)
        results, converged = fit_quantreg(design, y / unit, w, tau)
        return Solution(results.params * unit, no_anchors, converged=converged)

    if start is None:
        start = no_anchors
    solution = fit_by_simplex(design, y, w, tau, start)
    if solution is None:
        return Solution(solve_lp(design, y, w, tau), no_anchors, fell_back=True)
    return solution


def _cells(design: Floats, *_: object) -> int:
    """Measure the work of a fit. Its pivots grow in number with its coefficients."""
    k, n = design.shape
    return k * (n + OVERHEAD_IN_ROWS)


@TWINS.has_twin(saves=100, cells=_cells)
def fit_by_simplex(
    design: Floats, y: Floats, w: Floats, tau: float, start: Ints
) -> Solution | None:
    """Solve a batch of one problem. Returns None if the answer cannot be proven optimal."""
    problem = problems_of_design(design, y, w[None], tau, local_spread(y, w))
    fits = solve(problem, start[None])
    if not fits.proven[0]:
        return None
    return Solution(fits.coefficients[0], fits.anchors[0])
