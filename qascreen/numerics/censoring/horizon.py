"""The horizon L at which a censored response is capped.

The paper's weights assume that follow-up outlasts every survival time. Real studies end first.
Screening ``min(Y, L)`` needs follow-up only as far as L.
"""

import math
from typing import NamedTuple

import numpy as np

from qascreen.core.arrays import Flags, Floats, Ints
from qascreen.errors import ScreenError
from qascreen.numerics.bases.splines import SMALLEST_LEVEL
from qascreen.numerics.censoring.beran import Neighbourhoods, has_stranded_rows
from qascreen.numerics.censoring.kaplan_meier import Periods
from qascreen.numerics.quantile.marginal import QUANTILE_SLACK

PLACES = 25  # along a feature's ranks, at which its follow-up is examined
HARMLESS_SURVIVORS = 0.05  # the share still alive when follow-up ends, up to which a fit is sound
CLEARLY = 3.5  # standard errors, which chance seldom gives even among thousands of features
STILL_FOLLOWED = 0.9  # a neighbourhood counts as followed while its G is this share of everyone's


def choose_horizon(
    horizon: float | str | None, time: Floats, followed: Floats, centre: int, tau: float
) -> float:
    """Turn the `horizon` option into a time.

    "auto" gives the largest time with ``G(L-) >= G(c-) / 2``, so that no weight is over twice the
    centre's. `followed` is each row's ``G(time-)``, and `centre` is the row at c.
    """
    if horizon is None:
        return math.inf
    if isinstance(horizon, str):
        is_well_followed = followed >= followed[centre] / 2 - QUANTILE_SLACK
        return float(time[is_well_followed][-1])
    if horizon <= time[centre]:
        raise ScreenError(
            f"horizon={horizon:g} must lie above the {tau:g}-quantile of the response, which is "
            f"{time[centre]:g}. Raise it, or use horizon='auto'."
        )
    return float(horizon)


class CappedLevel(NamedTuple):
    """One quantile level of a censored response, as all the rows together have it."""

    periods: Periods
    followed: Floats  # (n,) G(time-)
    tau: float
    centre: float
    horizon: float


def own_horizons(
    neighbourhoods: Neighbourhoods, discrete: Flags, levels: list[CappedLevel]
) -> dict[int, Floats]:
    """Lower the horizons of the features whose range is not all followed so far.

    Where no neighbour reaches the horizon, Beran's weights have no row to hand the survivors'
    weight to, and the fit sags there. Returns the (t,) horizons of each feature that needs its own.
    """
    u, bandwidths = neighbourhoods
    shared = np.array([level.horizon for level in levels])
    lowered: dict[int, Floats] = {}
    for t, level in enumerate(levels):
        lost = ~level.periods.seen_by(level.horizon)
        first_survivor = int(np.argmax(level.periods.time >= level.horizon))
        suspects = has_stranded_rows(neighbourhoods, lost, first_survivor)
        for f in np.flatnonzero(suspects).tolist():
            limit = _followed_throughout(u[f], bandwidths[f], bool(discrete[f]), level)
            if limit < level.horizon:
                lowered.setdefault(f, shared.copy())[t] = limit
    return lowered


def _followed_throughout(u: Floats, bandwidth: float, discrete: bool, level: CappedLevel) -> float:
    """Find the time to which every part of one feature's range, with midranks `u`, is followed."""
    periods = level.periods
    places = np.unique(u[~np.isnan(u)])
    if not discrete:
        evenly_spaced = np.linspace(0, len(places) - 1, PLACES).astype(int)
        places = places[np.unique(evenly_spaced)]

    limit = level.horizon
    for place in places:
        near = np.flatnonzero(np.abs(u - place) < bandwidth)
        if periods.time[near[-1]] >= level.horizon:
            continue
        if discrete and periods.ended[near].sum() < SMALLEST_LEVEL:  # it gets no fit of its own
            continue
        if _is_clearly_more_censored(near, level):
            closeness = (1 - ((u[near] - place) / bandwidth) ** 2) ** 2
            limit = min(limit, _end_of_follow_up(near, closeness, level))
    return float(limit)


def _is_clearly_more_censored(near: Ints, level: CappedLevel) -> bool:
    """Compare the censorings among some rows with the number that everyone's G predicts.

    By chance alone, the last of a few survivors can be censored.
    """
    observed = np.count_nonzero(~level.periods.ended[near])
    expected = -np.log(level.followed[near]).sum()
    return bool(observed >= expected + CLEARLY * np.sqrt(expected))


def _end_of_follow_up(near: Ints, closeness: Floats, level: CappedLevel) -> float:
    """Find when a neighbourhood's follow-up falls behind. It is the horizon if that is harmless."""
    time = level.periods.time[near]
    ended = level.periods.ended[near]
    weights = level.periods.case_weights[near] * closeness
    at_risk = np.cumsum(weights[::-1])[::-1]
    staying = 1 - weights / at_risk  # the factor by which each row lowers a Kaplan-Meier curve

    alive_at_end = np.prod(staying[ended])
    # A place that is well past its quantile by the centre lies low whatever its weights.
    ended_by_centre = 1 - np.prod(staying[ended & (time <= level.centre)])
    margin = CLEARLY * np.sqrt(level.tau * (1 - level.tau) / len(near))
    if alive_at_end <= HARMLESS_SURVIVORS or ended_by_centre >= level.tau + margin:
        return level.horizon

    censoring_factors = np.where(ended, 1.0, staying)
    followed_here = np.cumprod(np.append(1.0, censoring_factors[:-1]))
    keeps_up = followed_here >= STILL_FOLLOWED * level.followed[near]
    return float(time[keeps_up][-1])
