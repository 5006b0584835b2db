"""Weighted quantile regression through statsmodels: slow and iterative, but easy to check.

``w rho(r) = rho(w r)``, so scaling each row by its weight gives the weighted fit. statsmodels takes
a second to import, so each function imports what it needs.
"""

import os
import threading
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from qascreen.core.arrays import Floats
from qascreen.numerics.quantile.problems import local_spread

if TYPE_CHECKING:
    from statsmodels.regression.linear_model import RegressionResultsWrapper
    from statsmodels.regression.quantile_regression import QuantReg

# Ties slow the iterations, and one fit can afford more of them than each fit of a screen.
SCREEN_ITERATIONS = 1000
SINGLE_FIT_ITERATIONS = 20_000

# Warning filters belong to the whole process, so only one thread at a time may set them aside.
_warning_filters = threading.Lock()


def _renew_lock() -> None:
    """Give a forked process its own lock, since the thread that held the old one is not there."""
    global _warning_filters
    _warning_filters = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_lock)


def working_unit(residuals: Floats, w: Floats) -> float:
    """Choose a unit of the response that suits statsmodels' tolerances, which are absolute."""
    return local_spread(residuals, w) / 10


def fit_quantreg(
    design: Floats, y: Floats, w: Floats, tau: float, max_iter: int = SCREEN_ITERATIONS
) -> tuple["RegressionResultsWrapper", bool]:
    """Return the ``QuantReg`` results for a (k, n) design, and whether its iterations converged."""
    from statsmodels.tools.sm_exceptions import ConvergenceWarning, IterationLimitWarning

    model = _model(design, y, w, names=None)
    with (
        _warning_filters,
        warnings.catch_warnings(record=True) as caught,
        np.errstate(all="ignore"),
    ):
        warnings.simplefilter("always")
        results = model.fit(q=tau, max_iter=max_iter)
    stalls = (ConvergenceWarning, IterationLimitWarning)
    stalled = any(issubclass(warning.category, stalls) for warning in caught)
    return results, not stalled


def fit_in_own_units(
    design: Floats, y: Floats, w: Floats, tau: float, names: Sequence[str], r1: float | None
) -> tuple["RegressionResultsWrapper", bool]:
    """Fit in a working unit, and return results in the units of `y`, and whether they converged.

    Pass `r1` for a fit under censoring weights. It becomes the pseudo R-squared, and the covariance
    is NaN, because statsmodels' formula does not hold under such weights.
    """
    from statsmodels.regression.linear_model import RegressionResultsWrapper
    from statsmodels.regression.quantile_regression import QuantRegResults

    from qascreen.numerics.quantile.weighted_results import WeightedQuantRegResults

    unit = working_unit(y - np.median(y[w > 0]), w)
    fit, converged = fit_quantreg(design, y / unit, w, tau, SINGLE_FIT_ITERATIONS)

    model = _model(design, y, w, names)
    coefficients = fit.params * unit
    if r1 is None:
        covariance = fit.normalized_cov_params * unit**2
        results = QuantRegResults(model, coefficients, normalized_cov_params=covariance)
    else:
        covariance = np.full_like(fit.normalized_cov_params, np.nan)
        results = WeightedQuantRegResults(model, coefficients, normalized_cov_params=covariance)
    results.r1 = r1

    # `QuantReg.fit` sets these on its results, and `summary` reads them.
    results.q = tau
    results.iterations = fit.iterations
    results.history = fit.history
    results.sparsity = fit.sparsity * unit
    results.bandwidth = fit.bandwidth * unit
    return RegressionResultsWrapper(results), converged


def _model(design: Floats, y: Floats, w: Floats, names: Sequence[str] | None) -> "QuantReg":
    """Set up the rows of positive weight, each scaled by its weight."""
    from statsmodels.regression.quantile_regression import QuantReg

    used = w > 0
    response = y[used] * w[used]
    columns = (design[:, used] * w[used]).T
    if names is None:
        return QuantReg(response, columns)
    return QuantReg(response, pd.DataFrame(columns, columns=names))
