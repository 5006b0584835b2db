"""The centre of a censored response, and the horizon L at which it is capped.

The paper's weights assume that follow-up outlasts every survival time. Real studies end first.
Screening ``min(Y, L)`` needs follow-up only as far as L.
"""

import math

import numpy as np

from ..arrays import Floats
from ..errors import ScreenError
from ..solvers.marginal import QUANTILE_SLACK


def centre_row(weights: Floats, tau: float) -> int:
    """Find the first row at which the Kaplan-Meier F, the running mean weight, reaches tau."""
    reached = np.cumsum(weights) / len(weights)
    if reached[-1] < tau - QUANTILE_SLACK:
        largest = math.floor((reached[-1] + QUANTILE_SLACK) * 1000) / 1000
        raise ScreenError(
            f"tau={tau:g} is past what follow-up can estimate: the survival curve never falls "
            f"that far. The largest level that can be estimated is {largest:g}; use that or less."
        )
    return int(np.argmax((reached >= tau - QUANTILE_SLACK) & (weights > 0)))


def choose_horizon(
    horizon: float | str | None, time: Floats, followed: Floats, centre: int, tau: float
) -> float:
    """Turn the `horizon` option into a time. `followed` is ``G(time-)``; `centre` is a row."""
    if horizon is None:
        return math.inf
    if isinstance(horizon, str):
        return float(time[followed >= followed[centre] / 2 - QUANTILE_SLACK][-1])
    if horizon <= time[centre]:
        raise ScreenError(
            f"horizon={horizon:g} must lie above the {tau:g}-quantile of the response, which is "
            f"{time[centre]:g}. Raise it, or use horizon='auto'."
        )
    return float(horizon)
