"""The three ways to screen. Each reads its input, runs the screen, and wraps the result."""

from collections.abc import Hashable, Iterable, Sequence
from typing import Any

from . import checks
from .errors import ScreenError
from .formula.frames import dataset_from_formula
from .formula.matrices import dataset_from_matrix
from .formula.scope import callers_scope
from .options import MAX_KNOTS, Options
from .results.notices import give_notices
from .results.result import ScreenResult
from .results.store import ColumnStore
from .screening import Screening, screen_marginally


def screen(
    formula: str,
    data: Any,
    tau: float | Sequence[float] = 0.5,
    censor: str = "auto",
    *,
    size: int | None = None,
    threshold: float | None = None,
    method: str = "qasis",
    utility: str = "norm",
    degree: int = 1,
    knots: int = 2,
    scale: str = "raw",
    horizon: float | str | None = "auto",
    bandwidth: float | None = None,
    given: Hashable | Sequence[Hashable] | None = None,
    adjust: str = "joint",
    solver: str = "simplex",
    n_jobs: int = -1,
    progress: bool | str = "auto",
) -> ScreenResult:
    """Rank features by how far each, on its own, moves a quantile of the response.

    Parameters
    ----------
    formula : str
        Such as ``"y ~ ."`` or ``"Surv(time, status) ~ . - id"``. A formula is Python code, run
        with your variables in scope: do not take one from someone you do not trust.
    data : DataFrame, Polars frame, pyarrow table or dict of arrays
        A row for each subject. It is never modified.
    tau : float or sequence of float, default 0.5
        The quantile level, or several to be ranked together.
    censor : {"auto", "none", "km", "beran"}, default "auto"
        The weights: none, Kaplan-Meier's, or Beran's for censoring that depends on the feature.
        "auto" is "km" for a ``Surv`` response and "none" otherwise.
    size : int, optional
        How many features to keep. By default ``floor(n / log(n))``.
    threshold : float, optional
        Keep the features whose utility is at least this (at any level) instead.
    method : {"qasis", "nis", "sirs", "dcsis", "cox"}, default "qasis"
        Quantile-adaptive screening, or a method to compare it with.
    utility : {"norm", "r1"}, default "norm"
        The mean squared distance of the fitted quantile from the overall one, or the relative
        drop in check loss. A joint screen with `given` always uses "r1".
    degree, knots : int, default 1 and 2
        The degree of the B-splines, and their number of inner knots.
    scale : {"raw", "rank"}, default "raw"
        "rank" replaces each feature by its ranks, which tames outlying values.
    horizon : "auto", float or None, default "auto"
        Screen ``min(time, horizon)``, so that follow-up need not outlast every survival time.
        None is the paper's method to the letter.
    bandwidth : float, optional
        Of Beran's kernel, on the feature's ranks in (0, 1). By default ``n ** -0.2``.
    given : name or sequence of names, optional
        Screen for what each feature adds to these columns. Rows that lack one are dropped.
    adjust : {"joint", "residual"}, default "joint"
        Fit each feature together with the given ones, or to the residuals of their fit.
    solver : {"simplex", "statsmodels"}, default "simplex"
        The exact compiled solver, or statsmodels' iterative ``QuantReg``.
    n_jobs : int, default -1
        Threads to use; -1 is every core. The answer does not depend on it.
    progress : "auto" or bool, default "auto"
        Show a progress bar; "auto" does once a run has taken two seconds.

    Returns
    -------
    ScreenResult

    Raises
    ------
    ScreenError
        If the formula, the data or an argument is wrong or ambiguous.

    References
    ----------
    He, Wang and Hong (2013), Annals of Statistics 41, 342-369.

    Examples
    --------
    >>> import qascreen as qa
    >>> fit = qa.screen("Surv(time, status) ~ .", qa.datasets.load_dlbcl("train"), tau=0.4)
    >>> len(fit.predict_set()), fit.ranking[0]
    (31, 'gene_1825')
    """
    options = Options.checked(
        tau, given, censor=censor, size=size, threshold=threshold, method=method, utility=utility,
        degree=degree, knots=knots, scale=scale, horizon=horizon, bandwidth=bandwidth,
        adjust=adjust, solver=solver, n_jobs=n_jobs, progress=progress,
    )  # fmt: skip
    dataset = dataset_from_formula(formula, data, callers_scope(), options.given)
    return _result(screen_marginally(dataset, options), dataset.source)


