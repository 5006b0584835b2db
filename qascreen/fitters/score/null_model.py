"""What the response does under the given features and strata alone."""

import numpy as np
from scipy.special import ndtri

from ...arrays import Flags, Floats
from ...errors import ScreenError
from ...features import Block
from ...outcome.response import Response
from ...outcome.risk_sets import RiskSets
from ...solvers.bases.basis import indicators, orthonormal
from ...solvers.cox.model import fit_cox

# Keeps the fit finite when a level has no events. It is a small part of one event's information.
RIDGE = 1e-3
PERIODS = (0.05, 0.15, 0.35, 0.65)  # where they end, as shares of the events
PERIOD_RIDGE = 5.0
EVENTS_PER_KNOT = 40
MOST_KNOTS = 6


def unit_midranks(values: Floats, weights: Floats) -> Floats:
    """Find the share of the weight below each value, plus half of that at it."""
    places = np.unique(values, return_inverse=True)[1]
    mass = np.bincount(places, weights)
    return ((np.cumsum(mass) - mass / 2) / mass.sum())[places]


def given_basis(given: Block | None, response: Response) -> Floats:
    """Span smooth functions of each given feature, less the constant.

    A number enters as itself and as a linear spline of its normal score, so both a straight effect
    and one on a log-like scale are held. There are more knots where there are more events.
    """
    n, events = len(response), int(response.event.sum())
    if given is None:
        return np.empty((0, n))
    knots = int(np.clip(events / EVENTS_PER_KNOT / np.sqrt(len(given.x)), 1, MOST_KNOTS))
    corners = ndtri(np.arange(1, knots + 1) / (knots + 1))[:, None]
    functions: list[Floats] = []
    for x, categorical in zip(given.x, given.categorical, strict=True):
        if categorical or len(np.unique(x)) <= knots + 3:
            functions += [*indicators(x)[1:]]
        else:
            score = ndtri(unit_midranks(x, np.ones(n)))
            functions += [x, score, *np.maximum(score - corners, 0.0)]
    basis = np.reshape([f - f.mean() for f in functions if np.ptp(f) > 0], (-1, n))
    basis = orthonormal(basis / basis.std(axis=1, keepdims=True))
    if len(basis) + 3 >= events:
        raise ScreenError(
            f"The given features take {len(basis)} coefficients, too many for {events} "
            f"{'events' if response.survival else 'rows'}. Give fewer."
        )
    return basis


def relative_risks(basis: Floats, sets: RiskSets, elapsed: Floats) -> list[tuple[Flags, Floats]]:
    """Fit a Cox model to the basis, and return the slots and the relative risks of each period.

    `elapsed` is the share of the events before each slot. Each period has coefficients of its own,
    drawn towards the overall ones, so hazards need not be proportional.
    """
    if not len(basis):
        return [(np.ones(len(elapsed), bool), np.ones(basis.shape[1]))]
    overall, periods = fit_cox(basis, sets, RIDGE).coefficients, []
    numbers = np.searchsorted(PERIODS, elapsed + 1e-9)
    for number in np.unique(numbers):
        slots = numbers == number
        within = sets._replace(event=sets.event & slots[sets.stop - 1])
        own = fit_cox(basis, within, PERIOD_RIDGE, overall, overall).coefficients
        periods.append((slots, np.exp(own @ basis)))
    return periods


def fitted(values: Floats, basis: Floats, response: Response) -> Floats:
    """Fit values by least squares on the basis, with a constant for each stratum."""
    groups, w = response.groups, response.shares

    def means(each: Floats) -> Floats:
        return (np.bincount(groups, w * each) / np.bincount(groups, w))[groups]

    within = np.reshape([each - means(each) for each in basis], basis.shape)
    root = np.sqrt(w)
    slopes = np.linalg.lstsq((within * root).T, (values - means(values)) * root, rcond=1e-9)[0]
    return means(values) + slopes @ within


def residual_ranks(basis: Floats, response: Response) -> Floats:
    """Rank a complete response by how far it lies from what the basis and strata predict."""
    u = unit_midranks(response.time, response.shares)
    if not len(basis) and response.strata is None:
        return u
    scores = ndtri(u)
    return unit_midranks(np.round(scores - fitted(scores, basis, response), 10), response.shares)
