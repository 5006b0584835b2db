"""The scores of a complete response: functions of its rank, which treat both tails alike."""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtri

from ...arrays import Flags, Floats
from ...outcome.response import Response
from .null_model import fitted, unit_midranks
from .scores import FRACTIONS, RowScores

HEAVY_TIES = 0.02  # the chance that two rows tie


class RankScores:
    """The null model of a complete response under some given functions."""

    def __init__(self, response: Response, basis: Floats, taus: Sequence[float]) -> None:
        self.taus, self.shares, self.ranked = taus, response.shares, response.time
        self.index: Floats = np.zeros(len(response))
        if len(basis) or response.strata is not None:
            scores = ndtri(unit_midranks(response.time, self.shares))
            self.index = fitted(scores, basis, response)
            # The residuals of tied rows would be ranked by the given features alone.
            if not is_tied(response.time):
                self.ranked = np.round(scores - self.index, 10)

    def scores(self, present: Flags) -> RowScores:
        """Give the scores on each of some sets of rows."""
        u = np.where(present, unit_midranks(self.ranked, self.shares * present), 0.5)[:, None]
        location, below = -ndtri(u), u < np.array(self.taus or FRACTIONS)[:, None]
        parts = [below, location] if self.taus else [location, (u - 0.5) ** 2, below]
        return RowScores(np.concatenate(parts, axis=1))


def is_tied(values: Floats) -> bool:
    """Tell whether a response is heavily tied, as grades and counts are."""
    counts = np.unique(values, return_counts=True)[1]
    return bool(counts @ (counts - 1) >= HEAVY_TIES * len(values) ** 2)
