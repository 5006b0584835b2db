"""The Kaplan-Meier curve of a group, or its cumulative incidence, with a band and quantiles."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qascreen.core.arrays import MARGIN, Floats, Ints
from qascreen.core.response import Response
from qascreen.numerics.risk_sets import RiskSets, ordinary_sets

TOLERANCE = 1.5e-8  # within which a curve is at a level
CLUSTERED_TIMES = 400  # at which a variance over clusters is worked out, and between interpolated


class Incidence(NamedTuple):
    """The chance of the event by each time at which some row had an event of either kind."""

    times: Floats
    estimate: Floats
    lower: Floats  # of a 95% band, on the scale of log(1 - estimate), as in R's `survfit`
    upper: Floats
    last: float  # where follow-up ends

    def quantile(self, tau: float) -> tuple[float, float, float]:
        """Return the quantile and its 95% interval: NaN where a curve does not get that far."""
        return (
            self._crossing(self.estimate, tau),
            self._crossing(self.upper, tau),
            self._crossing(self.lower, tau),
        )

    def _crossing(self, curve: Floats, tau: float) -> float:
        """Like R, take the middle of a step that lies exactly at the level."""

        def nearest_above(level: float) -> float:
            gaps = np.where(curve >= level, curve, np.inf)
            return self.times[np.argmin(gaps)] if np.isfinite(gaps).any() else np.nan

        start, stop = nearest_above(tau - TOLERANCE), nearest_above(tau + TOLERANCE)
        return float(start + (self.last if np.isnan(stop) else stop)) / 2


def incidence(response: Response) -> Incidence:
    """Estimate the curve of all rows together, by Aalen and Johansen's formula."""
    sets = ordinary_sets(replace(response, strata=None), response.ended)
    w = sets.weights
    at_risk, ended = sets.at_risk(w), sets.at_events(w)
    hazard, own = np.minimum(ended / at_risk, 1.0), sets.at_events(w * response.event) / at_risk
    hazard[hazard > 1 - 1e-9] = 1.0
    before = sets.product(1 - hazard)
    estimate = np.minimum(np.cumsum(before * own), 1.0)
    free = np.where(estimate < 1 - 1e-12, 1 - estimate, np.nan)
    staying = np.where(hazard < 1, at_risk - ended, np.inf)
    if response.competing is None and response.cluster is None and not np.ptp(w):
        error = np.sqrt(np.cumsum(hazard / staying))  # Greenwood's
    else:
        influence = _influence(response, sets, estimate, before / at_risk, own, hazard, staying)
        error = np.sqrt(_jackknife(sets, estimate, influence, response.cluster)) / free
    with np.errstate(over="ignore"):
        margin = np.exp(MARGIN * error)
    lower, upper = 1 - np.minimum(free * margin, 1.0), 1 - free / margin
    return Incidence(sets.times, estimate, lower, upper, float(response.time[-1]))


class Influence(NamedTuple):
    """A row's influence on the curve is ``P - estimate * Q``. Each array holds P, then Q."""

    falls: Floats  # (2, s) at each slot, while the row is at risk
    jumps: Floats  # (2, n) as the row leaves


def _influence(
    response: Response,
    sets: RiskSets,
    estimate: Floats,
    gain: Floats,
    own_hazard: Floats,
    hazard: Floats,
    staying: Floats,
) -> Influence:
    """`gain` is what one event adds to the curve, and `staying` the weight that outlasts a slot."""

    def on_leaving(by_slot: Floats) -> Floats:
        return np.r_[0.0, by_slot][sets.stop]

    falls = [gain * own_hazard + estimate * hazard / staying, hazard / staying]
    jumps = [
        response.event * on_leaving(gain) + response.ended * on_leaving(estimate / staying),
        response.ended * on_leaving(1 / staying),
    ]
    return Influence(np.array(falls), np.array(jumps))


def _jackknife(
    sets: RiskSets, estimate: Floats, influence: Influence, clusters: Ints | None
) -> Floats:
    """Sum the squared influences of the rows, or of the clusters, at every time."""
    fallen = np.cumsum(np.c_[np.zeros(2), influence.falls], axis=1)
    at_entry = fallen[:, sets.first]
    at_exit = at_entry - fallen[:, sets.stop] + influence.jumps
    last_slot = np.maximum(sets.stop - 1, sets.first)
    # Rows still at risk all drift alike. One that has left keeps its P and Q.
    drift = fallen[0, 1:] - estimate * fallen[1, 1:]
    if clusters is not None and len(estimate):
        slots = np.unique(np.linspace(0, len(estimate) - 1, CLUSTERED_TIMES).round().astype(int))
        variances = []
        for slot in slots:
            p, q = np.where(slot < last_slot, at_entry, at_exit)
            own = (p - estimate[slot] * q - drift[slot] * (slot < last_slot)) * (sets.first <= slot)
            variances.append(np.sum(np.bincount(clusters, sets.weights * own) ** 2))
        return np.interp(np.arange(len(estimate)), slots, variances)
    at_risk = _squares(sets._replace(stop=last_slot), at_entry, estimate, drift)
    gone = _squares(sets._replace(first=last_slot, stop=sets.end), at_exit, estimate, 0.0)
    return np.maximum(at_risk + gone, 0.0)


def _squares(runs: RiskSets, parts: Floats, estimate: Floats, drift: Floats | float) -> Floats:
    """Sum ``(weight * (P - estimate * Q - drift)) ** 2`` over the rows in each slot's run."""
    p, q = parts

    def total(values: Floats | float) -> Floats:
        return runs.at_risk(runs.weights**2 * values)

    square = total(p * p) - 2 * estimate * total(p * q) + estimate**2 * total(q * q)
    return square - 2 * drift * (total(p) - estimate * total(q)) + drift**2 * total(1.0)
