"""Linear censored quantile regression, with bootstrap inference."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from qascreen.core import checks
from qascreen.core.arrays import Flags, Floats, Ints
from qascreen.core.call import Call
from qascreen.core.response import DESIGN, Response
from qascreen.errors import ScreenError, counted, listing, quoted, warn
from qascreen.inputs.aligning.study import set_scoring_of
from qascreen.inputs.contrasts import ModelMatrix, model_matrix
from qascreen.inputs.dataset import Extras
from qascreen.inputs.formula.scope import callers_scope
from qascreen.inputs.from_table import read_formula
from qascreen.inputs.gene_sets.scoring import SetScoring
from qascreen.numerics.quantile.portnoy import portnoy
from qascreen.present.printing import Summary, response_facts
from qascreen.run.execution.progress import Progress
from qascreen.run.execution.threads import map_threads, thread_count
from qascreen.storage import Stored

HEAVY_TIES = 0.1  # the chance that two events tie
STILL = 0.15  # the share of bootstrap samples with one estimate, that shows ties at work


@dataclass(frozen=True, eq=False, repr=False)
class CrqResult(Stored):
    """The fit of `crq`. For several levels, each Series becomes a DataFrame with a column each.

    Examples
    --------
    >>> import qascreen as qa
    >>> data = qa.simulate.example("hazards", n=600, p=100, seed=0).data
    >>> model = qa.crq("Surv(time, status) ~ x1 + x2", data, tau=0.4, n_bootstrap=20)
    >>> model.params.round(1).to_dict()
    {'Intercept': 0.5, 'x1': -0.2, 'x2': -0.2}
    """

    _call: Call
    _response: Response
    _matrix: ModelMatrix
    _terms: tuple[Any, ...]
    _taus: tuple[float, ...]
    _estimates: Floats
    _errors: Floats
    _n_bootstrap: int
    _set_scoring: SetScoring | None

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    @property
    def params(self) -> pd.Series | pd.DataFrame:
        """The coefficients."""
        return self._by_term(self._estimates, "estimate")

    @property
    def bse(self) -> pd.Series | pd.DataFrame:
        """Their bootstrap standard errors."""
        return self._by_term(self._errors, "std_error")

    @property
    def pvalues(self) -> pd.Series | pd.DataFrame:
        """Their two-sided p-values, from the normal approximation."""
        return self._by_term(p_values(self._estimates, self._errors), "p_value")

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give confidence intervals, from the normal approximation.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the confidence level.

        Returns
        -------
        pandas.DataFrame
            ``lower`` and ``upper``, with a row for each term; for several levels, for each
            (tau, term). They are NaN where the bootstrap did not vary.

        Examples
        --------
        >>> import qascreen as qa
        >>> data = qa.simulate.example("hazards", n=600, p=100, seed=0).data
        >>> model = qa.crq("Surv(time, status) ~ x1 + x2", data, tau=0.4, n_bootstrap=20)
        >>> model.conf_int().shape
        (3, 2)
        """
        if not (checks.is_number(alpha) and 0 < alpha < 1):
            raise ScreenError(f"alpha must be between 0 and 1, such as 0.05, not {quoted(alpha)}.")
        table = self.to_frame().set_index(["tau", "term"] if len(self._taus) > 1 else "term")
        margin = ndtri(1 - alpha / 2) * table["std_error"].where(table["std_error"] > 0)
        return pd.DataFrame(
            {"lower": table["estimate"] - margin, "upper": table["estimate"] + margin}
        )

    def to_frame(self) -> pd.DataFrame:
        """Tabulate the fit.

        Returns
        -------
        pandas.DataFrame
            ``tau``, ``term``, ``estimate``, ``std_error`` and ``p_value``.

        Examples
        --------
        >>> import qascreen as qa
        >>> data = qa.simulate.example("hazards", n=600, p=100, seed=0).data
        >>> model = qa.crq("Surv(time, status) ~ x1 + x2", data, tau=0.4, n_bootstrap=20)
        >>> list(model.to_frame())
        ['tau', 'term', 'estimate', 'std_error', 'p_value']
        """
        return pd.DataFrame(
            {
                "tau": np.repeat(self._taus, len(self._terms)),
                "term": self._terms * len(self._taus),
                "estimate": self._estimates.ravel(),
                "std_error": self._errors.ravel(),
                "p_value": p_values(self._estimates, self._errors).ravel(),
            }
        )

    def predict(self, newdata: Any) -> pd.Series | pd.DataFrame:
        """Predict the quantile at new rows.

        Parameters
        ----------
        newdata : frame
            A row with a missing value gives NaN. A level that training lacked counts as the first
            level.

        Returns
        -------
        pandas.Series or pandas.DataFrame

        Examples
        --------
        >>> import qascreen as qa
        >>> data = qa.simulate.example("hazards", n=600, p=100, seed=0).data
        >>> model = qa.crq("Surv(time, status) ~ x1 + x2", data, tau=0.4, n_bootstrap=20)
        >>> model.predict(data[:2]).round(1).tolist()
        [0.8, 0.8]
        """
        design, index = self._matrix.on(newdata)
        fitted = self._estimates @ design
        table = pd.DataFrame(fitted.T, index, pd.Index(self._taus, name="tau"))
        return table if len(self._taus) > 1 else table.iloc[:, 0].rename("quantile")

    def summary(self) -> Summary:
        """Describe the fit.

        Returns
        -------
        Summary
            Text under ``print``, and HTML in a notebook.

        Examples
        --------
        >>> import qascreen as qa
        >>> data = qa.simulate.example("hazards", n=600, p=100, seed=0).data
        >>> model = qa.crq("Surv(time, status) ~ x1 + x2", data, tau=0.4, n_bootstrap=20)
        >>> model.summary().title
        'Censored quantile regression (Portnoy)'
        """
        tau = self._taus[0] if len(self._taus) == 1 else list(self._taus)
        facts = [("Call", f"crq({self._call}, tau={tau})"), *response_facts(self._response)]
        facts.append(("Errors", f"from {self._n_bootstrap} bootstrap samples of the rows"))
        table = self.to_frame().assign(tau=lambda rows: rows["tau"].map("{:g}".format))
        clear = table["term"][(table["p_value"] < 0.05) & (table["term"] != "Intercept")]
        answer = (
            f"At p < 0.05, the quantile moves with {listing(dict.fromkeys(clear)) or 'no term'}."
        )
        return Summary("Censored quantile regression (Portnoy)", facts, table, answer=answer)

    def _by_term(self, values: Floats, name: str) -> pd.Series | pd.DataFrame:
        terms = pd.Index(self._terms, name="term", tupleize_cols=False)
        table = pd.DataFrame(values.T, terms, pd.Index(self._taus, name="tau"), copy=True)
        return table if len(self._taus) > 1 else table.iloc[:, 0].rename(name)


