"""Join the screens of several cohorts, by adding up each feature's contrasts."""

from collections.abc import Hashable, Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc, log_ndtr, ndtri_exp

from ..arrays import Flags, Floats, Ints, picked
from ..errors import ScreenError, listing, quoted, warn
from ..estimators.cohort_summary import CohortSummary
from ..estimators.new_rows import warn_of_repeated_names
from ..results.result import ScreenResult
from ..score import (
    BY_LEVEL,
    Contrasts,
    Discoveries,
    ScoreStatistics,
    describe_weights,
    evidence,
    patterns,
    words,
)
from .pooled import Member, Pooled


def pool(results: Mapping[Hashable, Any] | Sequence[Any]) -> Pooled:
    """Join the screens of several cohorts, which may be from other platforms and hospitals.

    Each contrast is added over the cohorts, so a U or an early effect adds up as a trend does. No
    patient's data is needed. A feature that some cohorts lack is pooled over the rest.

    Parameters
    ----------
    results : mapping from a cohort's name to its result, or sequence of results
        Each from ``tau="all"`` on the same kind of outcome: as it is, unpickled, or as
        `ScreenResult.without_patients` left it.

    Returns
    -------
    Pooled

    Examples
    --------
    >>> import qascreen as qa
    >>> cohorts = [qa.simulate.example("hazards", p=50, seed=seed).data for seed in (0, 1)]
    >>> pooled = qa.pool([qa.screen("Surv(time, status) ~ .", df, "all") for df in cohorts])
    >>> sorted(pooled.predict_set(size=4))
    ['x1', 'x2', 'x3', 'x4']
    """
    if isinstance(results, list | tuple):
        results = {f"cohort {number}": each for number, each in enumerate(results, 1)}
    if not isinstance(results, Mapping) or len(results) < 2:
        raise ScreenError(
            "pool takes two results or more, as in pool({'Oslo': fit, 'Duke': other})."
        )
    cohorts = {name: _summary(name, result) for name, result in results.items()}
    first, *others = cohorts.values()
    if any(each.kind != first.kind for each in others):
        kinds = "; ".join(f"{quoted(name)}: {each.kind}" for name, each in cohorts.items())
        raise ScreenError(
            f"The outcomes differ in kind ({kinds}). Screen each with the same formula."
        )
    names = first.names.append([each.names for each in others]).drop_duplicates()
    places = np.array([each.names.get_indexer(names) for each in cohorts.values()])
    if ((places >= 0).sum(axis=0) < 2).all():
        starts = "; ".join(
            f"{quoted(name)}: {listing(each.names[:2])}" for name, each in cohorts.items()
        )
        raise ScreenError(f"The cohorts share no feature ({starts}). Give them the same names.")
    signs = _orientations(list(cohorts.values()), places, names)
    warn_of_repeated_names(names, names)
    members = {
        name: Member(summary, own, sign, getattr(results[name], "_store", None))
        for (name, summary), own, sign in zip(
            cohorts.items(), np.where(signs, places, -1), signs, strict=True
        )
    }
    return Pooled(members, *_added_up(members, names))


def _summary(name: Hashable, result: Any) -> CohortSummary:
    if isinstance(result, CohortSummary):
        return result
    if not isinstance(result, ScreenResult):
        raise ScreenError(
            f"{quoted(name)} is a {type(result).__name__}. pool takes what screen returns."
        )
    try:
        return CohortSummary.of(result._screening)
    except ScreenError as error:
        raise ScreenError(f"{quoted(name)} cannot be pooled. {error}") from None


def _orientations(cohorts: list[CohortSummary], places: Ints, names: pd.Index) -> Ints:
    """Give 1; -1 where a cohort lists two levels the other way round; 0 where it has no match."""
    signs, unmatched = 1 * (places >= 0), []
    for f in np.flatnonzero(
        np.any(
            [np.isin(own, [*each.levels]) for each, own in zip(cohorts, places, strict=True)],
            axis=0,
        )
    ):
        having = np.flatnonzero(signs[:, f])
        labels = [[*map(str, cohorts[k].levels.get(places[k, f], []))] for k in having]
        for k, own in zip(having, labels, strict=True):
            if len(own) > 2 and len(labels[0]) > 2:
                signs[k, f] = len(set(own) & set(labels[0])) > 1
            else:
                signs[k, f] = 1 if own == labels[0] else -1 if own == labels[0][::-1] else 0
        unmatched += [] if signs[having, f].all() else [names[f]]
    if unmatched:
        warn(
            f"The levels of {listing(unmatched)} differ between cohorts, so only those that match "
            "the first were pooled. Give them the same labels, and screen again."
        )
    return signs


