"""Which quantiles a study's follow-up reaches, and which it can carry.

A level is *reached* if the Kaplan-Meier curve gets as far as it. It is *carried* if enough rows are
still followed by then for a screen at that level to be sound.
"""

import math
from typing import NamedTuple

import numpy as np

from qascreen.core.arrays import Flags, Floats
from qascreen.core.response import Response
from qascreen.errors import ScreenError
from qascreen.numerics.censoring.kaplan_meier import censoring_survival
from qascreen.numerics.quantile.marginal import QUANTILE_SLACK

ROUND_LEVELS = (0.75, 0.7, 0.6, 0.5, 0.4, 0.3, 0.25, 0.2, 0.15, 0.1, 0.05, 0.02, 0.01)
QUARTILES = (0.25, 0.5, 0.75)

FEWEST_BELOW = 2  # rows that must be expected below a level for it to be recommended
WELL_FOLLOWED = 0.75  # while G is this high, a small risk set is due to a small study
# Under delayed entry few of a cohort are under observation at any one age, however well it is
# followed. So a larger cohort is asked for no more effective rows than one of this size.
LARGE_COHORT = 300


class Needs(NamedTuple):
    """What follow-up must leave at a level's centre, for the level to be carried."""

    rows_at_risk: int
    share_of_effective_size: float


LEAST = Needs(rows_at_risk=15, share_of_effective_size=0.25)  # passes without a notice
AMPLE = Needs(rows_at_risk=20, share_of_effective_size=0.55)  # is recommended


def effective_size(weights: Floats) -> float:
    """Count how many equally weighted rows these are worth: ``(sum of w)^2 / sum of w^2``."""
    return float(weights.sum() ** 2 / (weights**2).sum())


class FollowUp:
    """The Kaplan-Meier curves of a response, over all strata.

    Attributes
    ----------
    followed : (n,) ``G(time-)``
    reached : (n,) the distribution function, or the cumulative incidence, once the row is counted
    """

    def __init__(self, response: Response) -> None:
        self.response = response
        is_complete = response.ended.all() and response.entry is None
        self.followed = np.ones(len(response)) if is_complete else censoring_survival(response)
        self._weights = response.case_weights / self.followed
        self.reached = np.cumsum(self._weights * response.event) / len(response)

    def reaches(self, tau: float) -> bool:
        """Tell whether the curve gets as far as a level."""
        return bool(self.reached[-1] >= tau - QUANTILE_SLACK)

    def centre_row(self, tau: float) -> int:
        """Find the first event at which the curve reaches tau. Raise an error if there is none."""
        if not self.reaches(tau):
            raise ScreenError(self._past_follow_up(tau))
        is_far_enough = self.reached >= tau - QUANTILE_SLACK
        return int(np.argmax(is_far_enough & self.response.event))

    def _past_follow_up(self, tau: float) -> str:
        """Word the error for a level that is not reached."""
        # It is rounded down, so that the level that is named does work.
        largest = math.floor((self.reached[-1] + QUANTILE_SLACK) * 1000) / 1000
        curve = "the survival curve never falls"
        if self.response.competing is not None:
            curve = "the cumulative incidence never rises"
        return (
            f"tau={tau:g} is past what follow-up can estimate: {curve} that far. The largest "
            f"level that can be estimated is {largest:g}; but a level near that rests on few "
            f"rows. {self.advice(tau)}"
        )

    def at_risk(self, time: float) -> Flags:
        """Flag the rows under observation at a time."""
        has_not_left = self.response.time >= time
        if self.response.entry is None:
            return has_not_left
        return has_not_left & (self.response.entry < time)

    def carries(self, tau: float, needs: Needs = LEAST) -> bool:
        """Tell whether enough rows are followed as far as a level's centre.

        A small study that loses no one carries every level: its trouble is not follow-up.
        """
        if not self.reaches(tau):
            return False
        response = self.response
        row = self.centre_row(tau)
        centre = response.time[row]
        at_risk = self.at_risk(centre)
        if at_risk.sum() < needs.rows_at_risk and self.followed[row] < WELL_FOLLOWED:
            return False

        # These are the Kaplan-Meier weights of the response, capped at the centre.
        ended_earlier = response.ended & (response.time < centre)
        weights = np.where(ended_earlier, self._weights, 0.0)
        weights[at_risk] = response.case_weights[at_risk] / self.followed[row]
        full_size = effective_size(response.case_weights)
        if response.entry is not None:
            full_size = min(full_size, LARGE_COHORT)
        return effective_size(weights) >= needs.share_of_effective_size * full_size

    def usable_level(self, below: float = 1.0) -> float | None:
        """Find the highest round level that is amply carried or, failing that, carried at all."""
        n = len(self.response)
        levels = [tau for tau in ROUND_LEVELS if tau < below and tau * n >= FEWEST_BELOW]
        for needs in (AMPLE, LEAST):
            for tau in levels:
                if self.carries(tau, needs):
                    return tau
        return None

    def advice(self, below: float) -> str:
        """Say which call to make in place of one at a level that is not carried."""
        level = self.usable_level(below)
        every_level = 'tau="all", which needs no level'
        if level is None:
            return f"Use {every_level}."
        return f"Use tau={level:g}, which follow-up can carry, or {every_level}."

    def describing_levels(self) -> tuple[float, ...]:
        """Choose levels for a screen that named none: the quartiles, as far as they are carried."""
        carried = tuple(tau for tau in QUARTILES if self.carries(tau, AMPLE))
        if carried:
            return carried
        level = self.usable_level(below=0.5)
        if level is not None:
            return (level,)
        half_way = self.reached[-1] / 2
        return (float(f"{half_way:.1g}"),)
