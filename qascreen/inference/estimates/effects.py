"""How far each feature moves the response, or the exposure's effect, group by group."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qascreen.core import checks
from qascreen.core.arrays import Floats, Ints, with_limits
from qascreen.core.response import Response
from qascreen.errors import ScreenError, listing, quoted, warn
from qascreen.inference.adjustment import Adjustment
from qascreen.inference.groups import (
    Group,
    checked_groups,
    grouped,
    number_rows,
    warn_of_thin_starts,
)
from qascreen.numerics.censoring.follow_up import ROUND_LEVELS
from qascreen.numerics.regression.adjusted import Adjusted, Baseline
from qascreen.numerics.regression.partial_likelihood import PartialLikelihood
from qascreen.numerics.risk_sets import risk_sets
from qascreen.run.execution.progress import counted
from qascreen.run.store import ColumnStore

RATIOS = ["hazard_ratio", "hr_lower", "hr_upper"]
FEWEST_EVENTS = 3  # for a group to have a say in the default level
ALWAYS = (-np.inf, np.inf)


class Comparison(NamedTuple):
    """Some groups, each of which is set against the first: a feature's, or the arms within one."""

    feature: Any
    position: int
    within: str | None  # under an interaction, the feature's group
    groups: list[Group]


class Splitter:
    """Splits features into groups and compares their hazards, over the time from `start` on."""

    def __init__(self, store: ColumnStore, groups: Any, start: Any) -> None:
        self.store, self.how, screening = store, checked_groups(groups), store.screening
        self.response = screening.response
        self.rows: Ints = np.arange(len(self.response))
        if start is not None:
            self.response, self.rows = self.response.from_landmark(start)
        self._baselines: dict[Any, Baseline] = {}

    def comparisons(self, positions: Ints) -> list[Comparison]:
        """Split some features."""
        found = [each for at in positions.tolist() for each in self._split(at)]
        warn_of_thin_starts((each.feature, group) for each in found for group in each.groups)
        return found

    def fit(self, comparison: Comparison, period: tuple[float, float] = ALWAYS) -> Adjusted | None:
        """Fit each group's log hazard ratio against the first, or that of a unit of dose."""
        response, baseline = self.response, self._baseline(comparison.position, period)
        member = np.zeros((len(comparison.groups), len(response)))
        for row, group in zip(member, comparison.groups, strict=True):
            row[group.rows] = 1.0
        rows = member.sum(axis=0) > 0
        columns = response.exposure_columns if self.by_dose else member[1:]
        if not (len(columns) and baseline.likelihood.counted[rows].any()):
            return None
        return baseline.fit(np.where(rows, columns, np.nan)[None])

    def ratios(self, fit: Adjusted | None, groups: int) -> Floats:
        """Give each group's ratio with its 95% interval. One with no events has 0, and none."""
        if fit is None:
            return np.full((groups, 3), np.nan)
        unit = self.response.arms.std() if self.by_dose else 1.0
        with np.errstate(over="ignore"):
            ratios = np.exp(with_limits(fit.coefficients[0], fit.errors[0]) / unit).T
        return np.vstack([[1.0, np.nan, np.nan], ratios])[:groups]

    @property
    def by_dose(self) -> bool:
        """Whether the exposure is a number. Its curves are of halves, and its ratio per unit."""
        return self.response.arm is not None and not self.response.arm_levels

    def _split(self, position: int) -> Iterator[Comparison]:
        screening, response = self.store.screening, self.response
        name, levels = screening.catalogue.names[position], screening.catalogue.levels.get(position)
        x = self.store.block(np.array([position])).x[0]
        numbers, labels = number_rows(x, levels, screening.response, self.how)
        numbers = numbers[self.rows]
        if response.arm is None:
            yield Comparison(name, position, None, grouped(numbers, labels, response))
            return
        if self.by_dose:
            arms = (response.arm > _middle(response.arm)).astype(int)
            names = [f"{sign} {_middle(response.arm):g}" for sign in "≤>"]
        else:
            arms, names = response.arm.astype(int), list(response.arm_levels)
        for number in np.unique(numbers[numbers >= 0]):
            groups = grouped(np.where(numbers == number, arms, -1), names, response)
            yield Comparison(name, position, labels[number], groups)

    def _baseline(self, position: int, period: tuple[float, float]) -> Baseline:
        """Fit the covariates, less the one at `position`, to the events of a period."""
        screening, response = self.store.screening, self.response
        others = np.flatnonzero(screening.given != position)
        key = tuple(others), period
        if key not in self._baselines:
            given, adjustment = screening.given_block, Adjustment.of(screening)
            as_screened = response is screening.response and response.arm is None
            if position in screening.given or not as_screened:
                given = given.take(others).take_rows(self.rows) if given and len(others) else None
                adjustment = adjustment.on(replace(response, arm=None), given)
            sets = risk_sets(response)
            within = (response.time > period[0]) & (response.time <= period[1])
            likelihood = PartialLikelihood(sets._replace(event=sets.event & within))
            self._baselines[key] = Baseline(likelihood, adjustment.terms, response, adjustment.near)
        return self._baselines[key]


