"""Line up the cohorts of a pool, feature by feature.

The *pooled features* are those that any cohort has, in order of first appearance. Throughout this
folder, k counts the cohorts and b the features.
"""

from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from qascreen.core.arrays import Flags, Ints, take_from_record
from qascreen.errors import ScreenError, listing, quoted, warn
from qascreen.inference.pooling.coding import Coding
from qascreen.inference.pooling.cohort_analysis import CohortAnalysis
from qascreen.inference.pooling.cohort_summary import CohortSummary, with_ratios
from qascreen.methods.score.statistic import Contrasts, ScoreStatistics
from qascreen.run.store import ColumnStore

ABSENT = -1  # in place of a place, as pandas' `get_indexer` gives it

# How a cohort's levels of a factor compare with the first cohort's.
SAME_ORDER = 1
REVERSED = -1
NO_MATCH = 0

# The labels of a factor's levels, with None for one that was withheld. A number has none.
Labels = list[str | None]


class Contribution(NamedTuple):
    """What one cohort brings to a pool."""

    summary: CohortSummary
    store: ColumnStore | None  # the features' values, if a whole result was passed


class Member(NamedTuple):
    """One cohort of a pool, lined up with the others."""

    summary: CohortSummary
    places: Ints  # (b,) of each pooled feature in the summary, or ABSENT
    signs: Ints  # (b,) SAME_ORDER, REVERSED or NO_MATCH, by which its effects are multiplied
    store: ColumnStore | None  # from which more ratios can be fitted. It is never stored

    @property
    def has_feature(self) -> Flags:
        """Whether it has each pooled feature."""
        return self.places != ABSENT

    @property
    def subjects(self) -> Ints:
        """How many of its subjects have each pooled feature."""
        return np.where(self.has_feature, self.summary.present[self.places], 0)

    @property
    def events(self) -> Ints:
        """The events among those subjects."""
        return np.where(self.has_feature, self.summary.own_events[self.places], 0)

    @property
    def statistics(self) -> ScoreStatistics:
        """The pooled features' contrasts, signed as in the first cohort; NaN for any it lacks."""
        statistics = take_from_record(self.summary.statistics, self.places)
        sign = np.where(self.has_feature, self.signs, np.nan)[:, None]
        return statistics._replace(
            score=sign * statistics.score,
            variance=sign**2 * statistics.variance,
            skewness=sign * statistics.skewness,
            z=sign * statistics.z,
        )

    def with_ratios(self, features: Ints) -> CohortSummary:
        """Return the summary, with what ratios can be had for some pooled features."""
        if self.store is None:
            return self.summary
        places = self.places[features]
        return with_ratios(self.summary, self.store, places[places != ABSENT])


Members = Mapping[Hashable, Member]  # by the cohorts' names


def first_analysis(members: Members) -> CohortAnalysis:
    """Return the first cohort's analysis. Its kind of outcome is that of them all."""
    first = next(iter(members.values()))
    return first.summary.analysis


def total_subjects(members: Members) -> int:
    """Count the subjects of all the cohorts."""
    return sum(member.summary.n for member in members.values())


def contrasts_of(members: Members) -> Contrasts:
    """List what each feature was tested for."""
    analysis = first_analysis(members)
    return Contrasts.of(analysis.outcome.survival, len(analysis.taus), analysis.interaction)


def stacked_codings(members: Members) -> tuple[Coding, Flags]:
    """Stack the cohorts' codings into (k, b) arrays, and flag the entries that are known."""
    codings = []
    is_known = []
    for member in members.values():
        blank = Coding.unknown(len(member.places))
        if member.summary.coding is None:
            codings.append(blank)
            is_known.append(np.zeros(len(member.places), bool))
            continue
        taken = take_from_record(member.summary.coding, member.places)
        fields = zip(taken, blank, strict=True)
        codings.append(Coding._make(np.where(member.has_feature, *pair) for pair in fields))
        is_known.append(member.has_feature)
    stacked = Coding._make(np.array(field) for field in zip(*codings, strict=True))
    return stacked, np.array(is_known)