def screen_matrix(
    X: Any,
    y: Any,
    tau: float | Sequence[float] = 0.5,
    censor: str = "auto",
    *,
    names: Sequence[Hashable] | None = None,
    **options: Any,
) -> ScreenResult:
    """Screen the columns of a matrix, reading it a block at a time.

    Parameters
    ----------
    X : array-like of shape (n, p)
        An array in any memory order, a memory-mapped array, a scipy sparse matrix, a frame, or a
        Dask array, which is screened on the active ``dask.distributed`` client. NaN is a gap.
    y : array-like of shape (n,), Surv or structured array
        A complete response, ``Surv(time, status)``, or scikit-survival's form of it.
    tau, censor
        As in `screen`.
    names : sequence, optional
        The features' names. By default a frame's columns, or ``x1``, ``x2``, ...
    **options
        Any other option of `screen`.

    Returns
    -------
    ScreenResult

    Examples
    --------
    >>> import numpy as np, qascreen as qa
    >>> X = np.random.default_rng(0).normal(size=(200, 1000))
    >>> qa.screen_matrix(X, X[:, 41] ** 2).ranking[0]
    'x42'
    """
    checked = Options.checked(tau, censor=censor, **options)
    dataset = dataset_from_matrix(X, y, names, checked.given)
    return _result(screen_marginally(dataset, checked), dataset.source)


def screen_iterative(
    formula: str,
    data: Any,
    tau: float | Sequence[float] = 0.5,
    censor: str = "auto",
    *,
    steps: int | None = None,
    knots: int | Sequence[int] | None = None,
    **options: Any,
) -> ScreenResult:
    """Take features in one by one, to find those that a marginal screen misses.

    Each step fits every remaining feature jointly with those already taken, at several numbers
    of knots, and takes in the best if its drop in loss beats a penalty for the search. A near miss
    is taken in too, if the next steps make up for it.

    Parameters
    ----------
    formula, data, tau, censor
        As in `screen`. With several levels, a feature is judged at its best one.
    steps : int, optional
        The most features to take in. By default the penalty alone decides.
    knots : int or sequence of int, optional
        The numbers of inner knots to try. By default 0, 2, 6 and 14, as far as the rows allow.
    **options
        Any other option of `screen` but `method`, `utility` and `adjust`.

    Returns
    -------
    ScreenResult
        The features taken in rank first, in order, and ``path`` has a row for each. The rest rank
        by what they would add. The utility is the gain less the penalty, so it can be negative.

    Examples
    --------
    >>> import qascreen as qa
    >>> hidden = qa.simulate.example("hidden", seed=0)
    >>> sorted(qa.screen_iterative(hidden.formula, hidden.data).path["feature"])
    ['x1', 'x2', 'x3', 'x4']
    """
    from .iterative import screen_stepwise

    checked = Options.checked(tau, censor=censor, **options)
    for name in {"method", "utility", "adjust"} & set(checked.changed()):
        raise ScreenError(
            f"screen_iterative would ignore {name}: it always ranks by the drop in loss of joint "
            "quantile fits. Leave it out."
        )
    if steps is not None:
        checks.whole_number("steps", steps, 1)
    ladder = None
    if knots is not None:
        rungs: list[Any] = list(knots) if isinstance(knots, Iterable) else []
        rungs = rungs or [knots]
        ladder = sorted({checks.whole_number("knots", rung, 0, MAX_KNOTS) for rung in rungs})
    dataset = dataset_from_formula(formula, data, callers_scope(), checked.given)
    return _result(screen_stepwise(dataset, checked, ladder, steps), dataset.source)


def _result(screening: Screening, source: Any) -> ScreenResult:
    give_notices(screening)
    return ScreenResult(screening, ColumnStore.of_top_features(screening, source))
