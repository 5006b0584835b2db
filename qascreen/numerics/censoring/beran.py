"""Beran's estimator: a Kaplan-Meier curve for each row, from the rows near it in x."""

import numpy as np

from qascreen.core.arrays import Flags, Floats
from qascreen.jit.compiled import kernel, vector_routine


def beran_weights(
    u: Floats,
    bandwidths: Floats,
    time: Floats,
    event: Flags,
    horizons: Floats,
    out: Floats,
    shares: Floats | None = None,
) -> None:
    """Fill the (b, t, n) `out` with ``1 / G(min(time, horizon)- | u)`` where that time is seen.

    Time grows with the square of n, and memory in step with it. `shares` are case weights.
    """
    scratch = np.zeros((3, len(time)))
    shares = np.ones(len(time)) if shares is None else shares
    for t, horizon in enumerate(horizons):
        seen = event | (time >= horizon)
        _weigh(u, bandwidths, shares, seen, t, scratch, out)


@kernel
def _weigh(
    u: Floats, bandwidths: Floats, shares: Floats, seen: Flags, t: int, scratch: Floats, out: Floats
) -> None:
    places, at_risk, weights = scratch[0], scratch[1], scratch[2]
    n = len(seen)
    for f in range(len(u)):
        scale = 1.0 / bandwidths[f]
        # The seen rows are the targets, listed latest first: then those after a censored row,
        # whose curves it lowers, are always the front of the list.
        targets = 0
        for row in range(n - 1, -1, -1):
            if seen[row] and not np.isnan(u[f, row]):
                places[targets], at_risk[targets], weights[targets] = u[f, row] * scale, 0.0, 1.0
                targets += 1
        later = 0
        for row in range(n - 1, -1, -1):
            if np.isnan(u[f, row]):
                continue
            if seen[row]:
                later += 1
            else:
                _hand_on(u[f, row] * scale, shares[row], places, at_risk, weights, later)
            _join_risk_sets(u[f, row] * scale, shares[row], places, at_risk, targets)
        for row in range(n):
            if seen[row] and not np.isnan(u[f, row]):
                targets -= 1
                out[f, t, row] = shares[row] * weights[targets]
            else:
                out[f, t, row] = 0.0


@vector_routine
def _biweight(distance: float) -> float:
    closeness = max(1.0 - distance * distance, 0.0)
    return closeness * closeness


@vector_routine
def _join_risk_sets(
    place: float, share: float, places: Floats, at_risk: Floats, count: int
) -> None:
    for i in range(count):
        at_risk[i] += share * _biweight(place - places[i])


@vector_routine
def _hand_on(
    place: float, share: float, places: Floats, at_risk: Floats, weights: Floats, count: int
) -> None:
    """Share a censored row's weight among the later ones. Each is in its own risk set already."""
    for i in range(count):
        weights[i] *= 1.0 + share * _biweight(place - places[i]) / at_risk[i]
