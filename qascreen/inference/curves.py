"""The fitted quantiles that describe a screen's features, and predictions from them."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from qascreen.core import checks
from qascreen.core.arrays import Floats, Ints
from qascreen.core.features import Block
from qascreen.errors import ScreenError, quoted
from qascreen.methods.quantile.fitter import Curve, QuantileFitter
from qascreen.methods.quantile.method import quantile_fitter
from qascreen.numerics.censoring.follow_up import FollowUp
from qascreen.numerics.censoring.weighting import Weighting
from qascreen.run.lookup import level_number
from qascreen.run.record import Screening
from qascreen.run.store import ColumnStore


def curve_fitter(screening: Screening, tau: float | None = None) -> QuantileFitter | None:
    """Return the fitter of a screen's curves; None if its method has none.

    A score screen has curves only to describe its features, and if it named no levels, any `tau`.
    """
    if screening.method.fits_curves:
        assert isinstance(screening.fitter, QuantileFitter)
        return screening.fitter
    if not screening.by_score_test:
        return None
    response = screening.response
    fix = "Hold the strata fixed with given=, or use effects()."
    response.refuse("A fitted quantile", ["strata"], fix)
    response.refuse("A fitted quantile", ["arm"], "Use effects() or estimates().")
    taus = screening.taus
    if not taus:
        taus = FollowUp(response).describing_levels() if tau is None else (tau,)
    options = replace(screening.options, tau=taus, utility="r1", scale="rank")
    return quantile_fitter(response, options, screening.given_block)


def curve_weighting(screening: Screening) -> Weighting | None:
    """Return the censoring weights of a screen's curves; None if it can have no curves."""
    try:
        fitter = curve_fitter(screening)
    except ScreenError:
        return None
    return None if fitter is None else fitter.weighting


class Curves:
    """Those at one level that the user names, or else at all of the screen's.

    Attributes
    ----------
    fitter : QuantileFitter
    levels : the numbers of the levels, in that fitter
    ranked_at : the number of the level whose ranking applies, if not the overall one
    """

    def __init__(self, store: ColumnStore, tau: Any = None) -> None:
        self.store, screening = store, store.screening
        self.tau = None if tau is None else checks.one_level(tau)
        self.fitter: Any = curve_fitter(screening, self.tau)
        if self.fitter is None:
            raise ScreenError(
                f"method={screening.options.method!r} fits no quantile curves. Use "
                "method='qasis', or fit.refine() for a model of the kept features."
            )
        tied = tau is not None and screening.taus
        self.ranked_at = level_number(screening, tau) if tied else None
        self.levels = (
            list(range(len(self.fitter.taus))) if self.ranked_at is None else [self.ranked_at]
        )

    @property
    def level(self) -> int:
        """The one level to use. A screen that named none has its highest up to the median."""
        screening = self.store.screening
        if screening.taus:
            return level_number(screening, self.tau)
        return max(int(np.searchsorted(self.fitter.taus, 0.5, side="right")) - 1, 0)

    def fitter_of(self, position: int) -> Any:
        """Return one feature's fitter."""
        screening = self.store.screening
        if position not in screening.taken:
            return self.fitter
        options = replace(screening.options, knots=screening.taken[position])
        return quantile_fitter(screening.response, options, screening.given_block)

    def curve(self, position: int, feature: Block, level: int) -> Curve:
        """Fit one feature again, keeping its coefficients this time."""
        curve = self.fitter_of(position).curve(feature, level)
        if curve is None:
            name = self.store.screening.catalogue.names[position]
            raise ScreenError(
                f"{quoted(name)} has too few rows to fit a curve. Choose other features."
            )
        return replace(curve, floor=self.store.screening.response.floor)

    def each(self, positions: Ints) -> Iterator[tuple[Floats, list[Curve]]]:
        """Give each feature's values and curves, reading the data once."""
        block = self.store.block(positions)
        for f, position in enumerate(positions.tolist()):
            yield block.x[f], [self.curve(position, block.feature(f), t) for t in self.levels]

    def predict(self, newdata: Any, positions: Ints) -> pd.DataFrame:
        """Tabulate the quantiles of some features at new rows."""
        screening = self.store.screening
        values, index = screening.reader.features(newdata, np.r_[positions, screening.given])
        own, given = values[: len(positions)], values[len(positions) :]
        predictions = [
            curve.predict(x, given)
            for x, (_, curves) in zip(own, self.each(positions), strict=True)
            for curve in curves
        ]
        columns = screening.names(positions)
        if len(self.levels) > 1:
            columns = pd.MultiIndex.from_product(
                [columns, self.fitter.taus], names=["feature", "tau"]
            )
        return pd.DataFrame(np.reshape(predictions, (len(columns), len(index))).T, index, columns)


def direction(x: Floats, curve: Curve, categorical: bool) -> str:
    """Say in a word how a curve moves over the bulk of its feature."""
    values = np.unique(x[x == x])
    if categorical and len(values) > 2:
        return "levels"
    places = values if len(values) <= 3 else np.nanquantile(x, [0.1, 0.5, 0.9])
    fitted = curve.unbounded(places if np.ptp(places) else values[[0, -1]])
    rise, bend = fitted[-1] - fitted[0], fitted[0] + fitted[-1] - 2 * fitted[1]
    if len(fitted) == 3 and abs(bend) > 2 * abs(rise):
        return "U" if bend > 0 else "hump"
    return "rising" if rise > 0 else "falling" if rise < 0 else "flat"
