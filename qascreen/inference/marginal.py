"""One feature's fit, as statsmodels gives it."""

from typing import Any

import numpy as np

from qascreen.errors import ScreenError, quoted, warn
from qascreen.inference.curves import Curves
from qascreen.numerics.bases.basis import LevelBasis
from qascreen.numerics.quantile.quantreg import fit_in_own_units


def quantreg_results(curves: Curves, position: int) -> Any:
    """Fit one feature on the basis, and with the weights, of the screen."""
    screening, level, fitter = curves.store.screening, curves.level, curves.fitter_of(position)
    catalogue, feature = screening.catalogue, curves.store.block(np.array([position]))
    curve = curves.curve(position, feature, level)
    name, design = catalogue.names[position], curve.design(feature.x[0])
    y = np.minimum(fitter.weighting.y[level], curve.horizon)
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
    if len(screening.given):
        if curve.joint:
            design = np.vstack([fitter.given_design, design])
            names = [
                "Intercept",
                *(f"given[{j}]" for j in range(len(design) - len(names) - 1)),
                *names,
            ]
        else:
            y = fitter.targets.y[level]
    weighted = screening.censor != "none" or bool(screening.response.design)
    # QuantReg's covariance and pseudo R-squared take the scaled rows for ordinary data.
    r1 = float(fitter.score(feature).r1[0, level]) if weighted else None
    results, converged = fit_in_own_units(design, y, w, fitter.taus[level], names, r1)
    if not converged:
        warn(f"statsmodels did not converge for {quoted(name)}: this fit is approximate.")
    return results
