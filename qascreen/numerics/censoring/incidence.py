"""The Kaplan-Meier curve of a group, or its cumulative incidence, with a band and quantiles.

At the j-th time at which some row had an event of either kind, let R_j be the weight at risk, D_j
the weight of those events, and E_j that of the events of interest. Aalen and Johansen's curve is::

    F(t) = sum over t_j <= t of S_j E_j / R_j        S_j = product over k < j of (1 - D_k / R_k)

With no competing events, that is 1 minus Kaplan and Meier's.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qascreen.core.arrays import MARGIN, Floats, Ints
from qascreen.core.response import Response
from qascreen.numerics.risk_sets import DIED_OUT, RiskSets, ordinary_sets

TOLERANCE = 1.5e-8  # within which a curve is at a level, as in R's `quantile.survfit`
NO_ONE_LEFT = 1e-12  # a curve that is this near 1 has reached it but for rounding, and has no band
CLUSTERED_TIMES = 400  # at which a variance over clusters is worked out. It is interpolated between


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
        """Find when a curve reaches tau. Like R, take the middle of a step that lies at tau."""
        reaches = self._time_of_lowest(curve, at_least=tau - TOLERANCE)
        passes = self._time_of_lowest(curve, at_least=tau + TOLERANCE)
        if np.isnan(passes):
            passes = self.last
        return (reaches + passes) / 2

    def _time_of_lowest(self, curve: Floats, at_least: float) -> float:
        """Find the time of a curve's lowest point at or above a level. A band need not rise."""
        heights = np.where(curve >= at_least, curve, np.inf)
        if not np.isfinite(heights).any():
            return np.nan
        return float(self.times[np.argmin(heights)])


class LifeTable(NamedTuple):
    """The terms of the curve at each of s times."""

    estimate: Floats  # F
    hazard: Floats  # D / R
    own_hazard: Floats  # E / R
    gain: Floats  # S / R, which is what one event of interest adds to F
    outlasting: Floats  # R - D; but infinite where that is 0, so that dividing by it gives 0


class Influence(NamedTuple):
    """The parts of each row's influence on the curve, which is ``P(t) - F(t) Q(t)``.

    A row's P and Q start at 0. They fall at each time at which it is at risk, and jump as it
    leaves. Each array holds P, and then Q.
    """

    falls: Floats  # (2, s)
    jumps: Floats  # (2, n)


def incidence(response: Response) -> Incidence:
    """Estimate the curve of all rows together, whatever their strata."""
    sets = ordinary_sets(replace(response, strata=None), response.ended)
    table = _life_table(response, sets)
    event_free = np.where(table.estimate < 1 - NO_ONE_LEFT, 1 - table.estimate, np.nan)

    # The standard error of log(1 - F) is Greenwood's where that holds, and else the jackknife's.
    has_equal_weights = np.ptp(sets.weights) == 0
    if response.competing is None and response.cluster is None and has_equal_weights:
        error = np.sqrt(np.cumsum(table.hazard / table.outlasting))
    else:
        influence = _influence(response, sets, table)
        variance = _jackknife(sets, table.estimate, influence, response.cluster)
        error = np.sqrt(variance) / event_free
    with np.errstate(over="ignore"):
        factor = np.exp(MARGIN * error)
    return Incidence(
        times=sets.times,
        estimate=table.estimate,
        lower=1 - np.minimum(event_free * factor, 1.0),
        upper=1 - event_free / factor,
        last=float(response.time[-1]),
    )


def _life_table(response: Response, sets: RiskSets) -> LifeTable:
    at_risk = sets.at_risk(sets.weights)
    ended = sets.at_events(sets.weights)
    hazard = ended / at_risk
    hazard[hazard > 1 - DIED_OUT] = 1.0
    own_hazard = sets.at_events(sets.weights * response.event) / at_risk
    surviving = sets.product(1 - hazard)
    return LifeTable(
        estimate=np.minimum(np.cumsum(surviving * own_hazard), 1.0),
        hazard=hazard,
        own_hazard=own_hazard,
        gain=surviving / at_risk,
        outlasting=np.where(hazard < 1, at_risk - ended, np.inf),
    )