def crq(
    formula: str,
    data: Any,
    tau: float | Sequence[float] = 0.5,
    *,
    n_bootstrap: int = 200,
    seed: Any = 0,
    progress: bool | str = "auto",
) -> CrqResult:
    """Fit Portnoy's linear quantile regression to a right-censored response.

    Censoring may depend on the covariates. The model must hold at every level up to `tau`. With
    nothing censored this is ordinary quantile regression.

    Parameters
    ----------
    formula : str
        Such as ``"Surv(time, status) ~ age + C(stage)"``. The model matrix is R's, with its
        interactions and contrasts: ``C(stage, Treatment("III"))`` sets the reference level. Rows
        with a missing value are dropped.
    data : frame
    tau : float or sequence of float, default 0.5
    n_bootstrap : int, default 200
        Samples of the rows for the standard errors. Each error is the interquartile range of the
        estimates over 1.349, which a few runaway samples cannot inflate.
    seed : int or numpy Generator, default 0
    progress : "auto" or bool, default "auto"
        Show a progress bar; "auto" does once a run has taken two seconds.

    Returns
    -------
    CrqResult

    References
    ----------
    Portnoy (2003), Censored regression quantiles, Journal of the American Statistical
    Association 98, 1001-1012.

    Examples
    --------
    >>> import qascreen as qa
    >>> fit = qa.crq("Surv(time, status) ~ gene_1825", qa.datasets.load_dlbcl(), tau=0.4)
    >>> bool(fit.params["gene_1825"] < 0)
    True
    """
    taus, rng = checks.levels(tau), checks.generator(seed)
    checks.draws("n_bootstrap", n_bootstrap, 10)
    checks.progress(progress)
    reading = read_formula(formula, data, callers_scope(), (), Extras(), may_be_empty=True)
    response, count = reading.response, len(reading.sides.terms)
    response.refuse(
        "crq", DESIGN, 'Enter strata as a term; for the rest, screen with method="cox".'
    )
    if count >= response.event.sum():
        raise ScreenError(
            f"crq needs more events than terms, but has {response.event.sum()} for {count:,}. "
            "Screen the features first."
        )
    matrix, design, terms, complete = model_matrix(reading)
    response = replace(
        response.subset(complete), dropped_for_given=int(np.count_nonzero(~complete))
    )
    _refuse_collinear(design[:, response.event], terms)

    estimates, errors = fit_with_errors(
        design, response, np.array(taus), n_bootstrap, rng, progress
    )
    for level in np.array(taus)[np.isnan(estimates[:, 0])]:
        raise ScreenError(
            f"tau={level:g} is past what follow-up can estimate for some of these rows. "
            "Lower tau, or use fewer terms."
        )
    return CrqResult(
        reading.call,
        response,
        matrix,
        terms,
        taus,
        estimates,
        errors,
        n_bootstrap,
        set_scoring_of(data),
    )


