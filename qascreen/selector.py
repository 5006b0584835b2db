"""Screening as a step of a scikit-learn pipeline, so that it happens inside each fold."""

from collections.abc import Hashable, Sequence
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from sklearn import config_context
from sklearn.base import BaseEstimator
from sklearn.feature_selection import SelectorMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from qascreen.api import screen_matrix
from qascreen.core.arrays import Flags
from qascreen.core.features import dense
from qascreen.errors import ScreenError
from qascreen.inputs.tables.joined import as_covariates, is_annotated, is_covariates, open_table
from qascreen.inputs.tables.matrix import MatrixSource, as_matrix
from qascreen.inputs.tables.table import Table, is_table, library_of
from qascreen.storage import Stored


class QuantileScreener(Stored, SelectorMixin, BaseEstimator):
    """Select features by quantile-adaptive screening.

    Parameters
    ----------
    tau, censor, size, threshold, fdr, method, utility, degree, knots, scale, horizon, bandwidth, \
given, adjust, layer, solver, n_jobs
        As in `screen`. Given columns of X are passed on beside the kept ones. The columns of an
        array are named ``x0``, ``x1``, ..., as elsewhere in scikit-learn.
    keep_given : bool, default False
        If `given` is a frame of covariates, pass those on too, after the kept features. They are
        found by the index of X, so that frame should hold the rows of every fold and of new data.

    Attributes
    ----------
    result_ : ScreenResult
        The screen, without its link to the training data.
    scores_ : ndarray of shape (p,)
        What each feature is ranked by; NaN for one that was skipped or given.
    support_ : ndarray of shape (p,)
    n_features_in_, feature_names_in_
        As in scikit-learn.

    Examples
    --------
    >>> import qascreen as qa
    >>> from sksurv.util import Surv
    >>> data = qa.datasets.load_dlbcl("train")
    >>> X, y = data.iloc[:, 2:], Surv.from_arrays(data["status"], data["time"])
    >>> qa.QuantileScreener(tau=0.4, size=2).fit(X, y).get_feature_names_out().tolist()
    ['gene_1000', 'gene_1825']
    """

    fdr: float | None = None  # format 1 stored neither
    layer: str | None = None
    keep_given = False  # nor did format 2 store this
    __metadata_request__fit: ClassVar = {"sample_weight": None}

    def __init__(
        self,
        tau: float | Sequence[float] | str = 0.5,
        censor: str = "auto",
        *,
        size: int | None = None,
        threshold: float | None = None,
        fdr: float | None = None,
        method: str = "qasis",
        utility: str = "norm",
        degree: int = 1,
        knots: int = 2,
        scale: str = "raw",
        horizon: float | str | None = "auto",
        bandwidth: float | None = None,
        given: Hashable | Sequence[Hashable] | None = None,
        adjust: str = "joint",
        layer: str | None = None,
        solver: str = "simplex",
        n_jobs: int | None = -1,
        keep_given: bool = False,
    ) -> None:
        self.tau = tau
        self.censor = censor
        self.size = size
        self.threshold = threshold
        self.fdr = fdr
        self.method = method
        self.utility = utility
        self.degree = degree
        self.knots = knots
        self.scale = scale
        self.horizon = horizon
        self.bandwidth = bandwidth
        self.given = given
        self.adjust = adjust
        self.layer = layer
        self.solver = solver
        self.n_jobs = n_jobs
        self.keep_given = keep_given

    def __getstate__(self) -> dict[str, Any]:
        """A request for metadata refers to its owner, so only what it asks for is stored."""
        state = dict(super().__getstate__())
        if (request := state.pop("_metadata_request", None)) is not None:
            state["_fit_requests"] = dict(request.fit.requests)
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        requests = state.pop("_fit_requests", None)
        super().__setstate__(state)
        if requests is not None:
            with config_context(enable_metadata_routing=True):
                self.set_fit_request(**requests)

    def fit(
        self,
        X: Any,
        y: Any,
        weights: Any = None,
        strata: Any = None,
        *,
        cluster: Any = None,
        interaction: Any = None,
        **aliases: Any,
    ) -> "QuantileScreener":
        """Screen the columns of X.

        Parameters
        ----------
        X : array, sparse matrix, frame or AnnData of shape (n, p)
        y : array-like of shape (n,), Surv or scikit-survival's structured array
        weights, strata, cluster, interaction : array-like of shape (n,), optional
            As in `screen_matrix`.
        **aliases
            ``sample_weight`` is taken for `weights`: sampling weights, and not repeated rows.

        Returns
        -------
        self

        Examples
        --------
        >>> import qascreen as qa
        >>> data = qa.simulate.example("hazards", n=600, p=100, seed=0).data
        >>> X, y = data.filter(like="x"), qa.Surv(data["time"], data["status"])
        >>> step = qa.QuantileScreener(tau="all", size=4)
        >>> int(step.fit(X, y).support_.sum())
        4
        """
        if y is None:
            raise ScreenError("QuantileScreener requires y to be passed, but the target y is None.")
        sample_weight = aliases.pop("sample_weight", None)
        if aliases:
            raise TypeError(f"fit() got an unexpected keyword argument {next(iter(aliases))!r}")
        if weights is not None and sample_weight is not None:
            raise ScreenError("weights and sample_weight are the same thing. Give only one.")
        options = self.get_params()
        if options.pop("keep_given") and is_covariates(self.given) and _index_of(X) is not None:
            options["given"] = self._covariates(X)
        if is_annotated(X):
            validate_data(self, pd.DataFrame(columns=X.var_names), skip_check_array=True)
            names = X.var_names
        elif is_table(X):
            validate_data(self, X, skip_check_array=True)
            names = Table(X).labels
        else:
            checked = validate_data(
                self, X, skip_check_array=_is_read_as_it_is(X), accept_sparse=["csc", "csr"],
                ensure_all_finite=False, ensure_min_samples=3,
            )  # fmt: skip
            X, names = checked, pd.Index([f"x{number}" for number in range(checked.shape[1])])
        design = {"strata": strata, "cluster": cluster, "interaction": interaction}
        design["weights"] = sample_weight if weights is None else weights
        design["names"] = None if is_annotated(X) else names
        fit = screen_matrix(X, y, progress=False, **design, **options)
        self.result_ = fit.without_data()
        self.scores_ = fit.combined_utility.reindex(names).to_numpy()
        self.support_ = names.isin([*fit.given, *fit.predict_set()])
        return self

    def transform(self, X: Any) -> Any:
        """Keep the selected columns.

        Parameters
        ----------
        X : array, sparse matrix, frame or AnnData

        Returns
        -------
        array, sparse matrix or frame
            An AnnData gives a matrix. Masked values become NaN. With `keep_given`, X may be the
            pair ``(X, covariates)``.

        Examples
        --------
        >>> import qascreen as qa
        >>> data = qa.simulate.example("hazards", n=600, p=100, seed=0).data
        >>> X, y = data.filter(like="x"), qa.Surv(data["time"], data["status"])
        >>> step = qa.QuantileScreener(tau="all", size=4)
        >>> step.fit(X, y).transform(X[:5]).shape
        (5, 4)
        """
        if not self._passes_covariates:
            return self._select(X)
        X, covariates = X if isinstance(X, tuple) else (X, self._covariates(X))
        kept, covariates = dense(self._select(X)), as_covariates(covariates)
        covariates = covariates[as_covariates(self.given).columns]
        if isinstance(kept, pd.DataFrame):
            return pd.concat([kept, covariates.set_axis(kept.index)], axis=1)
        return np.hstack([kept, covariates.to_numpy()])

    def fit_transform(self, X: Any, y: Any = None, **design: Any) -> Any:
        """Screen, and keep the selected columns.

        Parameters
        ----------
        X, y, **design
            As in `fit`.

        Returns
        -------
        array, sparse matrix or frame

        Examples
        --------
        >>> import qascreen as qa
        >>> data = qa.simulate.example("hazards", n=600, p=100, seed=0).data
        >>> X, y = data.filter(like="x"), qa.Surv(data["time"], data["status"])
        >>> step = qa.QuantileScreener(tau="all", size=4)
        >>> step.fit_transform(X, y).shape
        (600, 4)
        """
        self.fit(X, y, **design)
        by_position = self._passes_covariates and _index_of(X) is None
        return self.transform((X, self.given) if by_position else X)

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """Name the columns that `transform` gives.

        Parameters
        ----------
        input_features : array-like of str, optional

        Returns
        -------
        numpy.ndarray

        Examples
        --------
        >>> import qascreen as qa
        >>> data = qa.simulate.example("hazards", n=600, p=100, seed=0).data
        >>> X, y = data.filter(like="x"), qa.Surv(data["time"], data["status"])
        >>> step = qa.QuantileScreener(tau="all", size=4)
        >>> step.fit(X, y).get_feature_names_out().tolist()
        ['x1', 'x2', 'x3', 'x4']
        """
        names = super().get_feature_names_out(input_features)
        return np.r_[names, as_covariates(self.given).columns] if self._passes_covariates else names

    @property
    def _passes_covariates(self) -> bool:
        return self.keep_given and is_covariates(self.given)

    def _covariates(self, X: Any) -> pd.DataFrame:
        frame, index = as_covariates(self.given), _index_of(X)
        if index is None or not (frame.index.is_unique and index.isin(frame.index).all()):
            raise ScreenError(
                "keep_given finds the covariates by the index of X, but given lacks these rows. "
                "Pass the pair (X, covariates), or put the covariates in X and name them in given."
            )
        return frame.loc[index]

    def _select(self, X: Any) -> Any:
        if is_annotated(X):
            table = open_table(X, self.layer)
            names = SelectorMixin.get_feature_names_out(self)
            return table.numbers(np.array([*map(table.require, names)], int)).T
        if self._passes_covariates and isinstance(X, pd.DataFrame):
            validate_data(self, X, skip_check_array=True, reset=False)
            return X.loc[:, self.get_support()]
        if not (_is_read_as_it_is(X) or self._passes_covariates):
            return super().transform(X)
        validate_data(self, X, skip_check_array=True, reset=False)
        return MatrixSource(as_matrix(X)).read(np.flatnonzero(self.get_support())).T

    def _get_support_mask(self) -> Flags:
        check_is_fitted(self)
        return self.support_

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        tags.input_tags.sparse = tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


def _is_read_as_it_is(X: Any) -> bool:
    """scikit-learn's conversion would lose a mask, and load a matrix that is not in memory."""
    return np.ma.isMaskedArray(X) or library_of(X) in ("anndata", "dask", "h5py", "zarr")


def _index_of(X: Any) -> pd.Index | None:
    frame = getattr(X, "obs", X)
    return frame.index if isinstance(frame, pd.DataFrame) else None
