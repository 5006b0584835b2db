"""Line up the cohorts of a pool, feature by feature, and add up their tests."""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from qascreen.core.arrays import Flags, Floats, Ints, take_from_record
from qascreen.errors import ScreenError, listing, quoted, warn
from qascreen.inference.pooling.coding import Coding
from qascreen.inference.pooling.cohort_summary import CohortSummary, with_ratios
from qascreen.methods.score.statistic import (
    BY_LEVEL,
    Contrasts,
    Discoveries,
    ScoreStatistics,
    added,
    describe_weights,
    evidence,
    patterns,
    words,
)
from qascreen.numerics.grouped import divide_or_zero
from qascreen.run.store import ColumnStore


class Member(NamedTuple):
    """One cohort of a pool."""

    summary: CohortSummary
    places: Ints  # of each pooled feature in the summary, or -1
    signs: Ints  # -1 for a feature whose two levels it lists the other way round
    store: ColumnStore | None  # from which more ratios can be fitted

    def with_ratios(self, features: Ints) -> CohortSummary:
        """Return the summary, with what ratios can be had for some pooled features."""
        places = self.places[features]
        if self.store is None:
            return self.summary
        return with_ratios(self.summary, self.store, places[places >= 0])

    @property
    def statistics(self) -> ScoreStatistics:
        """Those of the pooled features, turned as in the first cohort; NaN for any it lacks."""
        own = take_from_record(self.summary.statistics, self.places)
        sign = np.where(self.places >= 0, self.signs, np.nan)[:, None]
        turned = {name: sign * getattr(own, name) for name in ("score", "skewness", "z")}
        return own._replace(variance=sign**2 * own.variance, **turned)

    def counts(self, values: Ints) -> Ints:
        """Place the summary's counts among the pooled features."""
        return values[self.places] * (self.places >= 0)


Members = Mapping[Hashable, Member]


def lined_up(
    cohorts: Mapping[Hashable, tuple[CohortSummary, ColumnStore | None]],
) -> tuple[Members, pd.Index]:
    """Match the features by name, and their levels by label. Return the names too."""
    summaries = {name: summary for name, (summary, _) in cohorts.items()}
    first, *others = summaries.values()
    if any(each.kind != first.kind for each in others):
        kinds = "; ".join(f"{quoted(name)}: {each.kind}" for name, each in summaries.items())
        raise ScreenError(
            f"The outcomes differ in kind ({kinds}). Screen each with the same formula."
        )
    names = first.names.append([each.names for each in others]).drop_duplicates()
    places = np.array([each.names.get_indexer(names) for each in summaries.values()])
    if ((places >= 0).sum(axis=0) < 2).all():
        starts = "; ".join(f"{quoted(k)}: {listing(v.names[:2])}" for k, v in summaries.items())
        raise ScreenError(f"The cohorts share no feature ({starts}). Give them the same names.")
    signs = _orientations([first, *others], places, names)
    rows = zip(cohorts.items(), np.where(signs, places, -1), signs, strict=True)
    return {
        k: Member(summary, own, sign, store) for (k, (summary, store)), own, sign in rows
    }, names


def _orientations(cohorts: list[CohortSummary], places: Ints, names: pd.Index) -> Ints:
    """Give 1; -1 where a cohort lists two levels the other way round; 0 where it has no match."""
    signs, unmatched = 1 * (places >= 0), []
    factors = [np.isin(own, [*each.levels]) for each, own in zip(cohorts, places, strict=True)]
    for f in np.flatnonzero(np.any(factors, axis=0)):
        having = np.flatnonzero(signs[:, f])
        levels = (cohorts[k].levels.get(places[k, f], []) for k in having)
        labels = [[label if label is None else str(label) for label in own] for own in levels]
        known = next(
            (own for own in labels if len(own) == 2 and _orientation(labels[0], own)), labels[0]
        )
        for k, own in zip(having, labels, strict=True):
            signs[k, f] = sign = _orientation(known, own)
            if (
                sign and len(own) == len(known) == 2
            ):  # a later cohort may tell a label that the first withheld
                known = [a or b for a, b in zip(known, own[::sign], strict=True)]
        unmatched += [] if signs[having, f].all() else [names[f]]
    if unmatched:
        warn(
            f"The levels of {listing(unmatched)} differ between cohorts, so only those that match "
            "the first were pooled. Give them the same labels, and screen again."
        )
    return signs


