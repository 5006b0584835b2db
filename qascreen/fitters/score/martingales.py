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
from .scores import FIRST_LEVEL, FRACTIONS, LAST_EVENTS, SPREAD, RowScores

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
        self.leading = slice(len(taus) or 1)
        self.dispersion, self.jumps = self._law()

    def scores(self, present: Flags) -> RowScores:
        """Give the scores on each of some sets of rows."""
        hazards, hazard, weights = self._fitted(present)
        steps = weights * -hazard
        values = hazards.exposure(steps)
        variances = values[:, self.leading] * -self.dispersion
        self.clock.add_at_own_slot(weights, self.clock.event, values)
        if self.clock.competing is not None:
            _free_of_follow_up(hazards, weights, -steps, values)
        return RowScores(values, variances, self.jumps)

    def _fitted(self, present: Flags) -> tuple[Hazards, Floats, Floats]:
        """Return the (b, 1, slots) hazard, and the scores' weights."""
        hazards = Hazards(self.clock, self.shares * present)
        hazard = overall = hazards.increments()
        if self.index.any():
            overall = hazards.increments(riskless=True)
        return hazards, hazard[:, None], self._weights(hazards, hazards.surviving(overall))

    def _law(self) -> tuple[Floats, Floats]:
        """Find each row's variance over its expected score, and the size of its jumps."""
        hazards, hazard, weights = self._fitted(np.ones((1, len(self.shares)), bool))
        weights, deaths = weights[:, self.leading], hazards.deaths[:, :, None]
        expected, counted = (hazards.exposure(w * hazard) for w in (weights, weights**2))
        # Where a row is likely to fail at one time, as in a pair, its count is binomial.
        squared = self.clock.at_risk._replace(risks=self.clock.at_risk.risks**2)
        chance = np.minimum(ratio(squared.exposure((weights * hazard) ** 2), counted), 0.5)
        size = ratio(weights**3 @ deaths, weights**2 @ deaths)
        return ratio(counted, expected) * (1 - chance), size * (1 - 2 * chance)

    def _weights(self, hazards: Hazards, surviving: Floats) -> Floats:
        """Return each score's (b, k, slots) weight on an event."""
        count = len(self.taus) + 1 if len(self.taus) else LAST_EVENTS + 1
        weights, heights = np.ones((len(surviving), count, surviving.shape[1])), 1 / surviving
        for level, tau in enumerate(self.taus):
            weights[:, level] = heights * (1 - surviving < tau - 1e-9)
        if not len(self.taus):
            before, own = self.clock.sets.elapsed(hazards.deaths)
            weights[:, SPREAD], weights[:, LAST_EVENTS] = (
                before + own / 2 - 0.5,
                before >= LAST_FROM,
            )
            for level, share in enumerate(FRACTIONS, FIRST_LEVEL):
                weights[:, level] = heights * (before < share - 1e-9)
        return weights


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
