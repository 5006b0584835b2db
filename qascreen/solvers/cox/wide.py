"""A ridge Cox model of many functions on many rows, with few evaluations of its information.

The slope costs two passes over the design, and the information as many as it has functions. So the
information is carried from step to step by the BFGS update, and worked out only when that stalls.
"""

import numpy as np

from ...arrays import Floats
from ...outcome.risk_sets import RiskSets
from .model import Likelihood

TOLERANCE = 1e-6  # of twice the gain that a step promises
MOST_STEPS = 200
PATIENCE = 12  # steps between evaluations of the information


def fit_wide(
    design: Floats, sets: RiskSets, ridge: float, start: Floats, information: Floats | None = None
) -> tuple[Floats, Floats]:
    """Fit, with a penalty of ``ridge / 2`` times the squared distance from `start`.

    `information` is a guess at that of the likelihood. Returns the coefficients, and a better one.
    """
    likelihood, penalty = Likelihood(sets), ridge * np.eye(len(design))

    def evaluate(beta: Floats) -> tuple[float, Floats, tuple[Floats, Floats]]:
        with np.errstate(all="ignore"):
            height, risk, totals = likelihood.at(beta @ design)
            slope = design @ (likelihood.died - likelihood.expected(risk, totals))
        away = beta - start
        return float(height - ridge / 2 * away @ away), slope - ridge * away, (risk, totals)

    beta, (best, slope, risks) = start, evaluate(start)
    if information is None:
        information = likelihood.derivatives(design, *risks)[1]
    curvature, damping = information + penalty, 1.0
    for count in range(1, MOST_STEPS):
        step = damping * np.linalg.solve(curvature, slope)
        if slope @ step <= TOLERANCE:
            break
        height, new_slope, new_risks = evaluate(beta + step)
        if not (best <= height < np.inf and np.isfinite(new_slope).all()):
            damping /= 2
            continue
        seen, expected = slope - new_slope, curvature @ step
        beta, best, slope, risks, damping = beta + step, height, new_slope, new_risks, 1.0
        if count % PATIENCE == 0 or not seen @ step > 0:
            curvature = likelihood.derivatives(design, *risks)[1] + penalty
        else:
            curvature = curvature + np.outer(seen, seen / (seen @ step))
            curvature -= np.outer(expected, expected / (expected @ step))
    return beta, curvature - penalty
