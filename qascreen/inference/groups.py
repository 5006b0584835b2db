"""Split the rows by a feature, into equal parts or its levels, and estimate each group's curve.

The cuts are never chosen by the outcome: the best of many cuts looks good even for noise.
"""

from collections.abc import Hashable, Iterable
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from qascreen.core import checks
from qascreen.core.arrays import Flags, Floats, Ints
from qascreen.core.response import Response
from qascreen.errors import ScreenError, listing, quoted, warn
from qascreen.inference.labels import distinct_labels
from qascreen.numerics.censoring.incidence import Incidence, incidence
from qascreen.numerics.risk_sets import ordinary_sets

# How a number is split: into so many equal parts, or at these rising cut points.
Splitting = int | Floats

MOST_VALUES = 4  # a number with no more values than this is split by them
THIRDS = 3
PARTS = {"halves": 2, "thirds": THIRDS, "quarters": 4}
NO_GROUP = -1  # the number of a row that is in none

# The labels between "low" and "high", by the number of equal parts.
_MIDDLE_LABELS = {3: ["middle"], 4: ["lower middle", "upper middle"]}

# Under delayed entry, a curve is unreliable if it falls while few are at risk, before enough are.
FEW_AT_RISK = 4
ENOUGH_AT_RISK = 10


class GroupLabel(NamedTuple):
    """What a group is called."""

    name: str  # such as "low", or a factor's level
    bound: str = ""  # such as "<= 1.5", if the name does not say where the group was cut

    @property
    def text(self) -> str:
        """The name, with any bound in brackets."""
        return f"{self.name} ({self.bound})" if self.bound else self.name


class Group(NamedTuple):
    """Some rows of the response, and their curve."""

    label: str  # in full, such as "low (<= 1.5)"
    name: str  # for where room is short, such as "low"
    rows: Ints
    response: Response  # of those rows
    curve: Incidence


def checked_groups(groups: object) -> Splitting:
    """Read the user's ``groups=``."""
    if isinstance(groups, str) and groups in PARTS:
        return PARTS[groups]
    cuts = []
    if isinstance(groups, Iterable) and not isinstance(groups, str):
        cuts = list(groups)
    if not cuts or not all(map(checks.is_number, cuts)):
        raise ScreenError(
            f"groups must be one of {listing(PARTS)}, or a list of cut points such as [0.5, 2], "
            f"not {quoted(groups)}. The best cut is not searched for: it would flatter noise."
        )
    return np.unique(np.array(cuts, float))


def plain_labels(names: Iterable[object]) -> list[GroupLabel]:
    """Label some groups by their names alone."""
    return [GroupLabel(str(name)) for name in names]


def split(
    x: Floats, levels: pd.Index | None, response: Response, how: Splitting = THIRDS
) -> list[Group]:
    """Make the groups of one feature, lowest first. A row with a missing value is in none."""
    numbers, labels = number_rows(x, levels, response, how)
    return grouped(numbers, labels, response)


def grouped(numbers: Ints, labels: list[GroupLabel], response: Response) -> list[Group]:
    """Make a group of the rows with each number from 0, where there are any."""
    standardised = _standardised_over_strata(response, numbers)
    groups = []
    for number, label in enumerate(labels):
        rows = np.flatnonzero(numbers == number)
        if len(rows):
            curve = incidence(standardised.subset(rows))
            groups.append(Group(label.text, label.name, rows, response.subset(rows), curve))
    return groups


def _standardised_over_strata(response: Response, numbers: Ints) -> Response:
    """Weigh the rows so that each group has the same mix of strata, as far as it has them.

    A row's case weight is multiplied by the total weight of its stratum, over the total weight of
    its own group within that stratum.
    """
    if response.strata is None:
        return response
    strata = response.stratum_numbers
    weights = np.where(numbers == NO_GROUP, 0.0, response.case_weights)
    cells_per_stratum = numbers.max() + 2  # one for each group, and one for the rows in none
    cells = strata * cells_per_stratum + (numbers - NO_GROUP)

    stratum_totals = np.bincount(strata, weights)[strata]
    cell_totals = np.bincount(cells, weights)[cells]
    factors = np.ones(len(response))
    np.divide(stratum_totals, cell_totals, out=factors, where=cell_totals > 0)
    return replace(response, weights=response.case_weights * factors)


