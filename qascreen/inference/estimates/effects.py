"""How far each feature moves the response, or the exposure's effect, group by group."""

from collections.abc import Hashable, Iterator
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from qascreen.core import checks
from qascreen.core.arrays import Floats, Ints, standard_deviation, with_limits
from qascreen.core.response import Response
from qascreen.errors import ScreenError, listing, quoted, warn
from qascreen.inference.adjustment import Adjustment
from qascreen.inference.groups import (
    NO_GROUP,
    Group,
    checked_groups,
    grouped,
    number_rows,
    plain_labels,
    warn_of_thin_starts,
)
from qascreen.inference.labels import distinct_labels
from qascreen.inputs.dataset import UserData
from qascreen.numerics.censoring.follow_up import ROUND_LEVELS
from qascreen.numerics.regression.adjusted import Adjusted, Baseline
from qascreen.numerics.regression.partial_likelihood import PartialLikelihood
from qascreen.numerics.risk_sets import risk_sets
from qascreen.run.execution.progress import with_progress
from qascreen.run.store import ColumnStore

QUANTILE_COLUMNS = ["quantile", "lower", "upper"]
RATIO_COLUMNS = ["hazard_ratio", "hr_lower", "hr_upper"]
FEWEST_EVENTS = 3  # for a group to have a say in the default level


class Period(NamedTuple):
    """The follow-up in (start, stop]."""

    start: float
    stop: float
    label: str = ""


ALL_FOLLOW_UP = Period(-np.inf, np.inf)


class GroupComparison(NamedTuple):
    """Some groups, each of which is set against the first.

    They are a feature's groups or, under an interaction, the arms within one of those.
    """

    feature: Hashable
    position: int
    within: str | None  # under an interaction, the label of the feature's group
    groups: list[Group]


class Splitter:
    """Splits features into groups and compares their hazards, over the time from `start` on.

    Attributes
    ----------
    response : Response
        The follow-up that is compared.
    rows : (n,) array
        Where its rows lie among those of the screen's response.
    """

    def __init__(self, store: ColumnStore, groups: object, start: object) -> None:
        self.store = store
        self.splitting = checked_groups(groups)
        self.response = store.screening.response
        self.rows: Ints = np.arange(len(self.response))
        if start is not None:
            self.response, self.rows = self.response.from_landmark(start)
        self._baselines: dict[tuple[int | None, Period], Baseline] = {}

    @property
    def by_dose(self) -> bool:
        """Whether the exposure is a number. Its curves are of halves, and its ratio per unit."""
        return self.response.arm is not None and not self.response.arm_levels

    def comparisons(self, positions: Ints) -> list[GroupComparison]:
        """Split some features."""
        comparisons: list[GroupComparison] = []
        for position in positions.tolist():
            comparisons.extend(self._split(position))
        named_groups = []
        for comparison in comparisons:
            named_groups += [(comparison.feature, group) for group in comparison.groups]
        warn_of_thin_starts(named_groups)
        return comparisons

    def fit(self, comparison: GroupComparison, period: Period = ALL_FOLLOW_UP) -> Adjusted | None:
        """Fit each group's log hazard ratio against the first, or that of the standardised dose.

        The result is None if there is only one group, or no event.
        """
        baseline = self._baseline(comparison.position, period)
        indicators = np.zeros((len(comparison.groups), len(self.response)))
        for number, group in enumerate(comparison.groups):
            indicators[number, group.rows] = 1.0
        is_compared = indicators.any(axis=0)

        columns = self.response.exposure_columns if self.by_dose else indicators[1:]
        if not len(columns) or not baseline.likelihood.counted[is_compared].any():
            return None
        return baseline.fit(np.where(is_compared, columns, np.nan)[None])

    def ratios(self, fit: Adjusted | None, groups: int) -> Floats:
        """Give each of so many groups a row: its hazard ratio, and the 95% limits.

        The first has a ratio of 1, and one with no events a ratio of 0. Neither has limits.
        """
        if fit is None:
            return np.full((groups, len(RATIO_COLUMNS)), np.nan)
        logarithms = with_limits(fit.coefficients[0], fit.errors[0])
        if self.by_dose:
            logarithms = logarithms / standard_deviation(self.response.arms)
        with np.errstate(over="ignore"):
            ratios = np.exp(logarithms).T
        reference = [1.0, np.nan, np.nan]
        return np.vstack([reference, ratios])[:groups]

    def _split(self, position: int) -> Iterator[GroupComparison]:
        """Give a feature's one comparison or, under an interaction, one for each of its groups."""
        screening = self.store.screening
        name = screening.catalogue.names[position]
        levels = screening.catalogue.levels.get(position)
        x = self.store.block(np.array([position])).x[0]
        # The cuts come from all the rows, so that a landmark does not move them.
        numbers, labels = number_rows(x, levels, screening.response, self.splitting)
        numbers = numbers[self.rows]

        if self.response.arm is None:
            yield GroupComparison(name, position, None, grouped(numbers, labels, self.response))
            return
        arms, arm_labels = self._arms()
        for number in np.unique(numbers[numbers != NO_GROUP]):
            arms_in_group = np.where(numbers == number, arms, NO_GROUP)
            groups = grouped(arms_in_group, plain_labels(arm_labels), self.response)
            yield GroupComparison(name, position, labels[number].text, groups)

    def _arms(self) -> tuple[Ints, list[str]]:
        """Number each row's arm, or its half of the doses, and label those."""
        exposure = self.response.arms
        if not self.by_dose:
            return exposure.astype(int), list(self.response.arm_levels)
        # If the median is the highest dose, the next highest leaves some rows above.
        cut = float(min(np.median(exposure), np.unique(exposure)[-2]))
        (label,) = distinct_labels([cut])
        return (exposure > cut).astype(int), [f"<= {label}", f"> {label}"]

    def _baseline(self, position: int, period: Period) -> Baseline:
        """Fit the covariates to the events of a period, for the feature at `position`."""
        # A feature that is itself a covariate is not held fixed. All others share one baseline.
        left_out = position if position in self.store.screening.given else None
        if (left_out, period) not in self._baselines:
            response = self.response
            adjustment = self._adjustment(left_out)
            sets = risk_sets(response)
            in_period = (response.time > period.start) & (response.time <= period.stop)
            likelihood = PartialLikelihood(sets._replace(event=sets.event & in_period))
            baseline = Baseline(likelihood, adjustment.terms, response, adjustment.near)
            self._baselines[left_out, period] = baseline
        return self._baselines[left_out, period]

    def _adjustment(self, left_out: int | None) -> Adjustment:
        """Hold the covariates fixed, but not the one at `left_out`, nor any exposure."""
        screening = self.store.screening
        adjustment = Adjustment.of(screening)
        is_as_screened = self.response is screening.response and self.response.arm is None
        if is_as_screened and left_out is None:
            return adjustment

        others = np.flatnonzero(screening.given != left_out)
        given = None
        if screening.given_block is not None and len(others):
            given = screening.given_block.take(others).take_rows(self.rows)
        return adjustment.on(replace(self.response, arm=None), given)


