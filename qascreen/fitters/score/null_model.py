"""What the response does under the given features and strata alone.

A score test is sound if either this model is right, or the functions that are taken out of the
feature hold all of its tie to the given ones. Both err alike where the response curves along the
model's fitted index, so functions of that index are taken out too.
"""

from itertools import combinations

import numpy as np
from scipy.special import ndtri

from ...arrays import Floats, Ints
from ...errors import ScreenError
from ...features import Block
from ...outcome.response import Response
from ...outcome.risk_sets import RiskSets, risk_sets, totals
from ...solvers.bases.basis import indicators, whitened
from ...solvers.cox.wide import fit_wide

# Keeps the fit finite when a level has no events. It is a small part of one event's information.
RIDGE = 1e-3
PERIODS = (0.05, 0.15, 0.35, 0.65)  # where they end, as shares of the events
PERIOD_RIDGE = 5.0
EVENTS_PER_KNOT = 40
MOST_KNOTS = 6
ROWS_PER_FUNCTION = 30  # of the index
INDEX_KNOTS = (0.0, 1.2, -1.2, 2.0, -2.0)  # in standard deviations
MOST_PAIRED = 5  # given features whose products are all taken; more are each paired with the index


def unit_midranks(values: Floats, weights: Floats) -> Floats:
    """Find the share of the (..., n) weights below each value, plus half of that at it."""
    places = np.unique(values, return_inverse=True)[1]
    mass = totals(weights, places, places.max() + 1)
    whole = np.maximum(mass.sum(axis=-1, keepdims=True), 1e-300)
    return ((np.cumsum(mass, axis=-1) - mass / 2) / whole)[..., places]


def normal_score(values: Floats) -> Floats:
    """Return the normal score of each value's midrank."""
    return ndtri(unit_midranks(values, np.ones(len(values))))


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
            score = normal_score(x)
            functions += [x, score, *np.maximum(score - corners, 0.0)]
    basis = whitened(_standardised(functions, n) / np.sqrt(n)) * np.sqrt(n)
    if len(basis) + 3 >= events:
        raise ScreenError(
            f"The given features take {len(basis)} coefficients, too many for {events} "
            f"{'events' if response.survival else 'rows'}. Give fewer."
        )
    return basis


def index_functions(index: Floats, given: Block | None) -> Floats:
    """Return cubic splines of the index and of its straight part, and products of the given.

    There are as many as the rows can spare, the most telling first.
    """
    n = len(index)
    if given is None or not np.ptp(index):
        return np.empty((0, n))
    score = normal_score(index.round(9))
    own = np.array([
        _level_means(score, x) if categorical else normal_score(x)
        for x, categorical in zip(given.x, given.categorical, strict=True)
    ])  # fmt: skip
    # An additive fit bends each feature to mimic a curved link, and so blurs the true index.
    straight = np.linalg.lstsq(own @ own.T, own @ score, rcond=1e-9)[0] @ own
    straight /= straight.std() or 1.0
    pairs = combinations(own, 2) if len(own) <= MOST_PAIRED else ((straight, x) for x in own)
    functions = [score**2, score**3, score, straight**2, straight**3, *(a * b for a, b in pairs)]
    for knot in INDEX_KNOTS:
        functions += [np.maximum(each - knot, 0.0) ** 3 for each in (score, straight)]
    return _standardised(functions[: n // ROWS_PER_FUNCTION], n)


def _level_means(values: Floats, codes: Floats) -> Floats:
    numbers = codes.astype(int)
    return np.bincount(numbers, values)[numbers] / np.bincount(numbers)[numbers]


def _standardised(functions: list[Floats], n: int) -> Floats:
    return np.reshape([(f - f.mean()) / f.std() for f in functions if np.ptp(f) > 0], (-1, n))


def periods_of(sets: RiskSets, deaths: Floats) -> Ints:
    """Number the period of each slot."""
    return np.searchsorted(PERIODS, sets.elapsed(deaths)[0] + 1e-9)


def relative_risks(basis: Floats, response: Response) -> tuple[Floats, Floats]:
    """Fit a Cox model to the basis. Return its index, and the relative risks in each period.

    Each period has coefficients of its own, drawn towards the overall ones, so hazards need not be
    proportional.
    """
    sets = risk_sets(response)
    overall, information = fit_wide(basis, sets, RIDGE, np.zeros(len(basis)))
    deaths = sets.at_events(sets.weights)
    period, coefficients = periods_of(sets, deaths), np.tile(overall, (len(PERIODS) + 1, 1))
    for number in np.unique(period):
        within = sets._replace(event=sets.event & (period == number)[sets.stop - 1])
        guess = information * deaths[period == number].sum() / deaths.sum()
        coefficients[number] = fit_wide(basis, within, PERIOD_RIDGE, overall, guess)[0]
    return overall @ basis, np.exp(coefficients @ basis)


def fitted(values: Floats, basis: Floats, response: Response) -> Floats:
    """Fit values by least squares on the basis, with a constant for each stratum."""
    groups, w = response.groups, response.shares

    def means(each: Floats) -> Floats:
        return (np.bincount(groups, w * each) / np.bincount(groups, w))[groups]

    within = np.reshape([each - means(each) for each in basis], basis.shape)
    gram = (within * w) @ within.T + 1e-10 * len(w) * np.eye(len(basis))
    return means(values) + np.linalg.solve(gram, within @ (w * values)) @ within
