"""The fitted quantiles that describe a screen's features, and predictions from them.

As in `Screening`, a *level* is the number of one of a fitter's quantile levels, and `tau` is the
probability itself.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from qascreen.core import checks
from qascreen.core.arrays import Floats, Ints
from qascreen.core.features import Block
from qascreen.errors import ScreenError, quoted
from qascreen.inputs.dataset import UserData
from qascreen.methods.quantile.fitter import Curve, QuantileFitter
from qascreen.methods.quantile.method import quantile_fitter
from qascreen.numerics.censoring.follow_up import FollowUp
from qascreen.numerics.censoring.weighting import Weighting
from qascreen.numerics.quantile.rearrangement import rearranged
from qascreen.run.lookup import level_number
from qascreen.run.record import Screening
from qascreen.run.store import ColumnStore

BULK = (0.1, 0.5, 0.9)  # the quantiles of a feature at which its curve's direction is judged


def curve_fitter(screening: Screening, tau: float | None = None) -> QuantileFitter | None:
    """Return the fitter of a screen's curves; None if its method has none.

    A score screen has curves only to describe its features. If it named no levels, they can be
    fitted at any `tau`.
    """
    if screening.method.fits_curves:
        assert isinstance(screening.fitter, QuantileFitter)
        return screening.fitter
    if not screening.by_score_test:
        return None

    response = screening.response
    advice = "Hold the strata fixed with given=, or use effects()."
    response.refuse("A fitted quantile", ["strata"], advice)
    response.refuse("A fitted quantile", ["arm"], "Use effects() or estimates().")
    if screening.taus:
        taus = screening.taus
    elif tau is not None:
        taus = (tau,)
    else:
        taus = FollowUp(response).describing_levels()
    options = replace(screening.options, tau=taus, utility="r1", scale="rank")
    return quantile_fitter(response, options, screening.given_block)


def curve_weighting(screening: Screening) -> Weighting | None:
    """Return the censoring weights of a screen's curves; None if it can have no curves."""
    try:
        fitter = curve_fitter(screening)
    except ScreenError:
        return None
    return None if fitter is None else fitter.weighting


def weights_by_row(screening: Screening, weights: Floats, taus: Floats) -> pd.Series | pd.DataFrame:
    """Label some (levels, n) weights by each row's position in the data."""
    rows = pd.Index(screening.response.rows, name="row")
    table = pd.DataFrame(weights.T, rows, taus, copy=True).sort_index()
    return table if table.shape[1] > 1 else table.iloc[:, 0].rename("weight")


class Curves:
    """A screen's quantile curves, at one level that the user names or else at all of its own.

    Attributes
    ----------
    fitter : QuantileFitter
    levels : list of int
        The levels in use, by their numbers in that fitter.
    ranked_at : int or None
        The level whose ranking applies. None stands for the overall ranking.
    """

    def __init__(self, store: ColumnStore, tau: object = None) -> None:
        screening = store.screening
        self.store = store
        self.tau = None if tau is None else checks.one_level(tau)
        fitter = curve_fitter(screening, self.tau)
        if fitter is None:
            raise ScreenError(
                f"method={screening.options.method!r} fits no quantile curves. Use "
                "method='qasis', or fit.refine() for a model of the kept features."
            )
        self.fitter = fitter

        self.ranked_at: int | None = None
        self.levels = list(range(len(fitter.taus)))
        if self.tau is not None and screening.taus:
            self.ranked_at = level_number(screening, self.tau)
            self.levels = [self.ranked_at]

    @property
    def level(self) -> int:
        """The one level to use. A screen that named none has its highest up to the median."""
        screening = self.store.screening
        if screening.taus:
            return level_number(screening, self.tau)
        n_up_to_median = int(np.searchsorted(self.fitter.taus, 0.5, side="right"))
        return max(n_up_to_median - 1, 0)

    def fitter_of(self, position: int) -> QuantileFitter:
        """Return one feature's fitter. An iterative screen chose the knots of those it took in."""
        screening = self.store.screening
        if position not in screening.taken:
            return self.fitter
        options = replace(screening.options, knots=screening.taken[position])
        return quantile_fitter(screening.response, options, screening.given_block)

    def curve(self, position: int, feature: Block, level: int) -> Curve:
        """Fit one feature again, keeping its coefficients this time."""
        screening = self.store.screening
        curve = self.fitter_of(position).curve(feature, level)
        if curve is None:
            name = screening.catalogue.names[position]
            raise ScreenError(
                f"{quoted(name)} has too few rows to fit a curve. Choose other features."
            )
        return replace(curve, floor=screening.response.floor)

    def weights(self, position: int) -> Floats:
        """Give the (levels, n) weights that one feature is fitted with."""
        feature = self.store.block(np.array([position]))
        return np.array([self.curve(position, feature, level).weights for level in self.levels])

    def each(self, positions: Ints) -> Iterator[tuple[Floats, list[Curve]]]:
        """Give each feature's values, and its curve at each level. The data is read once."""
        block = self.store.block(positions)
        for j, position in enumerate(positions.tolist()):
            feature = block.feature(j)
            yield block.x[j], [self.curve(position, feature, level) for level in self.levels]

    def quantiles(self, curves: list[Curve], x: Floats, given: Floats | None = None) -> Floats:
        """Evaluate one feature's curves, as (levels, rows). They are sorted, so none cross."""
        fitted = np.array([curve.predict(x, given) for curve in curves])
        return rearranged(fitted, [self.fitter.taus[level] for level in self.levels])

    def predict(self, newdata: UserData, positions: Ints) -> pd.DataFrame:
        """Tabulate the quantiles at new rows, with a column for each feature and level."""
        screening = self.store.screening
        values, index = screening.reader.features(newdata, np.r_[positions, screening.given])
        features, covariates = np.split(values, [len(positions)])

        predictions: list[Floats] = []
        for x, (_, curves) in zip(features, self.each(positions), strict=True):
            predictions.extend(self.quantiles(curves, x, covariates))

        columns = screening.names(positions)
        if len(self.levels) > 1:
            pairs = [columns, self.fitter.taus]
            columns = pd.MultiIndex.from_product(pairs, names=["feature", "tau"])
        by_column = np.reshape(predictions, (len(columns), len(index)))
        return pd.DataFrame(by_column.T, index, columns)


def direction(x: Floats, curve: Curve, categorical: bool) -> str:
    """Say in a word how a curve moves over the bulk of its feature's values `x`."""
    values = np.unique(x[~np.isnan(x)])
    if categorical and len(values) > 2:
        return "levels"

    places = values if len(values) <= len(BULK) else np.nanquantile(x, BULK)
    if np.ptp(places) == 0:  # one value fills the bulk, so the extremes are compared
        places = values[[0, -1]]
    fitted = curve.unbounded(places)
    rise = fitted[-1] - fitted[0]

    if len(fitted) == len(BULK):
        # It turns if its middle lies further from the chord than its ends do from each other.
        sag = (fitted[0] + fitted[-1]) / 2 - fitted[1]
        if abs(sag) > abs(rise):
            return "U" if sag > 0 else "hump"
    if rise > 0:
        return "rising"
    if rise < 0:
        return "falling"
    return "flat"
