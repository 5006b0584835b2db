"""How well a model predicts the response of new rows."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from qascreen.core import checks
from qascreen.core.arrays import Floats, Ints
from qascreen.core.response import Response
from qascreen.errors import ScreenError, counted, warn
from qascreen.numerics.censoring.follow_up import FollowUp
from qascreen.numerics.censoring.horizon import choose_horizon
from qascreen.numerics.censoring.kaplan_meier import Stays, capped_weights
from qascreen.numerics.censoring.weighting import Weighting
from qascreen.numerics.quantile.single import check_loss, fit_design
from qascreen.prediction.concordance import Pairs
from qascreen.prediction.crq import fit_with_errors, p_values
from qascreen.run.record import Screening

LEAST_FOLLOWED = 0.95  # the share of the new rows' mass that must be seen by the horizon


def training_weighting(screening: Screening, tau: float) -> Weighting:
    """Give a level's centre and horizon, allowing for censoring even if the screen did not."""
    training = screening.response.unstratified
    horizon = "auto" if screening.censor == "none" else screening.options.horizon
    return Weighting(training, [tau], not training.event.all(), horizon)


def validate(
    screening: Screening,
    response: Response,
    score: Floats,
    quantile: Floats,
    tau: float,
    draws: int,
    seed: Any,
) -> pd.Series:
    """Judge a score that is high for a long life, and a quantile, both in the data's order."""
    checks.draws("n_bootstrap", draws, 10)
    score, quantile = score[response.rows], quantile[response.rows]
    known = ~np.isnan(score)
    if not response.event[known].any():
        raise ScreenError("No uncensored new row has all of the model's features. Impute them.")
    if response.dropped or not known.all():
        dropped = counted(response.dropped + int(np.count_nonzero(~known)), "new row")
        warn(
            f"Left out {dropped} with no response, or with a missing value in a feature of "
            "the model."
        )
    response, score, quantile = response.subset(known), score[known], quantile[known]

    training = training_weighting(screening, tau)
    horizon = _supported(response, training.horizons[0], training.centres[0])
    slope, error = _slope(response, score, tau, horizon, draws, checks.generator(seed))
    figures = {
        "slope": slope,
        "std_error": error,
        "p_value": p_values(slope, error),
        "loss": mean_loss(response, quantile, tau, horizon),
        "constant_loss": mean_loss(response, training.centres[0], tau, horizon),
        "concordance": Pairs.of(response, -score).concordance,
        "tau": tau,
        "n": len(response),
    }
    table = pd.Series({name: float(value) for name, value in figures.items()}, name="validation")
    table.attrs["horizon"] = horizon
    return table


def mean_loss(response: Response, quantile: Any, tau: float, horizon: float) -> float:
    """Average the weighted check loss, with the times and the predictions capped at the horizon."""
    y, w = _capped(response, horizon)
    return check_loss(y - np.minimum(quantile, horizon), w, tau) / w.sum()


def _capped(response: Response, horizon: float) -> tuple[Floats, Floats]:
    time = np.where(response.ended & ~response.event, np.inf, response.time)
    return np.minimum(time, horizon), capped_weights(Stays.of(response), np.array([horizon]))[0]


def _slope(
    response: Response,
    score: Floats,
    tau: float,
    horizon: float,
    draws: int,
    rng: np.random.Generator,
) -> tuple[Any, Any]:
    slope = error = np.array(np.nan)
    design = np.array([np.ones(len(score)), score])
    if np.ptp(score) > 0 and response.design:
        slope, error = _weighted_slope(response, design, tau, horizon, draws, rng)
    elif np.ptp(score) > 0:
        estimates, errors = fit_with_errors(design, response, np.array([tau]), draws, rng)
        slope, error = estimates[0, 1], errors[0, 1]
    if np.isnan(slope):
        cause = f"follow-up ends too early for tau={tau:g}" if np.ptp(score) else "it is constant"
        warn(f"The slope on the score cannot be estimated on these rows: {cause}.")
    return slope, error


def _weighted_slope(
    response: Response,
    design: Floats,
    tau: float,
    horizon: float,
    draws: int,
    rng: np.random.Generator,
) -> tuple[Any, Any]:
    """Portnoy's fit takes no design, so fit the capped time under Kaplan-Meier weights."""
    if not FollowUp(response).reaches(tau):
        return np.array(np.nan), np.array(np.nan)
    clusters, subjects = response.cluster_numbers, response.n_clusters

    def fit(counts: Ints) -> float:
        rows = np.repeat(np.arange(len(response)), counts[clusters])
        y, w = _capped(response.subset(rows), horizon)
        return fit_design(design[:, rows], y, w, tau).coefficients[1] if w.any() else np.nan

    refits = [fit(rng.multinomial(subjects, np.full(subjects, 1 / subjects))) for _ in range(draws)]
    lower, upper = np.nanquantile(refits, [0.25, 0.75])
    return np.array(fit(np.ones(subjects, int))), np.array((upper - lower) / (2 * ndtri(0.75)))


def _supported(response: Response, horizon: float, centre: float) -> float:
    """Lower the horizon if the new rows are not followed so far, and survivors would be lost."""
    share = capped_weights(Stays.of(response), np.array([horizon])).mean()
    if share >= LEAST_FOLLOWED:
        return horizon
    time, followed = response.time, FollowUp(response).followed
    row = int(np.searchsorted(time, centre)) if centre <= time[-1] else 0
    lowered = choose_horizon("auto", time, followed, row, 0.0)
    warn(
        f"The new rows are not followed as far as the training horizon, {horizon:.4g}, so the "
        f"losses are scored up to a horizon of {lowered:.4g}. Compare them only with losses to the "
        "same horizon."
    )
    return lowered
