"""The Cox coefficients of some columns beside the given features, with their covariance."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from ...arrays import Flags, Floats
from ...outcome.risk_sets import totals
from .adjusted import Baseline
from .few_events import Expected, Support
from .model import Likelihood, fit_cox


class Contrasts(NamedTuple):
    """The fit of c columns."""

    fitted: Floats  # the coefficients; infinite where there is no finite best
    modelled: Floats  # (c, c) the covariance from the information
    sandwich: Floats  # (c, c) or that again, where no sandwich is needed
    estimable: Flags  # the other columns and the strata leave the contrast something to say
    freedom: int
    gain: float
    support: Support  # of each column, and then of their sum, which stands for a first level
    robust: bool

    @property
    def p_value(self) -> float:
        """That of all the columns: the likelihood ratio's or, with a sandwich, Wald's."""
        freedom = max(self.freedom, 1)
        if not self.robust:
            return float(chdtrc(freedom, 2 * self.gain))
        if np.isinf(self.fitted).any():
            return np.nan
        inverse = partial(np.linalg.pinv, rtol=1e-10, hermitian=True)
        wald = chdtrc(freedom, self.fitted @ inverse(self.sandwich) @ self.fitted)
        excess = np.trace(inverse(self.modelled) @ self.sandwich) / freedom
        return float(self.support.weakest.p_value(wald, self.gain, excess, freedom, True))

    @property
    def coefficients(self) -> Floats:
        """Those that were `fitted`, and NaN for any that are not `estimable`."""
        return np.where(self.estimable, self.fitted, np.nan)

    @property
    def errors(self) -> Floats:
        """The standard errors; NaN for a coefficient that is not finite."""
        own = Support(self.support.events[:-1], self.support.weighting[:-1])
        variances = own.variance(np.diag(self.sandwich), np.diag(self.modelled))
        return np.where(np.isfinite(self.coefficients), np.sqrt(np.abs(variances)), np.nan)


def fit_contrasts(
    columns: Floats, baseline: Baseline, rows: Flags, beside: Floats | None = None
) -> Contrasts:
    """Fit some columns on some rows, with the given features and any others `beside` them."""
    sets = baseline.sets.only(rows)
    held = (
        baseline.given
        if beside is None
        else np.vstack([baseline.given, np.where(rows, beside, 0.0)])
    )
    columns, q = np.where(rows, columns, 0.0), len(held)
    design, likelihood = np.vstack([held, columns]), Likelihood(sets)
    flat = likelihood.derivatives(design, *likelihood.at(np.zeros(len(rows)))[1:])[1]
    sizes, directions = np.linalg.eigh(flat)
    least = 1e-8 + 1e-11 * sizes[-1]
    estimable = (directions[q:, sizes <= least] ** 2).sum(axis=1) < 1e-8
    freedom = np.sum(sizes > least) - np.sum(np.linalg.eigvalsh(flat[:q, :q]) > least)

    base = fit_cox(
        held,
        sets,
        start=np.r_[baseline.coefficients, np.zeros(q - len(baseline.given))].clip(-5, 5),
    )
    fit = fit_cox(
        design, sets, start=np.r_[base.coefficients * ~base.runaway, np.zeros(len(columns))]
    )
    inverse = np.linalg.pinv(fit.information, rtol=1e-13, hermitian=True)
    modelled = sandwich = inverse[q:, q:]
    if baseline.robust:
        changes = inverse[q:] @ likelihood.influences(design, fit.coefficients @ design)
        if baseline.clusters is not None:
            changes = totals(changes, baseline.clusters, len(rows))
        sandwich = changes @ changes.T
    beta = np.where(fit.runaway, np.copysign(np.inf, fit.drift), fit.coefficients)[q:]
    counted = np.where(rows, np.vstack([columns, columns.sum(axis=0)]), np.nan)
    support = Expected(sets, base.coefficients @ held, baseline.clusters).support(counted)
    gain = max(fit.gain - base.gain, 0.0)
    return Contrasts(
        beta, modelled, sandwich, estimable, int(freedom), gain, support, baseline.robust
    )
