"""The horizon L at which a censored response is capped.

The paper's weights assume that follow-up outlasts every survival time. Real studies end first.
Screening ``min(Y, L)`` needs follow-up only as far as L.
"""

import math

import numpy as np

from qascreen.core.arrays import Flags, Floats
from qascreen.errors import ScreenError
from qascreen.jit.compiled import kernel
from qascreen.numerics.bases.splines import SMALLEST_LEVEL
from qascreen.numerics.censoring.kaplan_meier import Stays
from qascreen.numerics.quantile.marginal import QUANTILE_SLACK

PLACES = 25  # along a feature's ranks, at which its follow-up is examined
LEAST_LOST = 0.05  # the share still alive when a place's follow-up ends, that biases a fit
CLEARLY = 3.5  # standard errors
STILL_FOLLOWED = 0.9  # of the overall G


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


def own_horizons(
    u: Floats,
    bandwidths: Floats,
    discrete: Flags,
    stays: Stays,
    followed: Floats,
    taus: Floats,
    centres: Floats,
    horizons: Floats,
) -> dict[int, Floats]:
    """Lower the horizons of the features, with ranks `u`, whose range is not all followed so far.

    Where no neighbour reaches the horizon, Beran's weights have no row to hand the survivors' mass
    to, and the fit sags there.
    """
    lowered: dict[int, Floats] = {}
    for t, level in enumerate(zip(taus, centres, horizons, strict=True)):
        reached, stranded = stays.time >= horizons[t], np.zeros(len(u), bool)
        _find_stranded(u, bandwidths, ~stays.ended & ~reached, int(np.argmax(reached)), stranded)
        for f in np.flatnonzero(stranded).tolist():
            limit = _limit(u[f], bandwidths[f], bool(discrete[f]), stays, followed, *level)
            if limit < horizons[t]:
                lowered.setdefault(f, horizons.copy())[t] = limit
    return lowered


@kernel
def _find_stranded(u: Floats, bandwidths: Floats, lost: Flags, reached: int, out: Flags) -> None:
    """Flag each feature in which some `lost` row has no neighbour from row `reached` on."""
    for f in range(len(u)):
        for row in range(reached):
            if lost[row] and not np.isnan(u[f, row]) and not out[f]:
                other = reached
                while other < len(lost) and not abs(u[f, other] - u[f, row]) < bandwidths[f]:
                    other += 1
                out[f] = other == len(lost)


def _limit(
    u: Floats,
    bandwidth: float,
    discrete: bool,
    stays: Stays,
    followed: Floats,
    tau: float,
    centre: float,
    horizon: float,
) -> float:
    """Find the time to which every part of one feature's range is followed."""
    values = np.unique(u[u == u])
    if not discrete:
        values = values[np.unique(np.linspace(0, len(values) - 1, PLACES).astype(int))]
    limit = horizon
    for place in values:
        near = np.flatnonzero(np.abs(u - place) < bandwidth)
        time, ended = stays.time[near], stays.ended[near]
        if time[-1] >= horizon or (discrete and ended.sum() < SMALLEST_LEVEL):
            continue
        # By chance alone, the last of a few survivors can be censored.
        expected = -np.log(followed[near]).sum()
        if np.count_nonzero(~ended) < expected + CLEARLY * np.sqrt(expected):
            continue
        weights = stays.shares[near] * (1 - ((u[near] - place) / bandwidth) ** 2) ** 2
        leaving = weights / np.cumsum(weights[::-1])[::-1]
        alive = np.prod(1 - leaving[ended])
        # A place that is well past its quantile by the centre lies low whatever its weights.
        early = 1 - np.prod(1 - leaving[ended & (time <= centre)])
        if alive > LEAST_LOST and early < tau + CLEARLY * np.sqrt(tau * (1 - tau) / len(near)):
            local = np.cumprod(np.r_[1.0, 1 - leaving * ~ended])[:-1]
            limit = min(limit, time[local >= STILL_FOLLOWED * followed[near]][-1])
    return float(limit)
