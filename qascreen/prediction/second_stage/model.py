"""The model that the second stage returns."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qascreen.core import checks
from qascreen.core.arrays import Floats, Ints
from qascreen.core.response import DESIGN
from qascreen.errors import ScreenError, counted, listing
from qascreen.inference.new_rows import warn_of_old_rows
from qascreen.numerics.bases.basis import AdditiveBasis, LevelBasis, LinearBasis
from qascreen.numerics.censoring.weighting import Weighting
from qascreen.prediction.calibration import Calibration
from qascreen.prediction.validation import validate
from qascreen.present.printing import Summary, response_facts
from qascreen.run.record import Screening
from qascreen.storage import Stored


class PenaltyRule(NamedTuple):
    """How the penalty was chosen: to keep `size` features, by the user, or else by BIC."""

    size: int | None
    by_user: bool
    n_kept: int  # the features of the screen among which it selected

    def describe(self) -> str:
        """Put it in words, for a summary."""
        if self.size is not None:
            how = f"chosen to keep {self.size}"
        elif self.by_user:
            how = "as asked"
        else:
            how = "chosen by BIC"
        return f"{how}, on {counted(self.n_kept, 'kept feature')}"


@dataclass(frozen=True, eq=False, repr=False)
class RefinedModel(Stored):
    """An additive quantile model, or a Cox model, of the features that SCAD selected.

    The coefficients are refitted without the penalty. A feature with missing values in training has
    a coefficient for being missing.

    Attributes
    ----------
    tau : float or None
        The quantile level; None for a Cox model.
    penalty : float
        The SCAD penalty that selected the features.

    Examples
    --------
    >>> import qascreen as qa
    >>> data = qa.simulate.example("hazards", n=600, p=100, seed=0).data
    >>> model = qa.screen("Surv(time, status) ~ .", data, tau=0.4, size=6).refine(size=2)
    >>> len(model.features)
    2
    """

    _screening: Screening
    _positions: Ints  # the covariates, then the selected
    _training_values: Floats
    _basis: AdditiveBasis
    _coefficients: Floats
    tau: float | None
    penalty: float
    _rule: PenaltyRule

    def __repr__(self) -> str:
        kind = "Cox" if self.tau is None else f"tau={self.tau:g}"
        return f"<RefinedModel, {kind}: {listing(self.features) or 'no features'}>"

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    @property
    def features(self) -> list[Hashable]:
        """The selected features, in the screen's order. Covariates are not listed."""
        return self._names[len(self._screening.given) :]

    def predict(self, newdata: Any) -> pd.Series:
        """Predict at new rows, with the knots, levels and transforms of training.

        Outside its training range a spline is held at the value at the nearer end. A missing value
        in a feature that had none in training gives NaN.

        Parameters
        ----------
        newdata : frame or matrix
            In the form of the training data.

        Returns
        -------
        pandas.Series
            The tau-quantile (of the time capped at the horizon, under censoring) or, for a Cox
            model, the log relative hazard, where higher means shorter survival.

        Examples
        --------
        >>> import qascreen as qa
        >>> data = qa.simulate.example("hazards", n=600, p=100, seed=0).data
        >>> model = qa.screen("Surv(time, status) ~ .", data, tau=0.4, size=6).refine(size=2)
        >>> model.predict(data[:3]).shape
        (3,)
        """
        score, index = self._score(newdata)
        if self.tau is None:
            return pd.Series(score, index, name="log_hazard")
        return pd.Series(self._bounded(score, self.tau), index, name="quantile")

    def validate(
        self,
        newdata: Any,
        y: Any = None,
        *,
        tau: float | None = None,
        n_bootstrap: int = 200,
        seed: Any = 0,
    ) -> pd.Series:
        """Judge the model on rows that had no part in the screen.

        The score is the fitted quantile, before it is capped, or for a Cox model minus the log
        relative hazard. So a useful model has a positive slope.

        Parameters
        ----------
        newdata : frame or matrix
        y : optional
            The new rows' response, after `screen_matrix`.
        tau : float, optional
            For a Cox model, the level at which to judge it; by default 0.5.
        n_bootstrap, seed
            As in `crq`.

        Returns
        -------
        pandas.Series
            ``slope``, ``std_error`` and ``p_value`` from Portnoy's regression of the response on
            the score; ``loss``, the mean weighted check loss; ``constant_loss``, that of the
            training rows' overall quantile; Harrell's ``concordance``; ``tau``; and ``n``.
            If the new rows are not followed as far as the horizon, the losses are scored to an
            earlier one, with a warning. ``attrs["horizon"]`` holds the one used.

        Examples
        --------
        >>> import qascreen as qa
        >>> data = qa.simulate.example("hazards", n=600, p=100, seed=0).data
        >>> model = qa.screen("Surv(time, status) ~ .", data, tau=0.4, size=6).refine(size=2)
        >>> new = qa.simulate.example("hazards", n=600, p=100, seed=1).data
        >>> model.validate(new, n_bootstrap=20)[["concordance"]].round(1).to_dict()
        {'concordance': 0.6}
        """
        level = checks.one_level((self.tau or 0.5) if tau is None else tau)
        if self.tau not in (None, level):
            raise ScreenError(f"This model is of tau={self.tau:g}. Leave tau out, or refine again.")

        screening, fix = self._screening, "Use signature(), whose validate allows for them."
        screening.response.refuse("validate", DESIGN, fix)
        response = screening.reader.response(newdata, y)
        response.refuse("validate", DESIGN, fix)
        x = screening.reader.features(newdata, self._positions)[0]
        warn_of_old_rows(screening.response, self._training_values, response, x[:, response.rows])
        score = self._coefficients @ self._basis.design(x)
        if self.tau is not None:
            quantile = self._bounded(score, level)
        else:
            fitted = self._coefficients @ self._basis.design(self._training_values)
            baseline = Calibration.with_slope(screening.response, fitted, 1.0)
            score, quantile = -score, baseline.quantile(score, level)
        return validate(screening, response, score, quantile, level, n_bootstrap, seed)

    def summary(self) -> Summary:
        """Describe the model, and how far each feature moves its prediction.

        Returns
        -------
        Summary
            Text under ``print``, and HTML in a notebook.

        Examples
        --------
        >>> import qascreen as qa
        >>> data = qa.simulate.example("hazards", n=600, p=100, seed=0).data
        >>> model = qa.screen("Surv(time, status) ~ .", data, tau=0.4, size=6).refine(size=2)
        >>> model.summary().title
        'Additive quantile model at tau = 0.4'
        """
        screening = self._screening
        facts = [*response_facts(screening.response)]
        facts.append(("Penalty", f"SCAD, {self.penalty:.3g}, {self._rule.describe()}"))
        facts.append(("Selected", listing(self.features, most=10) or "nothing"))
        if len(screening.given):
            facts.append(("Covariates", listing(self._names[: len(screening.given)], most=10)))
        if self.tau is not None:
            facts.append(("Weights", "none" if screening.censor == "none" else "Kaplan-Meier"))
        if any(self._basis.has_gaps):
            gapped = [n for n, gaps in zip(self._names, self._basis.has_gaps, strict=True) if gaps]
            facts.append(("Missing values", f"fitted as a level of their own in {listing(gapped)}"))
        parts = [self._component(f, x) for f, x in enumerate(self._training_values)]
        table = pd.DataFrame(
            {
                "feature": [str(name) for name in self._names],
                "df": [len(self._own_coefficients(f)) for f in range(len(parts))],
                "sd": [np.nanstd(part) for part in parts],
                "lowest": [np.nanmin(part) for part in parts],
                "highest": [np.nanmax(part) for part in parts],
            }
        )
        note = (
            "sd, lowest, highest: of the feature's centred part of the fit, on the training rows."
        )
        answer = f"Of the kept features, the model selects {listing(self.features, 10) or 'none'}."
        if self.tau is not None:
            title = f"Additive quantile model at tau = {self.tau:g}"
            return Summary(title, facts, table, note, answer)
        table["log hazard ratio"] = [
            self._own_coefficients(f)[0] / b.deviation if isinstance(b, LinearBasis) else np.nan
            for f, b in enumerate(self._basis.bases)
        ]
        return Summary(
            "Cox model", facts, table, f"{note}\nlog hazard ratio: for one unit.", answer
        )

    def plot(self, ax: Any = None) -> Any:
        """Draw each feature's centred part of the fit, over a rug of its training values.

        Parameters
        ----------
        ax : matplotlib Axes or array of them, optional
            One for each feature, the covariates included.

        Returns
        -------
        numpy.ndarray of matplotlib Axes

        Examples
        --------
        >>> import qascreen as qa
        >>> data = qa.simulate.example("hazards", n=600, p=100, seed=0).data
        >>> model = qa.screen("Surv(time, status) ~ .", data, tau=0.4, size=6).refine(size=2)
        >>> len(model.plot())
        2
        """
        from qascreen.present.plots.drawing import BLUE, GREY, draw_curve, label_feature, panels

        if not len(self._training_values):
            raise ScreenError("The model has no features to draw. Ask for some with refine(size=).")
        if ax is not None and np.size(ax) < len(self._training_values):
            raise ScreenError(
                f"The model needs {len(self._training_values)} Axes, one for each feature."
            )
        label = "log hazard ratio" if self.tau is None else f"effect on the {self.tau:g}-quantile"
        axes = panels(ax, len(self._training_values), label)
        for f, (panel, x) in enumerate(zip(axes, self._training_values, strict=False)):
            discrete = isinstance(self._basis.bases[f], LevelBasis)
            panel.axhline(0, color=GREY, linestyle=":", linewidth=1)
            draw_curve(panel, x, discrete, partial(self._component, f), color=BLUE)
            along = panel.get_xaxis_transform()
            panel.plot(x, np.full(len(x), 0.02), "|", color=GREY, alpha=0.5, transform=along)
            label_feature(
                panel, self._names[f], self._screening.catalogue.levels.get(self._positions[f])
            )
        return axes

    @property
    def _names(self) -> list[Hashable]:
        return self._screening.catalogue.names[self._positions].tolist()

    def _own_coefficients(self, feature: int) -> Floats:
        widths = [len(self._basis.term(f, np.empty(0))) for f in range(feature + 1)]
        return self._coefficients[1 + sum(widths[:-1]) : 1 + sum(widths)]

    def _component(self, feature: int, x: Floats) -> Floats:
        own, term = self._own_coefficients(feature), partial(self._basis.term, feature)
        return own @ term(x) - np.nanmean(own @ term(self._training_values[feature]))

    def _score(self, newdata: Any) -> tuple[Floats, pd.Index]:
        values, index = self._screening.reader.features(newdata, self._positions)
        return self._coefficients @ self._basis.design(values), index

    def _bounded(self, score: Floats, tau: float) -> Floats:
        screening, response = self._screening, self._screening.response
        weighting = Weighting(
            response, [tau], screening.censor != "none", screening.options.horizon
        )
        return np.clip(score, response.floor, weighting.horizons[0])
