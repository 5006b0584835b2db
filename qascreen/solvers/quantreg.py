"""Weighted quantile regression through statsmodels: slow and iterative, but easy to check."""

import os
import threading
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Floats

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
    from statsmodels.regression.quantile_regression import QuantReg
    from statsmodels.tools.sm_exceptions import ConvergenceWarning, IterationLimitWarning

    used = w > 0
    exog = (design[:, used] * w[used]).T
    model = QuantReg(
        y[used] * w[used], exog if names is None else pd.DataFrame(exog, columns=names)
    )
    with _filters, warnings.catch_warnings(record=True) as caught, np.errstate(all="ignore"):
        warnings.simplefilter("always")
        results = model.fit(q=tau, max_iter=max_iter)
    stalled = (ConvergenceWarning, IterationLimitWarning)
    return results, not any(issubclass(warning.category, stalled) for warning in caught)
