"""The table of each feature's effect as it was seen, and as it should be in new patients."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...arrays import Floats, Ints
from ...errors import ScreenError
from ...fitters.options import EVERY_LEVEL, Options
from ...fitters.score import ScoreFitter
from ...outcome.response import Response
from ...screening.record import Screening
from ..groups import number_rows
from ..store import ColumnStore
from .borrowing import borrowed
from .shrinkage import Prior
from .slopes import Slopes, slopes, units, within

TRENDS = ("rising", "falling")
REFITTED = 10  # top features whose fits replace their scores, which a few carriers can cap


class Scale(NamedTuple):
    """How slopes are named and shown."""

    name: str
    short: str
    is_ratio: bool

    @classmethod
    def of(cls, response: Response) -> "Scale":
        """Choose it for a response."""
        return (
            cls("hazard_ratio", "hr", True) if response.survival else cls("shift", "shift", False)
        )

    def shown(self, values: Floats) -> Floats:
        """Turn slopes into what a table holds."""
        with np.errstate(over="ignore"):
            return np.exp(values) if self.is_ratio else values

    def columns(self, interval: Floats, prefix: str = "") -> dict[str, Floats]:
        """Name a (3, b) array of values and limits."""
        names = [self.name, f"{self.short}_lower", f"{self.short}_upper"]
        if prefix:
            names = [f"{prefix}_{part}" for part in (self.short, "lower", "upper")]
        return dict(zip(names, self.shown(interval), strict=True))


class Estimates(NamedTuple):
    """The slopes of b features."""

    seen: Slopes
    expected: Floats  # (3, b) with their limits
    wrong_sign: Floats


def trends_of(screening: Screening, who: str) -> Floats:
    """Return the z of every feature's trend, for something that cannot do without."""
    trends, response = screening.fitter.trends(screening.scores), screening.response
    if response.arm is not None and len(response.contrasts) > 1:
        raise ScreenError(
            f"{who} needs two arms or a dose: with more, no one ratio describes a feature. Use "
            "effects() or plot('forest'), or screen two arms at a time."
        )
    if trends is None or not screening.scores.extras.size:
        raise ScreenError(
            f"{who} needs every feature's z, which this result lacks. Screen with "
            """tau="all", utility="score" or method="cox"."""
        )
    return trends


def estimate(store: ColumnStore, positions: Ints, who: str = "estimates()") -> Estimates:
    """Fit some features, and shrink them by the spread of all."""
    screening, response = store.screening, store.screening.response
    z = trends_of(screening, who).copy()
    fitted = np.union1d(positions, screening.order()[:REFITTED])
    fitted = fitted[np.isin(fitted, positions) | np.isin(fitted, list(store.copies))]
    found = slopes(units(store.block(fitted), response), response, screening.given_block)
    top = np.isin(fitted, screening.order()[:REFITTED])
    z[fitted[top]] = (found.value / found.error)[top]

    seen = Slopes._make(each[np.searchsorted(fitted, positions)] for each in found)
    posterior = Prior.fitted(z[screening.scored]).posterior(np.nan_to_num(seen.value / seen.error))
    expected = [posterior.mean, posterior.quantile(0.025), posterior.quantile(0.975)]
    wrong_sign = np.where(np.isnan(seen.value), np.nan, posterior.wrong_sign)
    return Estimates(seen, seen.error * np.array(expected), wrong_sign)


def by_expected_effect(store: ColumnStore, positions: Ints | None) -> Ints:
    """Order some features, or choose as many as were kept, by borrowing strength."""
    screening = store.screening
    z, merit = trends_of(screening, "estimates()"), np.zeros(len(screening.catalogue.names))
    signed = screening.scored[np.isfinite(z[screening.scored])]
    if len(signed):
        merit[signed] = np.abs(borrowed(store, signed, z[signed])).round(9)
    among = screening.order() if positions is None else positions
    ordered = among[np.argsort(-merit[among], kind="stable")]
    return ordered[: len(screening.kept())] if positions is None else ordered


def estimates_table(store: ColumnStore, positions: Ints) -> pd.DataFrame:
    """Give a row for each feature."""
    screening, scale = store.screening, Scale.of(store.screening.response)
    found, patterns = estimate(store, positions), patterns_of(store, positions)
    p_values, q_values = screening.required_tests("estimates()", None)
    columns: dict[str, Any] = {
        "feature": screening.names(positions),
        "rank": screening.ranks()[positions],
        "p_value": p_values[positions],
        "q_value": q_values[positions],
        "pattern": patterns,
        **scale.columns(found.seen.interval),
        **scale.columns(found.expected, "expected"),
        "wrong_sign": found.wrong_sign,
    }
    if screening.response.arm is not None:
        for end, rows in zip(("low", "high"), _ends(store, positions), strict=True):
            own = within(rows, screening.response, screening.given_block)
            columns |= scale.columns(own.interval, end)
    return pd.DataFrame(columns | {"note": notes(patterns, found.seen, scale)})


def patterns_of(store: ColumnStore, positions: Ints) -> Any:
    """Look up the patterns or, after a method that names none, find them."""
    screening = store.screening
    named = screening.fitter.columns(screening.scores, positions, None)
    if "pattern" in named or not len(positions):
        return named.get("pattern", [])
    fitter = ScoreFitter(screening.response, Options(EVERY_LEVEL), screening.given_block)
    try:
        scores = fitter.score(store.block(positions))
    except ScreenError:  # the events carry the given features' lines, but not their curves
        return np.full(len(positions), "", object)
    return fitter.columns(scores, np.arange(len(positions)), None)["pattern"]


def notes(patterns: Any, seen: Slopes, scale: Scale) -> list[str]:
    """Say where one figure will not do."""
    figure = "ratio" if scale.is_ratio else "shift"

    def note(pattern: str, value: float) -> str:
        if pattern and pattern not in TRENDS:
            return f"not a trend: one {figure} does not describe it"
        return f"no finite {figure}: see effects()" if np.isnan(value) else ""

    return [*map(note, patterns, seen.value)]


def _ends(store: ColumnStore, positions: Ints) -> Any:
    """Flag the (2, b, n) rows in each feature's first group, and in its last."""
    screening, block = store.screening, store.block(positions)
    pools, levels = screening.response.rank_pools, screening.catalogue.levels
    numbers = np.reshape(
        [
            number_rows(x, levels.get(at), pools, 3)[0]
            for at, x in zip(positions, block.x, strict=True)
        ],
        block.x.shape,
    )
    return numbers == 0, numbers == numbers.max(axis=1, keepdims=True)
