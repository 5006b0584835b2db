"""Quantile regression as a linear program for HiGHS: the safety net."""

import numpy as np

from qascreen.core.arrays import Floats
from qascreen.errors import ScreenError
from qascreen.numerics.quantile.problems import local_spread

# HiGHS's tolerances are absolute, and bear responses of up to this many times their local spread.
LARGEST_RESPONSE = 1e5
# The sizes to which far responses are pulled in, one after another.
LIMITS = (LARGEST_RESPONSE, 1e9, 1e13, 1e17)
# Tighter than HiGHS's default, because the multipliers are the answer.
DUAL_TOLERANCE = 1e-9


def solve_lp(design: Floats, y: Floats, w: Floats, tau: float) -> Floats:
    """Minimise ``sum_i w_i rho(y_i - f_i)`` over the combinations f of a (k, n) design.

    Only its side of the fit matters for a far response. So far responses are pulled in to a size
    that HiGHS can bear, and are let out again if the fit comes near them.
    """
    spread = local_spread(y, w)
    used = w > 0
    design = design[:, used]
    y = y[used] / spread
    w = w[used]

    farthest = float(np.abs(y).max())
    limits = [limit for limit in LIMITS if limit < farthest]
    limits.append(max(farthest, LARGEST_RESPONSE))
    for limit in limits:
        pulled_in = np.clip(y, -limit, limit)
        unit = limit / LARGEST_RESPONSE
        coefficients = _solve_dual(design, pulled_in / unit, w, tau)
        if coefficients is None:
            continue
        coefficients = coefficients * unit
        towards_response = np.sign(y) * (coefficients @ design)
        if (towards_response[pulled_in != y] < limit / 2).all():
            return coefficients * spread
    raise ScreenError(
        "A quantile fit could not be solved: the response spans too many orders of magnitude. "
        "Screen its logarithm, or use scale='rank'."
    )


def _solve_dual(design: Floats, y: Floats, w: Floats, tau: float) -> Floats | None:
    """Maximise ``y . d`` subject to ``design @ d = 0`` and ``(tau - 1) w <= d <= tau w``.

    The multipliers of the k constraints are the coefficients. Returns None if HiGHS fails.
    """
    from scipy.optimize import linprog  # slow to import, and seldom needed

    answer = linprog(
        -y,
        A_eq=design,
        b_eq=np.zeros(len(design)),
        bounds=np.column_stack([(tau - 1) * w, tau * w]),
        method="highs-ds",
        options={"presolve": False, "dual_feasibility_tolerance": DUAL_TOLERANCE},
    )
    if answer.status != 0:
        return None
    return -answer.eqlin.marginals
