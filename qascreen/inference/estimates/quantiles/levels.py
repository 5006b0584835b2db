"""Choose the levels at which to show a feature's effects, when the user names none."""

import numpy as np

from qascreen.core.response import Response
from qascreen.numerics.censoring.follow_up import AMPLE, ROUND_LEVELS, FollowUp
from qascreen.run.record import Screening

GRID_STEPS = (0.05, 0.025, 0.01, 0.005, 0.002, 0.001, 0.0005, 0.0002, 0.0001)
FEWEST_ON_GRID = 7  # levels, which show the shape of a process
FEWEST_BEYOND = 5  # subjects on each side of a level of the grid
DECIMALS = 10  # so that 3 steps of 0.05 are the 0.15 that a user would type

SMALL_STUDY = 100  # subjects, below which a tenth of them are too few to stand for a tail
# Nearer the end of follow-up, the quantile of those who fare best is out of sight.
SHARE_OF_REACH = 0.75
LOW_SHARE = 1 / 4  # the low level is at most about this share of the high one


def grid_of_levels(screening: Screening, start: float | None = None) -> tuple[float, ...]:
    """Space levels evenly as far as follow-up reaches, and add the screen's own."""
    response = screening.response
    if start is not None:
        response, _ = response.from_landmark(start)
    reach = 1.0 if screening.options.censor == "none" else FollowUp(response).reached[-1]
    margin = min(FEWEST_BEYOND / len(response), reach / 4)
    highest = min(reach, 1 - margin)

    for step in GRID_STEPS:
        grid = np.arange(step, 1, step).round(DECIMALS)
        grid = grid[(grid >= margin) & (grid <= highest)]
        if len(grid) >= FEWEST_ON_GRID:
            break
    return tuple(np.union1d(grid, screening.taus).tolist())


def low_and_high_levels(response: Response) -> tuple[float, float]:
    """Choose two levels far apart: 0.1 and 0.9, as far as the study's size and follow-up allow."""
    tail = 0.1 if len(response) >= SMALL_STUDY else 0.25
    follow_up = FollowUp(response)
    highest = 1 - tail if response.event.all() else SHARE_OF_REACH * follow_up.reached[-1]
    candidates = [tau for tau in (1 - tail, *ROUND_LEVELS) if tau <= highest]
    carried = (tau for tau in candidates if follow_up.carries(tau, AMPLE))
    high = next(carried, None) or follow_up.describing_levels()[-1]
    low = float(f"{LOW_SHARE * high:.1g}")
    return min(low, tail), high
