"""The predictor that `ScreenResult.signature` returns."""

from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from qascreen.core import checks
from qascreen.core.arrays import Floats, Ints, with_limits
from qascreen.core.response import Response
from qascreen.errors import ScreenError, counted, held_warnings, listing, numbers, warn
from qascreen.inference.new_rows import new_response, warn_of_old_rows
from qascreen.inputs.tables.table import aligned_columns
from qascreen.prediction.calibration import Calibration
from qascreen.prediction.signature.accuracy import accuracy_table
from qascreen.prediction.signature.baseline import ClinicalModel, added_p_value, against_baseline
from qascreen.prediction.signature.coefficients import coefficient_table
from qascreen.prediction.signature.index import Index, Recipe
from qascreen.prediction.signature.scales import (
    Training,
    rescale,
    thirds,
    warn_of_other_reference,
    warn_of_other_time_unit,
    warn_of_strange_rows,
)
from qascreen.prediction.signature.strata import Baselines, for_new_rows, new_strata
from qascreen.prediction.validation import training_weighting, validate
from qascreen.present.printing import Summary, response_facts
from qascreen.run.record import Screening
from qascreen.storage import Stored

NEXT_TO_NOTHING = 0.1  # the spread of the log hazard, below which a slope on it is mere noise


@dataclass(frozen=True, eq=False, repr=False)
class Signature(Stored):
    """A shrunken additive model of a screen's top features, calibrated on unseen rows.

    A missing value in a feature, or a level that training lacked, counts as that feature's average.
    After a screen with strata, each large stratum has its own baseline, as in ``coxph``, and rows
    from any other cohort get that of all the training rows.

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
    _part_deviations: Floats  # the standard deviation of each feature's part of the index
    _recipe: Recipe
    _calibration: Calibration
    _out_of_fold_index: Floats  # each training row's index, from the folds without it
    _folds: int
    tau: float
    _cross_validated: pd.Series
    _training: Training | None  # format 2 stored none

    def __repr__(self) -> str:
        concordance = f"cross-validated concordance {self._cross_validated['concordance']:.2f}"
        return f"<Signature: {listing(self.features, most=3)}; {concordance}>"

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    @property
    def features(self) -> list[Hashable]:
        """The features, in the screen's order. Covariates are used, but not listed."""
        return self._screening.names(self._index.positions[len(self._screening.given) :]).tolist()

    @property
    def cross_validated(self) -> pd.Series:
        """What to expect on new rows: ``concordance``, ``loss`` and ``constant_loss``.

        ``baseline_concordance`` and ``baseline_loss`` are those of the covariates alone.
        Each fold is judged by a screen and a fit that did not see it, and by a size, a shrinkage
        and a calibration that were chosen on the other folds.
        """
        return self._cross_validated.copy()

    @property
    def coefficients(self) -> pd.DataFrame:
        """All that it takes to compute `risk` by hand: the sum of a number from each row.

        That number is ``coefficient * (value - centre)``. Hold the feature's x between ``low`` and
        ``high``. The value is then x for a "linear" ``term``, ``(x - knot) ** 2`` for a "square",
        and ``max(x - knot, 0)`` for a "hinge". For a "level" it is 1 if x is that ``level``, and
        otherwise 0. For a missing value, or a level that no row lists, the number is
        ``if_missing``.
        """
        return coefficient_table(self._index, self._calibration.slope, self._screening.catalogue)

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

        Examples
        --------
        >>> import qascreen as qa
        >>> data = qa.simulate.example("hazards", n=600, p=100, seed=0).data
        >>> fit = qa.screen("Surv(time, status) ~ .", data, tau="all", size=4)
        >>> model = fit.signature(size=4, folds=3)
        >>> model.risk(data[:3]).round(1).tolist()
        [-1.1, -1.2, 1.6]
        """
        index, rows = self._evaluate(newdata)
        return pd.Series(self._calibration.slope * index, rows, name="risk")

    def predict(
        self, newdata: Any, tau: float | Sequence[float] | None = None, *, strata: Any = None
    ) -> pd.Series | pd.DataFrame:
        """Predict quantiles at new rows. They never cross.

        Parameters
        ----------
        newdata : frame or matrix
        tau : float or sequence of float, optional
            Any levels that the training rows' follow-up reaches.
        strata : array-like of shape (n,), optional
            The rows' strata, if the screen had a vector of them.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            A column for each of several levels. Under censoring these are quantiles of the time
            capped at each level's horizon.

        Examples
        --------
        >>> import qascreen as qa
        >>> data = qa.simulate.example("hazards", n=600, p=100, seed=0).data
        >>> fit = qa.screen("Surv(time, status) ~ .", data, tau="all", size=4)
        >>> model = fit.signature(size=4, folds=3)
        >>> model.predict(data[:3], tau=[0.25, 0.5]).shape
        (3, 2)
        """
        taus = checks.levels(self.tau if tau is None else tau)
        index, rows = self._evaluate(newdata)
        order, strata = np.argsort(taus), new_strata(self._screening, newdata, strata, len(rows))
        quantiles = np.empty((len(index), len(taus)))
        quantiles[:, order] = np.maximum.accumulate(
            [self._quantile(index, strata, taus[t]) for t in order]
        ).T
        table = pd.DataFrame(quantiles, rows, pd.Index(taus, name="tau"))
        return table if len(taus) > 1 else table.iloc[:, 0].rename("quantile")

    def survival(
        self,
        newdata: Any,
        times: float | Sequence[float],
        *,
        alive_at: Any = None,
        interval: bool = False,
        strata: Any = None,
    ) -> pd.DataFrame:
        """Predict the chance of surviving past some times or, if events repeat, of having had none.

        Parameters
        ----------
        newdata : frame or matrix
        times : float or sequence of float
            A time past the training rows' follow-up gives NaN, and a notice.
        alive_at : float or array-like of shape (n,), optional
            Predict for those who have reached this time, such as each row's age at entry.
        interval : bool, default False
            Add 95% limits. They are for the average of all subjects with the row's risk, and do
            not cover what the signature fails to know of any one.
        strata : array-like of shape (n,), optional
            The rows' strata, if the screen had a vector of them.

        Returns
        -------
        pandas.DataFrame
            A row for each subject, and a column for each time. Under competing risks it holds
            the cumulative incidence instead. With `interval` there are three such sets of columns:
            ``estimate``, ``lower`` and ``upper``.

        Examples
        --------
        >>> import qascreen as qa
        >>> data = qa.simulate.example("hazards", n=600, p=100, seed=0).data
        >>> fit = qa.screen("Surv(time, status) ~ .", data, tau="all", size=4)
        >>> model = fit.signature(size=4, folds=3)
        >>> model.survival(data[:2], times=[0.5, 1]).round(1).to_numpy().tolist()
        [[0.8, 0.7], [0.9, 0.7]]
        """
        times, (index, rows) = self._checked_times(times), self._evaluate(newdata)
        response, since = self._screening.response, self._since(alive_at, rows)
        strata, baselines = new_strata(self._screening, newdata, strata, len(rows)), self._baselines
        chances = np.array([baselines.chances(index, strata, times, since)])
        if interval:
            errors = baselines.log_errors(index, strata, times, since)
            chances = 1 - (1 - chances[0]) ** np.exp(with_limits(0 * errors, errors))
        values = 1 - chances[[0, 2, 1][: len(chances)]] if response.competing is None else chances
        heading = "time" if response.competing is None else "cumulative incidence by time"
        tables = [pd.DataFrame(each, rows, pd.Index(times, name=heading)) for each in values]
        return (
            pd.concat(tables, axis=1, keys=["estimate", "lower", "upper"])
            if interval
            else tables[0]
        )

    def accuracy(
        self, newdata: Any, times: float | Sequence[float], y: Any = None, **design: Any
    ) -> pd.DataFrame:
        """Judge the predicted chances of the event by some times, on new rows.

        Parameters
        ----------
        newdata : frame or matrix
        times : float or sequence of float
        y, **design
            As in `validate`.

        Returns
        -------
        pandas.DataFrame
            A row for each time: the cumulative ``auc``, the ``brier`` score, and ``baseline_auc``
            and ``baseline_brier``, those of the covariates alone or of a constant. Then
            ``integrated_auc`` and ``integrated_brier``, their averages over the `times` up to that
            one. Each but the baseline's has 95% limits, as in ``auc_lower`` and ``auc_upper``.

        Examples
        --------
        >>> import qascreen as qa
        >>> data = qa.simulate.example("hazards", n=600, p=100, seed=0).data
        >>> fit = qa.screen("Surv(time, status) ~ .", data, tau="all", size=4)
        >>> model = fit.signature(size=4, folds=3)
        >>> new = qa.simulate.example("hazards", n=600, p=100, seed=1).data
        >>> model.accuracy(new, times=[0.5, 1])["auc"].round(1).tolist()
        [0.7, 0.8]
        """
        times, (response, x) = self._checked_times(times), self._new_rows(newdata, y, design)
        x, baseline = x[:, response.rows], ClinicalModel.of(self._screening)
        models = {
            "": (self._index(x), self._baselines),
            "baseline_": (baseline(x), baseline.baselines),
        }
        strata = self._strata(newdata, design, response)[response.rows]
        return accuracy_table(
            response,
            times,
            {k: (index, own.chances(index, strata, times)) for k, (index, own) in models.items()},
        )

    def validate(
        self,
        newdata: Any,
        y: Any = None,
        *,
        tau: float | None = None,
        n_bootstrap: int = 200,
        seed: Any = 0,
        **design: Any,
    ) -> pd.Series:
        """Judge the signature on rows that had no part in the screen.

        Parameters
        ----------
        newdata, y, tau, n_bootstrap, seed
            As in `RefinedModel.validate`.
        **design
            ``strata``, ``weights`` or ``cluster``, if the screen had a vector of them.

        Returns
        -------
        pandas.Series
            The entries of `RefinedModel.validate`, whose score is minus the risk, covariates
            included. Then ``concordance_lower`` and ``concordance_upper``; the
            ``baseline_concordance`` of the covariates alone; the ``difference``, with
            ``difference_lower`` and ``difference_upper``; and ``added_p_value``, the one-sided test
            that the screened features add to the covariates in these rows. The slope is NaN if
            the signature found next to nothing, so that its risk hardly varies.

        Examples
        --------
        >>> import qascreen as qa
        >>> data = qa.simulate.example("hazards", n=600, p=100, seed=0).data
        >>> fit = qa.screen("Surv(time, status) ~ .", data, tau="all", size=4)
        >>> model = fit.signature(size=4, folds=3)
        >>> new = qa.simulate.example("hazards", n=600, p=100, seed=1).data
        >>> model.validate(new, n_bootstrap=20)[["concordance"]].round(1).to_dict()
        {'concordance': 0.7}
        """
        level, screening = checks.one_level(self.tau if tau is None else tau), self._screening
        (response, x), baseline = self._new_rows(newdata, y, design), ClinicalModel.of(screening)
        index, strata = self._index(x), self._strata(newdata, design, response)
        score, quantile = -self._calibration.slope * index, self._quantile(index, strata, level)
        table = validate(screening, response, score, quantile, level, n_bootstrap, seed)
        if np.ptp(score) and score.std() < NEXT_TO_NOTHING:
            table[["slope", "std_error"]] = np.nan
        more = against_baseline(response, -score[response.rows], baseline(x)[response.rows])
        more["added_p_value"] = added_p_value(
            self._reading(newdata, design), self._index, baseline, (newdata, y, design)
        )
        for name, value in more.items():
            table[name] = value
        return table

    def rescaled(self, newdata: Any) -> "Signature":
        """Make a copy for another platform or batch.

        Each screened feature takes its mean and standard deviation from these rows, and no outcome
        is used. That assumes a mix of patients like that of training: a sicker cohort is made to
        look average, so its order stays sound but its survival chances do not. Covariates, and
        those with at most four values, keep their scale.

        Parameters
        ----------
        newdata : frame or matrix
            A whole cohort, of at least ten rows.

        Returns
        -------
        Signature

        Examples
        --------
        >>> import qascreen as qa
        >>> data = qa.simulate.example("hazards", n=600, p=100, seed=0).data
        >>> fit = qa.screen("Surv(time, status) ~ .", data, tau="all", size=4)
        >>> model = fit.signature(size=4, folds=3)
        >>> other_scale = 10 * data.filter(like="x") + 50
        >>> round(float(model.rescaled(other_scale).risk(other_scale).corr(model.risk(data))), 3)
        1.0
        """
        if self._training is None:
            raise ScreenError(
                "This signature was stored without its features' scales, which rescaled needs. "
                "Refit it with fit.with_data(data).signature()."
            )
        x = self._screening.reader.features(newdata, self._index.positions)[0]
        if not self._screening.response.first_spells.all():
            with suppress(ScreenError), held_warnings():  # rows with no outcome are each a subject
                new = self._screening.reader.response(newdata, None)
                x = x[:, new.rows[new.first_spells]]
        index, training = rescale(self._index, self._training, x, len(self._screening.given))
        return replace(self, _index=index, _training=training)

    def summary(self, top: int = 10) -> Summary:
        """Describe the signature, and list the features that move it most.

        Parameters
        ----------
        top : int, default 10

        Returns
        -------
        Summary
            Text under ``print``, and HTML in a notebook.

        Examples
        --------
        >>> import qascreen as qa
        >>> data = qa.simulate.example("hazards", n=600, p=100, seed=0).data
        >>> fit = qa.screen("Surv(time, status) ~ .", data, tau="all", size=4)
        >>> model = fit.signature(size=4, folds=3)
        >>> model.summary().answer.partition(" has")[0]
        'A risk score of 4 features'
        """
        screening, figures, terms = self._screening, self._cross_validated, self._index.terms
        curved = sum(term.shape == "curved" for term in terms)
        ratio = figures["loss"] / figures["constant_loss"] if figures["constant_loss"] else np.nan
        facts = [*response_facts(screening.response)]
        facts.append(("Features", f"{len(self.features):,} from the screen; {curved:,} curved"))
        if len(screening.given):
            facts.append(("Covariates", listing(screening.names(screening.given), most=10)))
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
        if len(screening.given) and "baseline_concordance" in figures:
            alone = f"a concordance of {figures['baseline_concordance']:.3f}"
            facts.append(("Baseline", f"the covariates alone have {alone}, in the same folds"))
        order = np.argsort(-self._part_deviations, kind="stable")[
            : checks.whole_number("top", top, 0)
        ]
        table = pd.DataFrame({
            "feature": [str(name) for name in screening.names(self._index.positions[order])],
            "shape": [self._shape(f) for f in order],
            "sd": self._calibration.slope * self._part_deviations[order],
        })  # fmt: skip
        note = (
            "sd: the standard deviation of the feature's part of the log relative hazard.\n"
            "rising: higher values go with a longer life, or a larger response; falling: the "
            "reverse."
        )
        answer = (
            f"A risk score of {counted(len(self.features), 'feature')}"
            f"{' and the covariates' * bool(len(screening.given))} has a cross-validated "
            f"concordance of {figures['concordance']:.2f}, where 0.5 is chance."
        )
        return Summary("Signature", facts, table, note, answer)

    def plot(
        self,
        kind: Any = "survival",
        newdata: Any = None,
        y: Any = None,
        *,
        times: float | Sequence[float] | None = None,
        ax: Any = None,
        **design: Any,
    ) -> Any:
        """Draw the signature's performance.

        Parameters
        ----------
        kind : {"survival", "calibration", "auc"}, default "survival"
            Kaplan-Meier curves by thirds of the training rows' risk; predicted against observed
            chances at one time; or the AUC over time. Axes here are taken for `ax`.
        newdata, y, **design
            New rows, as in `validate`. Without them, "survival" shows the training rows, by a risk
            that never saw the row.
        times : float or sequence of float, optional
            One for "calibration", by default the median time of an event; several for "auc".
        ax : matplotlib Axes, optional

        Returns
        -------
        matplotlib Axes

        Examples
        --------
        >>> import qascreen as qa
        >>> data = qa.simulate.example("hazards", n=600, p=100, seed=0).data
        >>> fit = qa.screen("Surv(time, status) ~ .", data, tau="all", size=4)
        >>> model = fit.signature(size=4, folds=3)
        >>> new = qa.simulate.example("hazards", n=600, p=100, seed=1).data
        >>> ax = model.plot("calibration", new, times=1)
        """
        from qascreen.present.plots.signature import plot_auc, plot_calibration, plot_risk_groups

        if not isinstance(kind, str):  # release 0.2.0 took the axes first
            kind, ax = "survival", kind if ax is None else ax
        checks.choice("kind", kind, ["survival", "calibration", "auc"])
        slope, training = self._calibration.slope, self._screening.response
        covariates = bool(len(self._screening.given))
        if kind == "survival" and times is not None:
            raise ScreenError("kind='survival' would ignore times. Leave it out.")
        if newdata is None and kind != "survival":
            raise ScreenError(f"kind={kind!r} judges new rows. Pass them: plot({kind!r}, new).")
        if newdata is None:
            return plot_risk_groups(ax, slope * self._out_of_fold_index, training, None, covariates)
        if kind == "auc":
            if times is None:
                times = self._usual_times(newdata, y, design, np.linspace(0.1, 0.9, 17))
            table = self.accuracy(newdata, times, y, **design)
            return plot_auc(ax, table, training.label, covariates)

        response, x = self._new_rows(newdata, y, design)
        index = self._index(x[:, response.rows])
        if kind == "survival":
            cuts = (
                thirds(self._out_of_fold_index) if self._training is None else self._training.cuts
            )
            return plot_risk_groups(ax, index, response, cuts, covariates)
        times = self._usual_times(newdata, y, design, 0.5) if times is None else times
        (time, *others), last = checks.times(times), min(training.time[-1], response.time[-1])
        if others or time > last:
            raise ScreenError(f"kind='calibration' takes one time, no later than {last:g}.")
        strata = self._strata(newdata, design, response)[response.rows]
        chances = self._baselines.chances(index, strata, np.array([time]))[:, 0]
        return plot_calibration(ax, chances, response.unstratified, time)

    @property
    def _baselines(self) -> Baselines:
        """Where events repeat, the time to the first one has a calibration of its own."""
        first = self._screening.response.before_any_event
        fitted = self._screening.response.subset(first), self._out_of_fold_index[first]
        return Baselines(*fitted, self._calibration if first.all() else Calibration.fitted(*fitted))

    def _reading(self, newdata: Any, design: dict[str, Any]) -> Screening:
        return for_new_rows(self._screening, newdata, design.get("strata"))

    def _strata(self, newdata: Any, design: dict[str, Any], response: Response) -> Ints:
        vector = None if self._screening.response.strata is None else design.get("strata")
        return new_strata(self._screening, newdata, vector, response.rows_read)

    def _since(self, alive_at: Any, rows: pd.Index) -> Any:
        if alive_at is None:
            return -np.inf
        self._screening.response.refuse(
            "alive_at", ["competing"], "Fit the cause-specific hazard: leave competing= out."
        )
        if pd.api.types.is_list_like(alive_at):
            alive_at = aligned_columns({"alive_at": alive_at}, rows)["alive_at"]
        return checks.times(alive_at, "alive_at")[:, None]

    def _values(self, newdata: Any) -> tuple[Floats, pd.Index]:
        screening, positions = self._screening, self._index.positions
        x, rows = screening.reader.features(newdata, positions)
        warn_of_strange_rows(self._index, x, screening.names(positions), len(screening.given))
        return x, rows

    def _evaluate(self, newdata: Any) -> tuple[Floats, pd.Index]:
        x, rows = self._values(newdata)
        warn_of_other_reference(self._screening.reader, newdata)
        return self._index(x), rows

    def _new_rows(self, newdata: Any, y: Any, design: dict[str, Any]) -> tuple[Response, Floats]:
        """Read rows to be judged: their response, and their values in the data's order."""
        response, x = (
            new_response(self._reading(newdata, design), newdata, y, design),
            self._values(newdata)[0],
        )
        sample = x[:0] if self._training is None else self._training.sample
        old = np.reshape(sample, (len(sample), len(self._out_of_fold_index)))
        warn_of_old_rows(self._screening.response, old, response, x[:, response.rows])
        warn_of_other_time_unit(self._screening.response, response)
        return response, x

    def _usual_times(self, newdata: Any, y: Any, design: dict[str, Any], shares: Any) -> Any:
        """Find quantiles of the new rows' event times, within both cohorts' follow-up."""
        with held_warnings():
            new = new_response(self._reading(newdata, design), newdata, y, design)
        within = new.event & (new.time < min(new.time[-1], self._screening.response.time[-1]))
        if not within.any():
            raise ScreenError("No new row has an event within the training rows' follow-up.")
        return np.unique(np.quantile(new.time[within], shares, method="nearest"))

    def _checked_times(self, times: Any) -> Any:
        times, last = checks.times(times), self._baselines.overall.times[-1]
        if (times > last).any():
            warn(
                f"The training rows were followed only to {last:.5g}, so nothing is known of "
                f"{numbers(times[times > last])}. Those figures are NaN."
            )
        return times

    def _quantile(self, index: Floats, strata: Ints, tau: float) -> Floats:
        horizon = training_weighting(self._screening, tau).horizons[0]
        return np.minimum(self._baselines.quantile(index, strata, tau), horizon)

    def _shape(self, f: int) -> str:
        shape = self._index.terms[f].shape
        if shape != "straight":
            return shape
        return "falling" if self._index.coefficients[f][0] > 0 else "rising"
