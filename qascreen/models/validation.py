"""How well a score predicts the response of new rows."""

import numpy as np
import pandas as pd

from ..arrays import Floats
from ..censoring.kaplan_meier import capped_weights, censoring_survival
from ..censoring.weighting import Weighting
from ..errors import warn
from ..response import Response
from ..solvers.single import check_loss
from .portnoy import fit_with_errors, p_values


def validation(
    response: Response,
    score: Floats,
    quantile: Floats,
    training: Weighting,
    draws: int,
    rng: np.random.Generator,
) -> pd.Series:
    """Compute the figures of `RefinedModel.validate`, at the one level of `training`."""
    from sksurv.exceptions import NoComparablePairException
    from sksurv.metrics import concordance_index_censored

    tau, horizon, n = training.taus[0], training.horizons[0], len(response)
    slope = error = np.array(np.nan)
    if np.ptp(score) > 0:
        design = np.array([np.ones(n), score])
        estimates, errors = fit_with_errors(design, response, training.taus, draws, rng)
        slope, error = estimates[0, 1], errors[0, 1]
    if np.isnan(slope):
        cause = f"follow-up ends too early for tau={tau:g}" if np.ptp(score) else "it is constant"
        warn(f"The slope on the score cannot be estimated on these rows: {cause}.")

    w = capped_weights(response.time, response.event, censoring_survival(response), horizon)
    y = np.minimum(response.time, horizon)
    try:
        ranks = response.dense_ranks.astype(float)
        concordance = concordance_index_censored(response.event, ranks, -score, tied_tol=0)[0]
    except NoComparablePairException:
        concordance = np.nan
    figures = {
        "slope": slope,
        "std_error": error,
        "p_value": p_values(slope, error),
        "loss": check_loss(y - np.minimum(quantile, horizon), w, tau) / w.sum(),
        "constant_loss": check_loss(y - training.centres[0], w, tau) / w.sum(),
        "concordance": concordance,
        "tau": tau,
        "n": n,
    }
    return pd.Series({name: float(value) for name, value in figures.items()}, name="validation")
