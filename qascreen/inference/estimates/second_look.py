"""Effects under another analysis: subgroups, other covariates, a landmark or R's scale.

The features' z under such an analysis are not known, so nothing here is corrected for selection.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from qascreen.core import checks
from qascreen.core.arrays import Flags, Floats, Ints, concatenate_records
from qascreen.core.features import Block
from qascreen.core.response import Response
from qascreen.errors import ScreenError, counted, listing, quoted, warn
from qascreen.inference.adjustment import Adjustment
from qascreen.inference.estimates.joint import JointModel
from qascreen.inference.estimates.slopes import ODDS, Diagnostics, Scale, SlopeFits, SlopeModel
from qascreen.inference.estimates.table import (
    notes,
    patterns_of,
    trends_of,
    with_remark,
    worth_noting,
)
from qascreen.inference.estimates.units import measured, units_of
from qascreen.inference.estimates.variables import covariates, subgroup_variable
from qascreen.inference.groups import NO_GROUP, THIRDS, number_rows
from qascreen.inference.meta_analysis import heterogeneity_p_values
from qascreen.inputs.dataset import UserData
from qascreen.inputs.outcome.arms import counted_rows
from qascreen.numerics.regression.few_events import FEWEST_CLUSTERS
from qascreen.run.protocol import Columns
from qascreen.run.store import ColumnStore

FEWEST_EVENTS = 5  # on which a ratio may rest
SPARE_EVENTS = 2  # that a model needs beyond one for each term
MOST_SUBGROUPS = 50
UNCORRECTED = "not corrected for selection"


class Look(NamedTuple):
    """The user's arguments that ask for another analysis."""

    by: UserData = None
    given: UserData = None
    start: float | None = None
    scale: str = "rank"
    beside: Ints | None = None  # for a signal's lead, the other leads, which are held fixed too

    @property
    def raw(self) -> bool:
        """Whether the figures are to be R's own."""
        return checks.choice("scale", self.scale, ["rank", "raw"]) == "raw"

    @property
    def asked(self) -> list[str]:
        """The names of those that were passed."""
        passed = [
            name for name in ("by", "given", "start", "beside") if getattr(self, name) is not None
        ]
        if self.raw:
            passed.append("scale")
        return passed


class _Features(NamedTuple):
    """The b features whose slopes are wanted, on some rows."""

    block: Block  # as they were read
    x: Floats  # (b, n) in their units
    patterns: Sequence[str]  # those that are to be noted; empty for any other
    together: bool  # they are fitted in one model

    def take_rows(self, rows: Ints) -> "_Features":
        """Keep some of the rows."""
        return self._replace(block=self.block.take_rows(rows), x=self.x[:, rows])

    @property
    def present(self) -> Flags:
        """Flag the (b, n) rows on which each is fitted."""
        present = ~np.isnan(self.block.x)
        if self.together:
            return present & present.all(axis=0)
        return present


def second_look(
    store: ColumnStore, positions: Ints, look: Look, lead_patterns: list[str] | None = None
) -> pd.DataFrame:
    """Give a row for each feature and subgroup.

    If the features are the leads of signals, pass their patterns. They are then fitted together.
    """
    # 1. Put the features in their units on all the rows, so that the subgroups share those.
    screening = store.screening
    block = store.block(positions)
    trends_of(screening, "estimates()")  # refuses a screen that has none
    units = units_of(screening, positions, block, look.raw)
    x = measured(block, units, screening.response)
    if lead_patterns is None:
        patterns = patterns_of(store, positions)
        _, q_values = screening.required_tests("estimates()", None)
        features = _Features(block, x, worth_noting(patterns, q_values[positions]), together=False)
    else:
        patterns = lead_patterns
        x[:, np.isnan(block.x).any(axis=0)] = np.nan
        features = _Features(block, x, lead_patterns, together=True)

    # 2. Set up the model. Subgroups that share clusters have correlated estimates.
    adjustment, rows = adjusted(store, look)
    numbers, labels = subgroups(store, look.by, rows)
    response = adjustment.response
    wanted = Diagnostics(
        proportionality=response.survival,
        influences=look.by is not None and response.cluster is not None,
    )

    # 3. Fit each subgroup.
    tables = []
    all_fits = []
    for number, label in enumerate(labels):
        members = np.flatnonzero(numbers == number)
        subgroup = _Subgroup(adjustment, members, features.take_rows(rows[members]))
        figures, fits = subgroup.fitted(wanted)
        columns = {
            "feature": screening.names(positions),
            "subgroup": label,
            "rank": screening.ranks()[positions],
            "pattern": patterns,
            **figures,
            "unit": [unit.label for unit in units],
        }
        tables.append(pd.DataFrame(columns))
        all_fits.append(fits)

    # 4. Put each feature's subgroups together, and test whether they differ.
    table = pd.concat(tables).sort_index(kind="stable").reset_index(drop=True)
    if look.by is None:
        return table.drop(columns="subgroup")
    return _with_heterogeneity(table, all_fits)