def effects(
    store: ColumnStore,
    positions: Ints,
    tau: object,
    groups: object,
    periods: UserData,
    start: object,
) -> pd.DataFrame:
    """Give a row for each feature, level, period and group. The arguments are the user's."""
    screening = store.screening
    splitter = Splitter(store, groups, start)
    comparisons = splitter.comparisons(positions)
    all_periods = _checked_periods(periods, screening.response)
    taus = screening.taus if tau is None else checks.levels(tau)
    if not taus:
        taus = (_level_that_all_reach(comparisons),)

    rows: list[dict[str, object]] = []
    not_identified = []
    progress = Adjustment.of(screening).progress
    for comparison in with_progress(comparisons, progress, "comparing", "comparisons"):
        ratios = {}
        for period in all_periods:
            fit = splitter.fit(comparison, period) if screening.response.survival else None
            ratios[period] = splitter.ratios(fit, len(comparison.groups))
            if fit is not None and period == ALL_FOLLOW_UP and np.isnan(fit.coefficients).any():
                not_identified.append(comparison.feature)
        for level in taus:
            for period in all_periods:
                rows.extend(_table_rows(comparison, level, period, ratios[period]))
    if not_identified:
        warn(
            f"Some groups of {listing(dict.fromkeys(not_identified))} cannot be compared with the "
            "first, as the strata or the covariates already tell them apart. Their hazard ratios "
            "are NaN. To compare others, make one of them the reference: C(x, Treatment('level'))."
        )

    columns = ["feature", "group"]
    if screening.response.arm is not None:
        columns.append("arm")
    if periods is not None:
        columns.append("period")
    columns += ["n", "events", "tau", *QUANTILE_COLUMNS, *RATIO_COLUMNS]
    return pd.DataFrame(rows, columns=columns)


def _table_rows(
    comparison: GroupComparison, tau: float, period: Period, ratios: Floats
) -> Iterator[dict[str, object]]:
    """Give a row for each group, with every column that a table may need."""
    for group, group_ratios in zip(comparison.groups, ratios, strict=True):
        in_period, _ = group.response.between(period.start, period.stop)
        row: dict[str, object] = {
            "feature": comparison.feature,
            "group": group.label if comparison.within is None else comparison.within,
            "arm": group.label,
            "period": period.label,
            "n": in_period.n_subjects,
            "events": int(in_period.event.sum()),
            "tau": tau,
        }
        row.update(zip(QUANTILE_COLUMNS, group.curve.quantile(tau), strict=True))
        row.update(zip(RATIO_COLUMNS, group_ratios, strict=True))
        yield row


def _checked_periods(periods: UserData, response: Response) -> list[Period]:
    """Read the user's ``periods=``, which are the times at which to split follow-up."""
    if periods is None:
        return [ALL_FOLLOW_UP]
    times = list(periods) if pd.api.types.is_list_like(periods) else [periods]
    if not (response.survival and times and all(map(checks.is_number, times))):
        raise ScreenError(
            "periods takes the times at which to split the follow-up of a Surv response, such as "
            f"[30, 365], not {quoted(periods)}."
        )

    times = sorted(set(times))
    label_of = dict(zip(times, distinct_labels(times), strict=True))
    first = Period(-np.inf, times[0], f"to {label_of[times[0]]}")
    middle = [
        Period(start, stop, f"{label_of[start]} to {label_of[stop]}")
        for start, stop in pairwise(times)
    ]
    last = Period(times[-1], np.inf, f"after {label_of[times[-1]]}")
    return [first, *middle, last]


def _level_that_all_reach(comparisons: list[GroupComparison]) -> float:
    """Find the highest round level, up to the median, that the groups' curves reach."""
    reach = 0.5
    for comparison in comparisons:
        for group in comparison.groups:
            if group.response.event.sum() >= FEWEST_EVENTS:
                reach = min(reach, group.curve.estimate[-1])
    for tau in ROUND_LEVELS:
        if tau <= reach:
            return tau
    # Events are rarer than any round level, so half the reach is taken, to one figure.
    return float(f"{reach / 2:.1g}")
