"""Kaplan-Meier weights, ``status / G(time-)``.

Under delayed entry G is the chance of being under observation: entered, and not yet censored. A
competing event is a time that was seen, and lies beyond any horizon.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qascreen.core.arrays import Flags, Floats, Ints
from qascreen.core.response import Response
from qascreen.jit.compiled import kernel
from qascreen.numerics.risk_sets import ordinary_sets


class Stays(NamedTuple):
    """When each row was under observation."""

    time: Floats
    ended: Flags  # in an event of either kind
    shares: Floats  # the case weights
    entry: Floats
    arrivals: Ints  # the rows in order of entry

    @classmethod
    def of(cls, response: Response) -> "Stays":
        """Read them from a response."""
        n, entry = len(response), response.entry
        entry = np.full(n, -np.inf) if entry is None else entry.copy()
        arrivals = np.argsort(entry, kind="stable")
        return cls(
            response.time.copy(), response.ended.copy(), response.case_weights, entry, arrivals
        )


def censoring_survival(response: Response) -> Floats:
    """Estimate ``G(time-)`` for each row, over all strata."""
    sets = ordinary_sets(replace(response, strata=None), np.ones(len(response), bool))
    at_risk = sets.at_risk(sets.weights)
    staying = at_risk - sets.at_events(sets.weights * response.ended)
    # Once a risk set has died out, the curve is at 0 and later rows stand for no one.
    lasting = staying[:-1] > 1e-9 * at_risk[:-1]
    ratios = np.divide(at_risk[1:], staying[:-1], out=np.full(len(lasting), np.inf), where=lasting)
    return at_risk[0] / len(response) * sets.product(np.r_[ratios, 1.0])[sets.stop - 1]


def capped_weights(stays: Stays, horizons: Floats) -> Floats:
    """Return the (t, n) weights of ``min(time, horizon)``, which is seen if followed that far."""
    weights = np.empty((1, len(horizons), len(stays.time)))
    weights_where_present(np.zeros((1, len(stays.time))), stays, horizons, weights)
    return weights[0]


@kernel
def weights_where_present(x: Floats, stays: Stays, horizons: Floats, out: Floats) -> None:
    """Fill the (b, t, n) `out` with each feature's weights from the rows where it is present.

    The mass of those who have not yet had an event is shared among the rows under observation.
    """
    time, ended, shares, entry, arrivals = stays
    for f in range(len(x)):
        values, total = x[f], 0.0
        for i in range(len(time)):
            total += shares[i] * (values[i] == values[i])
        for t in range(len(horizons)):
            weights, horizon = out[f, t], horizons[t]
            mass, at_risk, unit, arrived, watched = total, 0.0, 0.0, 0, 0
            for i in range(len(time)):
                before = watched
                while arrived < len(time) and entry[arrivals[arrived]] < min(time[i], horizon):
                    row, arrived = arrivals[arrived], arrived + 1
                    at_risk += shares[row] * (values[row] == values[row])
                    watched += values[row] == values[row]
                if watched > before:
                    unit = mass / at_risk
                weights[i] = 0.0
                if np.isnan(values[i]) or entry[i] >= horizon:
                    continue
                watched -= 1
                at_risk = at_risk - shares[i] if watched else 0.0
                if ended[i] or time[i] >= horizon:
                    weights[i] = unit * shares[i]
                    mass = unit * at_risk
                elif watched:  # a censored row hands its weight on to the rows after it
                    unit = mass / at_risk
