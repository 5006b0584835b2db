"""Kaplan-Meier curves, and the weights ``status / G(time-)``."""

import numpy as np

from ..arrays import Flags, Floats, Ints
from ..compiled import kernel
from ..response import Response


def kaplan_meier(response: Response, of_censoring: bool = False) -> Floats:
    """Estimate survival, or the chance of being followed, just after each distinct time."""
    from sksurv.nonparametric import kaplan_meier_estimator

    ranks = response.dense_ranks.astype(float)
    return kaplan_meier_estimator(response.event, ranks, reverse=of_censoring)[1]


def censoring_survival(response: Response) -> Floats:
    """Estimate ``G(time-)`` for each row."""
    return np.r_[1.0, kaplan_meier(response, of_censoring=True)][response.dense_ranks - 1]


def capped_weights(time: Floats, event: Flags, followed: Floats, horizon: float) -> Floats:
    """Weigh ``min(time, horizon)``, which is seen for a row followed as far as the horizon."""
    seen = event | (time >= horizon)
    return seen / followed[np.searchsorted(time, np.minimum(time, horizon))]


@kernel
def weights_where_present(
    x: Floats, present: Ints, time: Floats, event: Flags, horizons: Floats, out: Floats
) -> None:
    """Fill the (b, t, n) `out` with each feature's weights from the rows where it is present.

    A call of scikit-survival for each feature would take far longer than the feature's fit.
    """
    for f in range(len(x)):
        for t in range(len(horizons)):
            values, weights = x[f], out[f, t]
            at_risk, weight = float(present[f]), 1.0
            for i in range(len(time)):
                here = not np.isnan(values[i])
                if event[i] or time[i] >= horizons[t]:
                    weights[i] = weight if here else 0.0
                else:  # a censored row hands its weight on to the rows after it
                    weights[i] = 0.0
                    weight *= at_risk / (at_risk - 1.0) if here else 1.0
                at_risk -= here
