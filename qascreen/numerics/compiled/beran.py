"""Twins of the routines in `numerics/censoring/beran.py`, which take one feature at a time."""

import numpy as np

from qascreen.core.arrays import Flags, Floats
from qascreen.numerics.censoring.beran import Neighbourhoods
from qascreen.numerics.censoring.kaplan_meier import Periods
from qascreen.numerics.compiled._arguments import plain
from qascreen.numerics.compiled.decorators import kernel, vector_routine


def fill_beran_weights(
    neighbourhoods: Neighbourhoods, periods: Periods, horizons: Floats, out: Floats
) -> None:
    """Fill the (b, t, n) `out` with ``w / G(min(time, horizon)- | u)``, or 0 if not seen."""
    u, bandwidths = neighbourhoods
    places = plain(u / bandwidths[:, None], np.float64)
    case_weights = plain(periods.case_weights, np.float64)
    for t, horizon in enumerate(horizons):
        _fill_level(places, case_weights, periods.seen_by(horizon), t, out)


@kernel
def _fill_level(places: Floats, case_weights: Floats, seen: Flags, t: int, out: Floats) -> None:
    n = len(seen)
    seen_places = np.empty(n)
    inverse_g = np.empty(n)
    for f in range(len(places)):
        # The seen rows are listed latest first. Those after a censored row, whose curves it
        # lowers, are then always the front of the list.
        count = 0
        for row in range(n - 1, -1, -1):
            if seen[row] and not np.isnan(places[f, row]):
                seen_places[count] = places[f, row]
                count += 1
        _inverse_chances(places[f], case_weights, seen, seen_places[:count], inverse_g)
        for row in range(n):
            out[f, t, row] = 0.0
            if seen[row] and not np.isnan(places[f, row]):
                count -= 1
                out[f, t, row] = case_weights[row] * inverse_g[count]


@vector_routine
def _inverse_chances(
    places: Floats, case_weights: Floats, seen: Flags, seen_places: Floats, inverse_g: Floats
) -> None:
    """Write ``1 / G`` for each of the `seen_places`, going back in time."""
    at_risk = np.empty(len(seen_places))
    for k in range(len(seen_places)):
        at_risk[k] = 0.0
        inverse_g[k] = 1.0
    later = 0
    for row in range(len(places) - 1, -1, -1):
        place = places[row]
        weight = case_weights[row]
        if np.isnan(place):
            continue
        if seen[row]:
            later += 1
        else:
            for k in range(later):
                inverse_g[k] *= 1.0 + weight * _biweight(place - seen_places[k]) / at_risk[k]
        for k in range(len(seen_places)):
            at_risk[k] += weight * _biweight(place - seen_places[k])


@vector_routine
def _biweight(distance: float) -> float:
    closeness = 1.0 - distance * distance
    return closeness * closeness if closeness > 0.0 else 0.0


def has_stranded_rows(neighbourhoods: Neighbourhoods, lost: Flags, first_survivor: int) -> Flags:
    """Flag each feature in which some `lost` row has no neighbour from `first_survivor` on."""
    u = plain(neighbourhoods.u, np.float64)
    bandwidths = plain(neighbourhoods.bandwidths, np.float64)
    flags = np.zeros(len(u), bool)
    _flag_stranded(u, bandwidths, plain(lost, np.bool_), int(first_survivor), flags)
    return flags


@kernel
def _flag_stranded(
    u: Floats, bandwidths: Floats, lost: Flags, first_survivor: int, flags: Flags
) -> None:
    n = len(lost)
    for f in range(len(u)):
        for row in range(n):
            if not lost[row] or np.isnan(u[f, row]):
                continue
            other = first_survivor
            while other < n and not abs(u[f, other] - u[f, row]) < bandwidths[f]:
                other += 1
            if other == n:
                flags[f] = True
                break


def warm_up() -> None:
    """Compile every kernel for every type that it takes."""
    ones = np.ones(2)
    periods = Periods(ones, ones > 0, case_weights=ones, entry=-ones, arrivals=np.arange(2))
    neighbourhoods = Neighbourhoods(np.ones((2, 2)), ones)
    fill_beran_weights(neighbourhoods, periods, ones, np.empty((2, 2, 2)))
    has_stranded_rows(neighbourhoods, ones > 0, 1)
