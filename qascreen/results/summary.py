"""What the summary of a screen says."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from ..arrays import Ints
from ..errors import counted, listing
from ..fitters.quantile import QuantileFitter
from ..report import Summary, response_facts
from ..screening import Screening, describe_skipped

_TITLES = {
    "qasis": "Quantile-adaptive screening",
    "nis": "Nonparametric independence screening (NIS)",
    "sirs": "Sure independent ranking and screening (SIRS)",
    "dcsis": "Distance correlation screening (DC-SIS)",
    "cox": "Cox screening",
}
WEIGHT_NAMES = {"none": "none", "km": "Kaplan-Meier", "beran": "Beran"}


def summarise(screening: Screening, top: int) -> Summary:
    """Describe a screen and list its top features."""
    order, kept = screening.order()[:top], screening.kept()
    table = pd.DataFrame({"rank": np.arange(1, len(order) + 1)})
    table["feature"] = [str(name) for name in screening.catalogue.names[order]]
    note = ""
    if len(screening.options.tau) > 1:
        note = "Under each level: the feature's rank there. 'kept at': the levels that keep it."
        _add_levels(table, screening, order)
    else:
        table["utility"] = screening.scores.utility[order, 0]
        if screening.options.method == "qasis" and screening.utility_name != "r1":
            table["r1"] = screening.scores.r1[order, 0]
    if (screening.census.present[order] < len(screening.response)).any():
        table["n"] = screening.census.present[order]
    if not np.isin(order, kept).all():
        table["kept"] = np.where(np.isin(order, kept), "yes", "no")
    title = _TITLES[screening.options.method] + ("" if screening.path is None else ", iterative")
    return Summary(title, list(_facts(screening, len(kept))), table, note)


def _facts(screening: Screening, kept: int) -> Iterable[tuple[str, str]]:
    options, fitter, names = screening.options, screening.fitter, screening.catalogue.names
    arguments = [screening.description]
    for name, value in options.changed().items():
        value = (value[0] if len(value) == 1 else list(value)) if type(value) is tuple else value
        arguments += [] if name in ("n_jobs", "progress") else [f"{name}={value!r}"]
    function = "screen_matrix" if screening.description == "X, y" else "screen"
    function = function if screening.path is None else "screen_iterative"
    yield "Call", f"{function}({', '.join(arguments)})"
    yield from response_facts(screening.response)
    rule = "top n / log n" if options.size is None else f"size {options.size}"
    rule = rule if options.threshold is None else f"utility >= {options.threshold:g}"
    yield "Features", f"p = {len(screening.scored):,} scored, {kept:,} kept ({rule})"
    if screening.skipped:
        yield "Skipped", f"{len(screening.skipped):,} ({describe_skipped(screening)})"
    if len(screening.given):
        yield "Given", f"{listing(names[screening.given], most=10)} ({options.adjust} fit)"
    if screening.path is not None:
        yield "Taken in", listing(names[list(screening.taken)], most=10) or "nothing"
    if isinstance(fitter, QuantileFitter):
        yield from _quantile_facts(screening, fitter)
    if options.method in ("qasis", "nis"):
        knots = (
            counted(options.knots, "inner knot") if screening.path is None else "knots by search"
        )
        yield "Basis", f"B-splines of degree {options.degree}, {knots}, {options.scale} scale"
    combined = "; levels combine by r1 over its median" * (len(options.tau) > 1)
    yield "Utility", screening.utility_name + (combined if screening.path is None else "")
    if screening.scores.fallbacks.any():
        yield "Solved by HiGHS", counted(int(screening.scores.fallbacks.sum()), "fit")
    if screening.scores.unsettled.any():
        trouble = "No maximum" if options.method == "cox" else "Not converged"
        yield trouble, listing(names[screening.scores.unsettled])


def _quantile_facts(screening: Screening, fitter: QuantileFitter) -> Iterable[tuple[str, str]]:
    weighting = fitter.weighting
    yield "Level", f"tau = {_numbers(weighting.taus)}; centre {_numbers(weighting.centres)}"
    weights = WEIGHT_NAMES[screening.censor]
    if screening.censor == "beran":
        weights += f", bandwidth {screening.options.bandwidth or len(weighting.time) ** -0.2:.3g}"
    elif screening.censor == "none" and screening.response.survival:
        weights += ": censored times are treated as events"
    yield "Weights", weights
    if screening.censor != "none":
        capped = np.isfinite(weighting.horizons).all()
        yield "Horizon", _numbers(weighting.horizons) if capped else "none"


def _numbers(values: Iterable[float]) -> str:
    return ", ".join(f"{value:.5g}" for value in values)


def _add_levels(table: pd.DataFrame, screening: Screening, features: Ints) -> None:
    taus = np.array(screening.options.tau)
    table["combined"] = screening.merit()[np.searchsorted(screening.scored, features)]
    kept = np.zeros((len(features), len(taus)), bool)
    for level, tau in enumerate(taus):
        table[f"{tau:g}"] = screening.ranks(level)[features]
        kept[:, level] = np.isin(features, screening.kept(level=level))
    table["kept at"] = [_pattern(taus, row) for row in kept]


def _pattern(taus: np.ndarray, kept: np.ndarray) -> str:
    """Put in words the levels at which a feature is kept."""
    if kept.all() or not kept.any():
        return "every level" if kept.all() else "no single level"
    at, not_at = taus[kept], taus[~kept]
    lower, upper = at < min(not_at.min(), 0.5), at > max(not_at.max(), 0.5)
    if not (lower | upper).all():
        return _numbers(np.sort(at))
    return "lower tail only" if lower.all() else "upper tail only" if upper.all() else "tails only"