def fit_with_errors(
    design: Floats,
    response: Response,
    taus: Floats,
    draws: int,
    rng: np.random.Generator,
    progress: bool | str = "auto",
) -> tuple[Floats, Floats]:
    """Return (t, k) estimates and standard errors. The design's first row is the intercept."""
    n, width = len(response), len(design)
    # Centred covariates keep an offset from costing digits; `restore` undoes that.
    means = np.r_[0.0, design[1:].mean(axis=1)]
    centred, restore = design - means[:, None], np.eye(width)
    restore[:, 0] -= means

    def fit(counts: Ints) -> Floats:
        return portnoy(centred, response.time, response.event, counts.astype(float), taus) @ restore

    estimates, errors = fit(np.ones(n, int)), np.full((len(taus), width), np.nan)
    if np.isnan(estimates).any():
        return estimates, errors
    samples = [rng.multinomial(n, np.full(n, 1 / n)).astype(np.uint8) for _ in range(draws)]
    with Progress(draws, progress, "bootstrapping", "samples") as bar:
        refits = np.array(map_threads(fit, samples, thread_count(-1), lambda _: bar.advance(1)))
    failed = np.isnan(refits[:, :, 0])
    for t in np.flatnonzero((~failed).sum(axis=0) >= 5):
        lower, upper = np.quantile(refits[~failed[:, t], t], [0.25, 0.75], axis=0)
        errors[t] = (upper - lower) / (2 * ndtri(0.75))
    # What is left of a bootstrap that does not vary is rounding, which would pass for certainty.
    sizes = np.r_[1.0, np.abs(design[1:]).max(axis=1)]
    frozen = errors * sizes <= 1e-10 * np.subtract(*np.quantile(response.time, [0.99, 0.01]))
    frozen |= _held_by_ties(refits, response.time[response.event])[:, None]
    if frozen.any():
        errors[frozen] = 0.0
        warn(
            f"The bootstrap does not vary for {counted(int(frozen.sum()), 'coefficient')}, which "
            f"therefore get no p-value or interval: ties leave the response only "
            f"{counted(len(np.unique(response.time)), 'distinct value')}. Use finer times, or "
            'test with screen(..., tau="all").'
        )
    if failed.mean(axis=0).max() > 0.2:
        warn(
            f"{failed.sum(axis=0).max()} of {draws} bootstrap samples could not estimate "
            f"tau={taus[failed.sum(axis=0).argmax()]:g}, so its standard errors may be too small. "
            "Lower tau."
        )
    return estimates, errors


def _held_by_ties(refits: Floats, times: Floats) -> Flags:
    """Flag the levels at which a tied response returns many samples to the very same fit."""
    counts = np.unique(times, return_counts=True)[1]
    if counts @ counts < HEAVY_TIES * len(times) ** 2:
        return np.zeros(refits.shape[1], bool)
    ordered = np.sort(refits, axis=0)
    span = max(int(STILL * len(refits)), 3)
    still = np.isclose(ordered[span:], ordered[:-span], rtol=1e-7, atol=1e-10)
    return np.asarray(still.any(axis=(0, 2)))


def p_values(estimates: Floats, errors: Floats) -> Floats:
    """Test each coefficient against 0. Ties can make an error 0, which supports no test."""
    return 2 * ndtr(-np.abs(estimates) / np.where(errors > 0, errors, np.nan))


def _refuse_collinear(design: Floats, terms: tuple[Any, ...]) -> None:
    if design.shape[1] <= len(design):
        raise ScreenError(f"{len(design)} coefficients need more events. Use fewer terms.")
    centred = (design[1:] - design[1:, :1]) - (design[1:] - design[1:, :1]).mean(axis=1)[:, None]
    left_over = np.abs(np.diag(np.linalg.qr(centred.T, mode="r")))
    for term in np.flatnonzero(left_over <= 1e-9 * np.linalg.norm(centred, axis=1)):
        raise ScreenError(
            f"Among the events, {quoted(terms[term + 1])} is constant or a combination of the "
            "terms before it. Leave it out."
        )
