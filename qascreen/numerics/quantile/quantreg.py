"""Weighted quantile regression through statsmodels: slow and iterative, but easy to check."""

import os
import threading
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from qascreen.core.arrays import Floats
from qascreen.numerics.quantile.simplex import local_spread

# Warning filters belong to the whole process, so only one thread at a time may set them aside.
_filters = threading.Lock()


def _renew_lock() -> None:
    global _filters
    _filters = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_lock)


def fit_quantreg(
    design: Floats,
    y: Floats,
    w: Floats,
    tau: float,
    names: Sequence[str] | None = None,
    max_iter: int = 1000,
) -> tuple[Any, bool]:
    """Return the ``QuantReg`` results, and whether its iterations converged.

    ``w * rho(r) = rho(w * r)``, so scaling each row by its weight gives the weighted fit.
    """
    from statsmodels.tools.sm_exceptions import ConvergenceWarning, IterationLimitWarning

    model = _model(design, y, w, names)
    with _filters, warnings.catch_warnings(record=True) as caught, np.errstate(all="ignore"):
        warnings.simplefilter("always")
        results = model.fit(q=tau, max_iter=max_iter)
    stalled = (ConvergenceWarning, IterationLimitWarning)
    return results, not any(issubclass(warning.category, stalled) for warning in caught)


def fit_in_own_units(
    design: Floats, y: Floats, w: Floats, tau: float, names: Sequence[str], r1: float | None
) -> tuple[Any, bool]:
    """Do as `fit_quantreg` does, in any units: statsmodels' own tolerances are absolute.

    With `r1`, that is the pseudo R-squared, and the covariance is NaN.
    """
    from statsmodels.regression.linear_model import RegressionResultsWrapper
    from statsmodels.regression.quantile_regression import QuantRegResults

    unit = local_spread(y - np.median(y[w > 0]), w) / 10
    # Ties slow the iterations, and one fit can afford more of them than a screen.
    fit, converged = fit_quantreg(design, y / unit, w, tau, max_iter=20_000)
    covariance = fit.normalized_cov_params * (unit**2 if r1 is None else np.nan)
    kind = QuantRegResults
    if r1 is not None:
        from qascreen.numerics.quantile.weighted_results import WeightedQuantRegResults as kind
    results = kind(_model(design, y, w, names), fit.params * unit, normalized_cov_params=covariance)
    results.q, results.r1 = tau, r1
    results.iterations, results.history = fit.iterations, fit.history
    results.sparsity, results.bandwidth = fit.sparsity * unit, fit.bandwidth * unit
    return RegressionResultsWrapper(results), converged


def _model(design: Floats, y: Floats, w: Floats, names: Sequence[str] | None) -> Any:
    from statsmodels.regression.quantile_regression import QuantReg

    used = w > 0
    exog = (design[:, used] * w[used]).T
    return QuantReg(y[used] * w[used], exog if names is None else pd.DataFrame(exog, columns=names))
