"""Split the rows by a feature, into its thirds or its levels, and estimate each group's curve."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints
from ..censoring.incidence import Incidence, incidence
from ..outcome.response import Response
from .store import ColumnStore

MOST_VALUES = 4  # a number with no more values than this is split by them


class Group(NamedTuple):
    """Some rows of the response."""

    label: str
    rows: Ints
    response: Response
    curve: Incidence


def split_features(store: ColumnStore, positions: Ints) -> list[list[Group]]:
    """Make the groups of each of some features."""
    response, levels = store.screening.response, store.screening.catalogue.levels
    features = zip(positions.tolist(), store.block(positions).x, strict=True)
    return [split(x, levels.get(at), response) for at, x in features]


def split(x: Floats, levels: pd.Index | None, response: Response) -> list[Group]:
    """Make the groups of one feature, lowest first. A row with a gap is in none."""
    values = np.unique(x[x == x])
    if levels is not None or len(values) <= MOST_VALUES:
        cuts = values[:-1]
        labels = (
            [f"{v:g}" for v in values]
            if levels is None
            else [*map(str, levels[values.astype(int)])]
        )
    else:
        # Ties can leave a third empty; the rest are then two groups.
        thirds = np.nanquantile(x, [1 / 3, 2 / 3])
        filled = np.unique(np.searchsorted(values, thirds, side="right"), return_index=True)[1]
        cuts = thirds[filled][thirds[filled] < values[-1]]
        cuts = cuts if len(cuts) else values[-2:-1]
        shown = _distinct_text(cuts)
        labels = [f"low (≤ {shown[0]})", *["middle"] * (len(cuts) - 1), f"high (> {shown[-1]})"]
    numbers = np.where(x == x, np.searchsorted(cuts, x), -1)
    weighted = _standardised(response, numbers)
    members = [np.flatnonzero(numbers == number) for number in range(len(labels))]
    return [
        Group(label, rows, response.subset(rows), incidence(weighted.subset(rows)))
        for label, rows in zip(labels, members, strict=True)
    ]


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
    strata, w = response.groups, response.shares * (numbers >= 0)
    cells = strata * (numbers.max() + 2) + numbers + 1
    share = np.bincount(cells, w)[cells]
    ratio = np.divide(np.bincount(strata, w)[strata], share, out=np.ones(len(w)), where=share > 0)
    return replace(response, weights=response.shares * ratio)
