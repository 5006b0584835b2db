"""Solve one quantile regression, with the solver of the user's choice."""

from typing import NamedTuple

import numpy as np

from qascreen.core.arrays import Floats, Ints
from qascreen.jit.compiled import by_reference, kernel
from qascreen.numerics.quantile.highs import solve_lp
from qascreen.numerics.quantile.quantreg import fit_quantreg
from qascreen.numerics.quantile.simplex import LOOSE, Workspace, local_spread, solve, workspace


class Solution(NamedTuple):
    """The coefficients of a fit, and how they were come by."""

    coefficients: Floats
    anchors: Ints  # where a related fit may start from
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
    """Minimise the weighted check loss of `y`, which should be centred near its quantile."""
    spread, no_anchors = local_spread(y, w), np.full(len(design), LOOSE)
    if solver == "statsmodels":
        unit = spread / 10  # its tolerances are absolute
        results, converged = fit_quantreg(design, y / unit, w, tau)
        return Solution(results.params * unit, no_anchors, converged=converged)
    work = workspace(*design.shape)
    work.anchors[:] = no_anchors if start is None else start
    if _solve(np.array(design, order="C"), y.copy(), w.copy(), tau, spread, work):
        return Solution(work.coefficients.copy(), work.anchors.copy())
    return Solution(solve_lp(design, y, w, tau), no_anchors, fell_back=True)


@kernel
def _solve(
    design: Floats, y: Floats, w: Floats, tau: float, spread: float, work: Workspace
) -> bool:
    return solve(design, len(design), y, w, tau, spread, by_reference(work))


def check_loss(residuals: Floats, w: Floats, tau: float) -> float:
    """Sum ``w * rho_tau(residuals)``."""
    return float(np.sum(w * residuals * (tau - (residuals < 0))))
