"""How well predicted chances of the event by some times fit new rows.

Rows are weighted by the inverse of their chance of being seen, estimated from those same rows.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from qascreen.core.arrays import Flags, Floats, with_limits
from qascreen.core.response import Response
from qascreen.errors import ScreenError, numbers, warn
from qascreen.numerics.censoring.incidence import incidence
from qascreen.numerics.censoring.kaplan_meier import Stays, capped_weights
from qascreen.numerics.grouped import divide_or_zero
from qascreen.numerics.risk_sets import ordinary_sets
from qascreen.prediction.concordance import standard_error


def outcomes_by(response: Response, time: float) -> tuple[Flags, Floats]:
    """Flag the rows with the event by a time, and weigh all those whose state is then known.

    Where follow-up is capped at that time, those who reach the cap are known to be free of it.
    """
    horizon = np.nextafter(time, np.inf) if time < response.time[-1] else time
    weights = capped_weights(Stays.of(response), np.array([horizon]))[0]
    return response.event & (response.time <= time), weights


def accuracy_table(
    response: Response, times: Floats, models: dict[str, tuple[Floats, Floats]]
) -> pd.DataFrame:
    """Give a row for each time. Each model has a prefix, its risks, and its (n, t) chances."""
    stratified, response = response.strata is not None, response.unstratified
    if not response.first_spells.all():
        raise ScreenError(
            "accuracy compares subjects by what was known of them at the start, but these rows "
            "are spells of follow-up. Pass one row for each subject: the first spell's values, "
            "with the time and status of the first event or of the end of follow-up."
        )
    first, last = response.time[response.event][0], response.time[-1]
    judged = (times >= first) & ((times < last) | ((times == last) & ~response.ended[-1]))
    if not judged.all():
        warn(
            f"Nothing can be judged at {numbers(times[~judged])}: the new rows' first event is at "
            f"{first:.5g}, and their follow-up ends at {last:.5g}. Those figures are NaN."
        )
    # The first place holds a figure, and the rest how far each row moves it.
    found: dict[str, Floats] = {}
    for prefix, (risk, chances) in models.items():
        figures = np.full((2, len(times), 1 + len(response)), np.nan)
        for t in np.flatnonzero(judged & ~np.isnan(chances).any(axis=0)):
            # Across strata, only the chances can be compared.
            risk = chances[:, t] if stratified else risk
            figures[:, t] = _figures(response, times[t], risk, chances[:, t])
        found |= {f"{prefix}auc": figures[0], f"{prefix}brier": figures[1]}
    columns = {name: figures[:, 0] for name, figures in found.items()}
    found |= _integrated(response, times, found["auc"], found["brier"])
    for name in "auc", "brier", "integrated_auc", "integrated_brier":
        errors = np.array([standard_error(each[1:], response) for each in found[name]])
        limits = with_limits(found[name][:, 0], errors).clip(0, 1)
        columns |= dict(zip((name, f"{name}_lower", f"{name}_upper"), limits, strict=True))
    return pd.DataFrame(columns, pd.Index(times, name="time"))


def _figures(response: Response, time: float, risk: Floats, chance: Floats) -> list[Floats]:
    """Return the cumulative AUC and the Brier score. A competing event makes a control."""
    case, weights = outcomes_by(response, time)
    places, loss = np.unique(risk, return_inverse=True)[1], (case - chance) ** 2
    cases, controls = (divide_or_zero(own, own.sum()) for own in (weights * case, weights * ~case))
    high, low = (np.bincount(places, own) for own in (cases, controls))
    outranks = np.where(
        case, (np.cumsum(low) - low / 2)[places], 1 - (np.cumsum(high) - high / 2)[places]
    )
    auc = cases @ outranks if cases.any() and controls.any() else np.nan
    brier = np.average(loss, weights=weights)
    terms = (cases + controls) * (outranks - auc), weights / weights.sum() * (loss - brier)
    return [
        np.r_[figure, own + _through_weights(response, time, own)]
        for figure, own in zip((auc, brier), terms, strict=True)
    ]


def _through_weights(response: Response, time: float, terms: Floats) -> Floats:
    """Find what each row adds through the censoring curve. Under late entry it is left out."""
    lost = ~response.ended & (response.time <= time) & (response.time < response.time[-1])
    if response.entry is not None or not lost.any():
        return 0 * terms
    # An event comes before a censoring that is tied with it.
    sets = ordinary_sets(replace(response, time=response.dense_ranks + 0.5 * ~response.ended), lost)
    later = sets.at_risk(terms) / sets.at_risk(sets.weights)
    return sets.weights * (sets.at_own_event(later) - sets.exposure(later * sets.hazard()))


def _integrated(response: Response, times: Floats, auc: Floats, brier: Floats) -> dict[str, Floats]:
    """Average each figure over the times so far: the AUC by the events, and Brier's by time."""
    curve, (mean_auc, mean_brier) = incidence(response), np.full((2, *auc.shape), np.nan)
    at = np.flatnonzero(brier[:, 0] == brier[:, 0])
    at = at[np.argsort(times[at], kind="stable")]
    reached = np.r_[0.0, curve.estimate][np.searchsorted(curve.times, times[at], side="right")]
    steps, spans = np.diff(reached, prepend=0.0)[:, None], (times[at] - times[at[:1]])[:, None]
    mean_auc[at] = np.cumsum(steps * auc[at], axis=0) / reached[:, None]
    pairs = brier[at] + np.roll(brier[at], 1, axis=0)
    areas = np.cumsum(np.diff(spans, axis=0, prepend=0.0) * pairs / 2, axis=0)
    mean_brier[at] = np.where(spans > 0, divide_or_zero(areas, spans), brier[at])
    return {"integrated_auc": mean_auc, "integrated_brier": mean_brier}