def number_rows(
    x: Floats, levels: pd.Index | None, response: Response, how: Splitting
) -> tuple[Ints, list[GroupLabel]]:
    """Number the group of each of a feature's (n,) values, and label the groups.

    A factor is split by its `levels`, whatever `how` says. A missing value gets `NO_GROUP`.
    """
    present = ~np.isnan(x)
    values = np.unique(x[present])
    numbers = np.full(len(x), NO_GROUP)

    # 1. A factor, or a number that takes few values, has a group for each.
    if levels is not None:
        numbers[present] = np.searchsorted(values, x[present])
        return numbers, plain_labels(levels[values.astype(int)])
    if isinstance(how, int) and len(values) <= MOST_VALUES:
        numbers[present] = np.searchsorted(values, x[present])
        return numbers, plain_labels(distinct_labels(values))

    # 2. The user's cut points hold for every row.
    if not isinstance(how, int):
        numbers[present] = np.searchsorted(how, x[present])
        cut_labels = distinct_labels(how, cut_points=True)
        middles = [f"{low} to {high}" for low, high in pairwise(cut_labels)]
        return numbers, _with_outer_labels(middles, cut_labels)

    # 3. A large stratum may have a scale of its own, and so is cut at its own quantiles.
    counted = present & _is_first_of_subject_and_value(x, response)
    pools = response.rank_pools
    if pools.any():
        for pool in np.unique(pools[counted]):
            rows = present & (pools == pool)
            numbers[rows] = np.searchsorted(_quantile_cuts(x[rows & counted], how), x[rows])
        return numbers, plain_labels(["low", *_MIDDLE_LABELS.get(how, []), "high"])

    # 4. Otherwise all the rows are cut at the same quantiles.
    cuts = _without_empty_parts(_quantile_cuts(x[counted], how), values)
    numbers[present] = np.searchsorted(cuts, x[present])
    middles = _MIDDLE_LABELS.get(len(cuts) + 1, [])
    return numbers, _with_outer_labels(middles, distinct_labels(cuts, cut_points=True))


def _with_outer_labels(middles: list[str], cut_labels: list[str]) -> list[GroupLabel]:
    low = GroupLabel("low", f"<= {cut_labels[0]}")
    high = GroupLabel("high", f"> {cut_labels[-1]}")
    return [low, *plain_labels(middles), high]


def _is_first_of_subject_and_value(x: Floats, response: Response) -> Flags:
    """Flag one row for each value that a subject has, so that its spells do not count twice."""
    if response.n_subjects == len(response):
        return np.ones(len(x), bool)
    pairs = pd.DataFrame({"subject": response.subject_numbers, "value": np.nan_to_num(x)})
    return ~pairs.duplicated().to_numpy()


def _quantile_cuts(x: Floats, parts: int) -> Floats:
    return np.quantile(x, np.arange(1, parts) / parts)


def _without_empty_parts(cuts: Floats, values: Floats) -> Floats:
    """Drop the cuts that ties leave with nothing between them, or above, but keep at least one.

    `values` are the feature's distinct values, in rising order.
    """
    values_up_to_cut = np.searchsorted(values, cuts, side="right")
    _, first_places = np.unique(values_up_to_cut, return_index=True)
    cuts = cuts[first_places]
    cuts = cuts[cuts < values[-1]]
    if len(cuts):
        return cuts
    return values[-2:-1]


def warn_of_thin_starts(groups: Iterable[tuple[Hashable, Group]]) -> None:
    """Name the groups whose curves fall far while a handful are at risk, before the rest enter.

    Each group comes with the name of its feature.
    """
    named = []
    safe_start = -np.inf
    for name, group in groups:
        if group.response.entry is None:
            return  # the study has no delayed entry
        thin_times = _thin_event_times(group.response.unstratified)
        if len(thin_times):
            named.append(f"{name}: {group.label}")
            safe_start = max(safe_start, thin_times[-1])
    if named:
        warn(
            f"The curve of {listing(named)} falls steeply while {FEW_AT_RISK} or fewer are at "
            "risk, before most have entered, so its quantiles mean little. Start later, with "
            f"start={safe_start:.6g} or more, for survival among those who reach that time."
        )


def _thin_event_times(response: Response) -> Floats:
    """List the event times with few at risk that come before the first with enough."""
    sets = ordinary_sets(response, response.ended)
    at_risk = sets.at_risk(np.ones(len(response))).round()
    with_enough = np.flatnonzero(at_risk >= ENOUGH_AT_RISK)
    if not len(with_enough):
        return np.empty(0)
    is_thin = at_risk[: with_enough[0]] <= FEW_AT_RISK
    return sets.times[np.flatnonzero(is_thin)]
