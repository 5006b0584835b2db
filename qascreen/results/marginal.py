"""One feature's fit, for prediction and for inspection."""

from typing import Any

import numpy as np

from ..errors import ScreenError, quoted
from ..fitters.conditional import ConditionalFitter
from ..fitters.quantile import Curve, QuantileFitter
from ..solvers.basis import LevelBasis
from ..solvers.quantreg import fit_quantreg
from .store import ColumnStore


def quantile_fitter(store: ColumnStore, position: int) -> QuantileFitter:
    """Return a feature's fitter, which must be one that fits quantiles."""
    fitter = store.screening.fitter_for(position)
    if not isinstance(fitter, QuantileFitter):
        raise ScreenError(
            f"method={store.screening.options.method!r} fits no quantile curves. Use "
            "method='qasis', or fit.refine() for a model of the kept features."
        )
    return fitter


def fitted_curve(store: ColumnStore, position: int, level: int) -> Curve:
    """Fit one feature again, keeping its coefficients this time."""
    curve = quantile_fitter(store, position).curve(store.block(np.array([position])), level)
    if curve is None:
        name = store.screening.catalogue.names[position]
        raise ScreenError(f"{quoted(name)} has too few rows to fit a curve. Choose other features.")
    return curve


def quantreg_results(store: ColumnStore, position: int, level: int) -> tuple[Any, bool]:
    """Fit one feature with statsmodels, and tell whether it converged."""
    fitter, curve = quantile_fitter(store, position), fitted_curve(store, position, level)
    catalogue, x = store.screening.catalogue, store.block(np.array([position])).x[0]
    name, design, y = catalogue.names[position], curve.design(x), fitter.weighting.y[level]
    names = [f"bs({name})[{j}]" for j in range(len(design))]
    w = curve.weights
    if isinstance(curve.basis, LevelBasis) and not curve.joint:
        levels = curve.basis.levels
        if not len(levels):
            raise ScreenError(f"No level of {quoted(name)} has the 5 rows that a fit needs.")
        shown = (
            catalogue.levels[position][levels.astype(int)]
            if position in catalogue.levels
            else levels
        )
        names, w = [f"{name}[{value}]" for value in shown], w * design.sum(axis=0)
    if isinstance(fitter, ConditionalFitter):
        if curve.joint:
            design = np.vstack([fitter.given_design, design])
            names = [
                "Intercept",
                *(f"given[{j}]" for j in range(len(design) - len(names) - 1)),
                *names,
            ]
        else:
            y = fitter.targets.y[level]
    # Ties slow the iterations, and one fit can afford more of them than a screen.
    results, converged = fit_quantreg(design, y, w, fitter.targets.taus[level], names, 20_000)
    if store.screening.censor != "none":
        # QuantReg's covariance treats the weights as known and the rows as unweighted.
        results._results.normalized_cov_params = np.full((len(design), len(design)), np.nan)
    return results, converged