def lined_up(cohorts: Mapping[Hashable, Contribution]) -> tuple[Members, pd.Index]:
    """Match the features by name, and their levels by label. Return the pooled names too."""
    summaries = {name: cohort.summary for name, cohort in cohorts.items()}
    _refuse_other_kinds(summaries)

    first, *others = summaries.values()
    names = first.names.append([other.names for other in others]).drop_duplicates()
    places = np.array([summary.names.get_indexer(names) for summary in summaries.values()])
    cohorts_with_feature = np.count_nonzero(places != ABSENT, axis=0)
    if (cohorts_with_feature < 2).all():
        starts = [f"{quoted(name)}: {listing(each.names[:2])}" for name, each in summaries.items()]
        raise ScreenError(
            f"The cohorts share no feature ({'; '.join(starts)}). Give them the same names."
        )

    signs = _signs(list(summaries.values()), places, names)
    places = np.where(signs == NO_MATCH, ABSENT, places)
    members = {}
    for k, (name, cohort) in enumerate(cohorts.items()):
        members[name] = Member(cohort.summary, places[k], signs[k], cohort.store)
    return members, names


def _refuse_other_kinds(summaries: Mapping[Hashable, CohortSummary]) -> None:
    first, *others = summaries.values()
    if all(first.analysis.is_same_kind(other.analysis) for other in others):
        return
    kinds = "; ".join(f"{quoted(name)}: {summary.kind}" for name, summary in summaries.items())
    has_levels = any(summary.analysis.taus for summary in summaries.values())
    same = "formula, tau and censor" if has_levels else "formula"
    raise ScreenError(f"The outcomes differ in kind ({kinds}). Screen each with the same {same}.")


def _signs(summaries: list[CohortSummary], places: Ints, names: pd.Index) -> Ints:
    """Give the (k, b) signs of the cohorts' features, and warn of levels that do not match."""
    signs = np.where(places == ABSENT, NO_MATCH, SAME_ORDER)
    is_factor = np.zeros(len(names), bool)  # in any cohort
    for summary, own_places in zip(summaries, places, strict=True):
        is_factor |= np.isin(own_places, list(summary.levels))

    unmatched = []
    for feature in np.flatnonzero(is_factor):
        having = np.flatnonzero(places[:, feature] != ABSENT)
        labels = [_labels(summaries[k], places[k, feature]) for k in having]
        orientations = _orientations(labels)
        signs[having, feature] = orientations
        if NO_MATCH in orientations:
            unmatched.append(names[feature])
    if unmatched:
        warn(
            f"The levels of {listing(unmatched)} differ between cohorts, so only those that match "
            "the first were pooled. Give them the same labels, and screen again."
        )
    return signs


def _labels(summary: CohortSummary, place: int) -> Labels:
    """Give a feature's labels as text, so that 1 and "1" match."""
    levels = summary.levels.get(place, [])
    return [None if label is None else str(label) for label in levels]


def _orientations(cohorts: list[Labels]) -> list[int]:
    """Compare each cohort's labels of one feature with the first cohort's."""
    # If the first has over two levels, the first matching cohort with just two sets the direction.
    reference = cohorts[0]
    for labels in cohorts:
        if len(labels) == 2 and _orientation(cohorts[0], labels) != NO_MATCH:
            reference = labels
            break

    orientations = []
    for labels in cohorts:
        orientation = _orientation(reference, labels)
        orientations.append(orientation)
        if orientation != NO_MATCH and len(labels) == len(reference) == 2:
            # A later cohort may tell a label that the earlier ones withheld.
            pairs = zip(reference, labels[::orientation], strict=True)
            reference = [told if known is None else known for known, told in pairs]
    return orientations


def _orientation(reference: Labels, labels: Labels) -> int:
    """Compare two cohorts' labels. One that was withheld may be any label."""
    both_are_factors = len(reference) > 0 and len(labels) > 0
    if both_are_factors and max(len(reference), len(labels)) > 2:
        # The test of such a factor has no direction, so it is enough that two levels may match.
        shared = (set(reference) & set(labels)) - {None}
        withheld = max(reference.count(None), labels.count(None))
        return SAME_ORDER if len(shared) + withheld >= 2 else NO_MATCH
    if len(labels) != len(reference):
        return NO_MATCH

    # Of the orders in which no told labels clash, take the one in which more of them agree.
    best = NO_MATCH
    most_agreeing = -1
    for orientation in (SAME_ORDER, REVERSED):
        pairs = zip(reference, labels[::orientation], strict=True)
        told = [pair for pair in pairs if None not in pair]
        if all(one == other for one, other in told) and len(told) > most_agreeing:
            best = orientation
            most_agreeing = len(told)
    return best