def _added_up(members: Mapping[Hashable, Member], names: pd.Index) -> tuple[pd.DataFrame, str]:
    """Join the cohorts' statistics, and judge them as one screen's. Return the lesson too."""
    summary = next(iter(members.values())).summary
    contrasts = Contrasts.of(summary.survival, overall_only=summary.interaction)
    first, has = contrasts.find("trend"), np.array([m.places >= 0 for m in members.values()])
    own = [picked(m.summary.statistics, m.places) for m in members.values()]
    each = ScoreStatistics._make(np.array(parts, float) for parts in zip(*own, strict=True))
    signs = np.array([np.where(m.places >= 0, m.signs, np.nan) for m in members.values()])
    events = has * np.array([m.summary.own_events[m.places] for m in members.values()])
    each = each._replace(z=each.z * signs[:, :, None])
    _warn_of_twins(members, each.z[:, :, first])
    pooled = _pooled_statistics(each, events, has)

    utility, count = evidence(pooled, contrasts), has.sum(axis=0)
    found = Discoveries.learnt(pooled, contrasts, 10.0**-utility)
    trend = np.where(pooled.signed, pooled.z[:, first], np.nan)
    scatter = np.maximum(np.nansum(each.z[:, :, first] ** 2, axis=0) - trend**2, 0)
    codes = np.where(pooled.signed, patterns(contrasts, pooled.z), BY_LEVEL)
    table = pd.DataFrame({
        "feature": names,
        "cohorts": count,
        "n": sum(m.summary.present[m.places] * (m.places >= 0) for m in members.values()),
        "events": events.sum(axis=0),
        "z": trend,
        "p_value": 10.0**-utility,
        "q_value": found.q_value,
        "heterogeneity_p_value": chdtrc(np.where(count > 1, count - 1, np.nan), scatter),
        "pattern": words(codes, summary.survival),
        "p_weighted": found.p_weighted,
    })  # fmt: skip
    lesson = describe_weights(contrasts, found.shares(contrasts), summary.survival)
    return table.iloc[np.argsort(-utility, kind="stable")], lesson


def _pooled_statistics(each: ScoreStatistics, events: Ints, has: Flags) -> ScoreStatistics:
    """Add up the (k, b, c) scores of k cohorts, each as its z times the root of its variance.

    That keeps each cohort's allowance for skewness. Where a cohort has no variance, as for a factor
    or in format 4, the events stand in for all the cohorts' variances.
    """
    signed, z = (each.signed.astype(bool) | ~has).all(axis=0), each.z.copy()
    # A factor's evidence has no sign, so its one-sided normal scores add up instead.
    z[:, ~signed] = -ndtri_exp(np.minimum(log_ndtr(-np.abs(z[:, ~signed])) + np.log(2), -1e-3))
    unknown = (np.isnan(each.variance) & (z == z)).any(axis=0)
    variances = np.where(z == z, np.where(unknown, events[:, :, None], each.variance), 0.0)
    variance = np.where(variances.any(axis=0), variances.sum(axis=0), np.nan)
    total = np.nansum(z * np.sqrt(variances), axis=0) / np.sqrt(variance)
    total[~signed] = -ndtri_exp(log_ndtr(-total[~signed]) - np.log(2))
    raw_share, redundancy = (
        np.where(has, values, 0.0).sum(axis=0) / has.sum(axis=0)
        for values in (each.raw_share, each.redundancy)
    )
    return ScoreStatistics.of_z(total, raw_share, signed)._replace(redundancy=redundancy)


def _warn_of_twins(members: Mapping[Hashable, Member], trends: Floats) -> None:
    for (a, one, z), (b, other, w) in combinations(
        zip(members, members.values(), trends, strict=True), 2
    ):
        both, digest = np.isfinite(z + w), one.summary.digest
        if (digest and digest == other.summary.digest) or (
            both.any() and np.allclose(z[both], w[both], 1e-4)
        ):
            warn(
                f"{quoted(a)} and {quoted(b)} look like the same patients, so their evidence "
                "counts twice and the p-values are too small. Leave one out."
            )
