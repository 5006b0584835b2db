"""Quantile regression as a linear program for HiGHS: the safety net."""

import numpy as np

from qascreen.core.arrays import Floats
from qascreen.errors import ScreenError
from qascreen.numerics.quantile.simplex import local_spread


def solve_lp(design: Floats, y: Floats, w: Floats, tau: float) -> Floats:
    """Minimise the weighted check loss."""
    from scipy.optimize import linprog

    spread = local_spread(y, w)
    used = w > 0
    design, y, w = design[:, used], y[used] / spread, w[used]
    # The dual has one constraint for each coefficient, whose multiplier is that coefficient.
    bounds = np.column_stack([(tau - 1) * w, tau * w])

    # Only its side of the fit matters for a far response, so pull it in to a size that HiGHS's
    # tolerances can bear, and let it out again if the fit comes near.
    farthest = float(np.abs(y).max())
    for reach in [
        *(each for each in (1e5, 1e9, 1e13, 1e17) if each < farthest),
        max(farthest, 1e5),
    ]:
        near = np.clip(y, -reach, reach)
        unit = reach / 1e5
        answer = linprog(
            -near / unit,
            A_eq=design,
            b_eq=np.zeros(len(design)),
            bounds=bounds,
            method="highs-ds",
            options={"presolve": False, "dual_feasibility_tolerance": 1e-9},
        )
        if answer.status == 0:
            coefficients = -answer.eqlin.marginals * unit
            if (np.sign(y) * (coefficients @ design) < reach / 2)[near != y].all():
                return coefficients * spread
    raise ScreenError(
        "A quantile fit could not be solved: the response spans too many orders of magnitude. "
        "Screen its logarithm, or use scale='rank'."
    )