def _influence(response: Response, sets: RiskSets, table: LifeTable) -> Influence:
    """Differentiate F by each row's case weight."""

    def on_leaving(by_time: Floats) -> Floats:
        """Give each row the value of its last time at risk, or 0 if it leaves before the first."""
        return np.append(0.0, by_time)[sets.stop]

    q_falls = table.hazard / table.outlasting
    p_falls = table.gain * table.own_hazard + table.estimate * q_falls
    q_jumps = np.where(response.ended, on_leaving(1 / table.outlasting), 0.0)
    own_gains = np.where(response.event, on_leaving(table.gain), 0.0)
    p_jumps = own_gains + on_leaving(table.estimate) * q_jumps
    return Influence(falls=np.array([p_falls, q_falls]), jumps=np.array([p_jumps, q_jumps]))


class Paths(NamedTuple):
    """Each row's influence at every time, in a form that needs no (n, s) array.

    It is 0 before the row enters. Then it is ``P - F Q - drift`` with the P and Q of `at_entry`,
    until the row's last time. From that time on it is ``P - F Q`` with those of `at_exit`.
    """

    at_entry: Floats  # (2, n)
    at_exit: Floats  # (2, n)
    drift: Floats  # (s,)
    last_slot: Ints  # (n,)


def _jackknife(
    sets: RiskSets, estimate: Floats, influence: Influence, clusters: Ints | None
) -> Floats:
    """Sum the squared influences of the rows, or of the clusters, at every time."""
    fallen = np.zeros((2, len(estimate) + 1))
    fallen[:, 1:] = np.cumsum(influence.falls, axis=1)
    at_entry = fallen[:, sets.first]
    paths = Paths(
        at_entry=at_entry,
        at_exit=at_entry - fallen[:, sets.stop] + influence.jumps,
        drift=fallen[0, 1:] - estimate * fallen[1, 1:],
        last_slot=np.maximum(sets.stop - 1, sets.first),
    )
    if clusters is not None and len(estimate) > 0:
        return _variance_over_clusters(sets, estimate, paths, clusters)

    while_at_risk = sets._replace(stop=paths.last_slot)
    once_gone = sets._replace(first=paths.last_slot, stop=sets.end)
    variance = _sum_of_squares(while_at_risk, paths.at_entry, estimate, paths.drift)
    variance += _sum_of_squares(once_gone, paths.at_exit, estimate, drift=0.0)
    return np.maximum(variance, 0.0)


def _variance_over_clusters(
    sets: RiskSets, estimate: Floats, paths: Paths, clusters: Ints
) -> Floats:
    """Sum the squares of the clusters' influences. Each time needs a pass over all the rows."""
    evenly_spaced = np.linspace(0, len(estimate) - 1, CLUSTERED_TIMES)
    slots = np.unique(evenly_spaced.round().astype(int))
    variances = []
    for slot in slots:
        is_at_risk = slot < paths.last_slot
        p, q = np.where(is_at_risk, paths.at_entry, paths.at_exit)
        influences = p - estimate[slot] * q - np.where(is_at_risk, paths.drift[slot], 0.0)
        influences[slot < sets.first] = 0.0
        by_cluster = np.bincount(clusters, sets.weights * influences)
        variances.append(np.sum(by_cluster**2))
    return np.interp(np.arange(len(estimate)), slots, variances)


def _sum_of_squares(
    runs: RiskSets, p_and_q: Floats, estimate: Floats, drift: Floats | float
) -> Floats:
    """Sum ``(weight * (P - F Q - drift))^2`` at each of s times, over the rows that `runs` holds.

    P and Q are the (2, n) parts of `Paths`. F is the (s,) `estimate`, and `drift` is (s,) or 0.
    The square is expanded, so that each term is one sum over risk sets.
    """
    p, q = p_and_q

    def total(values: Floats | float) -> Floats:
        return runs.at_risk(runs.weights**2 * values)

    squares = total(p * p) - 2 * estimate * total(p * q) + estimate**2 * total(q * q)
    sums = total(p) - estimate * total(q)
    return squares - 2 * drift * sums + drift**2 * total(1.0)
