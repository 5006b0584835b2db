"""Test whether censoring or entry depends on a feature, which Kaplan-Meier's weights deny."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from qascreen.core.arrays import Floats
from qascreen.core.features import Block
from qascreen.core.response import Response
from qascreen.errors import ScreenError
from qascreen.methods.score.fitter import ScoreFitter

FEWEST_LOST = 10  # censorings that it takes to tell


class FollowUpTest:
    """The score tests of the censorings before a `horizon`, and of the entries."""

    def __init__(self, response: Response, given: Block | None, horizon: float) -> None:
        self._fitters = []
        for outcome in _follow_up_as_outcomes(response, horizon):
            with suppress(ScreenError):  # too few are lost to fit the covariates
                fitter = ScoreFitter(outcome, given)
                fitter.set_up()
                self._fitters.append(fitter)

    def evidence(self, block: Block) -> Floats:
        """Give each feature the larger of its two -log10 p; 0 if there is nothing to test."""
        evidence = np.zeros(len(block.x))
        for fitter in self._fitters:
            evidence = np.fmax(evidence, fitter.score(block).utility[:, 0])
        return evidence


def _follow_up_as_outcomes(response: Response, horizon: float) -> list[Response]:
    """Make responses whose events are the censorings and the entries, where there are any."""
    is_lost = ~response.ended & ~response.resumed & (response.time < horizon)
    plain = replace(response, competing=None)
    outcomes = []
    if is_lost.sum() >= FEWEST_LOST:
        outcomes.append(replace(plain, event=is_lost))
    if response.entry is not None and np.ptp(response.entry) > 0:
        # With time reversed, an entry is an event that is seen only from the exit on.
        is_first_spell = response.earlier_spells < 0
        outcomes.append(
            replace(plain, time=-response.entry, entry=-response.time, event=is_first_spell)
        )
    return outcomes
