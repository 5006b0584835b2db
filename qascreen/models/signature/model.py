"""The predictor that `ScreenResult.signature` returns."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ... import checks
from ...arrays import Floats
from ...errors import listing
from ...results.report import Summary, response_facts
from ...screening.record import Screening
from ...stored import Stored
from ..calibration import Calibration
from ..validation import training_weighting, validate
from .index import Index, Recipe


@dataclass(frozen=True, eq=False, repr=False)
class Signature(Stored):
    """A shrunken additive model of a screen's top features, calibrated on unseen rows.

    A gap in a feature, or a level that training lacked, counts as that feature's average.

    Attributes
    ----------
    tau : float
        The level that is predicted and judged unless another is named.

    Examples
    --------
    >>> import qascreen as qa
    >>> train, test = (qa.simulate.example("hazards", p=50, seed=seed).data for seed in (0, 1))
    >>> model = qa.screen("Surv(time, status) ~ .", train, tau="all").signature()
    >>> model.predict(test, tau=[0.25, 0.5]).shape
    (300, 2)
    """

    _screening: Screening
    _index: Index
    _effects: Floats  # the standard deviation of each feature's part of the index
    _recipe: Recipe
    _calibration: Calibration
    _unseen: Floats  # each training row's index, from the folds without it
    _folds: int
    tau: float
    _figures: pd.Series

    def __repr__(self) -> str:
        concordance = f"cross-validated concordance {self._figures['concordance']:.2f}"
        return f"<Signature: {listing(self.features, most=3)}; {concordance}>"

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    @property
    def features(self) -> list[Hashable]:
        """The features, in the screen's order. Given features are used, but not listed."""
        return self._screening.names(self._index.positions[len(self._screening.given) :]).tolist()

    @property
    def cross_validated(self) -> pd.Series:
        """What to expect on new rows: ``concordance``, ``loss`` and ``constant_loss``.

        Each fold is judged by a screen and a fit that did not see it, and by a size, a shrinkage
        and a calibration that were chosen on the other folds.
        """
        return self._figures.copy()

    def risk(self, newdata: Any) -> pd.Series:
        """Score new rows.

        Parameters
        ----------
        newdata : frame or matrix
            In the form of the training data.

        Returns
        -------
        pandas.Series
            The calibrated log relative hazard: higher means a shorter life, or a smaller response.
        """
        index, rows = self._evaluate(newdata)
        return pd.Series(self._calibration.slope * index, rows, name="risk")

    def predict(
        self, newdata: Any, tau: float | Sequence[float] | None = None
    ) -> pd.Series | pd.DataFrame:
        """Predict quantiles at new rows. They never cross.

        Parameters
        ----------
        newdata : frame or matrix
        tau : float or sequence of float, optional
            Any levels that the training rows' follow-up reaches.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            A column for each of several levels. Under censoring these are quantiles of the time
            capped at each level's horizon.
        """
        taus = checks.levels(self.tau if tau is None else tau)
        index, rows = self._evaluate(newdata)
        order = np.argsort(taus)
        quantiles = np.empty((len(index), len(taus)))
        quantiles[:, order] = np.maximum.accumulate(
            [self._quantile(index, taus[t]) for t in order]
        ).T
        table = pd.DataFrame(quantiles, rows, pd.Index(taus, name="tau"))
        return table if len(taus) > 1 else table.iloc[:, 0].rename("quantile")

    def validate(
        self,
        newdata: Any,
        y: Any = None,
        *,
        tau: float | None = None,
        n_bootstrap: int = 200,
        seed: Any = 0,
    ) -> pd.Series:
        """Judge the signature on rows that had no part in the screen.

        Parameters
        ----------
        newdata, y, tau, n_bootstrap, seed
            As in `RefinedModel.validate`.

        Returns
        -------
        pandas.Series
            As from `RefinedModel.validate`. The score is minus the risk.
        """
        level = checks.one_level(self.tau if tau is None else tau)

        def predict(data: Any) -> tuple[Floats, Floats]:
            index = self._evaluate(data)[0]
            return -self._calibration.slope * index, self._quantile(index, level)

        return validate(self._screening, predict, newdata, y, level, n_bootstrap, seed)

    def summary(self, top: int = 10) -> Summary:
        """Describe the signature, and list the features that move it most.

        Parameters
        ----------
        top : int, default 10

        Returns
        -------
        Summary
            Text under ``print``, and HTML in a notebook.
        """
        screening, figures, terms = self._screening, self._figures, self._index.terms
        curved = sum(term.shape == "curved" for term in terms)
        ratio = figures["loss"] / figures["constant_loss"] if figures["constant_loss"] else np.nan
        facts = [*response_facts(screening.response)]
        facts.append(("Features", f"the screen's top {len(self.features):,}; {curved:,} curved"))
        if len(screening.given):
            facts.append(("Given", listing(screening.names(screening.given), most=10)))
        facts += [
            (
                "Shrinkage",
                f"ridge penalty {self._recipe.ridge:g}, "
                f"then a slope of {self._calibration.slope:.3g}",
            ),
            (
                "Concordance",
                f"{figures['concordance']:.3f} in {self._folds}-fold cross-validation; "
                "0.5 is chance",
            ),
            ("Loss", f"{ratio:.3f} of a constant's, at tau = {self.tau:g}, in the same folds"),
        ]
        order = np.argsort(-self._effects, kind="stable")[: checks.whole_number("top", top, 0)]
        table = pd.DataFrame({
            "feature": [str(name) for name in screening.names(self._index.positions[order])],
            "shape": [self._shape(f) for f in order],
            "sd": self._calibration.slope * self._effects[order],
        })  # fmt: skip
        note = (
            "sd: of the feature's part of the risk. 'rising': higher values go with a lower risk."
        )
        return Summary("Signature", facts, table, note)

    def plot(self, ax: Any = None) -> Any:
        """Draw the training rows' Kaplan-Meier curves, by thirds of a risk that never saw the row.

        Parameters
        ----------
        ax : matplotlib Axes, optional

        Returns
        -------
        matplotlib Axes
        """
        from ...plots.drawing import one_panel
        from ...plots.survival import draw_groups, survival_panels
        from ...results.groups import split

        response = self._screening.response
        ax = survival_panels(1)[0] if ax is None else one_panel(ax)
        groups = split(self._calibration.slope * self._unseen, None, response)
        draw_groups(ax, groups, response, "cross-validated risk")
        return ax

    def _evaluate(self, newdata: Any) -> tuple[Floats, pd.Index]:
        values, rows = self._screening.reader.features(newdata, self._index.positions)
        return self._index(values), rows

    def _quantile(self, index: Floats, tau: float) -> Floats:
        horizon = training_weighting(self._screening, tau).horizons[0]
        return np.minimum(self._calibration.quantile(index, tau), horizon)

    def _shape(self, f: int) -> str:
        shape = self._index.terms[f].shape
        if shape != "straight":
            return shape
        return "falling" if self._index.coefficients[f][0] > 0 else "rising"
