"""The scores of a survival time: weighted martingale residuals.

They keep their mean of 0 even when follow-up depends on the feature. A feature with gaps has the
baseline, the levels and the censoring curve of its own rows; only the relative risks are held.
"""

from collections.abc import Sequence

import numpy as np

from ...arrays import Flags, Floats
from ...outcome.response import Response
from .hazards import Clock, Hazards, ratio
from .null_model import periods_of, relative_risks
from .scores import FRACTIONS, RowScores

LAST_FROM = 0.75  # the share of the events after which the rest are the last


class Martingales:
    """The null model of a survival time under some given functions."""

    def __init__(self, response: Response, basis: Floats, taus: Sequence[float]) -> None:
        self.taus, self.shares, self.clock = np.array(taus), response.shares, Clock.of(response)
        self.index: Floats = np.zeros(len(response))
        if len(basis):
            self.index, risks = relative_risks(basis, response)
            deaths = self.clock.by_slot(self.shares, response.event)
            self.clock = self.clock.with_risks(risks, periods_of(self.clock.sets, deaths))

    def scores(self, present: Flags) -> RowScores:
        """Give the scores on each of some sets of rows."""
        hazards = Hazards(self.clock, self.shares * present)
        hazard = overall = hazards.increments()
        if self.index.any():
            overall = hazards.increments(riskless=True)
        weights = self._weights(hazards, hazards.surviving(overall))
        steps = weights * hazard[:, None]
        values = hazards.exposure(-steps)
        self.clock.add_at_own_slot(weights, self.clock.event, values)
        if self.clock.competing is not None:
            _free_of_follow_up(hazards, weights, steps, values)

        # Where a large share of a risk set fails at once, a count is binomial and not Poisson.
        leading, failing = weights[:, : len(self.taus) or 1], np.minimum(overall, 1.0)[:, None]
        squares = leading**2 * (1 - failing)
        cubes = squares * leading * (1 - 2 * failing)
        deaths = hazards.deaths[:, :, None]
        jumps = ratio(cubes @ deaths, squares @ deaths)
        return RowScores(values, hazards.exposure(squares * hazard[:, None]), jumps)

    def _weights(self, hazards: Hazards, surviving: Floats) -> Floats:
        """Return each score's (b, k, slots) weight on an event."""
        surviving, ones = surviving[:, None], np.ones_like(surviving)[:, None]
        if len(self.taus):
            levels = (1 - surviving < self.taus[:, None] - 1e-9) / surviving
            return np.concatenate([levels, ones], axis=1)
        before, own = (each[:, None] for each in self.clock.sets.elapsed(hazards.deaths))
        levels = (before < np.array(FRACTIONS)[:, None] - 1e-9) / surviving
        return np.concatenate([ones, before + own / 2 - 0.5, levels, before >= LAST_FROM], axis=1)


def _free_of_follow_up(hazards: Hazards, weights: Floats, steps: Floats, values: Floats) -> None:
    """Correct Fine and Gray's residuals, whose mean is 0 only if all rows are followed alike.

    A row drifts while it is under observation, and makes that up later, on average. Taking off the
    drift, and settling what is owed when the row ends, leaves martingales of the two causes. Their
    mean is 0 under any follow-up if the feature affects neither cause. The correction's own mean
    is 0 if follow-up ignores the feature, so one of the two conditions is enough.
    """
    clock, watched = hazards.clock, hazards.under_observation[:, None]
    gained = weights * hazards.deaths[:, None]
    gained -= steps * clock.at_risk.sums(hazards.weights)[:, None]
    lingered = hazards.while_lingering(steps) * hazards.weights[:, None]
    gained -= clock.by_slot(lingered, clock.sets.event)
    owed = ratio(clock.sets.earlier(gained) + gained, watched - hazards.ended[:, None])
    values -= clock.at_risk.riskless.exposure(
        ratio(gained + owed * hazards.ended[:, None], watched)
    )
    clock.add_at_own_slot(owed, clock.sets.event, values)