def _with_heterogeneity(table: pd.DataFrame, by_subgroup: list[SlopeFits]) -> pd.DataFrame:
    """Add the test that a feature has one slope in all the subgroups, beside its p-values."""
    values = np.array([fits.slopes.value for fits in by_subgroup])
    errors = np.array([fits.slopes.error for fits in by_subgroup])
    influences = np.array([fits.influences for fits in by_subgroup])
    p_values = heterogeneity_p_values(values, errors, influences)
    place = list(table).index("p_value") + 1
    table.insert(place, "heterogeneity_p_value", np.repeat(p_values, len(by_subgroup)))
    return table


def adjusted(store: ColumnStore, look: Look) -> tuple[Adjustment, Ints]:
    """Set up the model that was asked for, and list the screen's rows that it keeps."""
    adjustment = Adjustment.of(store.screening)
    rows: Ints = np.arange(len(adjustment.response))
    if look.raw:
        adjustment = adjustment._replace(curved=False, raw=True, null_fit=None)
    if look.given is not None:
        adjustment, rows = _with_other_covariates(store, adjustment, look.given)
    if look.beside is not None:
        adjustment, kept = adjustment.also_given(store.block(look.beside).take_rows(rows))
        rows = rows[kept]
    if look.start is not None:
        after_landmark, kept = adjustment.response.from_landmark(look.start)
        adjustment = adjustment.among(kept)._replace(response=after_landmark)
        rows = rows[kept]
    return adjustment, rows


def _with_other_covariates(
    store: ColumnStore, adjustment: Adjustment, given: UserData
) -> tuple[Adjustment, Ints]:
    """Put the user's covariates in place of the screen's, and list the rows that have them all."""
    response = adjustment.response
    variables = covariates(store, given)
    if not variables:
        return adjustment.on(response, None), np.arange(len(response))

    block = concatenate_records([variable.values for variable in variables])
    rows = np.flatnonzero(~np.isnan(block.x).any(axis=0))
    if len(rows) < len(response):
        incomplete = np.flatnonzero(block.present < len(response))
        names = listing(variables[j].name for j in incomplete)
        if not response.event[rows].any():
            raise ScreenError(f"No uncensored row has all of {names}. Give fewer.")
        warn(f"Left out {counted(len(response) - len(rows), 'row')} with no value of {names}.")
    return adjustment.on(response, block).among(rows), rows


def subgroups(store: ColumnStore, by: UserData, rows: Ints) -> tuple[Ints, list[str]]:
    """Number the subgroup of each of some rows, and label the subgroups. None makes just one."""
    if by is None:
        return np.zeros(len(rows), int), [""]
    name, values, levels = subgroup_variable(store, by)
    if not values.present[0]:
        raise ScreenError(f"by: {quoted(name)} has no values in the rows that were screened.")

    # A subgroup must mean the same in every stratum, so a number is cut on all the rows.
    unstratified = store.screening.response.unstratified
    numbers, labels = number_rows(values.x[0], levels, unstratified, THIRDS)
    if not 1 < len(labels) <= MOST_SUBGROUPS:
        raise ScreenError(
            f"by takes a variable with 2 to {MOST_SUBGROUPS} groups, but {quoted(name)} has "
            f"{len(labels):,} in the rows that were screened. Choose another, or merge some."
        )
    n_missing = int(np.count_nonzero(numbers[rows] == NO_GROUP))
    if n_missing:
        warn(f"Left out {counted(n_missing, 'row')} with no value of {quoted(name)}.")
    return numbers[rows], [label.text for label in labels]


def few_clusters_remark(part: Response, whole: Response) -> str:
    """Say that a part of a study has too few clusters for its intervals; empty if it has enough.

    Of the whole study, the screen's notice has said so.
    """
    if part.cluster is None or len(part) == len(whole):
        return ""
    informative = len(np.unique(part.cluster[counted_rows(part)]))
    if informative >= FEWEST_CLUSTERS:
        return ""
    return f"rests on {counted(informative, 'cluster')}, so the interval may be too short"


