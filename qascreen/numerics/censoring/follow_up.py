"""Which quantiles a study's follow-up reaches, and which it can carry."""

import math

import numpy as np

from qascreen.core.arrays import Flags, Floats
from qascreen.core.response import Response
from qascreen.errors import ScreenError
from qascreen.numerics.censoring.kaplan_meier import censoring_survival
from qascreen.numerics.quantile.marginal import QUANTILE_SLACK

ROUND_LEVELS = (0.75, 0.7, 0.6, 0.5, 0.4, 0.3, 0.25, 0.2, 0.15, 0.1, 0.05, 0.02, 0.01)
QUARTILES = (0.25, 0.5, 0.75)

# The rows at risk at the centre, and the share of the effective sample size that the weights
# leave: the least that pass without a notice, and the least that are recommended.
LEAST, AMPLE = (15, 0.25), (20, 0.55)


def effective_size(weights: Floats) -> float:
    """Count how many equally weighted rows these are worth."""
    return float(weights.sum() ** 2 / (weights**2).sum())


class FollowUp:
    """The Kaplan-Meier curves of a response, over all strata.

    Attributes
    ----------
    followed : (n,) ``G(time-)``
    reached : (n,) F, or the cumulative incidence, once the row is counted
    """

    def __init__(self, response: Response) -> None:
        self.response = response
        plain = response.ended.all() and response.entry is None
        self.followed = np.ones(len(response)) if plain else censoring_survival(response)
        self._weights = response.case_weights / self.followed
        self.reached = np.cumsum(self._weights * response.event) / len(response)

    def reaches(self, tau: float) -> bool:
        """Tell whether the curve gets as far as a level."""
        return bool(self.reached[-1] >= tau - QUANTILE_SLACK)

    def centre_row(self, tau: float) -> int:
        """Find the first row at which the curve reaches tau."""
        if not self.reaches(tau):
            largest = math.floor((self.reached[-1] + QUANTILE_SLACK) * 1000) / 1000
            curve = "the survival curve never falls"
            if self.response.competing is not None:
                curve = "the cumulative incidence never rises"
            raise ScreenError(
                f"tau={tau:g} is past what follow-up can estimate: {curve} that far. The largest "
                f"level that can be estimated is {largest:g}; but a level near that rests on few "
                f"rows. {self.advice(tau)}"
            )
        return int(np.argmax((self.reached >= tau - QUANTILE_SLACK) & self.response.event))

    def at_risk(self, time: float) -> Flags:
        """Flag the rows under observation at a time."""
        entry = self.response.entry
        return (self.response.time >= time) & (True if entry is None else entry < time)

    def carries(self, tau: float, needs: tuple[int, float] = LEAST) -> bool:
        """Tell whether enough rows are followed as far as a level's centre.

        A small study that loses no one carries every level: its trouble is not follow-up.
        """
        if not self.reaches(tau):
            return False
        response, row = self.response, self.centre_row(tau)
        at_risk, shares = self.at_risk(response.time[row]), response.case_weights
        weights = np.where(
            at_risk,
            shares / self.followed[row],
            self._weights * (response.ended & (response.time < response.time[row])),
        )
        rows, share = needs
        # Few of a cohort are under observation at any one age, however well it is followed.
        enough = share * min(effective_size(shares), np.inf if response.entry is None else 300)
        few = at_risk.sum() < rows and self.followed[row] < 0.75
        return not few and effective_size(weights) >= enough

    def usable_level(self, below: float = 1.0) -> float | None:
        """Find the highest round level that is amply carried or, failing that, carried at all."""
        levels = [tau for tau in ROUND_LEVELS if tau < below and tau * len(self.response) >= 2]
        found = (tau for needs in (AMPLE, LEAST) for tau in levels if self.carries(tau, needs))
        return next(found, None)

    def advice(self, below: float) -> str:
        """Say which call to make in place of one at a level that is not carried."""
        level = self.usable_level(below)
        every = 'tau="all", which needs no level'
        return (
            f"Use tau={level:g}, which follow-up can carry, or {every}."
            if level
            else f"Use {every}."
        )

    def describing_levels(self) -> tuple[float, ...]:
        """Choose levels for a screen that named none: the quartiles, as far as they are carried."""
        carried = tuple(tau for tau in QUARTILES if self.carries(tau, AMPLE))
        return carried or (self.usable_level(0.5) or float(f"{self.reached[-1] / 2:.1g}"),)
