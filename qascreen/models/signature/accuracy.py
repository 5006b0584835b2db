"""How well predicted chances of the event by some times fit new rows.

Rows are weighted by the inverse of their chance of being seen, estimated from those same rows.
"""

from contextlib import suppress

import numpy as np
import pandas as pd

from ...arrays import Flags, Floats
from ...censoring.kaplan_meier import Stays, capped_weights
from ...errors import numbers, warn
from ...outcome.response import Response


def outcomes_by(response: Response, time: float) -> tuple[Flags, Floats]:
    """Flag the rows with the event by a time, and weigh all those whose state is then known."""
    weights = capped_weights(Stays.of(response), np.array([np.nextafter(time, np.inf)]))[0]
    return response.event & (response.time <= time), weights


def accuracy_table(
    response: Response, times: Floats, models: dict[str, tuple[Floats, Floats]]
) -> pd.DataFrame:
    """Give a row for each time. Each model has a prefix, its risks, and its (n, t) chances."""
    judged = (times >= response.time[response.event][0]) & (times < response.time[-1])
    if not judged.all():
        warn(
            f"Nothing can be judged at {numbers(times[~judged])}: the new rows' first event is at "
            f"{response.time[response.event][0]:.5g}, and their follow-up ends at "
            f"{response.time[-1]:.5g}. Those figures are NaN."
        )
    columns: dict[str, Floats] = {}
    for prefix, (risk, chances) in models.items():
        figures = np.full((len(times), 2), np.nan)
        for t in np.flatnonzero(judged & ~np.isnan(chances[0])):
            figures[t] = _figures(response, times[t], risk, chances[:, t])
        columns |= {f"{prefix}auc": figures[:, 0], f"{prefix}brier": figures[:, 1]}
    return pd.DataFrame(columns, pd.Index(times, name="time"))


def _figures(response: Response, time: float, risk: Floats, chance: Floats) -> tuple[float, float]:
    """Return the cumulative AUC and the Brier score. A competing event makes a control."""
    from sklearn.metrics import roc_auc_score
    from sksurv.metrics import brier_score, cumulative_dynamic_auc
    from sksurv.util import Surv

    if not set(response.design) - {"cluster"}:
        # scikit-survival takes no design, no negative time, and no event as follow-up ends.
        with suppress(ValueError):
            y = Surv.from_arrays(response.event, response.time)
            auc = cumulative_dynamic_auc(y, y, risk, [time], tied_tol=0.0)[0][0]
            return auc, brier_score(y, y, 1 - chance, [time])[1][0]
    case, weights = outcomes_by(response, time)
    both = weights[case].any() and weights[~case].any()
    auc = roc_auc_score(case, risk, sample_weight=weights) if both else np.nan
    return auc, float(np.average((case - chance) ** 2, weights=weights))
