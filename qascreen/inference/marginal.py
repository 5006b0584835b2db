"""One feature's quantile regression, as statsmodels gives it."""

from typing import TYPE_CHECKING

import numpy as np

from qascreen.core.features import Catalogue
from qascreen.errors import ScreenError, quoted, warn
from qascreen.inference.curves import Curves
from qascreen.methods.quantile.conditional import JointFitter
from qascreen.numerics.bases.basis import LevelBasis
from qascreen.numerics.quantile.quantreg import fit_in_own_units

if TYPE_CHECKING:
    from statsmodels.regression.linear_model import RegressionResultsWrapper


def quantreg_results(curves: Curves, position: int) -> "RegressionResultsWrapper":
    """Fit one feature on the basis, and with the weights, of the screen."""
    screening = curves.store.screening
    name = screening.catalogue.names[position]
    level = curves.level
    fitter = curves.fitter_of(position)
    feature = curves.store.block(np.array([position]))
    curve = curves.curve(position, feature, level)

    # 1. Take the feature's own (c, n) basis columns, and name them.
    design = curve.design(feature.x[0])
    weights = curve.weights
    if isinstance(curve.basis, LevelBasis) and not curve.joint:
        names = _level_names(screening.catalogue, position, curve.basis)
        weights = weights * design.sum(axis=0)  # a level too rare to have a column is left out
    else:
        names = [f"bs({name})[{j}]" for j in range(len(design))]

    # 2. Covariates are either fitted beside the feature, or have been taken out of the response.
    y = np.minimum(fitter.weighting.y[level], curve.horizon)
    if isinstance(fitter, JointFitter):
        given_design = fitter.given_design
        design = np.vstack([given_design, design])
        given_names = [f"given[{j}]" for j in range(len(given_design) - 1)]
        names = ["Intercept", *given_names, *names]
    elif len(screening.given):
        y = fitter.targets.y[level]

    # 3. QuantReg's covariance and pseudo R-squared would take weighted rows for ordinary data.
    r1 = None
    if screening.censor != "none" or screening.response.design:
        r1 = float(fitter.score(feature).r1[0, level])

    results, converged = fit_in_own_units(design, y, weights, fitter.taus[level], names, r1)
    if not converged:
        warn(f"statsmodels did not converge for {quoted(name)}: this fit is approximate.")
    return results


def _level_names(catalogue: Catalogue, position: int, basis: LevelBasis) -> list[str]:
    """Name the coefficient of each level of a factor, or each value of a discrete number."""
    name = catalogue.names[position]
    levels = basis.levels
    if not len(levels):
        raise ScreenError(f"No level of {quoted(name)} has the 5 rows that a fit needs.")
    if position in catalogue.levels:
        levels = catalogue.levels[position][levels.astype(int)]
    return [f"{name}[{level}]" for level in levels]