def effects(
    store: ColumnStore, positions: Ints, tau: Any, groups: Any, periods: Any, start: Any
) -> pd.DataFrame:
    """Give a row for each feature, level, period and group."""
    splitter, response = Splitter(store, groups, start), store.screening.response
    comparisons, spans = splitter.comparisons(positions), _periods(periods, response)
    taus = store.screening.taus if tau is None else checks.levels(tau)
    taus = taus or (_shared_level([group for each in comparisons for group in each.groups]),)

    rows, hidden = [], []
    mode = Adjustment.of(store.screening).progress
    for comparison in counted(comparisons, mode, "comparing", "comparisons"):
        by_period = []
        for span in spans:
            fit = splitter.fit(comparison, span) if response.survival else None
            by_period.append(splitter.ratios(fit, len(comparison.groups)))
            if fit is not None and span == ALWAYS and np.isnan(fit.coefficients).any():
                hidden.append(comparison.feature)
        rows += [
            _row(comparison, group, level, span) | dict(zip(RATIOS, ratio, strict=True))
            for level in taus
            for span, ratios in zip(spans, by_period, strict=True)
            for group, ratio in zip(comparison.groups, ratios, strict=True)
        ]
    if hidden:
        warn(
            f"Some groups of {listing(dict.fromkeys(hidden))} cannot be compared with the first, "
            "as the strata or the covariates already tell them apart. Their hazard ratios are "
            "NaN. To compare others, make one of them the reference: C(x, Treatment('level'))."
        )
    named = ["feature", "group"] if response.arm is None else ["feature", "group", "arm"]
    named += [] if periods is None else ["period"]
    return pd.DataFrame(
        rows, columns=[*named, "n", "events", "tau", "quantile", "lower", "upper", *RATIOS]
    )


def _row(
    comparison: Comparison, group: Group, tau: float, span: tuple[float, float]
) -> dict[str, Any]:
    part, (start, stop) = group.response.between(*span)[0], span
    period = f"to {stop:g}" if start == -np.inf else f"{start:g} to {stop:g}"
    return {
        "feature": comparison.feature,
        "group": group.label if comparison.within is None else comparison.within,
        "arm": group.label,
        "period": f"after {start:g}" if stop == np.inf else period,
        "n": part.n_subjects,
        "events": int(part.event.sum()),
        "tau": tau,
        **dict(zip(("quantile", "lower", "upper"), group.curve.quantile(tau), strict=True)),
    }


def _periods(periods: Any, response: Response) -> list[tuple[float, float]]:
    if periods is None:
        return [ALWAYS]
    ends = list(periods) if pd.api.types.is_list_like(periods) else [periods]
    if not (response.survival and ends and all(map(checks.is_number, ends))):
        raise ScreenError(
            "periods takes the times at which to split the follow-up of a Surv response, such as "
            f"[30, 365], not {quoted(periods)}."
        )
    return list(pairwise([-np.inf, *sorted(set(ends)), np.inf]))


def _middle(dose: Floats) -> float:
    """Find the median, or the cut below it that leaves some rows above."""
    return float(min(np.median(dose), np.unique(dose)[-2]))


def _shared_level(groups: list[Group]) -> float:
    """Find the highest round level, up to the median, that the groups' curves reach."""
    telling = [group for group in groups if group.response.event.sum() >= FEWEST_EVENTS]
    reach = min([0.5, *(group.curve.estimate[-1] for group in telling)])
    return next((tau for tau in ROUND_LEVELS if tau <= reach), float(f"{reach / 2:.1g}"))
