"""How well a model predicts the response of new rows."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from .. import checks
from ..arrays import Floats
from ..censoring.follow_up import FollowUp
from ..censoring.horizon import choose_horizon
from ..censoring.kaplan_meier import Stays, capped_weights
from ..censoring.weighting import Weighting
from ..errors import ScreenError, counted, warn
from ..outcome.response import DESIGN, Response
from ..outcome.risk_sets import risk_sets
from ..screening.record import Screening
from ..solvers.quantile.single import check_loss
from .crq import fit_with_errors, p_values

LEAST_FOLLOWED = 0.95  # the share of the new rows' mass that must be seen by the horizon
PAIRS_AT_ONCE = 2_000_000


def training_weighting(screening: Screening, tau: float) -> Weighting:
    """Give a level's centre and horizon, allowing for censoring even if the screen did not."""
    training = screening.response
    horizon = "auto" if screening.censor == "none" else screening.options.horizon
    return Weighting(training, [tau], not training.event.all(), horizon)


def validate(
    screening: Screening,
    predict: Callable[[Any], tuple[Floats, Floats]],
    newdata: Any,
    y: Any,
    tau: float,
    draws: int,
    seed: Any,
) -> pd.Series:
    """Judge a model. `predict` gives a score that is high for a long life, and the quantile."""
    checks.whole_number("n_bootstrap", draws, 10)
    fix = "Use signature().cross_validated, or judge the predictions yourself."
    screening.response.refuse("validate", DESIGN, fix)
    response = screening.reader.response(newdata, y)
    response.refuse("validate", DESIGN, fix)
    score, quantile = (each[response.rows] for each in predict(newdata))
    known = ~np.isnan(score)
    if not response.event[known].any():
        raise ScreenError("No uncensored new row has all of the model's features. Impute them.")
    if response.dropped or not known.all():
        dropped = counted(response.dropped + int(np.count_nonzero(~known)), "new row")
        warn(f"Left out {dropped} with no response, or with a gap in a feature of the model.")
    response, score, quantile = response.subset(known), score[known], quantile[known]

    training = training_weighting(screening, tau)
    slope, error = _slope(response, score, training.taus, draws, checks.generator(seed))
    horizon = _supported(response, training.horizons[0], training.centres[0])
    concordant, pairs = concordant_pairs(response, -score)
    figures = {
        "slope": slope,
        "std_error": error,
        "p_value": p_values(slope, error),
        "loss": mean_loss(response, quantile, tau, horizon),
        "constant_loss": mean_loss(response, training.centres[0], tau, horizon),
        "concordance": concordant / pairs if pairs else np.nan,
        "tau": tau,
        "n": len(response),
    }
    table = pd.Series({name: float(value) for name, value in figures.items()}, name="validation")
    table.attrs["horizon"] = horizon
    return table


def mean_loss(response: Response, quantile: Any, tau: float, horizon: float) -> float:
    """Average the weighted check loss, with the times and the predictions capped at the horizon."""
    w = capped_weights(Stays.of(response), np.array([horizon]))[0]
    time = np.where(response.ended & ~response.event, np.inf, response.time)
    return check_loss(np.minimum(time, horizon) - np.minimum(quantile, horizon), w, tau) / w.sum()


def concordant_pairs(response: Response, risk: Floats) -> tuple[float, float]:
    """Weigh the pairs of an event and a row that outlasts it: those in order of risk, and all.

    Their ratio is Harrell's concordance, or Wolbers's under competing risks.
    """
    sets, concordant, pairs = risk_sets(response), 0.0, 0.0
    events = np.flatnonzero(sets.event)
    for part in np.array_split(events, len(events) * len(risk) // PAIRS_AT_ONCE + 1):
        slot = sets.stop[part, None] - 1
        others = ((sets.first <= slot) & (slot < sets.stop - sets.event)) * sets.weights
        if sets.lingering.any():
            lingers = (sets.stop <= slot) & (slot < sets.end)
            others += lingers * sets.weights * sets.lingering * sets.observed[slot]
        ahead = (1 + np.sign(risk[part, None] - risk)) / 2
        concordant += sets.weights[part] @ (others * ahead).sum(axis=1)
        pairs += sets.weights[part] @ others.sum(axis=1)
    return concordant, pairs


def _slope(
    response: Response, score: Floats, taus: Floats, draws: int, rng: np.random.Generator
) -> tuple[Any, Any]:
    slope = error = np.array(np.nan)
    if np.ptp(score) > 0:
        design = np.array([np.ones(len(score)), score])
        estimates, errors = fit_with_errors(design, response, taus, draws, rng)
        slope, error = estimates[0, 1], errors[0, 1]
    if np.isnan(slope):
        cause = (
            f"follow-up ends too early for tau={taus[0]:g}" if np.ptp(score) else "it is constant"
        )
        warn(f"The slope on the score cannot be estimated on these rows: {cause}.")
    return slope, error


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
