"""Harrell's concordance, or Wolbers's under competing risks, with the jackknife's error."""

from typing import NamedTuple

import numpy as np

from ..arrays import Floats
from ..outcome.response import Response
from ..outcome.risk_sets import risk_sets

PAIRS_AT_ONCE = 2_000_000


class Pairs(NamedTuple):
    """For each row, the weight of its pairs: an event, and a row that outlasts it."""

    concordant: Floats  # in order of risk
    comparable: Floats

    @classmethod
    def of(cls, response: Response, risk: Floats) -> "Pairs":
        """Weigh the pairs."""
        sets, sums = risk_sets(response), np.zeros((2, len(risk)))
        events = np.flatnonzero(sets.event)
        for part in np.array_split(events, len(events) * len(risk) // PAIRS_AT_ONCE + 1):
            slot = sets.stop[part, None] - 1
            others = ((sets.first <= slot) & (slot < sets.stop - sets.event)) * sets.weights
            if sets.lingering.any():
                lingers = (sets.stop <= slot) & (slot < sets.end)
                others += lingers * sets.weights * sets.lingering * sets.observed[slot]
            others *= sets.weights[part, None]
            ahead = (1 + np.sign(risk[part, None] - risk)) / 2
            for total, pairs in zip(sums, (others * ahead, others), strict=True):
                total += pairs.sum(axis=0)
                total[part] += pairs.sum(axis=1)
        return cls(*sums)

    @property
    def concordance(self) -> float:
        """The share that is in order; NaN if there are no pairs."""
        whole = self.comparable.sum()
        return float(self.concordant.sum() / whole) if whole else np.nan

    @property
    def influences(self) -> Floats:
        """How far each row moves the concordance."""
        left = self.concordant - self.concordance * self.comparable
        return left / (self.comparable.sum() / 2 or np.nan)


def margin(influences: Floats, response: Response) -> float:
    """Return half the width of a 95% interval, summing the influences by cluster."""
    return 1.959964 * float(np.linalg.norm(np.bincount(response.cluster_numbers, influences)))