class _Subgroup:
    """Some `features` on the `members` of one subgroup, which are rows of the `whole` analysis."""

    def __init__(self, whole: Adjustment, members: Ints, features: _Features) -> None:
        self.whole_response = whole.response
        self.members = members
        self.features = features
        self.adjustment = whole.among(members)
        self.present = features.present
        # The whole study decides which answer of a binary outcome counts as the event.
        is_event = counted_rows(whole.response)[members]
        self.events = np.count_nonzero(self.present & is_event, axis=1)

    def fitted(self, wanted: Diagnostics) -> tuple[Columns, SlopeFits]:
        """Give the table's figures, and the fits on the scale that a journal would print."""
        columns: Columns = {
            "n": self.adjustment.response.count_subjects(self.present),
            "events": self.events,
        }
        reasons = self._reasons_for_no_estimate()
        can_be_fitted = np.array([not reason for reason in reasons], bool)
        for scale in Scale.all_of(self.whole_response):
            fits = self._fits(scale, can_be_fitted, wanted)
            columns.update(scale.columns(fits.slopes.interval))

        slopes = fits.slopes
        columns["p_value"] = np.where(np.isnan(slopes.value), np.nan, slopes.p_value)
        usual_notes = notes(self.features.patterns, slopes, scale, fits.ph_p_values)
        caveat = few_clusters_remark(self.adjustment.response, self.whole_response)
        if caveat:
            usual_notes = [with_remark(note, caveat) for note in usual_notes]
        columns["note"] = [
            reason or with_remark(note, UNCORRECTED)
            for reason, note in zip(reasons, usual_notes, strict=True)
        ]
        if wanted.proportionality:
            columns["ph_p_value"] = fits.ph_p_values
        if wanted.influences:
            fits = fits._replace(influences=self._among_all_clusters(fits.influences))
        return columns, fits

    def _fits(self, scale: Scale, can_be_fitted: Flags, wanted: Diagnostics) -> SlopeFits:
        features = self.features
        if not can_be_fitted.any():
            return SlopeFits.missing(len(features.x), self.adjustment.response, wanted)
        x = np.where(can_be_fitted[:, None], features.x, np.nan)
        if features.together:
            return JointModel(self.adjustment, scale, features.block).fit_each(x, wanted)
        return SlopeModel(self.adjustment, scale).fit_each(x, wanted)

    def _among_all_clusters(self, influences: Floats) -> Floats:
        """Give every cluster of the whole analysis a column, with 0 for those that are not here."""
        own_clusters = np.unique(self.whole_response.cluster_numbers[self.members])
        padded = np.zeros((len(influences), self.whole_response.n_clusters))
        padded[:, own_clusters] = influences
        return padded

    def _reasons_for_no_estimate(self) -> list[str]:
        """Say why each feature can have no estimate here. The reason is empty if it can."""
        response = self.adjustment.response
        given = self.adjustment.given
        counts, noun = self._limiting_counts()
        needed = self._count_needed(counts)

        reasons = []
        for x, present, count in zip(self.features.block.x, self.present, counts, strict=True):
            if count < needed:
                reasons.append(f"too few {noun}: {count}, where this model needs {needed}")
            elif response.arm is not None and np.ptp(response.arm[present]) == 0:
                reasons.append(f"{response.arm_name} has only one value here")
            elif np.ptp(x[present]) == 0:
                reasons.append("the feature has only one value here")
            elif given is not None and (given.x == x).all(axis=1).any():
                reasons.append("the feature is among the covariates")
            else:
                reasons.append("")
        return reasons

    def _limiting_counts(self) -> tuple[Ints, str]:
        """Count, for each feature, whatever limits the size of its model, and name that."""
        if Scale.of(self.whole_response) == ODDS:
            others = self.present.sum(axis=1) - self.events
            return np.minimum(self.events, others), "of one answer"
        return self.events, "events" if self.whole_response.survival else "rows"

    def _count_needed(self, counts: Ints) -> int:
        """Give the least count for a model in which the covariates are linear."""
        n_terms = 0
        if counts.max(initial=0) >= FEWEST_EVENTS:  # or else there may be no rows to find them on
            n_terms = len(self.adjustment._replace(curved=False).terms)
        if self.features.together:
            n_terms += len(counts)
        return max(FEWEST_EVENTS, n_terms + SPARE_EVENTS)
