"""The scores of the response. Each has mean 0 under the null, and is high for a short life.

A censored response has weighted martingale residuals, which keep that mean even when follow-up
depends on the feature. A complete one has functions of its rank, which treat both tails alike.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ...arrays import Floats, Ints
from ...outcome.response import Response
from ...outcome.risk_sets import risk_sets
from .null_model import fitted, relative_risks, residual_ranks

LOCATION, SPREAD, FIRST_LEVEL = range(3)  # the scores of a screen over all levels
FRACTIONS = (0.1, 0.25, 0.5, 0.75, 0.9)  # its levels, as shares of the events
UNKNOWN, COUNTS, NORMAL = range(3)  # the law of a score in a few rows


class ResponseScores(NamedTuple):
    """k scores of n rows. The first m lead a test, and come with what `sparse.py` needs."""

    values: Floats  # (k, n)
    laws: Ints  # (m,)
    observed: Floats  # (m, n) under `COUNTS`, 1 for a row that is counted
    expected: Floats  # (m, n) its mean under the null; under `NORMAL`, the score's variance

    def take_rows(self, rows: Ints) -> "ResponseScores":
        """Reorder the rows."""
        values, observed, expected = (
            np.take(each, rows, axis=1) for each in (self.values, self.observed, self.expected)
        )
        return ResponseScores(values, self.laws, observed, expected)


def response_scores(response: Response, basis: Floats, taus: Sequence[float]) -> ResponseScores:
    """Give a score for each of `taus` or, with none, those of the screen over all levels."""
    scores = (_survival_scores if response.survival else _rank_scores)(response, basis, taus)
    if np.ptp(response.shares):  # weighted rows are not counts, and only the sandwich is sound
        scores.laws[:] = UNKNOWN
    return scores


def _survival_scores(response: Response, basis: Floats, taus: Sequence[float]) -> ResponseScores:
    sets = risk_sets(response)
    deaths, surviving = sets.at_events(sets.weights), sets.surviving()
    total = np.bincount(sets.origin, deaths)[sets.origin]
    before = sets.earlier(deaths) / total
    periods = [
        (risk, slots * sets.hazard(risk)) for slots, risk in relative_risks(basis, sets, before)
    ]
    if taus:
        spans = (1 - surviving < np.array(taus)[:, None] - 1e-9).astype(float)
        weights = spans / surviving
    else:
        levels = (before < np.array(FRACTIONS)[:, None] - 1e-9) / surviving
        spans = np.ones((1, len(deaths)))
        weights = np.vstack([spans, before + deaths / total / 2 - 0.5, levels])

    def observed(w: Floats) -> Floats:
        return sets.event * w[:, sets.stop - 1]

    def expected(w: Floats) -> Floats:
        return np.sum([risk * sets.exposure(w * hazard) for risk, hazard in periods], axis=0)

    values, laws = observed(weights) - expected(weights), np.full(len(spans), COUNTS)
    return ResponseScores(values, laws, observed(spans), expected(spans))


def _rank_scores(response: Response, basis: Floats, taus: Sequence[float]) -> ResponseScores:
    u, w = residual_ranks(basis, response), response.shares
    below = (u < np.array(taus or FRACTIONS)[:, None]).astype(float)

    def mean_given(values: Floats) -> Floats:
        return np.maximum(fitted(values, basis, response), np.average(values, weights=w) / 10)

    if taus:
        counted = np.array([each if each.mean() <= 0.5 else 1 - each for each in below])
        expected = np.array([mean_given(each) for each in counted])
        return ResponseScores(below, np.full(len(taus), COUNTS), counted, expected)
    location = -ndtri(u)
    location -= location.mean()
    # Heavy ties leave a few rows far from the rest, and their sum far from normal.
    normal = abs(np.mean(location**3)) <= 0.5 * np.mean(location**2) ** 1.5
    values = np.vstack([location, (u - 0.5) ** 2, below])
    variance = mean_given(location**2)[None]
    return ResponseScores(values, np.array([NORMAL if normal else UNKNOWN]), 0 * variance, variance)
