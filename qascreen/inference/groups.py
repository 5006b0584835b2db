"""Split the rows by a feature, into equal parts or its levels, and estimate each group's curve.

The cuts are never chosen by the outcome: the best of many cuts looks good even for noise.
"""

from collections.abc import Iterable
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qascreen.core import checks
from qascreen.core.arrays import Floats, Ints
from qascreen.core.response import Response
from qascreen.errors import ScreenError, listing, quoted, warn
from qascreen.numerics.censoring.incidence import Incidence, incidence
from qascreen.numerics.risk_sets import ordinary_sets

MOST_VALUES = 4  # a number with no more values than this is split by them
PARTS = {"halves": 2, "thirds": 3, "quarters": 4}
_MIDDLES = {3: ["middle"], 4: ["lower middle", "upper middle"]}
FEW_AT_RISK, ENOUGH_AT_RISK = 4, 10


class Group(NamedTuple):
    """Some rows of the response."""

    label: str
    rows: Ints
    response: Response
    curve: Incidence


def checked_groups(groups: Any) -> int | Floats:
    """Read how to split a number: into so many equal parts, or at some cut points."""
    if isinstance(groups, str) and groups in PARTS:
        return PARTS[groups]
    cuts = list(groups) if isinstance(groups, Iterable) and not isinstance(groups, str) else []
    if not (cuts and all(map(checks.is_number, cuts))):
        raise ScreenError(
            f"groups must be one of {listing(PARTS)}, or a list of cut points such as [0.5, 2], "
            f"not {quoted(groups)}. The best cut is not searched for: it would flatter noise."
        )
    return np.unique(np.array(cuts, float))


def split(
    x: Floats, levels: pd.Index | None, response: Response, how: int | Floats = 3
) -> list[Group]:
    """Make the groups of one feature, lowest first. A row with a gap is in none."""
    return grouped(*number_rows(x, levels, response, how), response)


def grouped(numbers: Ints, labels: list[str], response: Response) -> list[Group]:
    """Make a group of the rows with each number from 0, where there are any."""
    weighted = _standardised(response, numbers)
    members = [np.flatnonzero(numbers == number) for number in range(len(labels))]
    return [
        Group(label, rows, response.subset(rows), incidence(weighted.subset(rows)))
        for label, rows in zip(labels, members, strict=True)
        if len(rows)
    ]


def number_rows(
    x: Floats, levels: pd.Index | None, response: Response, how: int | Floats
) -> tuple[Ints, list[str]]:
    """Number each row's group, -1 for a gap, and label the groups."""
    known, pools = x == x, response.rank_pools
    counted = known.copy()
    if response.n_subjects < len(response):  # a subject counts once for each value that it has
        counted &= ~pd.Index(response.subject_numbers + 1j * np.nan_to_num(x)).duplicated()
    values, numbers = np.unique(x[known]), np.full(len(x), -1)
    if levels is not None or (isinstance(how, int) and len(values) <= MOST_VALUES):
        numbers[known] = np.searchsorted(values, x[known])
        shown = [f"{v:g}" for v in values] if levels is None else levels[values.astype(int)]
        return numbers, [*map(str, shown)]
    if isinstance(how, int) and pools.any():  # a stratum may have a scale of its own
        for pool in np.unique(pools[counted]):
            rows = known & (pools == pool)
            cuts = np.quantile(x[rows & counted], np.arange(1, how) / how)
            numbers[rows] = np.searchsorted(cuts, x[rows])
        return numbers, ["low", *_MIDDLES.get(how, []), "high"]
    cuts = _equal_parts(x[counted], values, how) if isinstance(how, int) else how
    numbers[known], shown = np.searchsorted(cuts, x[known]), _distinct_text(cuts)
    middles = [f"{low} to {high}" for low, high in pairwise(shown)]
    if isinstance(how, int):
        middles = _MIDDLES.get(len(cuts) + 1, [])
    return numbers, [f"low (≤ {shown[0]})", *middles, f"high (> {shown[-1]})"]


def _equal_parts(known: Floats, values: Floats, parts: int) -> Floats:
    """Find the cuts. Ties can leave a part empty, and there are then fewer."""
    cuts = np.quantile(known, np.arange(1, parts) / parts)
    cuts = cuts[np.unique(np.searchsorted(values, cuts, side="right"), return_index=True)[1]]
    cuts = cuts[cuts < values[-1]]
    return cuts if len(cuts) else values[-2:-1]


def warn_of_thin_starts(groups: Iterable[tuple[str, Group]]) -> None:
    """Name the groups whose curves fall far while a handful are at risk, before the rest enter."""
    named, start = [], -np.inf
    for name, group in groups:
        response = replace(group.response, strata=None)
        if response.entry is None:
            return
        sets = ordinary_sets(response, response.ended)
        at_risk = sets.at_risk(np.ones(len(response))).round()
        ample = np.flatnonzero(at_risk >= ENOUGH_AT_RISK)
        if len(ample) and (at_risk[: ample[0]] <= FEW_AT_RISK).any():
            named.append(f"{name}: {group.label}")
            start = max(start, sets.times[np.flatnonzero(at_risk[: ample[0]] <= FEW_AT_RISK)[-1]])
    if named:
        warn(
            f"The curve of {listing(named)} falls steeply while {FEW_AT_RISK} or fewer are at "
            "risk, before most have entered, so its quantiles mean little. Start later, with "
            f"start={start:.6g} or more, for survival among those who reach that time."
        )


def _distinct_text(cuts: Floats) -> list[str]:
    for digits in range(3, 18):
        shown = [np.format_float_positional(v, digits, fractional=False, trim="-") for v in cuts]
        if len(set(shown)) == len(shown):
            break
    return shown


def _standardised(response: Response, numbers: Ints) -> Response:
    """Weigh the rows so that each group has the same mix of strata, as far as it has them."""
    if response.strata is None:
        return response
    strata, w = response.stratum_numbers, response.case_weights * (numbers >= 0)
    cells = strata * (numbers.max() + 2) + numbers + 1
    share = np.bincount(cells, w)[cells]
    ratio = np.divide(np.bincount(strata, w)[strata], share, out=np.ones(len(w)), where=share > 0)
    return replace(response, weights=response.case_weights * ratio)