def _orientation(first: list[Any], own: list[Any]) -> int:
    """A label that was withheld matches any that is not there already."""
    if max(len(own), len(first)) > 2 and own and first:
        withheld = max(own.count(None), first.count(None))
        return int(len({*own} & {*first} - {None}) + withheld > 1)
    if len(own) != len(first):
        return 0
    fits = {}
    for sign in (1, -1):
        pairs = [(a, b) for a, b in zip(first, own[::sign], strict=True) if None not in (a, b)]
        if all(a == b for a, b in pairs):
            fits[sign] = len(pairs)
    return max(fits, key=fits.__getitem__, default=0)


def contrasts_of(members: Members) -> Contrasts:
    """List what each feature was tested for."""
    summary = next(iter(members.values())).summary
    return Contrasts.of(summary.survival, overall_only=summary.interaction)


def codings(members: Members) -> tuple[Coding, Flags]:
    """Stack the cohorts' (k, b) codings, and flag those that are known."""
    stacked, known = [], []
    for summary, places, _, _ in members.values():
        known.append((places >= 0) & (summary.coding is not None))
        own = take_from_record(summary.coding, places) or np.zeros(
            (len(Coding._fields), len(places))
        )
        stacked.append(np.where(known[-1], own, np.nan))
    fields = np.swapaxes(stacked, 0, 1)
    return Coding(*(fields[:3] == 1), *fields[3:]), np.array(known)


def added_up(members: Members, names: pd.Index) -> tuple[pd.DataFrame, str, ScoreStatistics]:
    """Join the cohorts' statistics, and judge them as one screen's.

    Returns the table, best first; what the learnt weights say; and the joined statistics.
    """
    contrasts, cohorts = contrasts_of(members), members.values()
    survival, has = next(iter(cohorts)).summary.survival, np.array([m.places >= 0 for m in cohorts])
    own = zip(*(member.statistics for member in cohorts), strict=True)
    each = ScoreStatistics._make(np.array(parts, float) for parts in own)
    events = np.array([member.counts(member.summary.own_events) for member in cohorts])
    pooled = added(each, events, has)
    utility, tested = evidence(pooled, contrasts), np.flatnonzero(has.any(axis=0))
    found = Discoveries.learnt(
        take_from_record(pooled, tested), contrasts, 10.0 ** -utility[tested]
    )
    codes = np.where(pooled.signed, patterns(contrasts, pooled.z), BY_LEVEL)
    table = pd.DataFrame({
        "feature": names,
        "cohorts": has.sum(axis=0),
        "n": sum(member.counts(member.summary.present) for member in cohorts),
        "events": events.sum(axis=0),
        "z": np.where(pooled.signed, pooled.z[:, contrasts.find("trend")], np.nan),
        "p_value": 10.0**-utility,
        "q_value": np.nan,
        "heterogeneity_p_value": np.where(pooled.signed, _cochran(members, each, events), np.nan),
        "pattern": words(codes, survival),
        "utility": utility,
    }).iloc[tested].assign(q_value=found.q_value, p_weighted=found.p_weighted)  # fmt: skip
    lesson = describe_weights(contrasts, found.shares(contrasts), survival)
    return table.iloc[np.argsort(-utility[tested], kind="stable")], lesson, pooled


def _cochran(members: Members, each: ScoreStatistics, events: Ints) -> Floats:
    """Test whether the slope is the same in all: for one allele, or else for the normal score."""
    (coding, _), contrasts, has = codings(members), contrasts_of(members), events > 0
    flags = (coding.two_valued | ~has).all(axis=0)
    deviations = np.where(flags, np.sqrt(coding.share * (1 - coding.share)), coding.deviation)
    counted = coding.counted.any(axis=0) & ((deviations == deviations) | ~has).all(axis=0)
    at = np.where(counted, contrasts.find("raw"), contrasts.find("trend"))
    z, variances = (values[:, range(len(at)), at] for values in (each.z, each.variance))
    variances = np.where((np.isnan(variances) & (z == z)).any(axis=0), events, variances)
    roots = np.nan_to_num(np.sqrt(variances) * np.where(counted, deviations, 1.0) + 0 * z)
    common = divide_or_zero(np.nansum(z * roots, axis=0) ** 2, (roots**2).sum(axis=0))
    df = (z == z).sum(axis=0) - 1.0
    return chdtrc(np.where(df > 0, df, np.nan), np.maximum(np.nansum(z**2, axis=0) - common, 0))
